"""Commands, terminals and files, through E2B's SDKs and on the wire."""

import asyncio
import gzip
import http.client
import io
import json
import os
import struct
import subprocess
from pathlib import Path

import httpx
import pytest
from e2b import (
    AsyncSandbox,
    AuthenticationException,
    CommandExitException,
    FileNotFoundException,
    FileType,
    InvalidArgumentException,
    NotFoundException,
    PtySize,
    RateLimitException,
    Sandbox,
    SandboxException,
    SandboxNotRunningException,
    TimeoutException,
)

from harness.daemon import REPO
from harness.waiting import scaled, wait_for


@pytest.fixture(scope="module")
def sandbox():
    with Sandbox.create(envs={"SHARED": "sandbox", "OWN": "sandbox"}) as made:
        yield made


@pytest.fixture(scope="module")
def wire(sandbox):
    headers = {"E2b-Sandbox-Id": sandbox.sandbox_id, "X-Access-Token": sandbox._envd_access_token}
    with httpx.Client(base_url=os.environ["E2B_SANDBOX_URL"], headers=headers, timeout=scaled(30)) as client:
        yield client


def framed(message):
    text = json.dumps(message).encode()
    return struct.pack(">BI", 0, len(text)) + text


def messages_of(wire, method, body, headers=None):
    headers = {"Content-Type": "application/connect+json", **(headers or {})}
    with wire.stream("POST", method, content=body, headers=headers) as reply:
        assert reply.status_code == 200
        unread = b""
        for chunk in reply.iter_bytes():
            unread += chunk
            while len(unread) >= (end := 5 + int.from_bytes(unread[1:5])):
                yield json.loads(unread[5:end])
                unread = unread[end:]


def test_a_command_has_the_user_its_folder_and_its_variables(sandbox):
    assert sandbox.is_running()
    done = sandbox.commands.run("whoami; pwd; echo $SHARED $OWN é; cat; echo oops >&2", envs={"OWN": "own"})
    assert (done.stdout, done.stderr, done.error) == ("user\n/home/user\nsandbox own é\n", "oops\n", None)
    assert sandbox.commands.run("pwd", cwd="~/../../tmp", user="user").stdout == "/tmp\n"


def test_a_command_that_fails_or_cannot_start_says_why(sandbox):
    with pytest.raises(CommandExitException) as failed:
        sandbox.commands.run("exit 3")
    assert (failed.value.exit_code, failed.value.error) == (3, "exit status 3")
    with pytest.raises(InvalidArgumentException, match="/home/user/nowhere.* does not exist"):
        sandbox.commands.run("true", cwd="nowhere")


def test_root_is_refused(sandbox):
    for call in (sandbox.commands.run, sandbox.files.read, sandbox.files.list):
        with pytest.raises(AuthenticationException, match="no root or sudo"):
            call("ls", user="root")


def test_much_output_arrives_whole(sandbox):
    assert sandbox.commands.run("seq 600000").stdout == "".join(f"{n}\n" for n in range(1, 600001))


def test_the_path_survives_a_profile_that_replaces_it(sandbox):
    path = sandbox.commands.run("echo $PATH").stdout.strip()
    assert "/.local/bin:" in path
    sandbox.files.write("/tmp/other-home/.profile", "PATH=/usr/bin:/bin:/from-profile")
    envs, expected = {"HOME": "/tmp/other-home"}, f"<{path}:/usr/bin:/bin:/from-profile>"
    assert sandbox.commands.run('echo -n "<$PATH$BASH_ENV$CORDON_PATH>"', envs=envs).stdout == expected
    terminal, shown = sandbox.pty.create(PtySize(rows=24, cols=80), envs=envs), []
    sandbox.pty.send_stdin(terminal.pid, b'echo "<$PATH>"; exit\n')
    terminal.wait(on_pty=shown.append)
    assert expected in b"".join(shown).decode()


def test_a_background_command_is_listed_and_killed(sandbox):
    handle = sandbox.commands.run("sleep 600", background=True, envs={"A": "b"}, cwd="/tmp")
    [listed] = [process for process in sandbox.commands.list() if process.pid == handle.pid]
    assert (listed.cmd, listed.args) == ("/bin/bash", ["-l", "-c", "sleep 600"])
    assert (listed.envs, listed.cwd, listed.tag) == ({"A": "b"}, "/tmp", None)
    with pytest.raises(InvalidArgumentException, match="stdin is closed"):
        handle.send_stdin("text")
    assert handle.kill()
    with pytest.raises(CommandExitException) as killed:
        handle.wait()
    assert (killed.value.exit_code, killed.value.error) == (-1, "signal: killed")
    assert not sandbox.commands.kill(handle.pid)
    with pytest.raises(NotFoundException):
        sandbox.commands.connect(handle.pid)


def test_a_reconnected_command_takes_input_and_shows_only_new_output(sandbox):
    first = sandbox.commands.run("echo early; cat", background=True, stdin=True)
    assert next(iter(first))[0] == "early\n"
    first.disconnect()
    second = sandbox.commands.connect(first.pid)
    second.send_stdin("one ")
    sandbox.commands.stream_input(first.pid, ["two ", b"three"])
    second.close_stdin()
    assert second.wait().stdout == "one two three"


