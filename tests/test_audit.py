"""The audit log records every outcome and no secret, and `verify` finds a changed record."""

import json
import re
import shutil
from itertools import pairwise
from types import SimpleNamespace

import pytest

from harness.config import client_of, key_of, rate, sha256, tenant
from harness.waiting import wait_for
from support.audit import assert_intact, audit, complaint, records, rotated
from support.site import Site, crash, reload
from support.syscalls import NUMBER, calling
from support.tools import post
from support.traffic import keyed, race, statuses, submit

SECRET = "s3cret-canary"
CODE = f"print({SECRET!r})\n{calling(NUMBER['mount'])}"


@pytest.fixture(scope="module")
def history():
    """A stopped daemon that has seen one event of each kind."""
    with Site() as site:
        daemon = site.start(tenant("acme", rate=[rate(1)]))
        client = client_of(daemon, "acme")
        inputs = {"stdin": SECRET, "args": [SECRET], "env": {"TOKEN": SECRET}}
        reply = submit(client, keyed(SECRET), language="python", code=CODE, user="ann", **inputs)
        assert submit(client, code=f"echo {SECRET}", user="bob\n{}").status == 429
        assert submit(client, limits={"timeout_ms": SECRET}).status == 422
        assert submit(client_of(daemon, "stranger")).status == 401
        assert reload(daemon, site.config(tenant("acme")))
        assert not reload(daemon, "[[tenant")
        assert statuses(client, 2) == [200, 200]
        daemon.stop()
        yield SimpleNamespace(state=daemon.state_dir, result=reply.json(), log=daemon.log())


@pytest.fixture
def copy(history, tmp_path):
    return shutil.copytree(history.state, tmp_path / "state")


def test_a_run_is_recorded(history):
    record = records(history.state, "run")[0]
    assert (record["v"], record["tenant"], record["user"], record["status"]) == (1, "acme", "ann", "ok")
    assert record["code_sha256"] == sha256(CODE)
    assert record["policy_sha256"] == history.result["isolation"]["policy_sha256"]
    assert "mount" in json.dumps(record["denied"])


def test_each_event_has_one_line(history):
    expected = {"start": 1, "run": 3, "refusal": 2, "login_failed": 1, "reload": 2}
    assert {event: len(records(history.state, event)) for event in expected} == expected
    refused = records(history.state, "refusal")[0]
    assert (refused["tenant"], refused["user"]) == ("acme", "bob\n{}")
    assert "rate_limited" in refused.values()


def test_no_key_code_or_output_is_logged(history):
    written = history.log + (history.state / "audit.jsonl").read_text()
    for secret in (SECRET, key_of("acme"), key_of("stranger"), "ctypes"):
        assert secret not in written


def test_the_lines_are_chained(history):
    for before, after in pairwise(records(history.state)):
        assert (after["seq"], after["prev"]) == (before["seq"] + 1, before["hash"])
    assert_intact(history.state)


def test_show_prints_the_records(history):
    assert "acme" in audit("show", history.state).stdout
    shown = audit("show", history.state, "--json").stdout
    assert all(record["hash"] in shown for record in records(history.state))


# Name: (the change to the list of lines, the first line that is then wrong).
CHANGES = {
    "edited": (lambda lines: [lines[0], lines[1].replace('"ann"', '"eve"'), *lines[2:]], 2),
    "removed": (lambda lines: lines[:2] + lines[3:], 3),
    "repeated": (lambda lines: lines[:2] + lines[1:], 3),
    "swapped": (lambda lines: [lines[0], lines[2], lines[1], *lines[3:]], 2),
    "torn in the middle": (lambda lines: [lines[0], lines[1][:40] + "\n", *lines[2:]], 2),
    "first removed": (lambda lines: lines[1:], 1),
    "last removed": (lambda lines: lines[:-1], None),
    "emptied": (lambda lines: [], None),
}


@pytest.mark.parametrize("name", CHANGES)
def test_verify_finds_a_change(copy, name):
    change, line = CHANGES[name]
    log = copy / "audit.jsonl"
    log.write_text("".join(change(log.read_text().splitlines(keepends=True))))
    said = complaint(copy)
    assert line is None or re.search(rf"audit\.jsonl\D+{line}\b", said), said


def test_verify_does_not_pass_a_folder_with_no_log(tmp_path):
    assert audit("verify", tmp_path).returncode != 0


