"""Queued jobs: durable, shared between daemons, and private to their tenant."""

import json
import os
import signal
import time

from harness.config import client_of, sha256, tenant
from harness.waiting import wait_for
from support.events import Events, all_events, text_of
from support.held_job import Cell
from support.metrics import Metrics
from support.queued import enqueue, hold, offer, result
from support.results import output
from support.site import crash
from support.traffic import fetch, keyed, refusal, told_to_wait, used

ONE_AT_A_TIME = tenant("acme", quota={"concurrent": 1}, egress=["example.invalid:443"])


def test_a_job_goes_from_queued_to_done(start_fleet):
    clients = [client_of(daemon, "acme") for daemon in start_fleet(ONE_AT_A_TIME)]
    first, marker = hold(clients[0])
    sleeper, second = marker.wait(), enqueue(clients[0], "echo 2")
    assert fetch(clients[-1], f"{first}?wait_ms=20")["state"] == "running"
    assert fetch(clients[-1], second) == {
        "id": second[-32:],
        "state": "queued",
        "position": 2,
        "result": None,
    }
    os.kill(sleeper, signal.SIGKILL)
    assert output(result(clients[-1], second)) == "2\n"
    assert result(clients[-1], second)["id"] == second[-32:]
    for client in clients:
        assert text_of(all_events(client, f"{second}/events")) == "2\n"
    assert used(clients[0]) == 2


def test_a_late_follower_gets_all_output_and_leaving_cancels_nothing(client):
    job, marker = hold(client, "echo after")
    sleeper = marker.wait()
    with Events(client, f"{job}/events") as events:
        assert events.until("stdout") == {"text": "before\n"}
    with Events(client, f"{job}/events") as events:
        os.kill(sleeper, signal.SIGKILL)
        assert text_of(events) == "before\nafter\n"


def test_cancelling_ends_a_running_job_and_refunds_a_waiting_one(start_fleet):
    clients = [client_of(daemon, "acme") for daemon in start_fleet(ONE_AT_A_TIME)]
    for client in clients:
        running, marker = hold(client)
        cell, waiting = Cell(marker.wait()), enqueue(client, "echo never")
        for job, printed in [(waiting, ""), (running, "before\n"), (running, "before\n")]:
            ended = clients[0].request("DELETE", job).json()["result"]
            assert (ended["status"], ended["stdout"]) == ("cancelled", printed)
        cell.wait_until_gone()
    wait_for("the count to settle", lambda: used(clients[0]) == len(clients))


def test_a_job_is_private_and_its_result_expires(any_site):
    daemon = any_site.start(tenant("acme"), tenant("other"), jobs={"keep": "1s"})
    client, other = client_of(daemon, "acme"), client_of(daemon, "other")
    job, marker = hold(client)
    for method, path in [("GET", job), ("GET", f"{job}/events"), ("DELETE", job)]:
        refusal(other.request(method, path), 404, "not_found")
    os.kill(marker.wait(), signal.SIGKILL)
    assert output(result(client, job)) == "before\n"
    wait_for("the result to expire", lambda: client.get(job).status == 404)


def test_refusals_come_at_submission_and_use_nothing_up(any_site):
    acme = tenant("acme", quota={"concurrent": 1, "jobs_per_day": 3})
    client = client_of(any_site.start(acme, queue={"depth": 2}), "acme")
    refusal(offer(client, "", language="cobol"), 422, "invalid")
    _, marker = hold(client)
    second = enqueue(client, "true", keyed("k"))
    assert offer(client, "true", keyed("k")).json()["id"] == second[-32:]
    told_to_wait(offer(client, ""), 503, "queue_full")
    os.kill(marker.wait(), signal.SIGKILL)
    result(client, second)
    result(client, enqueue(client, ""))
    told_to_wait(offer(client, ""), 429, "quota_exceeded")


def test_after_a_crash_a_job_runs_again_unless_it_had_a_network(any_site):
    daemon = any_site.start(tenant("acme", egress=["example.invalid:443"]), queue={"running": 2})
    client = client_of(daemon, "acme")
    (pure, again), (networked, once) = hold(client), hold(client, network={"allow": ["example.invalid:443"]})
    again.wait(), once.wait()
    waiting = enqueue(client, "echo kept")
    crash(daemon)
    daemon.start()
    client = client_of(daemon, "acme")
    os.kill(again.wait(), signal.SIGKILL)
    assert [output(result(client, job)) for job in (pure, waiting)] == ["before\n", "kept\n"]
    assert result(client, networked)["status"] == "interrupted"
    assert used(client) == 4


