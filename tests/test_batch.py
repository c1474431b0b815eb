"""`POST /v1/batch`"""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.config import client_of, tenant
from harness.waiting import wait_for
from support.events import all_events
from support.results import output, problem
from support.traffic import is_replay, keyed, refusal, used
from support.wire import Crowd, head, reply_on, with_news


def bash(code, **fields):
    return {"language": "bash", "code": code, **fields}


def batch(client, payload):
    reply = client.post("/v1/batch", payload)
    assert reply.status == 200, reply.body
    return reply.json()


def test_results_keep_their_order_and_one_failure_spoils_no_other(client):
    jobs = [
        bash("sleep 0.2; echo slow"),
        bash("sleep 9", limits={"timeout_ms": 50}),
        {"language": "cobol", "code": ""},
        bash("echo quick"),
    ]
    slow, timed_out, unknown, quick = batch(client, {"jobs": jobs})["results"]
    assert (output(slow), timed_out["status"], output(quick)) == ("slow\n", "timeout", "quick\n")
    assert (unknown["status"], unknown["problem"]["code"]) == ("rejected", "invalid")


@pytest.mark.parametrize(
    ("failures", "outcome"),
    [(0, "success"), (2, "partial_success"), (5, "partial_success_critical"), (6, "majority_failure")],
)
def test_the_outcome_follows_the_share_that_succeeded(client, failures, outcome):
    done = batch(client, bash('exit "$1"', cases=[{"args": [str(int(n < failures))]} for n in range(10)]))
    assert (done["outcome"], done["succeeded"], done["total"]) == (outcome, 10 - failures, 10)


def test_each_case_has_a_fresh_cell(client):
    done = batch(
        client, bash("ls /tmp; touch /tmp/seen; cat", stdin="shared", cases=[{"stdin": "own"}] + [{}] * 19)
    )
    assert [output(result) for result in done["results"]] == ["own"] + ["shared"] * 19


def test_cases_are_compiled_once(client):
    code = '#include <stdio.h>\nint main(void) { int n; scanf("%d", &n); printf("%d", n * n); }'
    results = batch(client, {"language": "c", "code": code, "cases": [{"stdin": str(n)} for n in range(12)]})[
        "results"
    ]
    assert [output(result) for result in results] == [str(n * n) for n in range(12)]
    assert [result["compile"]["reused"] for result in results].count(False) == 1


def test_more_compiled_batches_than_can_run_all_end(site):
    client = client_of(site.start(tenant("acme"), queue={"running": 1}), "acme")
    request = {"language": "c", "code": "int main(void) { return 0; }", "cases": [{}] * 2}
    with ThreadPoolExecutor(3) as threads:
        outcomes = threads.map(lambda _: batch(client, request)["outcome"], range(3))
        assert list(outcomes) == ["success"] * 3


def test_a_tenant_with_too_many_batches_is_refused_and_another_is_served(site):
    running, depth = 2, 1
    busy_tenant = tenant("busy", quota={"concurrent": 1})
    daemon = site.start(busy_tenant, tenant("other"), queue={"running": running, "depth": depth})
    busy, most = client_of(daemon, "busy"), running + depth + 1
    body = json.dumps(bash("sleep 20", limits={"timeout_ms": 30_000}, cases=[{}])).encode()
    request = head(busy, "POST", "/v1/batch", len(body)) + body

    def queue():
        return client_of(daemon, "other").get("/v1/status").json()["queue"]

    with Crowd() as crowd:
        # With `depth` 1, the first must be running before the second joins the queue.
        batches = [crowd.join(busy.address, request)]
        wait_for("the first batch to run", lambda: queue()["running"] == 1)
        batches += [crowd.join(busy.address, request) for _ in range(most)]
        wait_for("a refusal", lambda: with_news(batches))
        assert batch(client_of(daemon, "other"), bash("true", cases=[{}]))["outcome"] == "success"
        (refused,) = with_news(batches)
        reply = reply_on(refused)
    assert (reply.status, reply.json()["code"], reply.headers["Retry-After"]) == (503, "queue_full", "1")
    assert "too many batches" in reply.json()["detail"]


def test_each_item_counts_toward_the_quota(any_site):
    client = client_of(any_site.start(tenant("acme", quota={"jobs_per_day": 3})), "acme")
    request = bash("true", cases=[{}] * 5)
    done = client.post("/v1/batch", request, keyed("k")).json()
    assert sorted(result["status"] for result in done["results"]) == ["ok"] * 3 + ["rejected"] * 2
    assert is_replay(client.post("/v1/batch", request, keyed("k")))
    refusal(client.post("/v1/batch", request), 429, "quota_exceeded")
    assert used(client) == 3


def test_progress_gives_percent_and_time_left(client):
    events = all_events(client, "/v1/batch", bash('sleep "$1"', cases=[{"args": ["0"]}, {"args": ["0.5"]}]))
    progress = next(data for name, data in events if name == "progress")
    assert (progress["done"], progress["percent"], progress["eta_ms"] >= 0) == (1, 50, True)
    assert events[-1][1]["outcome"] == "success"


@pytest.mark.parametrize(
    ("payload", "status", "named"),
    [
        (bash(""), 422, "cases"),
        ({"jobs": []}, 422, "jobs"),
        ({"jobs": [bash(""), {"code": ""}]}, 422, "jobs[1]"),
        ({"jobs": [bash("")], "cases": [{}]}, 422, "cases"),
        (bash("", cases=[{"input": ""}]), 422, "cases[0]"),
        (bash("", cases=[{}], limit={}), 422, "limit"),
        (bash("", cases=[{}] * 1001), 413, "1000"),
    ],
)
def test_a_bad_batch_is_refused_by_name(client, payload, status, named):
    assert named in problem(client.post("/v1/batch", payload), status)
