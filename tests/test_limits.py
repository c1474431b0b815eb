"""Every limit holds, and the status gives the true cause. Each job ends by itself if its limit fails."""

import base64

import pytest

from harness.waiting import scaled, scaled_ms
from support.results import output, printed_json

MIB = 1 << 20
SLEEP = f"import time; time.sleep({scaled(20)})"
SPIN = """
import time
def spin(seconds):
    start = time.process_time()
    while time.process_time() - start < seconds:
        pass
"""


@pytest.fixture
def client(either_client):
    return either_client


def test_a_plain_result(client):
    result = client.run("print('hi')")
    expected = {"status": "ok", "exit_code": 0, "signal": None, "message": None, "stdout": "hi\n"}
    expected |= {"stderr": "", "truncated": False, "files": [], "denied": []}
    assert {key: result[key] for key in expected} == expected
    assert not {"stdout_base64", "stderr_base64", "files_truncated"} & result.keys()
    assert result["id"] != client.run("")["id"]


@pytest.mark.parametrize("code", [1, 124, 125, 127, 137, 159, 255])
def test_an_exit_code_is_only_an_error(client, code):
    result = client.run(f"echo 'MemoryError: Killed' >&2; exit {code}", "bash")
    assert (result["status"], result["exit_code"], result["signal"]) == ("error", code, None)


@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM", "SIGABRT", "SIGXCPU", "SIGPIPE", "SIGHUP"])
def test_a_signal_is_only_a_signal(client, name):
    result = client.run(f"kill -s {name} $$", "bash")
    assert (result["status"], result["exit_code"], result["signal"]) == ("signaled", None, name)


@pytest.mark.parametrize(
    "code",
    [
        SLEEP,
        f"{SPIN}spin({scaled(20)})",
        f"import signal; signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals()); {SLEEP}",
        f"import os; os.close(1); os.close(2); {SLEEP}",
    ],
    ids=["asleep", "busy", "signals blocked", "streams closed"],
)
def test_timeout(client, code):
    limit = scaled_ms(300)
    result = client.run(code, limits={"timeout_ms": limit})
    assert result["status"] == "timeout"
    assert "timeout_ms" in result["message"]
    assert limit * 0.9 <= result["usage"]["wall_ms"] < scaled_ms(15_000)


def test_cpu_limit(client):
    result = client.run(f"{SPIN}spin({scaled(5)})", limits={"cpu_ms": scaled_ms(200)})
    assert result["status"] == "cpu_limit"
    assert "cpu_ms" in result["message"]
    assert scaled_ms(200) <= result["usage"]["cpu_ms"] < scaled_ms(4000)


def test_cpu_limit_counts_all_processes(client):
    code = f"""{SPIN}
import os
for _ in range(20):
    if os.fork() == 0:
        spin({scaled(0.1)})
        os._exit(0)
    os.wait()
"""
    assert client.run(code, limits={"cpu_ms": scaled_ms(300)})["status"] == "cpu_limit"


def test_sleep_costs_no_cpu(client):
    output(client.run(f"sleep {scaled(0.5)}", "bash", limits={"cpu_ms": scaled_ms(250)}))


@pytest.mark.parametrize(
    "language, code",
    [
        ("python", "kept = [b'x' * (8 << 20) for _ in range(32)]"),
        ("javascript", "const kept = []; for (let i = 0; i < 32; i++) kept.push(Buffer.alloc(8 << 20, 1));"),
        ("bash", "head -c 256M /dev/zero | tail -c 250M >/dev/null"),
    ],
)
def test_memory_limit(client, language, code):
    result = client.run(code, language, limits={"memory_mb": 64})
    assert result["status"] == "memory_limit"
    assert "memory_mb" in result["message"]
    assert 48 * MIB <= result["usage"]["memory_peak_bytes"] <= 66 * MIB


def test_default_memory_limit(client):
    assert client.run("b'x' * (320 << 20)")["status"] == "memory_limit"
    output(client.run("b'x' * (320 << 20)", limits={"memory_mb": 512}))


def test_files_count_as_memory(client):
    result = client.run("head -c 200M /dev/zero >/tmp/big", "bash", limits={"memory_mb": 32, "disk_mb": 256})
    assert result["status"] == "memory_limit"