def test_a_stop_leaves_jobs_for_the_next_start(site):
    daemon = site.start(ONE_AT_A_TIME, server={"stop_grace": "50ms"})
    running, marker = hold(client_of(daemon, "acme"))
    marker.wait()
    waiting = enqueue(client_of(daemon, "acme"), "echo kept")
    assert daemon.stop() == 0
    daemon.start()
    os.kill(marker.wait(), signal.SIGKILL)
    assert [output(result(client_of(daemon, "acme"), job)) for job in (running, waiting)] == [
        "before\n",
        "kept\n",
    ]


def test_killing_one_of_two_daemons_loses_none_of_200_jobs(redis_site):
    doomed, survivor = (redis_site.start(tenant("acme")) for _ in range(2))
    jobs = [enqueue(client_of(doomed, "acme"), f"sleep 0.3; echo {number}") for number in range(200)]
    wait_for("a job to run there", lambda: fetch(client_of(doomed, "acme"), "/v1/status")["queue"]["running"])
    crash(doomed)
    client = client_of(survivor, "acme")
    assert [output(result(client, job)) for job in jobs] == [f"{number}\n" for number in range(200)]
    assert used(client) >= 200


def test_the_backlog_shows_in_status_metrics_and_queue_ms(any_site):
    client = client_of(any_site.start(tenant("acme", role="admin", quota={"concurrent": 1})), "acme")
    _, marker = hold(client)
    sleeper, waiting = marker.wait(), [enqueue(client, "true") for _ in range(3)]
    queued_by = time.monotonic()
    queue, metrics = fetch(client, "/v1/status")["queue"], Metrics(client)
    assert (queue["running"], queue["waiting"], queue["backlog"]) == (1, 3, 3)
    assert (metrics("queue_waiting"), metrics("queue_backlog")) == (3, 3)

    time.sleep(0.3)
    least_wait = time.monotonic() - queued_by
    os.kill(sleeper, signal.SIGKILL)
    assert all(result(client, job)["usage"]["queue_ms"] >= least_wait * 1000 for job in waiting)
    metrics = Metrics(client)
    assert metrics("queue_seconds_sum", runtime="bash") >= 3 * least_wait
    assert metrics("queue_backlog") == 0


def test_a_job_cancelled_while_it_waits_is_logged_audited_and_counted_once(any_site):
    admin = tenant("acme", role="admin")
    daemon = any_site.start(admin, tenant("other"), queue={"running": 1})
    client, other = client_of(daemon, "acme"), client_of(daemon, "other")
    blocker, marker = hold(other)
    sleeper = marker.wait()
    # The daemon takes the first, which then waits for a place. The second stays in the store.
    jobs = [enqueue(client, "echo never", user="ann") for _ in range(2)]
    wait_for("the first to be taken", lambda: fetch(client, "/v1/status")["queue"].get("backlog") == 1)
    for job in [*reversed(jobs), *jobs]:
        assert client.request("DELETE", job).json()["result"]["status"] == "cancelled"
    os.kill(sleeper, signal.SIGKILL)
    result(other, blocker)

    assert Metrics(client)("jobs_total", status="cancelled", runtime="bash") == 2
    daemon.stop()
    audited = [json.loads(line) for line in (daemon.state_dir / "audit.jsonl").read_text().splitlines()]
    for job in jobs:
        assert daemon.log().count(f"job ended id={job[-32:]}") == 1
        (line,) = [line for line in audited if line.get("id") == job[-32:]]
        assert (line["status"], line["attempts"], line["user"]) == ("cancelled", 0, "ann")
        assert line["code_sha256"] == sha256("echo never")


def test_a_follower_sees_its_position_fall(any_site):
    client = client_of(any_site.start(ONE_AT_A_TIME), "acme")
    _, marker = hold(client)
    sleeper, second, third = marker.wait(), enqueue(client, "true"), enqueue(client, "echo 3")
    with Events(client, f"{third}/events") as events:
        assert events.until("progress")["position"] == 3
        client.request("DELETE", second)
        assert events.until("progress")["position"] == 2
        os.kill(sleeper, signal.SIGKILL)
        assert text_of(events) == "3\n"
