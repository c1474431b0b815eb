"""`kill -9` at a random moment of each kind of request loses no acknowledged file, and leaks nothing."""

import contextlib
import http.client
import itertools
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor

from harness.waiting import wait_for
from support import host
from support.storage import Stored, restart, stored, wait_until_released

SEED = 17
NAMES = [f"folder/file-{number}" for number in range(4)]


class Scenario:
    """One lasting session, and for each of its files the contents that it may have."""

    def __init__(self, daemon):
        self.daemon = daemon
        self.random = random.Random(SEED)
        self.session = Stored(daemon.client)
        self.allowed = {}
        # Other sessions: those that must exist, and those that must not.
        self.promised, self.deleted = set(), set()
        for name in NAMES:
            self.session.write(name, b"first")
            self.allowed[name] = [b"first"]

    @contextlib.contextmanager
    def replacing(self, name, content):
        """Until the request is acknowledged, the file may be old or new, but nothing in between."""
        self.allowed[name].append(content)
        yield
        self.allowed[name] = [content]

    def upload(self, prefix=""):
        name, content = self.random.choice(NAMES), self.random.randbytes(3000) * self.random.randrange(1000)
        with self.replacing(name, content):
            self.session.write(prefix + name, content)

    def upload_through_agent(self):
        self.upload("/work/")

    def run(self):
        name, number = self.random.choice(NAMES), self.random.getrandbits(64)
        with self.replacing(name, f"{number}\n".encode()):
            self.session.output(f"echo {number} >new && mv new {name}")

    def pause(self):
        self.session.pause()

    def pause_and_resume(self):
        self.session.pause()
        assert self.session.tell("resume").status == 200

    def fork(self):
        fork = self.session.fork(labels={"made_by": "fork"})
        self.promised.add(fork.id)
        return fork

    def fork_and_delete(self):
        fork = self.fork()
        self.promised.remove(fork.id)
        assert fork.delete().status == 204
        self.deleted.add(fork.id)

    def open(self):
        self.promised.add(Stored(self.daemon.client).id)

    def kill_during(self, request, seconds):
        """Gives whether the request was cut short."""
        processes = host.descendants(self.daemon.pid)
        with ThreadPoolExecutor(1) as pool:
            sent = pool.submit(request)
            time.sleep(seconds)
            self.daemon.stop(signal.SIGKILL)
        # The gateway can still answer with an error, in the moment before it ends too.
        was_cut_short = isinstance(sent.exception(), OSError | http.client.HTTPException | AssertionError)
        if not was_cut_short:
            sent.result()
        wait_for("the daemon's processes to end", lambda: not any(map(host.is_running, processes)))
        wait_until_released(self.daemon)
        return was_cut_short

    def check_and_tidy(self):
        client = self.daemon.client
        found = {view["id"]: view for view in client.get("/v1/sessions").json()["sessions"]}
        assert {self.session.id, *self.promised} <= found.keys()
        assert not self.deleted & found.keys()
        expected = {f"{name}.{ending}" for name in found for ending in ("json", "ext4")}
        wait_for("unfinished disks to be removed", lambda: stored(self.daemon) == expected)

        for name, allowed in self.allowed.items():
            content = self.session.read(name)
            assert content in allowed, name
            self.allowed[name] = [content]
        for other in found.keys() - {self.session.id}:
            path = f"/v1/sessions/{other}"
            # A fork that exists is whole, whether or not it was acknowledged.
            if found[other]["labels"]:
                assert all([client.get(f"{path}/files/{name}").body] == self.allowed[name] for name in NAMES)
            assert client.request("DELETE", path).status == 204
            self.deleted.add(other)
        self.promised.clear()


def test_kills_lose_no_acknowledged_file_and_leak_nothing(own_daemon, size):
    scenario = Scenario(own_daemon)
    requests = [
        scenario.upload,
        scenario.pause,
        scenario.fork,
        scenario.upload_through_agent,
        scenario.pause_and_resume,
        scenario.fork_and_delete,
        scenario.run,
        scenario.open,
    ]
    seconds = {}
    for request in requests:
        scenario.upload()
        began = time.monotonic()
        request()
        seconds[request] = time.monotonic() - began
        scenario.check_and_tidy()

    moments, cut_short = random.Random(SEED), []
    for request in itertools.islice(itertools.cycle(requests), size(len(requests), 100)):
        scenario.run()
        scenario.upload()
        delay = moments.uniform(0, seconds[request])
        if scenario.kill_during(request, delay):
            cut_short.append(request.__name__)
        else:
            # It was over by then, so later kills aim earlier.
            seconds[request] = (seconds[request] + delay) / 2
        restart(own_daemon, scenario.session)
        scenario.check_and_tidy()
    print("cut short:", {name: cut_short.count(name) for name in cut_short})

    assert scenario.session.delete().status == 204
    assert stored(own_daemon) == set()
    wait_until_released(own_daemon)
