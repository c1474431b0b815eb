"""A full disk, a damaged database, an emptied Redis and a stepping clock: a clear error, then recovery."""

import calendar
import contextlib
import json
import os
import re
import signal
import sqlite3
import time
from pathlib import Path

import pytest

from harness.client import Client
from harness.config import client_of, key_of, rate, tenant
from harness.daemon import Daemon, StartError
from harness.waiting import wait_for
from support import host
from support.cli import BINARY, cordon
from support.held_job import HeldJob
from support.results import problem
from support.traffic import assert_served, fetch, is_replay, keyed, statuses, submit, told_to_wait, used

ACME = tenant("acme")
DATABASES = ["cordon.db", "cordon.meters.db"]
DAMAGES = {
    "header": lambda whole: b"?" * 100 + whole[100:],
    "pages": lambda whole: whole[:4096].ljust(len(whole), b"?"),
    "cut": lambda whole: whole[:5000],
}
# The daemon's folder is the parent of its TMPDIR.
ON_A_SMALL_DISK = [
    *("unshare", "--mount", "sh", "-ec"),
    'state=${TMPDIR%/*}/state; mkdir "$state"; mount -t tmpfs -o size=8m,mode=700 tmpfs "$state"; exec "$@"',
    "sh",
]


@pytest.mark.parametrize("then_crash", [False, True], ids=["running", "restarting"])
def test_a_full_disk_refuses_jobs_until_there_is_room(site, then_crash):
    daemon = site.enter_context(Daemon(BINARY, config=site.config(ACME), wrapper=ON_A_SMALL_DISK))
    client, state = client_of(daemon, "acme"), Path(f"/proc/{daemon.pid}/root{daemon.state_dir}")
    first = submit(client, keyed("before"))
    with HeldJob(client, after="print('x' * 100_000)", headers=keyed("during")) as job:
        with pytest.raises(OSError, match="No space"):
            (state / "filler").write_bytes(bytes(8 << 20))
        assert "free some space" in job.release()["detail"]
    # Jobs go on for as long as their counts and audit lines fit in the room that those files have.
    ran = 2 + next(count for count in range(1000) if submit(client).status != 200)
    for reply in (submit(client), submit(client, keyed("k"))):
        assert "space" in problem(reply, 503)
    wait_for("/readyz to fail", lambda: client.get("/readyz").status == 503)
    assert client.get("/healthz").status == 200
    if then_crash:
        os.kill(host.gateway_of(daemon.pid), signal.SIGKILL)
        wait_for("the gateway's death", lambda: "starting another" in daemon.log())
        assert "space" in problem(submit(client), 503)

    (state / "filler").unlink()
    wait_for("the daemon to recover", client.is_ready)
    assert submit(client, keyed("before")).body == first.body
    if not then_crash:
        assert is_replay(client.post("/v1/run", job.request, keyed("during")))
        wait_for("only the jobs that ran to count", lambda: used(client) == ran)
    assert_served(client)
    assert cordon("audit", "verify", "--state-dir", str(state)).returncode == 0


@pytest.mark.parametrize("name", DATABASES)
@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_database_is_named_with_a_remedy_that_works(site, name, damage):
    daemon = site.start(ACME)
    assert submit(client_of(daemon, "acme"), keyed("k")).status == 200
    daemon.stop()
    path = daemon.state_dir / name
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    whole = path.read_bytes()
    path.write_bytes(DAMAGES[damage](whole))

    remedy = f"{name} in the state folder.*move it and its -wal and -shm files"
    if damage == "pages":
        daemon.launch()
        wait_for("the daemon to listen", lambda: "listening on unix:" in daemon.log())
        client = Client(daemon.socket_path, key_of("acme"))
        # The other has smaller pages, and those that a plain job needs are whole.
        if name == "cordon.db":
            assert re.search(remedy, problem(submit(client, keyed("new")), 503))
        time.sleep(1)  # The store is tried twice in this time.
        assert [client.get(path).status for path in ("/healthz", "/readyz")] == [200, 503]
        assert len(re.findall(remedy, daemon.log())) == 1
        assert daemon.stop() == 0
    else:
        with pytest.raises(StartError, match=remedy):
            daemon.start()
    for file in daemon.state_dir.glob(f"{name}*"):
        file.unlink()
    daemon.start()
    assert is_replay(submit(client_of(daemon, "acme"), keyed("k"))) == (name != "cordon.db")
    assert_served(client_of(daemon, "acme"))


