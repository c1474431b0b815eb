"""A version manager's shim is run to find the real interpreter: unprivileged, briefly, and with no secret."""

import os
import pwd
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from harness.daemon import Daemon
from harness.waiting import scaled, wait_for
from support import host
from support.cli import BINARY, cordon

NOBODY = 65534
NO_ACCOUNT = 61_234
PATH = "/usr/bin:/bin"
ANSWER = 'exec /usr/bin/python3 "$@"'
SAVE_STATUS = 'cat /proc/self/status > "$notes/status"'
# One child stays in the shim's process group. The other is an orphan in a session of its own.
LEAVE_CHILDREN = """
sleep 300 & child=$!
orphan=$(setsid sleep 300 >/dev/null 2>&1 & echo $!)
echo $$ $child $orphan > "$notes/new" && mv "$notes/new" "$notes/pids"
"""
ADDED_LANGUAGE = """
find = ["managed-python"]
locate = ["-c", "import sys; print(sys.executable)"]
file = "main.py"
command = ["{program}", "{file}"]
example = "print(42)"
"""


class Shim:
    """A script that the configuration names as Python, and a folder in which it can leave notes."""

    def __init__(self, folder):
        self.folder = folder
        self.notes = folder / "notes"
        self.config = folder / "cordon.toml"
        self.notes.mkdir()
        self.notes.chmod(0o777)

    def write(self, *lines, at="shims/python3"):
        self.path = self.folder / at
        write_public(self.path, "\n".join(["#!/bin/bash", f"notes={self.notes}", *lines]))
        write_public(self.config, f'[runtime.python]\nprogram = "{self.path}"\n')

    def check(self, env=None, **options):
        return cordon("config", "check", self.config, env={"PATH": PATH, **(env or {})}, **options)

    def succeeds(self, **options):
        done = self.check(**options)
        assert done.returncode == 0, done.stderr

    def note(self, name):
        return (self.notes / name).read_text()

    def status(self):
        fields = (line.partition(":") for line in self.note("status").splitlines())
        return {name: value.split() for name, _, value in fields}

    def running(self):
        pids = self.note("pids").split()
        assert len(pids) == 3
        return [pid for pid in pids if host.is_running(pid)]


def write_public(path, text):
    subprocess.run(["mkdir", "-p", path.parent], check=True, umask=0o022)
    path.write_text(text)
    path.chmod(0o755)


def assert_unprivileged(status, uid, gid):
    assert (status["Uid"], status["Gid"], status["Groups"]) == ([str(uid)] * 4, [str(gid)] * 4, [])
    assert [int(status[name][0], 16) for name in ("CapInh", "CapPrm", "CapEff", "CapAmb")] == [0] * 4
    assert status["NoNewPrivs"] == ["1"]


@pytest.fixture
def shim(folder):
    return Shim(folder)


@pytest.fixture
def home(folder):
    """A home folder that only root may enter, with a version manager's files and some private ones."""
    home = folder / "home"
    for name in ".pyenv/version", ".config/mise/config.toml", "venv/python", ".env", ".config/gh/token":
        write_public(home / name, "text\n")
    write_public(home / "private", "text\n")
    (home / "private").chmod(0o600)
    (home / "link").symlink_to("venv")
    (home / ".config").chmod(0o700)
    home.chmod(0o700)
    return home


def test_roots_shim_runs_as_nobody(shim):
    shim.write(SAVE_STATUS, ANSWER)
    shim.succeeds(extra_groups=[0, 4])
    assert_unprivileged(shim.status(), NOBODY, NOBODY)
    assert int(shim.status()["CapBnd"][0], 16) == 0


def test_a_users_shim_runs_as_that_user_with_that_users_home(shim):
    account = pwd.getpwnam("daemon")
    shim.write(SAVE_STATUS, 'echo -n "$HOME" > "$notes/home"', ANSWER)
    os.chown(shim.path, account.pw_uid, 0)
    shim.succeeds(env={"HOME": "/root"})
    assert_unprivileged(shim.status(), account.pw_uid, account.pw_gid)
    assert shim.note("home") == account.pw_dir


def test_a_link_runs_as_the_links_owner(shim):
    shim.write(SAVE_STATUS, ANSWER)
    shim.path.symlink_to(shim.path.rename(shim.folder / "manager"))
    os.lchown(shim.path, NO_ACCOUNT, 0)
    shim.succeeds()
    assert_unprivileged(shim.status(), NO_ACCOUNT, NOBODY)


def test_an_ordinary_user_runs_a_shim_as_that_user(shim):
    shim.write(SAVE_STATUS, LEAVE_CHILDREN, ANSWER)
    command = [shutil.copy(BINARY, shim.folder), "config", "check", shim.config]
    ids = {"user": NO_ACCOUNT, "group": NO_ACCOUNT, "extra_groups": []}
    subprocess.run(command, env={"PATH": PATH, "HOME": shim.notes}, check=True, timeout=scaled(60), **ids)
    assert_unprivileged(shim.status(), NO_ACCOUNT, NO_ACCOUNT)
    assert shim.running() == []


