"""An ordinary user who can get no cgroup. `guest/check_login.py` has one whom systemd gives a cgroup."""

import json
import os
import shutil
import subprocess

import pytest

from harness.config import to_toml
from harness.daemon import Daemon, StartError, public_folder
from harness.waiting import scaled
from support import host
from support.canaries import LAYERS
from support.cli import BINARY
from support.held_job import HeldJob
from support.images import bash_layer, entry, tar_of, write_layout
from support.mcp_messages import run_request
from support.storage import Stored

USER = 61_234
AS_USER = ["setpriv", f"--reuid={USER}", f"--regid={USER}", "--clear-groups", "env", "PATH=/usr/bin:/bin"]
WAIVER = ["--allow-missing", "cgroup"]
CONTROLLERS = ["memory", "cpu", "pids"]
REMEDY = "systemd-run --user" if host.CGROUP_VERSION == "v2" else "systemd.unified_cgroup_hierarchy=1"


@pytest.fixture(scope="module")
def binary():
    """A copy that the user can reach, wherever the checkout is."""
    folder = public_folder()
    yield shutil.copy(BINARY, folder)
    shutil.rmtree(folder)


def as_user(*command, stdin=""):
    return subprocess.run(
        [*AS_USER, *command], input=stdin, capture_output=True, text=True, timeout=scaled(60), cwd="/", env={}
    )


def users_daemon(binary, *args):
    daemon = Daemon(binary, args=args, wrapper=AS_USER, generate_key=True)
    os.chown(daemon.folder, USER, USER)
    return daemon


def test_run_refuses_with_the_remedy_and_a_flag_that_works(binary):
    refused = as_user(binary, "run", "-c", "print('ran')")
    assert (refused.returncode, refused.stdout) == (125, "")
    assert REMEDY in refused.stderr
    flag = refused.stderr.split()[-2:]
    assert flag[0] == "--allow-missing"
    assert as_user(binary, "run", *flag, "-c", "print('ran')").stdout == "ran\n"


def test_serve_refuses_with_the_remedy(binary):
    with pytest.raises(StartError) as refusal, users_daemon(binary):
        pass
    assert REMEDY in str(refusal.value)
    assert "--allow-missing" in str(refusal.value)


def test_doctor_gives_the_remedy(binary):
    done = as_user(binary, "doctor", "--json")
    assert done.returncode == 1
    remedies = {
        check["name"]: check["remedy"] for check in json.loads(done.stdout)["checks"] if not check["ok"]
    }
    assert any(REMEDY in remedy for remedy in remedies.values())
    assert remedies["disks"] == "run the daemon as root"


def test_with_the_waiver_every_other_layer_holds(binary, canaries):
    with users_daemon(binary, *WAIVER) as daemon:
        for layer in set(LAYERS) - set(CONTROLLERS):
            assert not canaries.gets_through(layer, daemon.client), layer
        result = daemon.unix_client.run("sleep 20", "bash", limits={"timeout_ms": 200})
        assert (daemon.state_dir / "api-key").stat().st_uid == USER
    assert result["status"] == "timeout"
    assert set(result["isolation"]["missing"]) == set(CONTROLLERS)
    assert result["usage"]["memory_peak_bytes"] is None


def test_a_job_has_the_users_id_but_not_the_users_files(binary):
    with users_daemon(binary, *WAIVER) as daemon:
        assert daemon.client.run(f"cat {daemon.state_dir}/api-key", "bash")["status"] == "error"
        with HeldJob(daemon.client) as job:
            status = host.status(job.pid)
    assert set(status["Uid"].split()) == {str(USER)}
    assert int(status["CapEff"], 16) == 0


def test_mcp_serves_an_ordinary_user(binary):
    call = json.dumps(run_request(1, "6 * 7", session="a")) + "\n"
    done = as_user(binary, "mcp", *WAIVER, stdin=call)
    assert json.loads(done.stdout)["result"]["structuredContent"]["value"] == "42", done.stderr


def test_images_and_volumes_work_with_the_users_own_ids(binary, folder):
    os.chown(folder, USER, USER)
    (folder / "out").mkdir()
    os.chown(folder / "out", USER, USER)
    source = write_layout(folder / "layout", [bash_layer(), tar_of(entry("app/note", b"built\n"))])
    volume = {"name": "out", "path": str(folder / "out"), "writable": True}
    config = to_toml({"sandbox": {"allow_missing": ["cgroup"]}, "volume": [volume]})
    daemon = Daemon(binary, config=config, wrapper=AS_USER, generate_key=True)
    os.chown(daemon.folder, USER, USER)
    with daemon:
        places = ["--config", daemon.config_path, "--state-dir", daemon.state_dir]
        done = as_user(binary, "env", "create", "box", "--image", source, *places)
        assert done.returncode == 0, done.stderr
        with Stored(daemon.client, environment="box", volumes=["out"]) as session:
            session.output('echo changed >>/app/note; echo "$(</app/note)" >/volumes/out/copy')
    assert (folder / "out/copy").read_text() == "built\nchanged\n"
