"""An admin lists and ends every tenant's work, on every node, and a suspension ends a tenant's own."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.config import client_of, tenant
from harness.waiting import scaled_ms, wait_for
from support import host, queued, tools
from support.admin import ADMIN, admin_of, end, listed, node_id, usage_of, wait_for_jobs
from support.held_job import HeldJob, Marker
from support.listeners import keyless, listener
from support.ports import link_to, serving, start_process, without_key
from support.results import problem
from support.sessions import Session
from support.site import reload
from support.storage import restart
from support.traffic import fetch, receive, send, submit

ACME, OTHER = tenant("acme", quota={"concurrent": 1}), tenant("other")
BY_ADMIN = "An admin ended the job."


@pytest.fixture(params=["site", "redis_site"], ids=["sqlite", "two-on-redis"])
def nodes(request):
    """The daemon that has the work, and the one that the admin asks."""
    site = request.getfixturevalue(request.param)
    worker = site.start(ADMIN, ACME, OTHER)
    return worker, site.start(ADMIN, ACME, OTHER) if site.redis else worker


def sleeping(marker):
    return {"code": " ".join(marker.argv), "limits": {"timeout_ms": 60_000}}


def assert_ended(result, sentence):
    assert result["status"] == "cancelled" and sentence in result["message"], result


def endings(*daemons):
    lines = [
        line for each in set(daemons) for line in (each.state_dir / "audit.jsonl").read_text().splitlines()
    ]
    events = [json.loads(line) for line in lines if '"admin_ended"' in line]
    return sorted((event["kind"], event["id"], event["tenant"], event["by"]) for event in events)


def test_jobs_of_every_kind_are_listed_and_ended(nodes):
    worker, asked = nodes
    acme, admin = client_of(worker, "acme"), admin_of(asked)
    with HeldJob(acme, user="ann") as running, send(acme) as waiting:
        wait_for_jobs(admin, "running", "waiting")
        stored = queued.enqueue(acme, "echo never", user="bob")
        jobs = listed(admin, "jobs")
        assert [(job["tenant"], job["user"], job["state"], job["language"], job["node"]) for job in jobs] == [
            ("acme", "ann", "running", "python", node_id(worker)),
            ("acme", None, "waiting", "bash", node_id(worker)),
            ("acme", "bob", "queued", "bash", None),
        ]
        first = fetch(admin, "/v1/admin/jobs?limit=2&tenant=acme")
        rest = fetch(admin, f"/v1/admin/jobs?limit=2&after={first['next']}")
        assert (first["jobs"], rest) == (jobs[:2], {"jobs": jobs[2:], "next": None, "unanswered": []})
        assert listed(admin, "jobs", tenant="other") == []
        for job in reversed(jobs):
            assert [end(admin, "jobs", job["id"]) for _ in range(2)] == [204, 404]
        for result in running.reply.result().json(), receive(waiting), queued.result(acme, stored):
            assert_ended(result, BY_ADMIN)
        running.cell.wait_until_dead()

    def end_the_one_job():
        [job] = wait_for_jobs(admin, "running")
        assert end(admin, "jobs", job["id"]) == 204
        jobs.append(job)
        return job

    stored, marker = queued.hold(acme)
    marker.wait()
    end_the_one_job()
    assert_ended(queued.result(acme, stored), BY_ADMIN)
    with ThreadPoolExecutor(1) as thread:
        call = thread.submit(tools.post, acme, "run_code", language="bash", code=" ".join(Marker().argv))
        assert end_the_one_job()["tool"] == "run_code"
        assert BY_ADMIN in tools.failure(call.result(), "cancelled")["message"]
        batch = {"jobs": [{"language": "bash", **sleeping(Marker())}, {"language": "bash", "code": "true"}]}
        reply = thread.submit(acme.post, "/v1/batch", batch)
        end_the_one_job()
        ended, next_item = reply.result().json()["results"]
        assert_ended(ended, BY_ADMIN)
        assert next_item["status"] == "ok"
    assert listed(admin, "jobs") == []
    assert endings(*nodes) == sorted(("job", job["id"], "acme", "boss") for job in jobs)


def test_sessions_and_their_runs_are_listed_and_ended(nodes):
    worker, asked = nodes
    admin, marker = admin_of(asked), Marker()
    busy, paused = Session(client_of(worker, "acme"), "bash", user="ann"), Session(client_of(asked, "other"))
    assert paused.client.post(f"{paused.path}/pause", {}).status == 200
    sessions = listed(admin, "sessions")
    assert [(each["tenant"], each["user"], each["state"], each["node"]) for each in sessions] == [
        ("acme", "ann", "running", node_id(worker)),
        ("other", None, "paused", node_id(asked)),
    ]
    assert listed(admin, "sessions", tenant="other") == sessions[1:]
    with ThreadPoolExecutor(2) as threads:
        first = threads.submit(busy.submit, **sleeping(marker))
        pid = marker.wait()
        second = threads.submit(busy.submit, "echo never")
        _, waiting = wait_for_jobs(admin, "running", "waiting")
        assert waiting["session"] == sessions[0]["id"]
        assert end(admin, "jobs", waiting["id"]) == 204
        assert_ended(second.result().json(), BY_ADMIN)
        for session in sessions:
            assert [end(admin, "sessions", session["id"]) for _ in range(2)] == [204, 404]
        assert_ended(first.result().json(), BY_ADMIN)
    wait_for("the run's process to end", lambda: not host.is_running(pid))
    assert (listed(admin, "sessions"), paused.client.get(paused.path).status) == ([], 404)
    ended = [("session", each["id"], each["tenant"], "boss") for each in sessions]
    assert endings(*nodes) == sorted([*ended, ("job", waiting["id"], "acme", "boss")])


def test_a_node_that_does_not_answer_is_named(redis_site):
    admin, silent = admin_of(redis_site.start(ADMIN)), "0123456789abcdef"
    # A lease is all that others see of a node that is frozen, or too old to know the questions.
    for owner in silent, "budget-0123":
        redis_site.redis.command("ZADD", "cordon:1:leases:all", int((time.time() + 3600) * 1e6), owner)
    with ThreadPoolExecutor(4) as threads:
        deleted = threads.submit(admin.request, "DELETE", "/v1/admin/jobs/unknown")
        for reply in threads.map(admin.get, [f"/v1/admin/{kind}" for kind in ("jobs", "sessions", "usage")]):
            assert reply.json()["unanswered"] == [silent]
        assert reply.headers["Cordon-Unanswered"] == silent
        assert silent in problem(deleted.result(), 503)


def test_a_suspension_ends_work_and_loses_nothing(site):
    def config(**settings):
        return site.config(ADMIN, ACME | settings, OTHER, listener=[listener()])

    daemon = site.start(ADMIN, ACME, OTHER, listener=[listener()])
    acme, admin, marker = client_of(daemon, "acme"), admin_of(daemon), Marker()
    session = serving(acme, storage="disk", limits={"disk_mb": 16})
    session.run("echo kept > file")
    link = link_to(session).path
    start_process(session, argv=marker.argv)
    process = marker.wait()
    with HeldJob(client_of(daemon, "other")) as bystander, HeldJob(acme) as running, send(acme) as waiting:
        wait_for_jobs(admin, "running", "running", "waiting")
        stored = queued.enqueue(acme, "echo later")
        assert reload(daemon, config(suspended=True))
        for result in running.reply.result().json(), receive(waiting):
            assert_ended(result, "suspended")
        assert bystander.release()["status"] == "ok"
    wait_for("the session to pause", lambda: listed(admin, "sessions")[0]["state"] == "paused")
    wait_for("its process to end", lambda: not host.is_running(process))
    assert "suspended" in problem(submit(keyless(daemon)[0]), 403)
    assert without_key(daemon).get(link).status == 403

    # A paused session would expire at once, were it not held.
    daemon.config_path.write_text(config(suspended=True) + '[sessions]\nkeep_paused = "1ms"\n')
    daemon.stop()
    restart(daemon, session)
    acme, admin = client_of(daemon, "acme"), admin_of(daemon)
    assert submit(client_of(daemon, "other")).status == 200
    assert [job["state"] for job in listed(admin, "jobs")] == ["queued"]
    assert reload(daemon, config())
    assert queued.result(acme, stored)["stdout"] == "later\n"
    assert session.run("cat file", timeout_ms=scaled_ms(10_000))["stdout"] == "kept\n"
    assert session.delete().status == 204


def test_a_removal_ends_a_whole_batch_and_keeps_the_usage(site):
    daemon, marker = site.start(ADMIN, ACME), Marker()
    acme, admin = client_of(daemon, "acme"), admin_of(daemon)
    Session(acme, "bash")
    with ThreadPoolExecutor(1) as thread:
        batch = {"language": "bash", **sleeping(marker), "cases": [{}, {}, {}]}
        reply = thread.submit(acme.post, "/v1/batch", batch)
        marker.wait()
        assert reload(daemon, site.config(ADMIN))
        results = reply.result().json()["results"]
    assert len(results) == 3
    for result in results:
        assert_ended(result, "removed")
    wait_for("the session to pause", lambda: listed(admin, "sessions")[0]["state"] == "paused")
    assert usage_of(admin, "acme")["jobs"] == 1
