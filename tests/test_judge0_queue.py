"""Judge0's submissions as queued jobs: tenants, quotas, restarts, a second node, and callbacks."""

import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.config import client_of, rate, tenant
from harness.waiting import wait_for
from support.judge0 import (
    PYTHON,
    Receiver,
    b64,
    created,
    finished,
    hold,
    offer,
    queue,
    refused,
    run,
    show,
    submission,
    zipped,
)
from support.site import Site, crash

CROWD = [f"crowd{number}" for number in range(8)]


@pytest.fixture(scope="module")
def receiver():
    with Receiver() as own:
        yield own


@pytest.fixture(scope="module")
def daemon(receiver):
    tenants = [
        tenant("hooked", egress=[receiver.address, receiver.name]),
        tenant("named", egress=[receiver.name]),
        tenant("lister"),
        tenant("counted", quota={"jobs_per_day": 6}),
        tenant("slow", rate=[rate(2)]),
        tenant("flood", quota={"concurrent": 1}),
        *map(tenant, CROWD),
    ]
    with Site() as site:
        yield site.start(*tenants, queue={"depth": 10})


def audited(daemon, event, token):
    """Waits for the line. The last may be half written."""

    def find():
        lines = map(json.loads, (daemon.state_dir / "audit.jsonl").read_text().split("\n")[:-1])
        return next((line for line in lines if (line["event"], line.get("id")) == (event, token)), None)

    return wait_for(f"the {event} in the audit log", find, seconds=60)


def test_a_tenant_lists_and_deletes_only_its_own(daemon):
    client, other = client_of(daemon, "lister"), client_of(daemon, "named")
    tokens = [run(client, f"echo {number}")["token"] for number in range(3)]
    page = client.get("/submissions?per_page=2&fields=stdout").json()
    assert page["submissions"] == [{"stdout": "2\n"}, {"stdout": "1\n"}]
    assert page["meta"] == {
        "current_page": 1,
        "next_page": 2,
        "prev_page": None,
        "total_pages": 2,
        "total_count": 3,
    }
    assert client.get("/submissions?page=0").status == 400
    path = f"/submissions/{tokens[0]}"
    assert other.get("/submissions").json()["submissions"] == []
    assert other.get(path).status == other.request("DELETE", path).status == 404
    assert client.request("DELETE", path).json()["stdout"].strip() == b64("0\n")
    assert client.get(path).status == 404
    assert client.get("/submissions").json()["meta"]["total_count"] == 2


def test_each_run_counts_and_a_failure_ends_the_runs(daemon):
    client = client_of(daemon, "counted")
    passed = run(client, number_of_runs=3, expected_output="1")
    assert (passed["status_id"], passed["stdout"]) == (3, "1\n")
    assert audited(daemon, "run", passed["token"])["attempts"] == 3
    reply = offer(client, number_of_runs=4)
    assert (reply.status, reply.json().keys()) == (429, {"error"})
    failed = run(client, number_of_runs=3, expected_output="2")
    assert (failed["status_id"], audited(daemon, "run", failed["token"])["attempts"]) == (4, 1)


def test_each_submission_of_a_batch_takes_from_the_rate(daemon):
    client, batch = client_of(daemon, "slow"), {"submissions": [submission()] * 3}
    assert [list(item) for item in created(client.post("/submissions/batch", batch))] == [["token"]] * 2 + [
        ["error"]
    ]
    reply = client.post("/submissions/batch", batch)
    assert reply.status == 429 and "Retry-After" in reply.headers


def test_a_flood_fills_only_its_own_queue(daemon):
    flood = client_of(daemon, "flood")
    token, _ = hold(flood)
    assert "status is 2 (Processing)" in flood.request("DELETE", f"/submissions/{token}").json()["error"]

    def submit_some(name):
        client = client_of(daemon, name)
        items = [submission(f"echo {name} {number}") for number in range(3)]
        tokens = [
            item["token"] for item in created(client.post("/submissions/batch", {"submissions": items}))
        ]
        return [finished(client, own)["stdout"] for own in tokens]

    with ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(lambda number: offer(flood, f"echo {number}"), range(40)))
    assert [reply.json() for reply in replies if reply.status != 201] == [{"error": "queue is full"}] * 31
    assert flood.get("/submissions").json()["meta"]["total_count"] == 10
    [workers] = flood.get("/workers").json()
    assert (workers["size"], workers["working"], workers["idle"]) == (9, 1, 0)
    with ThreadPoolExecutor(8) as pool:
        printed = list(pool.map(submit_some, CROWD))
    assert printed == [[f"{name} {number}\n" for number in range(3)] for name in CROWD]
    flood.request("DELETE", f"/v1/jobs/{token}")
    accepted = [reply.json()["token"] for reply in replies if reply.status == 201]
    assert [finished(flood, own)["status_id"] for own in accepted] == [3] * 9


