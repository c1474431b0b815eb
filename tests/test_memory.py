"""Many large bodies or replies at once keep the gateway within the bounds in docs/operating.md."""

import json
import re
import select
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import pytest

from harness.config import client_of, tenant
from harness.waiting import wait_for
from support import host
from support.footprint import memory_mib
from support.traffic import JOB, assert_served, keyed, submit
from support.wire import Crowd, head, with_news

RUNNING = 8
# In MiB, for one tenant.
BODIES = 4 * 128
UNSENT = 3 * 128
RUNNING_JOBS = 4 * 32 * RUNNING
BATCHES = 128
STREAM = {"Accept": "text/event-stream"}


def printing(mib):
    code = f"head -c {mib << 20} /dev/zero | tr '\\0' x"
    return JOB | {"code": code, "limits": {"output_bytes": mib << 20, "timeout_ms": 300_000}}


@pytest.fixture
def daemon(site):
    return site.start(tenant("heavy"), tenant("light"), queue={"running": RUNNING})


@contextmanager
def growing_at_most(daemon, mib):
    gateway = host.gateway_of(daemon.pid)
    before = memory_mib(gateway)
    yield
    assert_served(client_of(daemon, "light"))
    growth = memory_mib(gateway, "VmHWM") - before
    print(f"the gateway grew by {growth:.0f} MiB, of {mib}")
    assert growth < mib


def is_dropped(connection):
    """For a Unix socket, which tells of this before what it holds has been read."""
    poll = select.poll()
    poll.register(connection, select.POLLRDHUP)
    return bool(poll.poll(0))


def never_read(daemon, requests, enough):
    """Sends them all, and hangs up once `enough` replies have begun and another tenant has been served."""
    with Crowd() as crowd:
        connections = [crowd.join(daemon.client.address, request) for request in requests]
        wait_for("the replies", lambda: len(with_news(connections)) >= enough, seconds=120)
        assert_served(client_of(daemon, "light"))
    assert_served(client_of(daemon, "heavy"))


def test_many_largest_bodies(daemon, size):
    count, length = size(5, 100), (32 << 20) - 100
    body = json.dumps(JOB | {"code": "wc -c", "stdin": "x" * length}).encode()
    # The last body waits for all the others to be read.
    heavy = replace(client_of(daemon, "heavy"), timeout_seconds=60 + 3 * count)

    def post(number):
        headers = keyed(str(number)) if size(False, number % 2) else None
        return heavy.request("POST", "/v1/run", body, headers).json()["stdout"]

    with growing_at_most(daemon, BODIES), ThreadPoolExecutor(count) as threads:
        printed = threads.map(post, range(count))
        assert_served(client_of(daemon, "light"))
        assert list(printed) == [f"{length}\n"] * count


@pytest.mark.parametrize("headers", [None, STREAM], ids=["plain", "streamed"])
def test_many_large_outputs_that_are_never_read(daemon, size, headers):
    heavy, mib, count = client_of(daemon, "heavy"), size(24, 64), size(6, 60)
    body = json.dumps(printing(mib)).encode()
    request = head(heavy, "POST", "/v1/run", len(body), headers) + body

    def have_all_run():
        return len(re.findall("job ended.*heavy", daemon.log())) == count

    with growing_at_most(daemon, UNSENT + RUNNING_JOBS), Crowd() as crowd:
        readers = [crowd.join(daemon.socket_path, request) for _ in range(count)]
        assert_served(client_of(daemon, "light"))
        wait_for("the jobs to run", have_all_run, seconds=10 * count)
        # More is unsent than a tenant may have, so this takes seconds and not the usual minute.
        wait_for("a reader to be dropped", lambda: any(is_dropped(reader) for reader in readers), seconds=15)
        assert_served(heavy)


def test_many_reads_of_one_stored_result(any_site, size):
    daemon, job = any_site.start(tenant("heavy"), tenant("light")), printing(size(12, 64))
    heavy, body, count = client_of(daemon, "heavy"), json.dumps(job).encode(), 100
    first = submit(heavy, keyed("k"), **job)
    path = heavy.post("/v1/jobs", job).headers["Location"]
    with growing_at_most(daemon, UNSENT + size(0, RUNNING_JOBS)):
        for request in (
            head(heavy, "GET", f"{path}?wait_ms=300000"),
            head(heavy, "GET", f"{path}/events"),
            head(heavy, "DELETE", path),
            head(heavy, "POST", "/v1/run", len(body), keyed("k")) + body,
        ):
            never_read(daemon, [request] * count, enough=size(4, 6))
    assert submit(heavy, keyed("k"), **job).body == first.body


def test_many_batches_with_large_outputs(site, size):
    running, count, mib = 2, size(24, 32), size(12, 60)
    daemon = site.start(tenant("heavy"), tenant("light"), queue={"running": running})
    heavy = replace(client_of(daemon, "heavy"), timeout_seconds=60 + 10 * count)
    # Each batch has most of its output early, and keeps it while its other items wait in the queue.
    batch = {"jobs": [printing(mib // 2)] * 2 + [JOB] * 4}

    def post(_):
        results = heavy.post("/v1/batch", batch).json()["results"]
        return [len(result["stdout"]) for result in results]

    # The results that are counted, those in item slots, and a few replies on their way out.
    bound = BATCHES + running * mib + 6 * mib
    with growing_at_most(daemon, bound), ThreadPoolExecutor(count) as threads:
        lengths = threads.map(post, range(count))
        light = client_of(daemon, "light").post("/v1/batch", JOB | {"cases": [{}] * 3})
        assert light.json()["outcome"] == "success"
        assert list(lengths) == [[mib // 2 << 20] * 2 + [2] * 4] * count
