"""The audit log as evidence: who did what, signed checkpoints, every fault, retention and copies."""

import json
import os
import re
import shutil
import socket
from pathlib import Path
from types import SimpleNamespace

import pytest

from harness.config import client_of, tenant
from harness.daemon import Daemon, public_folder
from harness.waiting import scaled, wait_for
from support import judge0, queued
from support.audit import (
    CHECKPOINTS,
    assert_intact,
    audit,
    checkpoints,
    complaint,
    records,
    rewrite,
    rotated,
    whole_lines,
)
from support.cli import BINARY, cordon
from support.mcp_messages import NEW, run_request
from support.sessions import Session
from support.site import DAY, Site, reload
from support.tools import call
from support.traffic import submit

TESTS = Path(__file__).parent
HIDDEN = "\x7f\x9b\xad\u200b\u2028\u202e\u2066\u3164\ufeff\U000e0041\U000e0100"
MCP_HEADERS = {
    "Accept": "application/json, text/event-stream",
    "MCP-Protocol-Version": NEW,
    "Mcp-Method": "tools/call",
    "Mcp-Name": "run_code",
}
USER = 61_234


@pytest.fixture(scope="module")
def history():
    """A stopped daemon that has run a job in each way, and copied its log to stdout."""
    with Site() as site:
        config = {"audit": {"copy": "stdout"}}
        daemon = site.start(tenant("acme"), tenant("other"), **config)
        client = client_of(daemon, "acme")
        assert submit(client, user="ann").status == 200
        assert submit(client, user=HIDDEN).status == 200
        assert queued.result(client, queued.enqueue(client, "true"))["status"] == "ok"
        judge0.run(client)
        call(client, "run_code", language="bash", code="true")
        assert client.post("/mcp", run_request(1, "true", language="bash"), MCP_HEADERS).status == 200
        with Session(client) as session:
            session.run("1")
        assert client_of(daemon, "other").post("/v1/run", {}).status == 422
        policies = Path(re.search('policy_dir = "(.*)"', daemon.config_path.read_text())[1])
        (policies / "more.toml").write_text('version = 1\npurpose = "More"\nextends = "default"\n')
        assert reload(daemon, daemon.config_path.read_text())
        assert not reload(daemon, "[audit]\nmax_age = 90\n")
        daemon.stop()
        key = daemon.folder / "auditor.pem"
        key.write_text(audit("key", daemon.state_dir).stdout)
        yield SimpleNamespace(state=daemon.state_dir, key=key, log=daemon.log())


@pytest.fixture
def copy(history, tmp_path):
    return shutil.copytree(history.state, tmp_path / "state")


def faults(state, *args):
    report = json.loads(complaint(state, "--json", *args))
    assert (report["ok"], report["error"]) == (False, report["faults"][0])
    return report["faults"]


def test_work_and_refusals_name_their_key_and_peer(history):
    runs, (refusal,) = records(history.state, "run"), records(history.state, "refusal")
    opened = records(history.state, "session")[0]
    assert len(runs) == 7
    (key,) = {record["key"] for record in (*runs, opened)}
    assert key and refusal["key"] and refusal["key"] != key
    assert all(record["peer"].startswith("127.0.0.1:") for record in (*runs, opened, refusal))
    assert runs[0]["wall_ms"] > 0 and runs[0]["memory_peak_bytes"] > 0


def test_the_daemons_own_life_is_recorded(history):
    start, *_, accepted, refused, stop = records(history.state)
    assert start["config_sha256"] == accepted["config_sha256"]
    assert start["files_sha256"] != accepted["files_sha256"]
    assert not refused["ok"] and "its unit" in refused["cause"]
    assert stop["event"] == "stop"
    assert [checkpoint["hash"] for checkpoint in checkpoints(history.state)] == [start["hash"], stop["hash"]]


def test_stdout_has_every_line(history):
    copied = [line for line in history.log.split("\n") if line.startswith('{"v":')]
    assert copied == whole_lines(history.state / "audit.jsonl")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_key_verifies_however_it_was_saved(history, tmp_path, encoding):
    (tmp_path / "key").write_text(history.key.read_text(), encoding=encoding, newline="\r\n")
    assert_intact(history.state, "--key", tmp_path / "key")


