"""What one tenant uses up is refused to that tenant, and harms no other."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.config import client_of, tenant, to_toml
from harness.daemon import Daemon
from harness.waiting import scaled_ms, wait_for
from support.cli import BINARY
from support.held_job import HeldJob
from support.host_cgroup import small_host
from support.results import output, problem
from support.sessions import Session
from support.traffic import assert_served, fetch, submit, told_to_wait

MIB = 1 << 20
HOLD_150 = "kept = b'x' * (150 << 20)"


def two_tenants(**sections):
    return to_toml({"tenant": [tenant("greedy"), tenant("quiet")], **sections})


@contextlib.contextmanager
def clients(wrapper=(), **sections):
    with Daemon(BINARY, config=two_tenants(**sections), wrapper=wrapper) as daemon:
        yield client_of(daemon, "greedy"), client_of(daemon, "quiet")


def open_until_refused(client, most, then=lambda _: None, **fields):
    """Gives the sessions that were opened, and the refusal."""
    sessions = []
    for _ in range(most):
        reply = client.post("/v1/sessions", {"language": "python", **fields})
        if reply.status != 201:
            return sessions, reply
        sessions.append(Session.opened(client, reply))
        then(sessions[-1])
    raise AssertionError(f"all {most} sessions were admitted")


def test_idle_sessions_are_refused_before_the_kernel_has_to_kill_another_tenants_work():
    with small_host(1536) as wrapper, clients(wrapper) as (greedy, quiet), Session(quiet) as bystander:
        bystander.value("kept = 42")
        sessions, refusal = open_until_refused(greedy, 12, lambda session: session.value(HOLD_150))
        told_to_wait(refusal, 429, "quota_exceeded")
        assert "sessions.memory_mb" in refusal.json()["detail"]
        assert output(quiet.run("print(len(b'x' * (400 << 20)))", limits={"memory_mb": 512})) == "419430400\n"
        assert bystander.value("kept") == "42"
        with Session(quiet) as another:
            assert another.value("1") == "1"

        for session in sessions[1:]:
            session.delete()
        assert Session(greedy).value(HOLD_150) is None, "what a deleted session held is free again"


def test_sessions_that_were_opened_small_cannot_grow_past_the_share_together():
    with clients(sessions={"memory_mb": 1024}) as (greedy, quiet):
        sessions = [Session(greedy) for _ in range(8)]
        with ThreadPoolExecutor(8) as threads:
            replies = list(threads.map(lambda session: session.submit(HOLD_150), sessions))
        ran = [reply.json()["status"] for reply in replies if reply.status == 200]
        assert 2 <= len(ran) <= 768 // 150 and set(ran) == {"ok"}
        assert {reply.status for reply in replies} == {200, 429}
        assert Session(quiet).value(HOLD_150) is None


def test_a_limit_above_the_share_ends_in_a_result_that_names_the_share():
    with clients(sessions={"memory_mb": 128}) as (greedy, _):
        result = Session(greedy, limits={"memory_mb": 1024}).run(HOLD_150)
    assert result["status"] == "memory_limit"
    assert "sessions.memory_mb" in result["message"]


def test_a_frozen_session_that_wakes_itself_cannot_grow(client):
    with Session(client) as session, HeldJob(client) as neighbour:
        session.value("import os")
        groups = [path for own in neighbour.cell.cgroups for path in own.parent.glob("cell-*")]
        files = [path / name for path in groups for name in ("memory.max", "memory.limit_in_bytes")]

        def lowest_limit():
            with contextlib.suppress(OSError):
                return min(int(file.read_text()) for file in files if file.exists())

        wait_for("the session's limit to come down", lambda: (lowest_limit() or 256 * MIB) < 100 * MIB)
        assert session.value("len(b'x' * (150 << 20))") == str(150 * MIB)


@pytest.mark.parametrize("chunked", [False, True])
def test_an_upload_counts_towards_the_sessions_memory(client, chunked):
    def body(mb):
        return iter([bytes(MIB)] * mb) if chunked else bytes(mb * MIB)

    with Session(client, limits={"memory_mb": 64, "disk_mb": 1024}) as session:
        assert session.file("PUT", "first", body(40)).status == 204
        assert "limits.memory_mb" in problem(session.file("PUT", "second", body(24)), 413)
        assert session.file("DELETE", "first").status == 204
        assert session.file("PUT", "second", body(40)).status == 204
        assert session.run("kept = b'x' * (40 << 20)")["status"] == "memory_limit"


def test_uploads_count_towards_the_tenants_share():
    with clients(sessions={"memory_mb": 128}) as (greedy, quiet):
        sessions = [Session(greedy, "bash") for _ in range(4)]
        # The share is 96 MiB, of which each session holds a few by itself.
        replies = [session.file("PUT", "data", bytes(33 * MIB)) for session in sessions]
        assert [reply.status for reply in replies] == [204, 204, 429, 429]
        assert Session(quiet, "bash").file("PUT", "data", bytes(10 * MIB)).status == 204


def test_sessions_leave_cells_for_other_tenants_sessions_and_jobs():
    sections = {"sessions": {"per_tenant": 100}, "queue": {"running": 4}}
    with clients(["prlimit", "--nofile=1024"], **sections) as (greedy, quiet):
        _, refusal = open_until_refused(greedy, 100, language="bash")
        told_to_wait(refusal, 429, "quota_exceeded")
        assert Session(quiet, "bash").run("echo 1")["stdout"] == "1\n"
        with ThreadPoolExecutor(8) as threads:
            assert set(threads.map(lambda _: submit(quiet).status, range(40))) == {200}


def test_a_shortage_of_cells_is_a_refusal_that_no_breaker_counts():
    sections = {"queue": {"running": 100}, "breaker": {"faults": 1}, "pool": {"cells": 0}}
    with clients(["prlimit", "--nofile=512"], **sections) as (greedy, quiet):
        with ThreadPoolExecutor(40) as threads:
            replies = list(threads.map(lambda _: submit(greedy, code="sleep 1"), range(40)))
        assert {reply.status for reply in replies} == {200, 503}
        for reply in replies:
            assert reply.status == 200 or told_to_wait(reply, 503, "unavailable")
        assert fetch(quiet, "/v1/status")["breakers"]["bash"]["state"] == "closed"
        assert_served(quiet)


def test_a_tenant_with_nothing_running_does_not_wait_for_another_tenants_long_jobs():
    with clients() as (greedy, quiet), contextlib.ExitStack() as stack:
        for _ in range(fetch(quiet, "/v1/status")["queue"]["capacity"]):
            stack.enter_context(HeldJob(greedy, limits={"memory_mb": 64}))
        assert_served(quiet)
        assert fetch(quiet, "/v1/status")["queue"]["running"] >= 8, "the long jobs had to end first"


def with_library(folder, text):
    """Settings under which importing numpy, which templates preload, runs `text`."""
    (folder / "numpy.py").write_text(text)
    return {"runtime": {"python": {"paths": [str(folder)], "env": {"PYTHONPATH": str(folder)}}}}


def compute(client):
    limits = {"timeout_ms": scaled_ms(1000)}
    return submit(client, language="python", code="import numpy", policy="compute", limits=limits)


def test_a_template_that_cannot_be_used_is_a_refusal_that_no_breaker_counts(folder):
    with clients(**with_library(folder, "print('a warning')"), breaker={"faults": 1}) as (greedy, quiet):
        for _ in range(2):
            detail = problem(compute(greedy), 422)
            assert "template" in detail and "use another policy" in detail
        assert output(quiet.run("print(1)")) == "1\n"


def test_waiting_for_a_template_holds_no_slot_and_shows_as_queue_time(folder):
    slow = (
        "import os, time\nend = time.time() + 30\n"
        f"while time.time() < end and not os.path.exists('{folder}/go'): time.sleep(0.01)"
    )
    with clients(**with_library(folder, slow), queue={"running": 2}) as (greedy, quiet):
        with ThreadPoolExecutor(2) as threads:
            waiting = [threads.submit(compute, greedy) for _ in range(2)]
            try:
                wait_for("both to wait", lambda: fetch(quiet, "/v1/status")["queue"]["waiting"] == 2)
                assert output(quiet.run("import time; time.sleep(0.3); print(1)")) == "1\n"
            finally:
                (folder / "go").touch()
        for reply in (future.result().json() for future in waiting):
            assert (reply["status"], reply["attempts"]) == ("ok", 1)
            assert reply["usage"]["queue_ms"] > 300
