"""`cordon status` and `cordon sessions`, which talk to a daemon."""

import io
import json
import os
import signal
import subprocess
import tarfile

import pytest

from harness.config import key_of, tenant
from harness.daemon import Daemon
from harness.waiting import scaled
from support.certificates import Pair
from support.cli import BINARY, cordon
from support.upstream import Upstream, says


class Commands:
    def __init__(self, url, key, **variables):
        self.env = {"CORDON_URL": url, "CORDON_API_KEY": key, **variables}

    def __call__(self, *args, **options):
        return cordon(*args, env=self.env, **options)

    def output(self, *args, **options):
        done = self(*args, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def refusal(self, *args):
        done = self(*args)
        assert (done.returncode, done.stdout) == (1, "")
        return done.stderr


def url_of(daemon):
    address = daemon.client.address
    return f"http://{address[0]}:{address[1]}" if isinstance(address, tuple) else f"unix:{address}"


@pytest.fixture
def commands(daemon):
    return Commands(url_of(daemon), daemon.client.key)


@pytest.fixture
def session(commands):
    session = commands.output("sessions", "create", "--label", "note=\x1b[2J\u202e").strip()
    yield session
    commands("sessions", "delete", session)


@pytest.fixture
def mock():
    with Upstream() as server:
        yield server


def test_status_and_its_failures(commands, daemon, tmp_path):
    assert "running" in commands.output("status")
    assert "queue" in json.loads(commands.output("status", "--json"))
    assert "refused the key" in Commands(url_of(daemon), "wrong").refusal("status")
    assert "set CORDON_API_KEY" in Commands(url_of(daemon), "").refusal("status")
    assert "no daemon answers" in Commands(f"unix:{tmp_path}/absent", "key").refusal("status")
    assert "http://HOST:PORT" in Commands("localhost:1", "key").refusal("status")


def test_tls_and_the_unix_socket(tmp_path):
    pair, other = Pair(tmp_path / "pair"), Pair(tmp_path / "other")
    with Daemon(BINARY, config=pair.config) as daemon:
        port = daemon.client.address[1]
        secure = Commands(f"https://localhost:{port}", daemon.key, CORDON_CA_FILE=str(pair.cert))
        assert "running" in secure.output("status")
        assert "CORDON_CA_FILE" in secure.refusal("status", "--ca-file", other.cert)
        assert "TLS failed" in secure.refusal("status", "--url", f"https://127.0.0.1:{port}")
        assert "running" in secure.output("status", "--url", f"unix://{daemon.socket_path}")


def test_listing_and_deleting(commands, session):
    table, document = commands.output("sessions", "list"), commands.output("sessions", "list", "--json")
    assert session in table and r"note=\u{1b}[2J\u{202e}" in table
    labels = {listed["id"]: listed["labels"] for listed in json.loads(document)["sessions"]}
    assert (labels[session], document.isascii()) == ({"note": "\x1b[2J\u202e"}, True)
    commands.output("sessions", "delete", session)
    assert "404" in commands.refusal("sessions", "delete", session)
    assert commands("sessions", "exec", session, "--", "true").returncode == 125


def test_exec_passes_bytes_and_the_exit_code(commands, session):
    data = bytes(range(256)) * 2000
    done = commands("sessions", "exec", session, "--", "sh", "-c", "cat; echo note >&2; exit 3", stdin=data)
    assert (done.returncode, done.stdout == data, done.stderr) == (3, True, b"note\n")
    assert commands("sessions", "exec", "--timeout", "50ms", session, "sleep", "600").returncode == 124


def test_exec_streams_and_passes_on_an_interrupt(commands, session):
    command = [BINARY, "sessions", "exec", session, "--", "cat"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=commands.env, bufsize=0, **pipes) as process:
        process.stdin.write(b"hi\n")
        assert process.stdout.readline() == b"hi\n"
        process.send_signal(signal.SIGTERM)
        assert process.wait(scaled(30)) == 143
    assert (
        commands("sessions", "exec", session, "--", "sh", "-c", "grep -qx cat /proc/*/comm").returncode == 1
    )


def test_cp_both_ways(commands, session, tmp_path):
    (tmp_path / "tree/empty").mkdir(parents=True)
    (tmp_path / "tree/tool").write_text("echo tool")
    (tmp_path / "tree/tool").chmod(0o755)
    (tmp_path / "tree/link").symlink_to("tool")
    (tmp_path / "a #?%.txt").write_text("text")
    for source, destination in [
        ("tree", f"{session}:"),
        ("a #?%.txt", f"{session}:tree"),
        ("tree/tool", f"{session}:/tmp/renamed"),
        (f"{session}:tree", "back"),
        (f"{session}:/tmp/renamed", "back"),
    ]:
        commands.output("sessions", "cp", source, destination, cwd=tmp_path)
    back = tmp_path / "back"
    assert sorted(os.listdir(back)) == ["a #?%.txt", "empty", "link", "renamed", "tool"]
    assert (os.readlink(back / "link"), (back / "a #?%.txt").read_text()) == ("tool", "text")
    assert os.access(back / "tool", os.X_OK) and os.access(back / "renamed", os.X_OK)
    assert "404" in commands.refusal("sessions", "cp", f"{session}:absent", tmp_path)


def test_an_archive_cannot_leave_its_folder(mock, tmp_path):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, kind, target in [
            ("../escaped", tarfile.REGTYPE, ""),
            (f"{tmp_path}/absolute", tarfile.REGTYPE, ""),
            ("up", tarfile.SYMTYPE, ".."),
            ("here", tarfile.SYMTYPE, "."),
            ("around", tarfile.SYMTYPE, "here/.."),
            ("here/through", tarfile.REGTYPE, ""),
            ("hard", tarfile.LNKTYPE, "../canary"),
            ("pipe\x1b", tarfile.FIFOTYPE, ""),
            ("plain", tarfile.REGTYPE, ""),
        ]:
            entry = tarfile.TarInfo(name)
            entry.type, entry.linkname, entry.mode = kind, target, 0o6755
            archive.addfile(entry)
    mock.on("/v1/sessions/s/stat", says({"type": "directory"}))
    mock.on("/v1/sessions/s/archive", says(packed.getvalue()))
    said = Commands(mock.url, "key").refusal("sessions", "cp", "s:folder", tmp_path / "out")
    assert (said.count("Left out"), "\x1b" in said) == (7, False), said
    assert (os.listdir(tmp_path), sorted(os.listdir(tmp_path / "out"))) == (["out"], ["here", "plain"])
    assert (tmp_path / "out/plain").stat().st_mode & 0o7000 == 0


def test_a_session_on_another_daemon_is_reached(redis_site):
    first, second = (Commands(url_of(redis_site.start(tenant("acme"))), key_of("acme")) for _ in range(2))
    session = first.output("sessions", "create").strip()
    second.output("sessions", "cp", __file__, f"{session}:a")
    assert second.output("sessions", "exec", session, "--", "sh", "-c", "ls; cat", stdin="in") == "a\nin"
    second.output("sessions", "delete", session)


def test_the_key_does_not_follow_a_redirect_out_of_tls_unless_that_is_allowed(mock, tmp_path):
    pair = Pair(tmp_path / "pair")
    with Upstream(pair) as secure:
        secure.on("/v1/sessions/s", says({}, 421, Location=f"{mock.url}/v1/sessions/s"))
        commands = Commands(f"https://localhost:{secure.server_port}", "key", CORDON_CA_FILE=str(pair.cert))
        assert "CORDON_NODES" in commands.refusal("sessions", "delete", "s")
        assert mock.seen == []
        commands.env["CORDON_NODES"] = mock.url
        commands.output("sessions", "delete", "s")
        assert [seen.headers["Authorization"] for seen in mock.seen] == ["Bearer key"]


def test_an_admin_lists_every_page_and_deletes_the_session_of_another_tenant(mock):
    pages = [{"sessions": [{"id": "s", "tenant": "acme"}], "next": "s"}, {"sessions": [{"id": "t"}]}]
    mock.on("/v1/admin/sessions", *map(says, pages))
    mock.on("/v1/sessions/s", says({"detail": "no such session"}, 404))
    commands = Commands(mock.url, "key")
    rows = commands.output("sessions", "list", "--all").splitlines()
    assert [row.split()[:2] for row in rows] == [["ID", "TENANT"], ["s", "acme"], ["t", "-"]]
    commands.output("sessions", "delete", "s")
    assert (mock.seen[-1].method, mock.seen[-1].path) == ("DELETE", "/v1/admin/sessions/s")
