"""Processes that are started in a session through the API, beside its runs."""

import base64
import os
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.waiting import wait_for
from support import host
from support.events import text_of
from support.results import problem
from support.sessions import read_until
from support.workspace import LONG, Process, Workspace, body_of

ECHO = 'while read -r line; do echo "got $line"; done'


@pytest.fixture
def session(client):
    with Workspace(client) as opened:
        yield opened


def assert_answers(process, word):
    """Of a process that runs `ECHO`."""
    assert process.write(f"{word}\n".encode()).status == 204
    process.wait_for_output(f"got {word}\n")


def sleepers(session):
    """The argument of each `sleep` in the session."""
    return set(re.findall(r"sleep\0(\d+)\0", session.start("cat /proc/[0-9]*/cmdline").ended()["stdout"]))


def test_a_policy_without_child_processes_refuses_them(client):
    with Workspace(client, "python", policy="strict") as session:
        for reply in session.tell("processes", {"command": ":"}), session.submit("", context="other"):
            assert "strict" in problem(reply, 403)
        assert session.value("1") == "1"


def test_a_command_gives_its_output_and_exit_code(session):
    state = session.start("echo out; echo err >&2; cat; exit 3").ended()
    expected = {"exit_code": 3, "signal": None, "stdout": "out\n", "stderr": "err\n", "truncated": False}
    assert expected.items() <= state.items()


def test_argv_is_not_read_by_a_shell(session):
    assert session.start(argv=["printf", "%s|", "a b", "$HOME", ""]).output() == "a b|$HOME||"


def test_output_that_is_no_text_also_comes_as_base64(session):
    assert base64.b64decode(session.start(r"printf 'a\377'").ended()["stdout_base64"]) == b"a\xff"


def test_cwd_and_env_are_for_one_process(client):
    show = 'echo "$PWD $A $B"; mkdir -p sub'
    with Workspace(client, env={"A": "session", "B": "session"}) as session:
        assert session.start(show, env={"B": "own"}).output() == "/work session own\n"
        assert session.start(show, cwd="sub").output() == "/work/sub session session\n"
        assert session.start(argv=["pwd"], cwd="/tmp").output() == "/tmp\n"
        session.start("printf '#!/bin/sh\necho script' >sub/s; chmod +x sub/s").output()
        assert session.start(argv=["./s"], cwd="sub").output() == "script\n"


def test_bad_requests_name_their_fault(session):
    for fields, word in [
        ({}, "argv"),
        ({"argv": []}, "argv"),
        ({"argv": ["true"], "command": "true"}, "argv"),
        ({"argv": ["no-such-program"]}, "no-such-program"),
        ({"argv": ["a\0b"]}, "argv"),
        ({"command": "a\0b"}, "command"),
        ({"command": "true", "cwd": "nowhere"}, "cwd"),
        ({"command": "true", "env": {"A=B": ""}}, "env"),
        ({"command": "true", "timeout_ms": 0}, "timeout_ms"),
        ({"command": "true", "pty": {"cols": 80}}, "rows"),
    ]:
        assert word in problem(session.tell("processes", fields), 400, 422), fields
    assert body_of(session.ask("GET", "processes"))["processes"] == []
    process = session.start("sleep 100")
    assert "stdin" in problem(process.write(b"x"), 409)
    assert "terminal" in problem(session.tell(f"{process.route}/resize", {"cols": 1, "rows": 1}), 409)
    assert "SIGTERM" in problem(process.signal("SIGNOPE"), 422)
    assert "wait_ms" in problem(session.ask("GET", process.route, wait_ms=10**9), 422)
    for pid in 1, 2, 0, -1, 99999:
        problem(Process(session, pid).signal("SIGKILL"), 404)
    assert process.state(wait_ms=1)["state"] == "running"


def test_many_run_at_once_and_are_listed(session):
    with ThreadPoolExecutor(4) as pool:
        processes = list(pool.map(lambda _: session.start(argv=["cat"], stdin=True), range(12)))
    listed = body_of(session.ask("GET", "processes"))["processes"]
    assert {entry["pid"]: entry["state"] for entry in listed} == {each.pid: "running" for each in processes}
    for process in processes:
        assert process.write(b"%d" % process.pid, close="true").status == 204
    assert [process.output() for process in processes] == [str(process.pid) for process in processes]