def test_address_space_is_not_limited(client):
    code = "import mmap; print(len(mmap.mmap(-1, 1 << 30, mmap.MAP_PRIVATE)))"
    assert printed_json(client.run(code, limits={"memory_mb": 32})) == 1 << 30


def test_the_least_memory_is_no_sandbox_fault(client):
    reply = client.post("/v1/run", {"language": "javascript", "code": "", "limits": {"memory_mb": 1}})
    assert reply.status == 200, reply.body
    assert reply.json()["status"] == "memory_limit"


@pytest.mark.parametrize("limits, most", [({"processes": 1}, 1), ({"processes": 10}, 10), ({}, 64)])
def test_process_limit(client, limits, most):
    code = """
import os, time
alive = 1
try:
    while alive < 100:
        if os.fork() == 0:
            time.sleep(20)
            os._exit(0)
        alive += 1
except BlockingIOError:
    pass
print(alive)
"""
    assert printed_json(client.run(code, limits=limits)) == most


def test_threads_count_as_processes(client):
    code = """
import threading, time
try:
    for _ in range(50):
        threading.Thread(target=time.sleep, args=[20], daemon=True).start()
except RuntimeError:
    pass
print(threading.active_count())
"""
    assert printed_json(client.run(code, limits={"processes": 10})) == 10


@pytest.mark.parametrize("descriptor, stream", [(1, "stdout"), (2, "stderr")])
def test_output_limit_keeps_the_first_bytes(client, descriptor, stream):
    code = f"import os; os.write({descriptor}, b'0123456789' * 500); {SLEEP}"
    result = client.run(code, limits={"output_bytes": 1000})
    assert (result["status"], result["truncated"]) == ("output_limit", True)
    assert result[stream] == "0123456789" * 100
    assert "output_bytes" in result["message"]


@pytest.mark.parametrize("size, status", [(1000, "ok"), (1001, "output_limit")])
def test_output_limit_is_exact_and_for_each_stream(client, size, status):
    code = f"import os; os.write(2, b'e' * 1000); os.write(1, b'o' * {size})"
    result = client.run(code, limits={"output_bytes": 1000})
    assert (result["status"], result["truncated"]) == (status, status != "ok")
    assert (result["stdout"], result["stderr"]) == ("o" * 1000, "e" * 1000)


def test_default_output_limit(client):
    result = client.run("print('x' * (5 << 20))")
    assert (result["status"], len(result["stdout"])) == ("output_limit", 4 * MIB)


def test_output_cut_inside_a_character(client):
    result = client.run("print('雪' * 10)", limits={"output_bytes": 4})
    assert result["stdout"].startswith("雪")
    assert base64.b64decode(result["stdout_base64"]) == "雪雪".encode()[:4]


FILL = """
import errno, itertools, json, sys
written = 0
try:
    for number, folder in zip(range(100), itertools.cycle(sys.argv[1:])):
        with open(f"{folder}/{number}", "wb") as file:
            file.write(bytes(1 << 20))
        written += 1
except OSError as error:
    print(json.dumps([errno.errorcode[error.errno], written]))
"""


@pytest.mark.parametrize("folders", ["/work", "/tmp", "/dev/shm", "/home/job", "/work /tmp /dev/shm"])
def test_disk_limit(client, folders):
    error, written = printed_json(client.run(FILL, args=folders.split(), limits={"disk_mb": 4}))
    assert error == "ENOSPC"
    assert 3 <= written <= 4


def test_default_disk_limit(client):
    assert printed_json(client.run(FILL, args=["/tmp"])) in (["ENOSPC", 63], ["ENOSPC", 64])


def test_empty_files_are_limited_too(client):
    code = "for number in range(100_000): open(f'/tmp/{number}', 'w').close()"
    assert "No space left on device" in client.run(code, limits={"disk_mb": 1})["stderr"]


def test_usage_is_measured(client):
    result = client.run(f"{SPIN}kept = b'x' * (50 << 20); spin(0.1); time.sleep(0.1)")
    usage = result["usage"]
    assert usage["cpu_ms"] >= 100
    assert usage["wall_ms"] >= 200
    assert usage["queue_ms"] >= 0
    assert 50 * MIB <= usage["memory_peak_bytes"] < 128 * MIB
