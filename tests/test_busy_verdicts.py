"""A job's verdict is the same on a busy host as on an idle one, and names the limit that it met."""

import os
import resource
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.daemon import Daemon
from harness.waiting import scaled, scaled_ms
from support.cli import BINARY
from support.held_job import HeldJob
from support.peers import load_verl, url_of
from support.results import problem
from support.sessions import Session

# The daemon gets one core, so that the load is the same on any machine, and spares the other tests.
ONE_CORE = ["taskset", "--cpu-list", str(min(os.sched_getaffinity(0)))]
SPIN = "while True: pass"


def burn(seconds):
    return (
        f"import time\nend = time.process_time() + {seconds}\nwhile time.process_time() < end: pass\nprint(1)"
    )


@pytest.fixture(scope="module")
def crowded():
    with Daemon(BINARY, wrapper=ONE_CORE) as daemon:
        yield daemon


def at_once(count, call):
    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(lambda _: call(), range(count)))


@pytest.mark.parametrize(
    ("language", "code"),
    [("python", burn(0.2)), ("bash", "for i in $(seq 150); do /bin/true; done; echo 1")],
    ids=["one-process", "many-short-processes"],
)
def test_a_job_does_not_time_out_because_its_neighbours_had_the_core(crowded, language, code):
    alone = crowded.client.run(code, language)["usage"]
    limits = {"timeout_ms": round(3 * (alone["wall_ms"] - (alone.get("cpu_wait_ms") or 0)))}
    results = at_once(8, lambda: crowded.client.run(code, language, limits=limits))
    assert [result["status"] for result in results] == ["ok"] * 8, results
    assert max(result["usage"]["wall_ms"] for result in results) > limits["timeout_ms"]
    assert all(0 < result["usage"]["cpu_wait_ms"] < result["usage"]["wall_ms"] for result in results)


def test_nor_does_a_run_in_a_session(crowded):
    def run():
        with Session(crowded.client) as session:
            return session.run(burn(0.2), timeout_ms=600)["status"]

    assert at_once(8, run) == ["ok"] * 8


def test_an_endless_loop_still_times_out_in_a_crowd(crowded):
    for result in at_once(6, lambda: crowded.client.run(SPIN, limits={"timeout_ms": scaled_ms(200)})):
        assert result["status"] == "timeout"
        assert result["usage"]["cpu_ms"] < scaled_ms(400)


def test_waiting_is_forgiven_only_up_to_the_bound_and_the_result_says_so():
    with Daemon(BINARY, wrapper=ONE_CORE, config="queue.timeout_stretch = 2") as daemon:
        results = at_once(8, lambda: daemon.client.run(SPIN, limits={"timeout_ms": scaled_ms(300)}))
    assert {result["status"] for result in results} == {"timeout"}
    assert any("the host is overloaded" in result["message"] for result in results)


@pytest.mark.parametrize("threads", [1, 4])
def test_a_jobs_own_cpu_percent_counts_against_it(client, threads):
    code = f"for i in $(seq {threads}); do while :; do :; done & done; wait"
    result = client.run(code, "bash", limits={"timeout_ms": 1000, "cpu_percent": 10})
    assert result["status"] == "timeout"
    assert result["usage"]["cpu_ms"] < 200, "a tenth of its timeout, and not of ten timeouts"


def test_sleeping_is_not_waiting_for_a_core(client):
    result = client.run("sleep 30", "bash", limits={"timeout_ms": scaled_ms(500)})
    assert result["status"] == "timeout"
    assert result["usage"]["cpu_wait_ms"] < result["usage"]["wall_ms"] / 2