def test_a_timeout_kills_the_command(sandbox):
    with pytest.raises(TimeoutException):
        sandbox.commands.run("sleep 601", timeout=0.5)
    wait_for("its end", lambda: all("sleep 601" not in each.args for each in sandbox.commands.list()))


def test_a_terminal_is_resized_reconnected_and_killed(sandbox):
    first = sandbox.pty.create(PtySize(rows=24, cols=80), envs={"A": "b"}, cwd="/tmp")
    first.disconnect()
    second, shown = sandbox.pty.connect(first.pid), []
    sandbox.pty.resize(first.pid, PtySize(rows=30, cols=100))
    sandbox.pty.stream_input(first.pid, [b"echo $A $PWD ", b"$(stty size); exit\n"])
    assert second.wait(on_pty=shown.append).exit_code == 0
    assert b"b /tmp 30 100" in b"".join(shown)
    assert not sandbox.pty.kill(first.pid)
    assert sandbox.pty.create(PtySize(rows=24, cols=80)).kill()


def test_tags_keepalives_and_sigterm(wire):
    start = {"process": {"cmd": "sleep", "args": ["600"]}, "tag": "mine"}
    events = messages_of(wire, "/process.Process/Start", framed(start), {"Keepalive-Ping-Interval": "1"})
    pid = next(events)["event"]["start"]["pid"]
    assert next(events) == {"event": {"keepalive": {}}}
    listed = wire.post("/process.Process/List", json={}).json()["processes"]
    assert [process["pid"] for process in listed if process.get("tag") == "mine"] == [pid]
    signal = {"process": {"tag": "mine"}, "signal": "SIGNAL_SIGTERM"}
    assert wire.post("/process.Process/SendSignal", json=signal).json() == {}
    *_, end, last = events
    assert (end["event"]["end"]["status"], last) == ("signal: terminated", {})


def test_malformed_calls_are_refused(wire):
    for body in (b"", framed({})[:-1], framed({}), b"\x01" + framed({})[1:]):
        [last] = messages_of(wire, "/process.Process/Start", body)
        assert last["error"]["code"] == "invalid_argument"
    assert (
        wire.post("/process.Process/List", headers={"Content-Type": "application/proto"}).status_code == 415
    )


@pytest.mark.parametrize("options", [{}, {"use_octet_stream": True}, {"gzip": True}])
def test_a_file_is_written_and_read(sandbox, options):
    for content in (b"", os.urandom(300_000) + bytes(2_000_000)):
        written = sandbox.files.write("new/é.bin", content, **options)
        assert (written.name, written.path, written.type) == ("é.bin", "/home/user/new/é.bin", FileType.FILE)
        assert sandbox.files.read("~/new/é.bin", format="bytes", gzip=True) == content
    sandbox.files.write("new/stream", io.BytesIO(b"streamed"), **options)
    assert b"".join(sandbox.files.read("new/stream", format="stream")) == b"streamed"


def test_several_files_are_written_at_once(sandbox):
    names = ["many/a b", '/tmp/many/"quoted"', "many/back\\slash", "many/日本;語"]
    written = sandbox.files.write_files([{"path": name, "data": name} for name in names])
    assert [sandbox.files.read(each.path) for each in written] == names
    assert [each.path for each in written] == [os.path.join("/home/user", name) for name in names]


def test_transfers_that_cannot_work_say_why(sandbox, wire):
    with pytest.raises(FileNotFoundException):
        sandbox.files.read("missing")
    with pytest.raises(InvalidArgumentException, match="is a directory"):
        sandbox.files.read("/tmp")
    with pytest.raises(SandboxException, match="metadata"):
        sandbox.files.write("refused", "text", metadata={"a": "b"})
    with pytest.raises(SandboxException, match="403"):
        sandbox.files.write("/etc/refused", "text")
    part = b'--b\r\nContent-Disposition: form-data; name="file"; filename="x"\r\n\r\ncut short'
    for body, headers in [
        (gzip.compress(b"text")[:-4], {"Content-Encoding": "gzip"}),
        (b"this is plain text", {"Content-Encoding": "gzip"}),
        (b"text", {"Content-Encoding": "br"}),
        (part, {"Content-Type": "multipart/form-data; boundary=b"}),
    ]:
        assert wire.post("/files?path=refused", content=body, headers=headers).json()["code"] == 400
    assert not sandbox.files.exists("refused")


def test_a_file_larger_than_the_disk_is_refused_before_it_is_sent(wire):
    connection = http.client.HTTPConnection(wire.base_url.host, wire.base_url.port, timeout=scaled(30))
    connection.request("POST", "/files?path=huge", headers={**wire.headers, "Content-Length": str(1 << 50)})
    assert json.load(connection.getresponse())["code"] == 507
    connection.close()


