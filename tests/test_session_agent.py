"""A session's own code turns on its agent. Only that session suffers."""

import pytest

from harness.config import client_of, tenant
from harness.waiting import scaled_ms, wait_for
from support.results import problem
from support.site import Site
from support.traffic import used
from support.workspace import SPIN, Workspace

# An interpreter, and a process that is started through the API, are the agent's children.
STOP_AGENT = "kill -STOP $PPID"
KILL_AGENT = "kill -KILL $PPID"


@pytest.fixture(scope="module")
def daemon():
    with Site() as site:
        yield site.start(tenant("hostile", quota={"cpu_ms_per_day": 10**9}), tenant("other"))


@pytest.fixture(scope="module")
def neighbour(daemon):
    """Another tenant's session, with a variable and a process."""
    session = Workspace(client_of(daemon, "other"))
    session.printed("x=1")
    return session, session.start("sleep 1000")


@pytest.fixture
def session(daemon, neighbour):
    """Afterwards it must still work and have its file, and its neighbour must have lost nothing."""
    with Workspace(client_of(daemon, "hostile"), "bash") as opened:
        opened.printed("echo kept >file; x=1")
        yield opened
        assert opened.file("GET", "file").body == b"kept\n"
        assert opened.start("cat file").output() == "kept\n"
    other, process = neighbour
    assert (other.printed("echo $x"), process.state()["state"]) == ("1\n", "running")


def cpu_charged(session):
    return used(session.client, "cpu_ms_per_day")


def test_signals_that_can_be_blocked_do_nothing(session):
    code = "for n in {1..8} {10..18} {20..31} {34..64}; do kill -$n $PPID; kill -$n 1; done; kill -9 1"
    session.result(code)
    result = session.result("echo $x")
    assert (result["stdout"], result["state_lost"]) == ("1\n", False)


def test_its_descriptors_and_memory_are_out_of_reach(session):
    code = """
import os
agent = os.getppid()
for name in ["mem", "environ", *(f"fd/{number}" for number in range(32))]:
    for mode in os.O_RDONLY, os.O_WRONLY:
        try:
            os.open(f"/proc/{agent}/{name}", mode)
            print(name)
        except OSError:
            pass
print([number for number in range(1024) if os.path.exists(f"/proc/self/fd/{number}")])
"""
    assert session.printed(code, "python") == "[0, 1, 2, 3]\n"


def test_killing_it_in_a_run_ends_the_sessions_processes(session):
    process = session.start("sleep 100")
    result = session.result(f"{KILL_AGENT}; sleep 100")
    assert result["status"] != "ok"
    assert result["state_lost"]
    assert "files were kept" in result["message"]
    assert process.ended()["signal"] == "SIGKILL"
    assert session.printed("echo $x") == "\n"


def test_killing_it_between_runs_is_reported_and_the_cpu_time_is_charged(session):
    before = cpu_charged(session)
    burn = "import time\nwhile time.process_time() < 0.2: pass"
    process = session.start(f"read -r; python3 -c '{burn}'; {KILL_AGENT}; sleep 100", stdin=True)
    with process.events() as events:
        process.write(b"\n")
        assert events.until("exit")["signal"] == "SIGKILL"
    wait_for("the charge", lambda: cpu_charged(session) >= before + 190)
    result = session.result("echo $x")
    assert (result["stdout"], result["state_lost"]) == ("\n", True)


def test_a_runs_deadline_and_charge_hold_while_it_is_stopped(session):
    before = cpu_charged(session)
    result = session.result(f"{STOP_AGENT}; {SPIN}", limits={"cpu_ms": 200})
    assert (result["status"], result["state_lost"]) == ("cpu_limit", True), result
    assert result["usage"]["cpu_ms"] >= 200
    wait_for("the charge", lambda: cpu_charged(session) >= before + 200)


def test_the_timeout_of_a_process_holds_while_it_is_stopped(session):
    stopper = session.start(f"until [ -e go ]; do sleep 0.01; done; {STOP_AGENT}; sleep 1000")
    with stopper.events() as events:
        # If the agent is stopped only after this timeout, the daemon's pings end the cell, though later.
        session.start("sleep 1000", timeout_ms=scaled_ms(2000))
        session.file("PUT", "go", b"")
        assert events.until("exit")["signal"] == "SIGKILL"
    assert "agent stopped answering" in session.result(":")["message"]


@pytest.mark.parametrize(
    "forgery",
    [r"b'\xff garbage\n'", r"b'{\"exit_code\": \"x\"}\n'", "b'x' * (33 << 20)"],
    ids=["garbage", "wrong-type", "endless"],
)
def test_garbage_for_a_reply_ends_the_run(session, forgery):
    code = f"import time; open(3, 'wb', closefd=False).write({forgery}); time.sleep(100)"
    result = session.result(code, "python")
    assert result["status"] == "error", result
    assert result["state_lost"]
    assert "reply" in result["message"]


def test_a_reply_of_countless_values_is_not_parsed(session):
    forged = r"""b'{"outputs": [' + b'{"a":0},' * 600_000 + b'{}]}\n'"""
    result = session.result(
        f"import time; open(3, 'wb', closefd=False).write({forged}); time.sleep(100)", "python"
    )
    assert result["outputs"] == []
    assert "was left out" in result["message"]


def test_a_forged_reply_sets_no_usage_and_buys_no_free_time(session):
    forged = '{"exit_code": 0, "status": "ok", "usage": {"cpu_ms": 0}, "denied": []}'
    code = f"""
import os, time
start = time.process_time()
def burn(seconds):
    while time.process_time() < start + seconds: pass
burn(0.1)
os.write(3, b'{forged}\\n')
burn(0.4)
open("burnt", "w").close()
time.sleep(100)
"""
    before = cpu_charged(session)
    assert session.result(code, "python")["usage"]["cpu_ms"] >= 100
    session.start("sleep 100")
    session.wait_for_file("burnt")
    wait_for("the charge", lambda: cpu_charged(session) >= before + 390, 30)
    assert session.result("1", "python", limits={"timeout_ms": 100})["status"] != "ok"


def test_descriptors_that_are_sent_to_the_daemon_do_not_stay_there(session):
    code = """
import os, socket
reader, writer = os.pipe()
try:
    socket.send_fds(socket.socket(fileno=os.dup(3)), [b" "], [writer])
except OSError:
    pass
os.close(writer)
print(os.read(reader, 1))
"""
    assert session.printed(code, "python") == "b''\n"


def test_a_second_agent_gets_no_requests(session):
    state = session.start("/run/cordon/runtimes/agent agent").ended()
    assert state["exit_code"] != 0
    problem(session.ask("GET", "processes/99999"), 404)
    assert session.printed("echo $x") == "1\n"
