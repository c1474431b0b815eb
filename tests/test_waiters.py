"""Requests that wait are woken, and meanwhile leave the store alone."""

import contextlib
import os
import signal
import time
from pathlib import Path

from harness.client import connect
from harness.config import client_of, tenant
from support import host
from support.events import Events
from support.held_job import HeldJob
from support.queued import enqueue, hold
from support.traffic import fetch, keyed, receive, send, submit, wait_until_queued
from support.wire import head, reply_on

ACME = tenant("acme", quota={"concurrent": 1})


def long_poll(client, job):
    connection = connect(client.address)
    connection.sendall(head(client, "GET", f"{job}?wait_ms=300000", 0))
    return connection


def idle_rate(count):
    """The lowest of three readings of how fast `count` rises. The first may see waiters still arriving."""
    rises = []
    for _ in range(3):
        before, started = count(), time.monotonic()
        time.sleep(0.5)
        rises.append((count() - before) / (time.monotonic() - started))
    return min(rises)


def test_long_polls_leave_redis_alone_and_are_woken_from_another_daemon(redis_site, size):
    runner, poller = (redis_site.start(ACME, tenant("quiet")) for _ in range(2))
    client = client_of(runner, "acme")
    _, marker = hold(client)
    sleeper, jobs = marker.wait(), [enqueue(client, f"echo {number}") for number in range(10)]
    with contextlib.ExitStack() as stack:
        numbers = [number % len(jobs) for number in range(size(400, 2000))]
        polls = [stack.enter_context(long_poll(client_of(poller, "acme"), jobs[n])) for n in numbers]
        assert submit(client_of(poller, "quiet")).status == 200
        assert idle_rate(redis_site.redis.scripts_run) < 250
        os.kill(sleeper, signal.SIGKILL)
        assert [reply_on(poll).json()["result"]["stdout"] for poll in polls] == [f"{n}\n" for n in numbers]


def test_duplicates_and_jobs_past_a_quota_leave_redis_alone(redis_site):
    client = client_of(redis_site.start(ACME), "acme")
    with HeldJob(client) as job, contextlib.ExitStack() as stack:
        duplicates = [stack.enter_context(send(client, keyed("k"))) for _ in range(100)]
        wait_until_queued(client, 1)
        assert idle_rate(redis_site.redis.scripts_run) < 250
        job.release()
        assert len({receive(duplicate)["id"] for duplicate in duplicates}) == 1


def test_idle_followers_on_sqlite_do_not_wake_the_gateway(site):
    daemon = site.start(ACME)
    client, gateway = client_of(daemon, "acme"), host.gateway_of(daemon.pid)
    _, marker = hold(client)
    sleeper, job = marker.wait(), enqueue(client, "true")

    def wakeups():
        threads = [int(task.name) for task in Path(f"/proc/{gateway}/task").iterdir()]
        return sum(int(host.status(thread).get("voluntary_ctxt_switches", 0)) for thread in threads)

    with contextlib.ExitStack() as stack:
        followers = [stack.enter_context(Events(client, f"{job}/events")) for _ in range(200)]
        assert all(follower.until("progress")["position"] == 2 for follower in followers)
        assert idle_rate(wakeups) < 100
        os.kill(sleeper, signal.SIGKILL)
        assert all(follower.until("result")["status"] == "ok" for follower in followers)


def test_a_stop_answers_a_long_poll(site):
    daemon = site.start(ACME, server={"stop_grace": "50ms"})
    client = client_of(daemon, "acme")
    hold(client)[1].wait()
    job = enqueue(client, "true")
    with long_poll(client, job) as poll:
        fetch(client, job)
        assert daemon.stop() == 0
        assert reply_on(poll).json()["state"] == "queued"


def test_positions_are_right_in_a_queue_that_an_older_daemon_wrote(redis_site):
    client = client_of(redis_site.start(ACME), "acme")
    sleeper = hold(client)[1].wait()
    jobs = [enqueue(client, "true") for _ in range(3)]
    assert redis_site.redis.command("DEL", "cordon:1:queue-order:acme") == "1\n"
    client.request("DELETE", jobs.pop(1))
    jobs.append(enqueue(client, "true"))
    assert [fetch(client, job)["position"] for job in jobs] == [2, 3, 4]
    os.kill(sleeper, signal.SIGKILL)