def test_a_redis_that_restarts_empty_gets_the_results_of_running_jobs(redis_site):
    client, redis = client_of(redis_site.start(ACME), "acme"), redis_site.redis
    with HeldJob(client, headers=keyed("k")) as job:
        redis.stop()
        redis.forget()
        redis.start()
        wait_for("the daemon to recover", lambda: client.get("/v1/usage").status == 200)
        result = job.release()
    assert result["status"] == "ok"
    assert client.post("/v1/run", job.request, keyed("k")).json() == result
    assert_served(client)


class SteppedClock:
    """A daemon whose own wall clock can be set, through libfaketime. The host's is left alone."""

    def __init__(self, site, *tenants, **sections):
        (library,) = Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1")
        # The state folder is the one place that the test can write and the gateway can read.
        script = 'export FAKETIME_TIMESTAMP_FILE=${TMPDIR%/*}/state/clock LD_PRELOAD=$0; exec "$@"'
        env = {
            "FAKETIME_NO_CACHE": "1",
            "DONT_FAKE_MONOTONIC": "1",
            "NO_FAKE_STAT": "1",
            "FAKETIME_DISABLE_SHM": "1",
        }
        config, wrapper = site.config(*tenants, **sections), ["sh", "-c", script, str(library)]
        self.daemon = Daemon(BINARY, config=config, env=env, wrapper=wrapper)
        self.client = client_of(site.enter_context(self.daemon), "acme")

    def _write(self, seconds):
        draft = self.daemon.state_dir / "clock.new"
        draft.write_text(f"{seconds:+}\n")
        draft.replace(draft.with_suffix(""))

    def step(self, seconds):
        self._write(seconds)
        assert Client(self.client.address, "wrong").get("/v1/usage").status == 401
        logged = json.loads((self.daemon.state_dir / "audit.jsonl").read_text().splitlines()[-1])["time"]
        stamp = calendar.timegm(time.strptime(logged, "%Y-%m-%dT%H:%M:%S.%fZ"))
        assert abs(stamp - time.time() - seconds) < 60, "the daemon's clock has stepped"


@pytest.mark.parametrize("seconds", [1200, -1200])
def test_a_step_of_the_clock_disturbs_no_running_job(site, seconds):
    clock = SteppedClock(site, tenant("acme", quota={"concurrent": 2}))
    first = submit(clock.client, keyed("k"))
    with HeldJob(clock.client) as job:
        clock.step(seconds)
        assert used(clock.client, "concurrent") == 1
        result = job.release()
    assert result["status"] == "ok" and 0 < result["usage"]["wall_ms"] < 300_000
    assert submit(clock.client, keyed("k")).body == first.body
    assert_served(clock.client)
    assert cordon("audit", "verify", "--state-dir", str(clock.daemon.state_dir)).returncode == 0


def test_a_step_back_neither_lengthens_nor_ends_a_wait(site):
    clock = SteppedClock(
        site,
        tenant("acme", rate=[rate(2, "10m")]),
        retry={"attempts": 1},
        breaker={"faults": 1, "cooldown": "10m"},
    )
    assert statuses(clock.client, 1, language="python", policy="broken") == [500]
    wait_for("the rate's limit", lambda: submit(clock.client).status == 429)
    clock.step(-7200)
    assert 300 < told_to_wait(submit(clock.client), 429, "rate_limited") <= 600
    assert fetch(clock.client, "/v1/status")["breakers"]["python"]["state"] == "open"