def test_the_chain_survives_a_crash_and_a_torn_last_line(site):
    daemon = site.start(tenant("acme"))
    assert submit(client_of(daemon, "acme")).status == 200
    log = daemon.state_dir / "audit.jsonl"
    wait_for("the run's line", lambda: '"run"' in log.read_text())
    crash(daemon)
    with log.open("a") as appended:
        appended.write('{"v":1,"seq":3,"ti')
    assert_intact(daemon.state_dir)
    daemon.start()
    assert submit(client_of(daemon, "acme")).status == 200
    daemon.stop()
    assert_intact(daemon.state_dir)
    assert len(records(daemon.state_dir, "run")) == 2


def test_a_restart_does_not_hide_a_removed_last_line(site):
    daemon = site.start(tenant("acme"))
    assert statuses(client_of(daemon, "acme"), 3) == [200] * 3
    daemon.stop()
    log = daemon.state_dir / "audit.jsonl"
    log.write_text("".join(log.read_text().splitlines(keepends=True)[:-2]))
    daemon.start()
    daemon.stop()
    complaint(daemon.state_dir)


def test_rotation_keeps_the_chain_and_a_missing_file_is_found(site):
    daemon = site.start(tenant("acme"), audit={"rotate_kb": 4, "keep_files": 100})
    race([client_of(daemon, "acme")], 50)
    daemon.stop()
    assert len(records(daemon.state_dir, "run")) == 50
    assert_intact(daemon.state_dir)
    files = rotated(daemon.state_dir)
    assert len(files) >= 3
    files[1].unlink()
    assert files[2].name in complaint(daemon.state_dir)


def test_old_files_are_dropped_and_the_rest_verifies(site):
    daemon = site.start(tenant("acme"), audit={"rotate_kb": 4, "keep_files": 2})
    race([client_of(daemon, "acme")], 50)
    daemon.stop()
    assert 1 <= len(rotated(daemon.state_dir)) <= 2
    assert_intact(daemon.state_dir)


def accounted_for(state, kind, name):
    """How many events of a tenant the log has, as lines of their own or in counts."""
    lines = [record for record in records(state, kind) if record.get("tenant") == name]
    counts = [record for record in records(state, "suppressed") if record["kind"] == kind]
    counts = [record for record in counts if record["tenant"] == name]
    return len(lines) + sum(record.get("unlogged", 0) for record in lines + counts)


def test_no_flood_of_cheap_requests_flushes_the_log(site):
    daemon = site.start(
        tenant("quiet"),
        tenant("noisy", role="guest"),
        tenant("boss", role="admin"),
        audit={"rotate_kb": 8, "keep_files": 3},
        abuse={"loop_calls": 2},
    )
    quiet, noisy, boss = (client_of(daemon, name) for name in ("quiet", "noisy", "boss"))
    assert submit(quiet).status == 200
    grant = noisy.post("/v1/grants", {"tool": "run_code", "reason": "To try it"}).json()["id"]
    assert boss.post(f"/v1/grants/{grant}/approve", {}).status == 200
    for number in range(150):
        assert noisy.post("/v1/run", {}).status == 403
        assert client_of(daemon, "stranger").get("/v1/usage").status == 401
        # Each call uses the grant, though its arguments are wrong. Each user's second call is a loop.
        post(noisy, "run_code", user=f"user-{number // 2}")
    assert quiet.post("/v1/run", {}).status == 422

    state = daemon.state_dir
    assert len(records(state, "start")) == len(records(state, "run")) == 1
    assert records(state, "refusal")[-1]["tenant"] == "quiet"
    # The grant also has a line for its request and one for its approval.
    expected = {("refusal", "noisy"): 150, ("login_failed", None): 150, ("grant", "noisy"): 152}
    expected["abuse", "noisy"] = 75
    daemon.stop()
    assert {key: accounted_for(state, *key) for key in expected} == expected
    assert any(record.get("codes", {}).get("forbidden") for record in records(state, "suppressed"))
    assert_intact(state)


def test_the_count_of_a_flood_is_written_while_the_daemon_runs(site):
    daemon = site.start(tenant("acme"), audit={"rotate_kb": 2, "keep_files": 3})
    for _ in range(60):
        assert client_of(daemon, "acme").post("/v1/run", {}).status == 422
    wait_for("the count", lambda: accounted_for(daemon.state_dir, "refusal", "acme") == 60, seconds=30)
    assert len(records(daemon.state_dir, "start")) == 1
