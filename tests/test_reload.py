"""A reload is applied whole or not at all, faults no job, and answers."""

import os
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.config import client_of, tenant, to_toml
from harness.daemon import Daemon
from harness.waiting import scaled, scaled_ms, wait_for
from support import host
from support.cli import BINARY
from support.results import output
from support.sessions import Session
from support.traffic import fetch, submit

ADMIN = tenant("admin", role="admin")
POLICY = 'version = 1\npurpose = "A copy"\nextends = "default"\n'
SHOW = "import os; print(os.environ.get('MARK'))"


def config(*tenants, **sections):
    return to_toml({"tenant": [ADMIN, *tenants], **sections})


def cordon_reload(*args):
    return subprocess.run([BINARY, "reload", *args], capture_output=True, text=True, timeout=scaled(60))


def reload_to(daemon, text):
    daemon.config_path.write_text(text)
    return cordon_reload("--state-dir", daemon.state_dir)


def state(daemon, name="admin"):
    return fetch(client_of(daemon, name), "/v1/status")["config"]


def metrics(daemon):
    return client_of(daemon, "admin").get("/metrics").body.decode()


def test_it_waits_until_the_new_keys_are_in_force():
    with Daemon(BINARY, config=config(tenant("old"))) as daemon:
        before = state(daemon)
        assert before["last_reload"] is None
        assert reload_to(daemon, config(tenant("new"))).returncode == 0
        assert [submit(client_of(daemon, name)).status for name in ("old", "new")] == [401, 200]
        after = state(daemon)
        assert after["last_reload"]["ok"] and after["sha256"] != before["sha256"]
        assert "cordon_config_reload_ok 1" in metrics(daemon)
        assert f'cordon_config_loaded{{sha256="{after["sha256"]}"}} 1' in metrics(daemon)
        assert before["sha256"] not in metrics(daemon)


def test_a_refusal_exits_with_1_names_the_setting_and_shows_in_status_and_metrics():
    with Daemon(BINARY, config=config(tenant("old"))) as daemon:
        before = state(daemon)["sha256"]
        refused = reload_to(daemon, config(listener=[{"listen": "127.0.0.1:0", "tenant": "admin"}]))
        assert refused.returncode == 1
        assert "[[listener]]" in refused.stderr and "needs a restart" in refused.stderr
        assert state(daemon)["sha256"] == before
        assert "[[listener]]" in state(daemon)["last_reload"]["error"]
        assert set(state(daemon, "old")["last_reload"]) == {"ok", "at"}, "only an admin sees the cause"
        assert "cordon_config_reload_ok 0" in metrics(daemon)
        assert reload_to(daemon, config()).returncode == 0
        assert "cordon_config_reload_ok 1" in metrics(daemon)


def test_what_only_the_gateway_refuses_changes_nothing_even_for_the_next_gateway(folder):
    def marked(mark):
        return config(runtime={"python": {"env": {"MARK": mark}}}, guard={"rule_dir": str(folder)})

    with Daemon(BINARY, config=marked("old")) as daemon:
        admin = client_of(daemon, "admin")
        (folder / "bad.toml").write_text("not toml")
        refused = reload_to(daemon, marked("new"))
        assert refused.returncode == 1 and "bad.toml" in refused.stderr
        assert output(admin.run(SHOW)) == "old\n"

        gateway = host.gateway_of(daemon.pid)
        os.kill(gateway, signal.SIGKILL)
        wait_for("another gateway", lambda: host.gateway_of(daemon.pid) not in (None, gateway))
        assert output(admin.run(SHOW)) == "old\n"

        (folder / "bad.toml").unlink()
        assert reload_to(daemon, marked("new")).returncode == 0
        assert output(admin.run(SHOW)) == "new\n"


def test_settings_under_which_an_interpreter_cannot_start_are_refused():
    with Daemon(BINARY, config=config()) as daemon:
        refused = reload_to(daemon, config(runtime={"python": {"env": {"PYTHONHOME": "/nowhere"}}}))
        assert refused.returncode == 1 and "python would not work" in refused.stderr
        assert output(client_of(daemon, "admin").run("print(1)")) == "1\n"


@pytest.mark.parametrize(
    ("setting", "name", "text"),
    [
        ({"sandbox": "policy_dir"}, "mine.toml", POLICY),
        ({"guard": "rule_dir"}, "mine.toml", "version = 1\n"),
    ],
    ids=["policy", "rules"],
)
def test_the_hash_covers_the_files_that_the_configuration_names(folder, setting, name, text):
    sections = {section: {key: str(folder)} for section, key in setting.items()}
    with Daemon(BINARY, config=config(**sections)) as daemon:
        hashes = [state(daemon)["sha256"]]
        for content in (text, text, text + "# a comment\n"):
            (folder / name).write_text(content)
            done = reload_to(daemon, config(**sections))
            assert done.returncode == 0, done.stderr
            hashes.append(state(daemon)["sha256"])
        assert hashes[1] == hashes[2] and len(set(hashes)) == 3