def test_a_rewrite_of_the_whole_chain_is_found(history, copy):
    entries = records(copy)
    expect = ["--expect", entries[2]["hash"].upper()]
    assert_intact(copy, *expect)
    entries[1]["user"] = "eve"
    rewrite(copy, entries)
    assert "rewritten after checkpoint 2" in complaint(copy)
    shutil.rmtree(copy / "audit-signer")
    assert_intact(copy)
    assert "signed no entry" in complaint(copy, "--key", history.key)
    assert "expected hash" in complaint(copy, *expect)


def test_an_entry_that_claims_to_be_of_the_signed_past_is_noted(copy):
    entries = records(copy)
    rewrite(copy, [*entries, entries[1] | {"time": "2020-01-01T00:00:00.000Z"}])
    assert "backdated" in audit("verify", copy).stdout


def test_a_dropped_or_edited_checkpoint_is_found(copy):
    first, second = whole_lines(copy / CHECKPOINTS)
    (copy / CHECKPOINTS).write_text(f"{second}\n")
    assert "checkpoints were removed" in complaint(copy)
    backdated = second.replace('"time":"2', '"time":"1')
    (copy / CHECKPOINTS).write_text(f"{first}\n{backdated}\n")
    assert "checkpoints.jsonl:2: this checkpoint was edited" in complaint(copy)


def test_every_fault_is_reported_once(copy):
    lines = whole_lines(copy / "audit.jsonl")
    for index in (1, 7):
        lines[index] = lines[index].replace('"time":"2', '"time":"1')
    del lines[4]
    (copy / "audit.jsonl").write_text("".join(f"{line}\n" for line in lines))
    (copy / "audit.head").unlink()
    *in_lines, head = faults(copy)
    assert [re.search(r"jsonl:(\d+):", fault)[1] for fault in in_lines] == ["2", "5", "7"]
    assert "audit.head is missing" in head


@pytest.mark.parametrize(
    ("encoding", "newline", "cause"),
    [("utf-8", "\r\n", "CRLF"), ("utf-8-sig", "\n", "byte-order mark"), ("utf-16", "\n", "UTF-16")],
)
def test_a_log_that_an_editor_saved_has_the_cause_named(copy, encoding, newline, cause):
    log = copy / "audit.jsonl"
    log.write_text(log.read_text(), encoding=encoding, newline=newline)
    assert cause in faults(copy)[0]


def test_show_filters(history, tmp_path):
    def shown(*args):
        return [
            json.loads(line) for line in audit("show", history.state, "--json", *args).stdout.splitlines()
        ]

    everything = records(history.state)
    run, (refusal,) = everything[1], records(history.state, "refusal")
    assert shown("--tenant", "other") == shown("--key", refusal["key"]) == [refusal]
    assert shown("--user", "ann", "--event", "run") == shown("--id", run["id"]) == [run]
    assert shown("--event", "start,STOP") == [everything[0], everything[-1]]
    assert shown("--since", run["time"], "--until", run["time"], "--event", "run") == [run]
    assert shown("--since", "2h", "--until", everything[-1]["time"][:10]) == everything
    assert shown("--until", "2h") == []
    assert audit("show", history.state, "--since", "soon").returncode == 2
    (tmp_path / "cordon.toml").write_text(f'[server]\nstate_dir = "{history.state}"\n')
    for place in (["--config", tmp_path / "cordon.toml"], [history.state / "audit.jsonl"]):
        assert cordon("audit", "show", *place).stdout == audit("show", history.state).stdout
        assert cordon("audit", "verify", "--key", history.key, *place).returncode == 0


def test_a_users_text_stays_text(history, copy):
    assert (history.state / "audit.jsonl").read_text().isascii()
    # The characters as they are, as in the logs of earlier releases.
    rewrite(copy, records(copy))
    assert not (copy / "audit.jsonl").read_text().isascii()
    as_json = audit("show", copy, "--json").stdout
    assert json.loads(as_json.splitlines()[2])["user"] == HIDDEN
    named = copy.rename(copy.with_name(HIDDEN))
    for text in (as_json, audit("show", named).stdout, complaint(named), complaint(named, "--json")):
        assert re.fullmatch(r"[ -~\n]+", text)


