"""`cordon mcp` as a process: its streams, its start and its end."""

import contextlib
import json
import os
import pty
import re
import signal
import subprocess

import pytest

from harness.config import tenant, to_toml
from harness.daemon import REPO
from harness.waiting import scaled, scaled_ms
from support import host
from support.cli import BINARY, cordon
from support.held_job import Cell, Marker
from support.mcp_client import converse, over_stdio
from support.mcp_messages import NEW, request, run_request


def lines(*messages):
    return "".join(f"{json.dumps(message)}\n" for message in messages)


def replies(done):
    assert done.returncode == 0, done.stderr
    messages = [json.loads(line) for line in done.stdout.splitlines()]
    assert all(message["jsonrpc"] == "2.0" for message in messages)
    return {message.get("id"): message for message in messages}


class Server(subprocess.Popen):
    def send(self, *messages):
        self.stdin.write(lines(*messages))
        self.stdin.flush()

    def hold(self):
        """Starts a call that waits, as request 1, and returns its cell."""
        marker = Marker()
        self.send(run_request(1, marker.python, timeout_ms=scaled_ms(30_000)))
        return Cell(marker.wait())


@pytest.fixture
def server(folder):
    pipe, env = subprocess.PIPE, {**os.environ, "TMPDIR": str(folder)}
    with Server([BINARY, "mcp"], stdin=pipe, stdout=pipe, stderr=pipe, text=True, env=env) as process:
        yield process
        process.terminate()


@contextlib.contextmanager
def ending_cleanly(server, folder, status=0):
    processes = host.descendants(server.pid)
    assert processes and host.cgroups_made_by(server.pid) and list(folder.iterdir())
    yield
    assert server.wait(scaled(10)) == status
    assert not any(map(host.is_running, processes))
    assert not host.cgroups_made_by(server.pid)
    assert not list(folder.iterdir())


def test_piped_requests_are_all_answered_and_nothing_else_is_written():
    noisy = "import sys; print('out'); print('err', file=sys.stderr)"
    # Longer than the five seconds that rmcp waits by itself.
    slow = run_request(3, "import time; time.sleep(5.5); print('late')", timeout_ms=scaled_ms(30_000))
    text = lines(request(1, "tools/list"), run_request(2, noisy), slow).rstrip()
    answered = replies(cordon("mcp", stdin=text, env={**os.environ, "CORDON_LOG": "trace"}))
    assert set(answered) == {1, 2, 3}
    assert [answered[n]["result"]["structuredContent"]["stdout"] for n in (2, 3)] == ["out\n", "late\n"]


def test_bad_lines_do_not_end_the_conversation(folder):
    (folder / "cordon.toml").write_text("server.max_body_mb = 1")
    first = lines(request(1, "tools/list")).replace("\n", "\r\n")
    rest = lines([], run_request(2, "#" * 2**20), request(3, "no/such"), request(4, "tools/list"))
    answered = replies(
        cordon("mcp", "--config", folder / "cordon.toml", stdin=f"\ufeff{first}\njunk\n{rest}")
    )
    assert [answered[n]["error"]["code"] for n in (None, 2, 3)] == [-32600, -32600, -32601]
    assert answered[1]["result"] == answered[4]["result"]


def test_no_input_at_all():
    assert replies(cordon("mcp")) == {}


def test_the_end_of_input_leaves_nothing(server, folder):
    server.send(run_request(1, "kept = 1", session="open"))
    assert not json.loads(server.stdout.readline())["result"]["isError"]
    with ending_cleanly(server, folder):
        server.stdin.close()


def test_a_cancelled_call_is_not_waited_for_or_answered(server, folder):
    server.hold()
    with ending_cleanly(server, folder):
        server.send({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": 1}})
        server.stdin.close()
    assert server.stdout.read() == ""


def test_a_client_that_dies_takes_its_calls_along(server, folder):
    server.hold()
    with ending_cleanly(server, folder):
        server.stdin.close()
        server.stdout.close()


def test_sigterm_ends_a_call_at_once(server, folder):
    server.hold()
    with ending_cleanly(server, folder):
        server.terminate()


def test_a_gateway_that_dies_is_a_failure(server, folder):
    server.hold()
    with ending_cleanly(server, folder, status=1):
        os.kill(host.gateway_of(server.pid), signal.SIGKILL)
    assert "the gateway died" in server.stderr.read()


def test_it_can_be_typed_at():
    keyboard, terminal = pty.openpty()
    os.write(keyboard, lines(request(1, "server/discover")).encode() + b"\x04")
    command = ["setsid", "--ctty", "--wait", BINARY, "mcp"]
    done = subprocess.run(command, stdin=terminal, capture_output=True, timeout=scaled(30))
    os.close(keyboard)
    os.close(terminal)
    assert NEW in replies(done)[1]["result"]["supportedVersions"]


@pytest.mark.parametrize(
    ("config", "args", "cause"),
    [
        ("server.lisen = 1", [], "lisen"),
        ("", ["--tenant", "nobody"], "nobody"),
        (to_toml({"tenant": [tenant("a"), tenant("b")]}), [], "--tenant"),
        ("", ["--state-dir", "cordon.toml/state"], "cordon.toml/state"),
    ],
    ids=["key", "tenant", "several", "state"],
)
def test_a_failed_start_gives_its_cause(folder, config, args, cause):
    (folder / "cordon.toml").write_text(config)
    done = cordon(
        "mcp", "--config", "cordon.toml", *args, cwd=folder, env={**os.environ, "TMPDIR": str(folder)}
    )
    assert (done.returncode, done.stdout) == (1, "")
    assert cause in done.stderr
    assert [path.name for path in folder.iterdir()] == ["cordon.toml"]


def test_a_state_folder_keeps_the_audit_log(folder):
    replies(cordon("mcp", "--state-dir", folder / "state", stdin=lines(run_request(1, "pass"))))
    assert "python" in cordon("audit", "show", "--state-dir", folder / "state").stdout


def test_the_block_in_the_readme_works():
    block = re.search(r'```json\n(\{"mcpServers".*?)```', (REPO / "README.md").read_text(), re.DOTALL)
    entry = json.loads(block[1])["mcpServers"]["cordon"]
    server = over_stdio().model_copy(update={"args": entry["args"]})
    with converse(server, NEW) as mcp:
        assert mcp.call("python", code="print(6 * 7)").content[0].text == "42\n"