def test_the_limit_on_processes_is_named(client):
    with Workspace(client, limits={"processes": 3}) as session:
        first, *_ = [session.start(argv=["sleep", "100"]) for _ in range(3)]
        assert "limits.processes" in problem(session.tell("processes", {"argv": ["true"]}), 429)
        assert session.listed() == {}
        first.signal("SIGKILL")
        first.ended()
        assert session.start(argv=["true"]).output() == ""


def test_input_larger_than_a_pipe_arrives_whole(session):
    process = session.start("wc -c", stdin=True)
    assert process.write(bytes(3_000_000)).status == 204
    assert process.write(b"", close="true").status == 204
    assert process.output() == "3000000\n"
    assert "exited" in problem(process.write(bytes(100)), 409)


def test_a_signal_reaches_the_whole_process_group(session):
    process = session.start("trap 'echo caught' USR1; (echo ready; exec sleep 100); echo $?; exec sleep 100")
    process.wait_for_output("ready")
    assert process.signal("SIGUSR1").status == 204
    process.wait_for_output("caught\n138\n")
    assert process.signal("term").status == 204
    assert {"exit_code": None, "signal": "SIGTERM", "timed_out": False}.items() <= process.ended().items()
    problem(process.signal("SIGTERM"), 409)


def test_a_timeout_kills_one_process(session):
    other = session.start(ECHO, stdin=True)
    state = session.start("trap '' TERM INT; sleep 100", timeout_ms=100).ended()
    assert (state["signal"], state["timed_out"]) == ("SIGKILL", True)
    assert_answers(other, "still")


def test_sigkill_also_ends_what_has_left_the_process_group(session):
    process = session.start("set -m; (setsid sleep 101; :) & (sleep 102 &); sleep 103")
    wait_for("all three", lambda: sleepers(session) == {"101", "102", "103"}, 30)
    process.signal("SIGKILL")
    wait_for("their ends", lambda: not sleepers(session), 30)


def test_sigint_for_a_terminal_goes_to_its_foreground(session):
    shell = session.start(argv=["bash", "-i"], pty={"cols": 80, "rows": 24})
    shell.write(b"echo answer$((6 * 7)) >f; tail -f f\n")
    shell.wait_for_output("answer42")
    shell.signal("SIGINT")
    shell.write(b"exit\n")
    assert shell.ended()["exit_code"] == 130


def test_a_terminal_has_a_size_and_control_keys(session):
    code = "echo $TERM >&2; stty size; read -r; stty size </dev/tty; exec cat"
    process = session.start(code, pty={"cols": 100, "rows": 30})
    process.wait_for_output("xterm-256color\r\n30 100\r\n")
    assert session.tell(f"{process.route}/resize", {"cols": 50, "rows": 10}).status == 204
    process.write(b"\necho\n")
    wait_for("cat", lambda: process.state()["stdout"].count("echo\r\n") == 2, 30)
    process.write(b"\x03")
    state = process.ended()
    assert (state["signal"], state["stderr"]) == ("SIGINT", "")
    assert "10 50\r\n" in state["stdout"]
    reader = session.start(argv=["cat"], pty={"cols": 80, "rows": 24})
    reader.write(b"no line end", close="true")
    assert reader.output() == "no line end" * 2


def test_events_come_live_and_resume_after_an_id(session):
    process = session.start(r"printf 'one\303'; read -r; printf '\251two'; echo err >&2", stdin=True)
    with process.events() as events:
        lines = iter(events.response)
        first = dict(line.decode().rstrip().split(": ", 1) for line in iter(lines.__next__, b"\n"))
    assert (first["event"], first["data"]) == ("stdout", '{"text":"one"}')
    process.write(b"\n")
    with process.events(first["id"]) as events:
        rest = list(events)
    assert (text_of(rest), text_of(rest, "stderr")) == ("étwo", "err\n")
    assert (rest[-1][0], rest[-1][1]["exit_code"]) == ("exit", 0)
    with process.events() as events:
        assert text_of(list(events)) == "oneétwo"
    with process.events("nonsense") as events:
        assert events.response.status == 422