def test_a_shim_gets_only_the_variables_that_choose_a_version(shim):
    shim.write('cat /proc/$$/environ > "$notes/environ"', ANSWER)
    kept = {"HOME": "/", "LANG": "C.UTF-8", "PYENV_VERSION": "3.12", "ASDF_PYTHON_VERSION": "3.12"}
    secrets = dict.fromkeys(["CORDON_API_KEY", "AWS_SECRET_ACCESS_KEY", "MISE_GITHUB_TOKEN"], "s" * 32)
    shim.succeeds(env=kept | secrets)
    seen = dict(pair.split("=", 1) for pair in shim.note("environ").split("\0")[:-1])
    assert seen == {"PATH": PATH, **kept}


def test_a_shim_gets_no_input_and_no_stray_descriptor(shim):
    shim.write('cat > "$notes/input"', 'ls /proc/self/fd > "$notes/descriptors"', ANSWER)
    with shim.config.open() as inherited:
        shim.succeeds(stdin="for cordon", pass_fds=[inherited.fileno()])
    assert shim.note("input") == ""
    # The last is the folder that `ls` is listing.
    assert shim.note("descriptors").split() == ["0", "1", "2", "3"]


def test_a_shim_starts_in_the_current_folder(shim, home):
    write_public(home / "project/.python-version", "3.12")
    shim.write('cat "$PWD/.python-version" > "$notes/version"', ANSWER)
    shim.succeeds(cwd=home / "project")
    assert shim.note("version") == "3.12"


def test_roots_shim_sees_its_own_files_in_a_closed_home_and_no_secrets(shim, home):
    wanted = [".pyenv/version", ".config/mise/config.toml", "venv/python", "link/python"]
    names = " ".join([*wanted, ".env", ".config/gh/token", "private"])
    probe = f'for name in {names}; do cat ~/$name >&2 && echo $name; done > "$notes/readable"'
    shim.write(probe, ANSWER, at="home/.manager/shims/python3")
    shim.succeeds(env={"HOME": str(home)}, umask=0o077)
    assert shim.note("readable").split() == wanted
    assert str(home) not in Path("/proc/self/mountinfo").read_text()


def test_another_users_shim_sees_only_the_way_to_itself_in_a_closed_home(shim, home):
    shim.write('ls -A ~ > "$notes/entries"', ANSWER, at="home/.manager/shims/python3")
    os.chown(shim.path, NO_ACCOUNT, NO_ACCOUNT)
    shim.succeeds(env={"HOME": str(home)})
    assert shim.note("entries").split() == [".manager"]


def test_a_shim_that_hangs_is_killed_with_all_that_it_started(shim):
    shim.write(LEAVE_CHILDREN, "wait")
    done = shim.check()
    assert done.returncode == 1
    for words in str(shim.path), "did not finish within 10 s", "`program`":
        assert words in done.stderr
    assert shim.running() == []


def test_what_a_shim_leaves_running_is_killed_and_not_waited_for(shim):
    shim.write(LEAVE_CHILDREN, ANSWER)
    shim.succeeds()
    assert shim.running() == []


@pytest.mark.parametrize("kill", [os.kill, os.killpg])
def test_a_shim_ends_when_cordon_is_killed(shim, kill):
    shim.write(LEAVE_CHILDREN, "wait")
    with subprocess.Popen([BINARY, "config", "check", shim.config], start_new_session=True) as process:
        wait_for("the shim to start", (shim.notes / "pids").exists)
        assert len(shim.running()) == 3
        kill(process.pid, signal.SIGKILL)
    wait_for("the shim's processes to end", lambda: not shim.running())


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("yes", "printed more than 65536 bytes"),
        ("yes >&2", "printed more than 65536 bytes"),
        ("echo no such version >&2; exit 3", 'uid 65534, and exited with code 3: "no such version"'),
        ("echo python3", 'printed "python3", which leads to no executable file'),
    ],
)
def test_a_shim_that_fails_is_named_with_the_cause(shim, script, cause):
    shim.write(script)
    done = shim.check()
    assert done.returncode == 1
    assert str(shim.path) in done.stderr and cause in done.stderr


def test_a_shim_that_only_root_may_run_is_not_run(shim):
    shim.write(SAVE_STATUS, ANSWER)
    shim.path.chmod(0o700)
    done = shim.check()
    assert done.returncode == 1
    assert "uid 65534" in done.stderr and "Permission denied" in done.stderr
    assert list(shim.notes.iterdir()) == []


def test_a_shim_that_fails_during_the_search_is_logged(shim):
    shim.write("echo no such version >&2; exit 1", at="shims/managed-python")
    write_public(shim.folder / "runtimes/managed.toml", ADDED_LANGUAGE)
    config = f'[sandbox]\nruntime_dir = "{shim.folder}/runtimes"\n'
    with Daemon(BINARY, config=config, env={"PATH": f"{shim.path.parent}:{PATH}"}) as daemon:
        warnings = [line for line in daemon.log().splitlines() if "WARN" in line and str(shim.path) in line]
    assert warnings and "no such version" in warnings[0]