def test_no_job_is_faulted_and_no_session_is_lost():
    text = config(retry={"attempts": 1})
    with Daemon(BINARY, config=text) as daemon, Session(client_of(daemon, "admin")) as session:
        session.value("kept = 42")
        done = threading.Event()

        def keep_running(policy):
            statuses = []
            while not done.is_set():
                reply = submit(session.client, language="python", code="print(1)", policy=policy)
                statuses.append(reply.json().get("stdout", reply.body))
            return statuses

        with ThreadPoolExecutor(4) as threads:
            running = [threads.submit(keep_running, policy) for policy in ["compute"] * 3 + ["default"]]
            try:
                assert [reload_to(daemon, text).returncode for _ in range(8)] == [0] * 8
            finally:
                done.set()
        assert {status for future in running for status in future.result()} == {"1\n"}
        assert session.value("kept") == "42"
        wait_for("the old factories to exit", lambda: len(host.factories_of(daemon.pid)) == 1)


def test_reloads_at_once_each_get_an_answer():
    with Daemon(BINARY, config=config()) as daemon, ThreadPoolExecutor(4) as threads:
        answers = threads.map(lambda _: cordon_reload("--state-dir", daemon.state_dir), range(4))
        assert [answer.returncode for answer in answers] == [0] * 4


def test_the_state_folder_is_found_through_the_configuration(folder):
    with Daemon(BINARY) as daemon:
        (folder / "cordon.toml").write_text(to_toml({"server": {"state_dir": str(daemon.state_dir)}}))
        assert cordon_reload("--config", folder / "cordon.toml").returncode == 0


@pytest.mark.parametrize("mistake", ["[queue\n", "[queue]\nworkerz = 1\n"])
def test_a_file_that_does_not_load_still_shows_as_a_refused_reload(mistake):
    with Daemon(BINARY, config=config()) as daemon:
        daemon.config_path.write_text(config(server={"state_dir": str(daemon.state_dir)}) + mistake)
        answer = cordon_reload("--config", daemon.config_path)
        assert answer.returncode == 1 and daemon.config_path.name in answer.stderr
        assert "cordon_config_reload_ok 0" in metrics(daemon)


def test_with_no_daemon_it_fails_and_signals_nobody():
    with Daemon(BINARY) as daemon, subprocess.Popen(["sleep", str(scaled(30))]) as bystander:
        report = daemon.state_dir / "reload.json"
        report.write_text(report.read_text().replace(str(daemon.pid), str(bystander.pid)))
        try:
            answer = cordon_reload("--state-dir", daemon.state_dir)
            assert answer.returncode == 1 and "cannot find a daemon" in answer.stderr
            assert bystander.poll() is None
        finally:
            bystander.kill()


def test_a_slow_shim_holds_up_no_deadline(folder):
    shim = folder / "python3"
    slow = f"[ -e {folder}/slow ] && sleep {min(scaled(3), 8)}"
    shim.write_text(f'#!/bin/sh\n{slow}\nexec /usr/bin/python3 "$@"\n')
    shim.chmod(0o755)
    text = config(runtime={"python": {"program": str(shim)}})
    with Daemon(BINARY, config=text) as daemon, ThreadPoolExecutor(1) as thread:
        (folder / "slow").touch()
        reloading = thread.submit(reload_to, daemon, text)
        wait_for(
            "the shim", lambda: any(host.argv(pid)[:1] == ["sleep"] for pid in host.descendants(daemon.pid))
        )
        result = client_of(daemon, "admin").run("sleep 30", "bash", limits={"timeout_ms": scaled_ms(100)})
        assert result["status"] == "timeout" and not reloading.done()
        assert reloading.result().returncode == 0


def test_a_ceiling_can_be_raised():
    with Daemon(BINARY, config=config(ceilings={"timeout_ms": scaled_ms(5000), "memory_mb": 128})) as daemon:
        done = reload_to(daemon, config())
        assert done.returncode == 0, done.stderr
        assert submit(client_of(daemon, "admin"), limits={"memory_mb": 512}).status == 200


def test_a_reload_rescues_a_gateway_that_cannot_start_from_the_files_in_force():
    with Daemon(BINARY, config="", generate_key=True) as daemon:
        (daemon.state_dir / "api-key").write_text("")
        os.kill(host.gateway_of(daemon.pid), signal.SIGKILL)
        wait_for("a failed start", lambda: daemon.log().count("the gateway died") >= 2)
        daemon.config_path.write_text(config())
        os.kill(daemon.pid, signal.SIGHUP)
        assert submit(client_of(daemon, "admin")).status == 200