def test_the_network_is_the_tenants_egress_list(daemon, receiver):
    client = client_of(daemon, "hooked")
    code = f"import urllib.request as u; print(u.urlopen('http://{receiver.address}/').read().decode())"
    assert run(client, code, PYTHON, enable_network=True)["stdout"] == "hello\n"
    assert run(client, code, PYTHON)["status_id"] == 11


def test_a_callback_is_put_once_in_base64(daemon, receiver):
    token = queue(
        client_of(daemon, "hooked"), callback_url=f"http://me:se%40cret@{receiver.address}/done?a=hidden"
    )
    line = audited(daemon, "callback", token)
    [(path, headers, body)] = receiver.calls(token)
    assert (path, headers["Authorization"]) == ("/done?a=hidden", f"Basic {b64('me:se@cret')}")
    assert body == show(client_of(daemon, "hooked"), token, "base64_encoded=true")
    assert line["status"] == 200 and "hidden" not in json.dumps(line) + daemon.log()


@pytest.mark.parametrize(("path", "tries", "status"), [("/drop", 3, None), ("/moved", 1, 307)])
def test_a_callback_is_repeated_only_without_an_answer(daemon, receiver, path, tries, status):
    token = queue(client_of(daemon, "hooked"), callback_url=f"http://{receiver.address}{path}")
    assert audited(daemon, "callback", token)["status"] == status
    assert [call[0] for call in receiver.calls(token)] == [path] * tries


def test_a_callback_that_is_not_allowed_is_refused_at_submission(daemon, receiver):
    for name, url, reason in [
        ("lister", f"http://{receiver.address}/", "not in this tenant's egress list"),
        ("hooked", "http://{}:{}/".format(*daemon.client.address), "not in this tenant's egress list"),
        # The name is listed, but the private address that it stands for is not.
        ("named", f"http://{receiver.name}/", "does not give that address"),
        ("hooked", f"ftp://{receiver.address}/", "not an http or https URL"),
    ]:
        assert reason in refused(client_of(daemon, name), callback_url=url)["callback_url"]


def test_a_submission_and_its_callback_outlast_a_crash(site, receiver):
    daemon = site.start(tenant("acme", egress=[receiver.address], quota={"concurrent": 1}))
    client = client_of(daemon, "acme")
    first = queue(client, callback_url=f"http://{receiver.address}/hold")
    wait_for("the first callback", lambda: receiver.calls(first), seconds=60)
    files = zipped({"main.sh": "echo kept >&2"})
    asked = {"additional_files": files, "redirect_stderr_to_stdout": True, "expected_output": "kept"}
    second = queue(client, "bash main.sh", callback_url=f"http://{receiver.address}/done", **asked)
    crash(daemon)
    # So that the first callback gets its answer this time.
    receiver.holds = False
    daemon.start()
    wait_for("both callbacks", lambda: receiver.calls(second) and len(receiver.calls(first)) > 1, seconds=60)
    assert (asked | {"status_id": 3}).items() <= show(client_of(daemon, "acme"), second).items()


def test_another_node_echoes_a_submission_before_and_after_its_end(redis_site):
    here, there = (client_of(redis_site.start(tenant("acme")), "acme") for _ in range(2))
    token, sleeper = hold(here, stdin="given")
    running = show(there, token)
    assert (running["status_id"], running["stdin"], running["finished_at"]) == (2, "given", None)
    os.kill(sleeper, signal.SIGKILL)
    done = finished(there, token)
    assert (done["stdout"], done["stdin"], done["created_at"]) == (
        "released\n",
        "given",
        running["created_at"],
    )
    assert there.get("/submissions?fields=token").json()["submissions"] == [{"token": token}]
    assert there.request("DELETE", f"/submissions/{token}").status == 200
    assert here.get(f"/submissions/{token}").status == 404