def test_buffers_keep_the_head_and_the_tail(client):
    whole = "".join(f"{number}\n" for number in range(1, 200_001))
    with Workspace(client, limits={"output_bytes": 1000}) as session:
        process = session.start("seq 200000")
        state = process.ended()
        assert (state["exit_code"], state["truncated"]) == (0, True)
        assert state["stdout"] == whole[:500] + whole[-500:]
        with process.events() as events:
            assert events.until("dropped") == {"stream": "stdout", "bytes": len(whole) - 1000}
            assert text_of(list(events)) == whole[-500:]


def test_a_follower_misses_nothing(client):
    with Workspace(client, limits={"output_bytes": 10_000}) as session:
        process = session.start("read -r; seq 200000", stdin=True)
        with process.events() as events:
            process.write(b"\n")
            lines = text_of(list(events)).split()
        assert len(lines) == 200_000
        assert len(process.ended()["stdout"]) == 10_000


def test_what_a_process_leaves_running_does_not_delay_its_exit(session):
    assert session.start("sleep 100 & echo started").output() == "started\n"


@pytest.mark.parametrize("between_runs", ["freeze", "run"])
def test_between_runs_decides_whether_background_work_goes_on(own_daemon, between_runs):
    session = Workspace(own_daemon.client, between_runs=between_runs)
    session.printed("(until [ -e go ]; do sleep 0.01; done; touch gone; exec sleep 100) & sleep 101 &")
    if between_runs == "freeze":

        def is_frozen():
            found = [pid for pid in host.descendants(own_daemon.pid) if host.argv(pid) == ["sleep", "101"]]
            return found and host.status(found[0])["State"].startswith("T")

        # The run may end before `sleep` has started.
        session.printed("until [[ $(</proc/$!/comm) == sleep ]]; do :; done")
        wait_for("the freeze", is_frozen)
    session.file("PUT", "go", b"")
    if between_runs == "freeze":
        assert session.file("GET", "gone").status == 404
        process = session.start("sleep 100")
    session.wait_for_file("gone")
    if between_runs == "freeze":
        process.signal("SIGKILL")
        wait_for("the next freeze", is_frozen)


@pytest.mark.parametrize(
    "language, server, wait",
    [
        (
            "python",
            "import subprocess; subprocess.Popen(['sleep', '101'])",
            "subprocess.run(['sleep', '102'])",
        ),
        ("bash", "sleep 101 &", "sleep 102"),
        (
            "javascript",
            "cp = require('child_process'); cp.spawn('sleep', ['101'])",
            "cp.spawnSync('sleep', ['102']); for (;;);",
        ),
    ],
)
def test_a_timed_out_run_leaves_other_processes_alone(either_client, language, server, wait):
    with Workspace(either_client, language) as session:
        session.printed(server, language)
        process = session.start(ECHO, stdin=True)
        result = session.result(wait, language, limits={"timeout_ms": 300})
        assert (result["status"], result["state_lost"]) == ("timeout", False), result
        assert_answers(process, "still")
        wait_for("only the server to be left", lambda: sleepers(session) == {"101"}, 30)


def test_a_run_that_ignores_interrupts_loses_only_its_interpreter(session):
    process = session.start(ECHO, stdin=True)
    session.printed("x=kept")
    session.printed(
        "import signal, time\ndef deaf(): signal.signal(2, signal.SIG_IGN); time.sleep(99)", "python"
    )
    result = session.result("deaf()", "python", limits={"timeout_ms": 1000})
    assert (result["status"], result["state_lost"]) == ("timeout", True), result
    assert_answers(process, "still")
    assert session.printed("echo $x") == "kept\n"