def test_the_logs_of_earlier_releases_verify(history):
    assert_intact(TESTS / "kept_state/1/sqlite/state")
    signed = TESTS / "cases/audit_checkpoints_1"
    assert_intact(signed, "--key", signed / "audit-signer/public.pem")
    assert "this key signed none" in complaint(signed, "--key", history.key)


def test_a_cut_log_is_not_signed_again_and_its_missing_head_is_recorded(site, copy):
    daemon = Daemon(BINARY, config=site.config(tenant("acme")))
    rewrite(copy, records(copy)[:2])
    (copy / "audit.head").unlink()
    shutil.copytree(copy, daemon.state_dir)
    with daemon:
        assert submit(client_of(daemon, "acme")).status == 200
        daemon.stop()
        assert "is signed already" in daemon.log()
        assert "is signed already" in records(daemon.state_dir, "checkpoint_failed")[0]["cause"]
        assert checkpoints(daemon.state_dir) == checkpoints(copy)
        restarted, cut = faults(daemon.state_dir)
        assert "started with no audit.head" in restarted and "checkpoint 2 signed" in cut


def test_only_root_can_reach_the_private_key(history):
    private = (history.state / "audit-signer/private").stat()
    assert (private.st_uid, private.st_mode & 0o777) == (0, 0o700)
    assert (history.state / "audit.jsonl").stat().st_uid != 0


def test_an_ordinary_users_key_is_outside_the_state_folder(site):
    folder = public_folder()
    site.callback(shutil.rmtree, folder)
    as_user = ["setpriv", f"--reuid={USER}", f"--regid={USER}", "--clear-groups", "env", "PATH=/usr/bin:/bin"]
    daemon = Daemon(shutil.copy(BINARY, folder), args=["--allow-missing", "cgroup"], wrapper=as_user)
    os.chown(daemon.folder, USER, USER)
    with daemon:
        assert len(checkpoints(daemon.state_dir)) == 1
        assert list(daemon.folder.rglob("key.der")) == [daemon.folder / "state.audit-key/key.der"]


def test_checkpoints_and_syslog_follow_a_running_daemon(site):
    folder = public_folder()
    site.callback(shutil.rmtree, folder)
    path = folder / "log"
    settings = {"checkpoint_every": "1s", "copy": "syslog", "syslog_socket": str(path)}
    daemon = site.start(tenant("acme"), audit=settings)
    wait_for("the start's line to be dropped", lambda: "cannot copy the audit log" in daemon.log())
    syslog = site.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    syslog.bind(str(path))
    syslog.settimeout(scaled(30))
    path.chmod(0o666)
    client = client_of(daemon, "acme")
    # More than the socket holds while nobody reads it.
    for _ in range(30):
        assert client.post("/v1/run", {}).status == 422
    assert submit(client).status == 200
    (run,) = records(daemon.state_dir, "run")
    received = []
    while not received or run["hash"] not in received[-1]:
        received.append(syslog.recv(1 << 16).decode())
    lines = whole_lines(daemon.state_dir / "audit.jsonl")[: run["seq"]]
    assert len(received) > 30
    assert received == [f"<86>cordon-audit: {line}" for line in lines[-len(received) :]]
    wait_for("a checkpoint", lambda: checkpoints(daemon.state_dir)[-1]["seq"] >= run["seq"])
    daemon.stop()
    assert [record["lines"] for record in records(daemon.state_dir, "copy_dropped")] == [1]
    assert_intact(daemon.state_dir)


def test_min_age_wins_over_the_size_and_max_age_deletes(site):
    settings = {"rotate_kb": 1, "keep_files": 1, "min_age": "1d"}
    daemon = site.start(tenant("acme"), audit=settings)
    for _ in range(12):
        assert submit(client_of(daemon, "acme")).status == 200
    daemon.stop()
    oldest, *younger = rotated(daemon.state_dir)
    assert len(younger) >= 2 and records(daemon.state_dir)[0]["seq"] == 1
    long_ago = oldest.stat().st_mtime - 100 * DAY
    os.utime(oldest, (long_ago, long_ago))
    daemon.config_path.write_text(site.config(tenant("acme"), audit={"max_age": "90d"}))
    daemon.start()
    wait_for("the old file to go", lambda: not oldest.exists())
    daemon.stop()
    assert rotated(daemon.state_dir) == younger
    assert_intact(daemon.state_dir)
