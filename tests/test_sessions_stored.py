"""Sessions on disk and their daemon: restarts, the stored format, expiry, quotas and the host's reserve."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from harness.config import client_of, tenant
from harness.daemon import Daemon
from harness.waiting import wait_for
from support.cli import BINARY
from support.results import problem
from support.service import run
from support.site import crash, reload
from support.storage import STATE_LOST, Stored, loop_devices, restart, stored, wait_until_released

FORMAT_1 = Path(__file__).parent / "cases/session_format_1.json"
NOBODY = 65_534
USER = 61_235
MORE_THAN_ANY_HOST_MB = 1 << 36


def open_disk(client, disk_mb):
    return client.post("/v1/sessions", {"storage": "disk", "limits": {"disk_mb": disk_mb}})


@pytest.mark.parametrize("end", [Daemon.stop, crash], ids=["stop", "kill"])
def test_files_and_settings_outlast_the_daemon(own_daemon, end):
    session = Stored(own_daemon.client, env={"NAME": "value"}, user="ada")
    in_memory, deleted = Stored(own_daemon.client, "memory"), Stored(own_daemon.client)
    assert deleted.delete().status == 204
    tree = session.make_tree()
    before = session.client.request("PATCH", session.path, b'{"labels": {"a": "b"}}').json()
    assert session.tell("processes", {"command": "exec 3>>plain; sleep 600"}).status == 201
    end(own_daemon)
    wait_until_released(own_daemon)
    restart(own_daemon, session, in_memory, deleted)

    after = session.described()
    assert after["state"] == "paused"
    assert all(after[name] == before[name] for name in ("user", "labels", "limits", "created_at"))
    reply = session.submit("echo $NAME", language="bash")
    assert (reply.json()["stdout"], reply.json()["state_lost"]) == ("value\n", True)
    assert reply.headers[STATE_LOST] == "true"
    assert session.describe_tree() == tree
    assert [session.client.get(each.path).status for each in (in_memory, deleted)] == [404, 404]


def test_format_1_is_read(own_daemon, tmp_path):
    name = json.loads(FORMAT_1.read_text())["id"]
    Stored(own_daemon.client).delete()
    own_daemon.stop()
    for folder, text in {"0": "work", "1": "home", "3": "tmp"}.items():
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "note").write_text(f"{text}\n")
    run("chown", "-R", f"{NOBODY}:{NOBODY}", tmp_path)
    image = own_daemon.state_dir / f"disks/{name}.ext4"
    run("mkfs.ext4", "-q", "-d", tmp_path, "-E", f"root_owner={NOBODY}:{NOBODY}", image, "8M")
    shutil.copy(FORMAT_1, own_daemon.state_dir / f"sessions/{name}.json")
    own_daemon.start()

    client = own_daemon.client
    [found] = client.get("/v1/sessions?label=project=fixture").json()["sessions"]
    assert (found["id"], found["user"], found["on_idle"]) == (name, "ada", "pause")
    code = "echo $GREETING >>note; cat note ~/note /tmp/note"
    assert (
        client.post(f"/v1/sessions/{name}/run", {"code": code}).json()["stdout"] == "work\nhello\nhome\ntmp\n"
    )


def test_a_record_that_cannot_be_read_is_reported_and_kept(own_daemon):
    sessions = newer, damaged, sound = [Stored(own_daemon.client) for _ in range(3)]
    for session in sessions:
        session.write("note", b"kept")
    own_daemon.stop()
    paths = [own_daemon.state_dir / f"sessions/{session.id}.json" for session in (newer, damaged)]
    originals = [path.read_text() for path in paths]
    spoiled = [json.dumps({"version": 2}), originals[1][:40]]
    for path, text in zip(paths, spoiled, strict=True):
        path.write_text(text)
    restart(own_daemon, *sessions)

    assert sound.read("note") == b"kept"
    assert [sound.client.get(session.path).status for session in (newer, damaged)] == [404, 404]
    assert "it has format 2, and this cordon reads 1" in own_daemon.log()
    assert all(f"cannot read {path}" in own_daemon.log() for path in paths)
    own_daemon.stop()
    assert [path.read_text() for path in paths] == spoiled
    for path, text in zip(paths, originals, strict=True):
        path.write_text(text)
    restart(own_daemon, *sessions)
    assert [session.read("note") for session in sessions] == [b"kept"] * 3


def test_a_session_whose_disk_is_gone_says_so_and_can_be_deleted(own_daemon):
    session = Stored(own_daemon.client)
    session.pause()
    (own_daemon.state_dir / f"disks/{session.id}.ext4").unlink()
    assert "not in the state folder" in problem(session.tell("resume"), 500, 503)
    assert session.delete().status == 204
    assert stored(own_daemon) == set()


def test_paused_sessions_expire_and_running_ones_stay(site):
    daemon = site.start(tenant("acme"), sessions={"keep_paused": "100ms"})
    client = client_of(daemon, "acme")
    running, *paused = Stored(client), Stored(client), Stored(client, "memory")
    for session in paused:
        session.pause()
    wait_for("their expiry", lambda: all(client.get(session.path).status == 404 for session in paused))
    assert stored(daemon) == {f"{running.id}.json", f"{running.id}.ext4"}
    crash(daemon)
    daemon.start()
    wait_for("the expiry of what the last daemon left", lambda: not stored(daemon))


def test_a_tenants_quota_counts_paused_sessions_and_forks_and_outlasts_a_restart(site):
    daemon = site.start(tenant("acme", quota={"disk_mb": 50}), tenant("other"))
    session = Stored(client_of(daemon, "acme"))
    assert "disk_mb is 50 for this tenant" in problem(session.tell("fork"), 429)
    crash(daemon)
    restart(daemon, session)
    assert "its sessions have 32" in problem(open_disk(session.client, 19), 429)
    assert open_disk(client_of(daemon, "other"), 19).status == 201
    assert client_of(daemon, "other").get(session.path).status == 404
    assert open_disk(session.client, 18).status == 201
    assert session.delete().status == 204
    assert open_disk(session.client, 32).status == 201


def test_sessions_on_disk_stop_writing_when_the_hosts_reserve_is_reached(site):
    daemon = site.start(tenant("acme"))
    client = client_of(daemon, "acme")
    session, spare, in_memory = Stored(client), Stored(client), Stored(client, "memory")
    session.write("note", b"kept")
    assert session.tell("processes", {"argv": ["sleep", "600"]}).status == 201
    assert reload(daemon, site.config(tenant("acme"), sessions={"disk_reserve_mb": MORE_THAN_ANY_HOST_MB}))

    wait_for("the pause", lambda: session.described()["state"] == "paused")
    assert "nearly full" in problem(session.file("PUT", "note", b"more"), 507)
    assert "sessions.disk_reserve_mb" in problem(open_disk(client, 8), 507)
    assert in_memory.output("echo fine") == "fine\n"
    assert spare.delete().status == 204
    assert reload(daemon, site.config(tenant("acme")))
    result = session.bash("cat note")
    assert (result["stdout"], "nearly full" in result["message"]) == ("kept", True)


def test_a_rootless_daemon_keeps_a_plain_folder_and_says_what_is_missing(folder):
    as_user = ["setpriv", f"--reuid={USER}", f"--regid={USER}", "--clear-groups", "env", "PATH=/usr/bin:/bin"]
    daemon = Daemon(shutil.copy(BINARY, folder), args=["--allow-missing", "cgroup"], wrapper=as_user)
    os.chown(daemon.folder, USER, USER)
    with daemon:
        check_plain_folder(daemon)


def test_without_mkfs_a_root_daemon_keeps_a_plain_folder():
    """As under the packaged unit, it lacks CAP_FOWNER."""
    hide = 'mount --bind /dev/null "$(realpath /sbin/mkfs.ext4)" && exec "$@"'
    wrapper = ["unshare", "--mount", "sh", "-c", hide, "sh", "setpriv", "--bounding-set=-fowner"]
    with Daemon(BINARY, wrapper=wrapper) as daemon:
        check_plain_folder(daemon)


def check_plain_folder(daemon):
    session = Stored(daemon.client)
    assert "disk_limit" in session.described()["isolation"]["missing"]
    tree = session.make_tree()
    fork = session.fork()
    assert (daemon.state_dir / f"disks/{session.id}/0/plain").read_text() == "text\n"
    crash(daemon)
    restart(daemon, session, fork)
    assert (session.describe_tree(), fork.describe_tree()) == (tree, tree)

    canary = daemon.temp_dir / "canary"
    canary.write_text("alive")
    session.output(f"ln -s {canary.parent} outside")
    session.value("import os\nfor _ in range(3000): os.mkdir('d'); os.chdir('d')")
    assert (session.delete().status, fork.delete().status) == (204, 204)
    assert (stored(daemon), canary.read_text()) == (set(), "alive")


@pytest.mark.beyond_this_host
def test_a_fork_shares_blocks_where_the_file_system_can(folder):
    if "xfs" not in Path("/proc/filesystems").read_text():
        pytest.skip("this kernel has no XFS")
    image = folder / "xfs"
    run("mkfs.xfs", "-q", "-d", f"file,name={image},size=400m")
    # Only the daemon has the mount, so it ends with the daemon.
    mount = ["unshare", "--mount", "sh", "-c", 'mount -o loop "$IMAGE" "$STATE" && exec "$@"', "sh"]
    state = folder / "state"
    state.mkdir()
    config = "[sessions]\ndisk_reserve_mb = 10\n"
    daemon = Daemon(BINARY, wrapper=mount, env={"IMAGE": str(image), "STATE": str(state)}, config=config)
    daemon.state_dir.symlink_to(state)
    with daemon:
        session = Stored(daemon.client, limits={"disk_mb": 64})
        session.output("head -c 30M /dev/urandom >/tmp/big")
        tree, checksum = session.make_tree(), session.output("cksum /tmp/big")
        fork = session.fork()
        session.output("rm /tmp/big")
        assert (fork.describe_tree(), fork.output("cksum /tmp/big")) == (tree, checksum)
        other = fork.fork()
        extents = subprocess.check_output(
            ["filefrag", "-v", f"/proc/{daemon.pid}/root{state}/disks/{other.id}.ext4"], text=True
        )
        assert "shared" in extents
    wait_for("the loop devices to be freed", lambda: not loop_devices(folder.name), 30)