def test_requests_are_answered_during_a_run_and_survive_its_interruption(client):
    with Workspace(client, "bash", limits=LONG) as session:
        with session.stream("x=1; echo log >log; echo early; sleep 100") as connection:
            read_until(connection, b"early")
            assert session.file("GET", "log").body == session.file("GET", "/work/log").body == b"log\n"
            assert session.file("PUT", "new", b"").status == 204
            assert list(session.listed()) == ["log", "new"]
            process = session.start(ECHO, stdin=True)
            assert_answers(process, "during")
        assert session.printed("echo $x") == "1\n"
        assert_answers(process, "after")


def test_a_child_that_runs_out_of_memory_fails_alone(either_client):
    hog = "python3 -c 'x = b\"x\" * (400 << 20)'"
    with Workspace(either_client, "python", limits={"memory_mb": 96}) as session:
        session.printed("x = 1", "python")
        other = session.start(ECHO, stdin=True)
        assert session.start(f"exec {hog}").ended()["signal"] == "SIGKILL"
        result = session.result(f"y=2; {hog}")
        assert (result["status"], result["state_lost"]) == ("memory_limit", False), result
        result = session.result("echo $y")
        assert (result["status"], result["stdout"], result["message"]) == ("ok", "2\n", None)
        assert session.value("x") == "1"
        assert_answers(other, "still")


@pytest.mark.parametrize("death", ["import os; os._exit(9)", "x = b'x' * (400 << 20)"])
def test_a_dead_interpreter_loses_only_its_variables(either_client, death):
    with Workspace(either_client, "python", limits={"memory_mb": 96}) as session:
        session.printed("y=2; mkdir empty; ln -s empty link; echo home >~/h; chmod 600 ~/h")
        session.printed("x = 1", "python")
        other = session.start(ECHO, stdin=True)
        result = session.result(death, "python")
        assert result["state_lost"]
        assert "files and other processes were kept" in result["message"]
        assert session.value("'x' in dir()") == "False"
        assert session.printed("echo $y; readlink -e link; stat -c %a ~/h") == "2\n/work/empty\n600\n"
        assert_answers(other, "still")


def test_a_pause_ends_processes_and_tells_their_followers(session):
    process = session.start("echo early; sleep 100")
    with process.events() as events:
        events.until("stdout")
        assert session.tell("pause", {}).status == 200
        assert events.until("exit")["signal"] == "SIGKILL"
    assert process.ended()["signal"] == "SIGKILL"


@pytest.mark.parametrize("pty", [None, {"cols": 80, "rows": 24}])
def test_every_process_has_every_layer(own_daemon, pty):
    session = Workspace(own_daemon.client, "python")
    session.printed("import subprocess; subprocess.Popen(['sleep', '101'])", "python")
    process = session.start("(: >/proc/self/comm) 2>&1; exec sleep 102", pty=pty)

    def find(*argv):
        return next((pid for pid in host.descendants(own_daemon.pid) if host.argv(pid) == [*argv]), None)

    def confinement(pid):
        status = host.status(pid)
        fields = "Uid", "Gid", "CapEff", "CapPrm", "CapBnd", "NoNewPrivs", "Seccomp", "Seccomp_filters"
        namespaces = [
            host.namespace(pid, kind) for kind in ("user", "pid", "mnt", "net", "ipc", "uts", "cgroup")
        ]
        return (
            {field: status[field] for field in fields},
            namespaces,
            host.cgroups(pid),
            host.read(pid, "limits"),
        )

    started = wait_for("the process", lambda: find("sleep", "102"))
    status, namespaces, cgroups, _ = confinement(started)
    assert confinement(started) == confinement(find("sleep", "101"))
    assert (int(status["CapPrm"], 16), status["NoNewPrivs"], status["Seccomp"]) == (0, "1", "2")
    assert not set(namespaces) & set(confinement(os.getpid())[1])
    assert not cgroups & host.cgroups("self")
    # Only Landlock keeps a process from renaming itself that way.
    process.wait_for_output("Permission denied")
    wait_for("only its streams", lambda: sorted(os.listdir(f"/proc/{started}/fd")) == ["0", "1", "2"])
