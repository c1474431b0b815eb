"""What `/metrics` counts, and what the log says of each job."""

import re

import pytest

from harness.client import Client
from harness.config import client_of, rate, tenant
from harness.daemon import Daemon
from harness.waiting import wait_for
from support.cli import BINARY
from support.held_job import HeldJob
from support.metrics import Metrics
from support.syscalls import NUMBER, calling
from support.traffic import keyed, receive, send, statuses, submit, wait_until_queued


def logged_line(daemon, result):
    return wait_for("the job's line", lambda: re.search(f".*{result['id']}.*", daemon.log()))[0]


def test_it_needs_a_key(client):
    assert Client(client.address, None).get("/metrics").status == 401


def test_jobs_are_counted_by_status_and_runtime_and_a_replay_is_none(own_daemon):
    client = own_daemon.client
    statuses(client, 2)
    statuses(client, 3, headers=keyed("once"), code="exit 1")
    submit(client, language="py", code="")
    metrics = Metrics(client)
    assert metrics("jobs_total", status="ok", runtime="bash") == 2
    assert metrics("jobs_total", status="error", runtime="bash") == 1
    assert metrics("jobs_total", status="ok", runtime="python") == 1


def test_histograms_agree_with_the_results(own_daemon):
    usage = [submit(own_daemon.client, code="sleep 0.1").json()["usage"] for _ in range(3)]
    metrics = Metrics(own_daemon.client)
    for name in ("queue", "start", "run"):
        assert metrics(f"{name}_seconds_count", runtime="bash") == 3
        assert metrics(f"{name}_seconds_bucket", runtime="bash", le="+Inf") == 3
    for name, field in (("run", "wall_ms"), ("queue", "queue_ms")):
        seconds = sum(one[field] for one in usage) / 1000
        assert metrics(f"{name}_seconds_sum", runtime="bash") == pytest.approx(seconds, abs=0.001)
    assert metrics("start_seconds_sum", runtime="bash") > 0
    assert metrics("run_seconds_bucket", runtime="bash", le="0.064") == 0


def test_refusals_are_counted_by_cause(site):
    client = client_of(site.start(tenant("acme", role="admin", rate=[rate(1)])), "acme")
    assert statuses(client, 1, language="cobol") == [422]
    assert statuses(client, 3) == [200, 429, 429]
    assert statuses(Client(client.address, "wrong"), 1) == [401]
    metrics = Metrics(client)
    expected = {"invalid": 1, "rate_limited": 2, "unauthorized": 1}
    assert {cause: metrics("refusals_total", cause=cause) for cause in expected} == expected


def test_refused_calls_are_counted_by_name(own_daemon):
    own_daemon.client.run(calling(NUMBER["mount"], times=3))
    assert Metrics(own_daemon.client)("refused_syscalls_total", syscall="mount") == 3


def test_no_label_is_a_callers(own_daemon):
    client = own_daemon.client
    submit(client, keyed("canary"), user="canary")
    submit(client, language="canary")
    submit(client, policy="canary")
    client.get("/canary")
    client.run("".join(calling(number) for number in range(7000, 7005)))
    metrics = Metrics(client)
    assert "canary" not in metrics.text
    assert re.findall(r'syscall="([^"]*)"', metrics.text) == ["other"]


def test_faults_and_breakers(site):
    daemon = site.start(retry={"attempts": 1}, breaker={"faults": 2})
    assert statuses(daemon.client, 3, policy="broken") == [500, 500, 503]
    metrics = Metrics(daemon.client)
    assert metrics("sandbox_faults_total", runtime="bash") == 2
    assert [metrics("breaker_state", runtime=name) for name in ("bash", "python")] == [2, 0]
    assert metrics("refusals_total", cause="breaker_open") == 1


def test_gauges_follow_the_queue(site):
    client = site.start(queue={"running": 1}).client

    def gauges():
        return list(map(Metrics(client), ["jobs_running", "queue_waiting"]))

    with HeldJob(client) as job, send(client) as waiting:
        wait_until_queued(client, 1)
        assert gauges() == [1, 1]
        job.release()
        receive(waiting)
    wait_for("the gauges to fall", lambda: gauges() == [0, 0])


def test_a_gauge_follows_the_store(redis_site):
    client = redis_site.start().client
    assert Metrics(client)("store_up") == 1
    redis_site.redis.stop()
    wait_for("the gauge to fall", lambda: Metrics(client)("store_up") == 0)


def test_each_job_has_one_line_without_its_content(own_daemon):
    result = submit(own_daemon.client, code="echo canary; exit 3", stdin="canary").json()
    line = logged_line(own_daemon, result)
    assert re.match(r"\d{4}-\d\d-\d\dT", line)
    assert re.search(rf'job ended id={result["id"]} tenant="?default"? status=error ', line)
    assert own_daemon.log().count(result["id"]) == 1
    assert "canary" not in own_daemon.log()
    assert own_daemon.key not in own_daemon.log()


def test_under_journald_a_line_has_a_priority_and_no_time():
    script = 'JOURNAL_STREAM=$(stat -L -c %d:%i /proc/$$/fd/2) exec "$@"'
    with Daemon(BINARY, wrapper=["sh", "-c", script, "sh"]) as daemon:
        assert logged_line(daemon, submit(daemon.client).json()).startswith("<6>job ended ")
        assert all(re.match(r"<\d>", line) for line in daemon.log().splitlines())