def test_folders_are_made_listed_moved_and_removed(sandbox):
    files = sandbox.files
    assert (files.make_dir("tree/a"), files.make_dir("tree/a")) == (True, False)
    files.write("tree/a/file", "12345")
    sandbox.commands.run("ln -s a tree/folder; ln -s a/file tree/link; ln -s gone tree/nowhere")
    assert [(each.name, each.type, each.symlink_target_type) for each in files.list("tree", depth=2)] == [
        ("a", FileType.DIR, None),
        ("file", FileType.FILE, None),
        ("folder", FileType.SYMLINK, FileType.DIR),
        ("link", FileType.SYMLINK, FileType.FILE),
        ("nowhere", FileType.SYMLINK, None),
    ]
    assert files.get_info("tree/link").symlink_target == "/home/user/tree/a/file"
    for call in (files.make_dir, files.list, files.watch_dir):
        with pytest.raises(InvalidArgumentException):
            call("tree/a/file")
    moved = files.rename("tree/a/file", "tree/b/file")
    assert (moved.path, moved.size, moved.owner) == ("/home/user/tree/b/file", 5, "user")
    assert (moved.mode, moved.permissions) == (0o644, "-rw-r--r--")
    files.remove("tree")
    files.remove("tree")
    for call in (files.get_info, files.list, files.watch_dir, lambda path: files.rename(path, "other")):
        with pytest.raises(FileNotFoundException):
            call("tree")


def test_a_watcher_is_polled(sandbox):
    sandbox.files.make_dir("watched/inner")
    watcher, events = sandbox.files.watch_dir("watched", recursive=True, include_entry=True), []

    def changes_up_to(last):
        events.clear()
        wait_for(
            last, lambda: events.extend(watcher.get_new_events()) or last in [e.type.value for e in events]
        )
        return [(event.type.value, event.name) for event in events]

    sandbox.files.write("watched/inner/a", "1")
    assert changes_up_to("write") == [("create", "inner/a"), ("write", "inner/a")]
    sandbox.files.write("watched/inner/a", "22")
    assert changes_up_to("write") == [("write", "inner/a")]
    assert events[0].entry.size == 2
    sandbox.commands.run("cd watched; chmod 600 inner/a; mv inner/a b; rm b")
    assert changes_up_to("remove") == [
        ("chmod", "inner/a"),
        ("rename", "inner/a"),
        ("create", "b"),
        ("remove", "b"),
    ]
    watcher.stop()
    with pytest.raises(NotFoundException):
        watcher.stop()


def test_watchers_are_bounded_and_belong_to_one_sandbox(wire):
    with Sandbox.create() as other:
        watchers = [other.files.watch_dir("~") for _ in range(8)]
        with pytest.raises(RateLimitException, match="8 watchers"):
            other.files.watch_dir("~")
        foreign = {"watcherId": watchers[0]._watcher_id}
        assert wire.post("/filesystem.Filesystem/GetWatcherEvents", json=foreign).status_code == 404


def test_the_end_of_a_sandbox_ends_its_commands():
    with Sandbox.create() as other:
        handle = other.commands.run("sleep 600", background=True)
    with pytest.raises(SandboxNotRunningException):
        handle.wait()


async def use_async_sdk(sandbox):
    commands, files, pty = sandbox.commands, sandbox.files, sandbox.pty
    first = await commands.run("cat", background=True, stdin=True)
    await first.disconnect()
    assert [process.pid for process in await commands.list()] == [first.pid]
    second = await commands.connect(first.pid)
    await second.send_stdin("text")
    await second.close_stdin()
    assert (await second.wait()).stdout == "text"
    assert not await commands.kill(first.pid)

    shown = []
    terminal = await pty.create(PtySize(rows=24, cols=80), on_data=shown.append)
    await pty.resize(terminal.pid, PtySize(rows=30, cols=100))
    await pty.send_stdin(terminal.pid, b"stty size; exit\n")
    await terminal.wait()
    assert b"30 100" in b"".join(shown)

    assert await files.make_dir("folder")
    events = asyncio.Queue()
    watcher = await files.watch_dir("folder", events.put_nowait)
    await files.write("folder/a", "text", gzip=True)
    assert (await events.get()).name == "a"
    await watcher.stop()
    await files.rename("folder/a", "folder/b")
    assert await files.read("folder/b") == "text"
    assert await files.list("folder") == [await files.get_info("folder/b")]
    await files.remove("folder")
    assert not await files.exists("folder")
    with pytest.raises(FileNotFoundException):
        await files.watch_dir("folder", events.put_nowait)


def test_the_async_sdk():
    async def main():
        async with asyncio.timeout(scaled(60)), await AsyncSandbox.create() as sandbox:
            await use_async_sdk(sandbox)

    asyncio.run(main())


def test_the_javascript_sdk():
    env = os.environ | {"NODE_PATH": str(REPO / ".venv/e2b-js/node_modules")}
    command = ["node", Path(__file__).with_name("envd.cjs")]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=scaled(60))
    assert (done.returncode, done.stdout) == (0, "done\n"), done.stderr
