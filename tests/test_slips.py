"""An operator's slip is refused or named. It never opens the daemon up in silence."""

import os
import stat

import pytest

from harness.client import Client
from harness.config import client_of, rate, tenant, to_toml
from harness.daemon import Daemon, StartError
from harness.waiting import wait_for
from support.cli import BINARY, cordon
from support.site import reload

ACME = to_toml({"tenant": [tenant("acme")]})


def status_with(daemon, key):
    return Client(daemon.client.address, key).get("/v1/usage").status


def check(folder, config, **env):
    (folder / "cordon.toml").write_text(config)
    return cordon("config", "check", folder / "cordon.toml", env=os.environ | env)


def test_an_emptied_file_never_brings_back_the_generated_key():
    with Daemon(BINARY, config="", generate_key=True) as daemon:
        generated = daemon.key
        assert reload(daemon, ACME)
        for cut_short in ("", "version = 1\n"):
            assert not reload(daemon, cut_short)
            assert status_with(daemon, generated) == 401
            assert client_of(daemon, "acme").get("/v1/usage").status == 200
        assert "no tenants" in daemon.log()

        daemon.stop()
        daemon.start()
        assert (status_with(daemon, generated), status_with(daemon, daemon.key)) == (401, 200)


def test_an_emptied_file_does_not_lift_the_ceilings(folder):
    with Daemon(BINARY, config="[ceilings]\nmemory_mb = 300\n") as daemon:
        assert not reload(daemon, "\n")
        assert reload(daemon, "version = 1\n")
    assert "is empty" in check(folder, "").stderr


@pytest.mark.parametrize(
    "category, hint",
    [("runs", '"run"'), ("calculate", '"math"'), ("everything", "budget, files")],
)
def test_a_rate_category_that_nothing_uses_is_named(folder, category, hint):
    done = check(folder, to_toml({"tenant": [tenant("acme", rate=[rate(1, category=category)])]}))
    assert done.returncode == 0
    assert "cordon.toml:4:" in done.stderr and f'"{category}"' in done.stderr and hint in done.stderr


def test_categories_in_use_get_no_warning(folder):
    (folder / "tools").mkdir()
    (folder / "tools/own.toml").write_text(
        'version = "1"\ndescription = "Own"\ncategory = "Mine"\n'
        '[script]\nlanguage = "bash"\ncode = "echo {}"\n'
    )

    used = ["Run", "sessions", "files", "grants", "guard", "budget", "math", "http", "search", "Mine"]
    rates = [rate(1, category=name) for name in used]
    done = check(folder, to_toml({"sandbox": {"tool_dir": "tools"}, "rate": rates}))
    assert (done.returncode, done.stderr) == (0, "")


def test_slips_are_named_by_the_check_and_in_the_log(folder):
    config = to_toml({"rate": [rate(1, category="runs")]})
    env = {"CORDON_API_KEY": "hunter2", "CORDON_LOG": "json"}
    with Daemon(BINARY, config=config, env=env) as daemon:
        for said in (daemon.log(), check(folder, config, **env).stderr):
            assert 'did you mean "run"?' in said
            assert "CORDON_API_KEY is short" in said and "hunter2" not in said
            assert 'CORDON_LOG="json"' in said


def test_an_unknown_user_fails_the_check_as_it_fails_the_daemon(folder):
    done = check(folder, '[server]\nuser = "no-such-user"\n')
    assert (done.returncode, "no-such-user" in done.stderr) == (1, True)


@pytest.mark.parametrize("name", ["notes.txt", "audit.xlsx", "cordon.toml.bak", "audit.2024.jsonl"])
def test_a_folder_with_other_files_is_not_taken(name):
    daemon = Daemon(BINARY)
    daemon.state_dir.mkdir()
    (daemon.state_dir / name).touch()
    try:
        with pytest.raises(StartError, match=name):
            daemon.start()
        assert [path.name for path in daemon.state_dir.iterdir()] == [name]
        assert {path.stat().st_uid for path in (daemon.state_dir, daemon.state_dir / name)} == {os.getuid()}
    finally:
        daemon.__exit__()


def test_a_folder_with_another_programs_socket_is_not_taken():
    daemon = Daemon(BINARY)
    daemon.state_dir.mkdir()
    os.mknod(daemon.state_dir / "bus", stat.S_IFSOCK)
    with pytest.raises(StartError, match='"bus", which is not cordon'), daemon:
        pass


def test_in_a_restored_folder_only_cordons_own_files_change_owner():
    daemon = Daemon(BINARY, config="[audit]\nrotate_kb = 1\n", generate_key=True)
    (daemon.state_dir / "lost+found").mkdir(parents=True)
    with daemon:
        wait_for(
            "a rotated log", lambda: daemon.client.run("", "bash") and any(daemon.state_dir.glob("audit.0*"))
        )
        daemon.stop()
        own = [path for path in daemon.state_dir.iterdir() if path.is_file()]
        gateway = own[0].stat().st_uid
        others = [daemon.state_dir / name for name in ("audit.xlsx", "cordon.toml.bak", "api-key.txt")]
        for path in others:
            path.touch()
        for path in (daemon.state_dir, *own):
            os.chown(path, 0, 0)
        daemon.start()
        assert {path.stat().st_uid for path in own if path.exists()} == {gateway}
        assert {path.stat().st_uid for path in others} == {0}