@pytest.mark.parametrize(
    ("after", "limits", "status"),
    [
        (f"import time; time.sleep({scaled(1.5)})", {"timeout_ms": scaled_ms(1500)}, "timeout"),
        (burn(scaled(0.6)), {"cpu_ms": scaled_ms(500)}, "cpu_limit"),
    ],
    ids=["timeout", "cpu_limit"],
)
def test_a_job_that_passed_a_limit_while_the_supervisor_was_stopped_is_not_ok(
    own_daemon, after, limits, status
):
    with HeldJob(own_daemon.client, after=after, limits=limits) as held:
        os.kill(own_daemon.pid, signal.SIGSTOP)
        try:
            os.kill(held.pid, signal.SIGKILL)
            held.cell.wait_until_dead()
        finally:
            os.kill(own_daemon.pid, signal.SIGCONT)
        assert held.release()["status"] == status


def test_a_cgroup_that_cannot_be_read_is_a_fault_and_not_a_reading_of_zero():
    with Daemon(BINARY, config="retry.attempts = 1") as daemon, HeldJob(daemon.client) as held:
        soft, hard = resource.prlimit(daemon.pid, resource.RLIMIT_NOFILE)
        resource.prlimit(daemon.pid, resource.RLIMIT_NOFILE, (3, hard))
        try:
            reply = held.reply.result(scaled(5))
        finally:
            resource.prlimit(daemon.pid, resource.RLIMIT_NOFILE, (soft, hard))
    assert "cannot read the cgroup" in problem(reply, 500)


FILL = "open('big', 'wb').write(bytes(3 << 20))"
FILL_AND_REMOVE = "import tempfile\nwith tempfile.TemporaryFile() as f: f.write(bytes(3 << 20))"
FILL_QUIETLY = f"try: {FILL}\nexcept OSError: raise SystemExit(1)"
USE_UP_INODES = "for i in range(20000): open(f'/tmp/{i}', 'w').close()"
THREADS = """
import threading, time
for _ in range(20): threading.Thread(target=time.sleep, args=[5], daemon=True).start()
"""


@pytest.mark.parametrize(
    ("code", "limit"),
    [
        (FILL, "disk_mb"),
        (FILL_AND_REMOVE, "disk_mb"),
        (FILL_QUIETLY, "disk_mb"),
        (USE_UP_INODES, "disk_mb"),
        (THREADS, "processes"),
    ],
    ids=["full", "removed-again", "quietly", "inodes", "threads"],
)
def test_a_failure_after_meeting_a_limit_names_it_in_a_job_and_in_a_session(client, code, limit):
    limits = {"disk_mb": 2, "processes": 8}
    with Session(client, limits=limits) as session:
        for result in (client.run(code, limits=limits), session.run(code)):
            assert result["status"] == "error"
            assert f"limits.{limit}" in result["message"]


def test_a_hang_after_meeting_the_limit_on_processes_names_it_too(client):
    code = "for i in $(seq 20); do sleep 30 & done; wait"
    result = client.run(code, "bash", limits={"processes": 8, "timeout_ms": scaled_ms(500)})
    assert result["status"] == "timeout"
    assert "limits.processes" in result["message"]


def test_a_sessions_later_failure_is_not_blamed_on_an_earlier_limit(client):
    with Session(client, limits={"processes": 8}) as session:
        session.run(THREADS)
        assert session.run("1 / 0")["message"] is None


@pytest.mark.usefixtures("no_proxy")
def test_verl_scores_the_same_with_64_threads_as_with_one(crowded):
    """Together they take longer than verl waits for a silent server: twice its timeout, and ten seconds."""
    verl, url = load_verl(), f"{url_of(crowded.client, crowded.key)}/run_code"

    def score(code):
        return verl.check_correctness(url, {"inputs": [""], "outputs": ["1"]}, code, timeout=1)[0][0]

    programs = [burn(0.2)] * 62 + [SPIN, burn(0.2).replace("print(1)", "print(2)")]
    alone = {code: score(code) for code in set(programs)}
    assert [alone[code] for code in programs[-3:]] == [True, -3, False]
    began = time.monotonic()
    with ThreadPoolExecutor(64) as threads:
        assert list(threads.map(score, programs)) == [alone[code] for code in programs]
    assert time.monotonic() - began > 12, "the load was too light to show anything"
