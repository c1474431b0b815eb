"""`limits.stack_mb` sizes the main thread's stack, however the job starts."""

import pytest

from harness.pools import run_warm
from harness.waiting import scaled_ms
from support.cli import cordon
from support.results import output, problem
from support.sessions import Session

# glibc compiles a regular expression with one call for each group. These need between 8 and 128 MiB.
DEEP = """
import ctypes
pattern = b"(" * 40_000 + b"a" + b")" * 40_000
EXTENDED_AND_NO_GROUPS = 1 | 8
print(ctypes.CDLL(None).regcomp(ctypes.create_string_buffer(256), pattern, EXTENDED_AND_NO_GROUPS))
"""
LARGE = {"stack_mb": 128, "timeout_ms": scaled_ms(30_000)}
JAVA_DEEP = """
public class Main {
    static int depth(int left) { return left == 0 ? 0 : depth(left - 1) + 1; }
    public static void main(String[] args) { System.out.println(depth(3_000_000)); }
}
"""
# Each recursion needs more than 8 MiB.
C_DEEP = """
#include <stdio.h>
int depth(int left) { volatile char pad[256] = {0}; return left ? depth(left - 1) + 1 + pad[0] : 0; }
int main(void) { printf("%d\\n", depth(50000)); }
"""
RUST_DEEP = """
fn depth(left: u32) -> u32 {
    let pad = [0u32; 64];
    let read = || unsafe { std::ptr::read_volatile(&pad[left as usize % 64]) };
    if left == 0 { 0 } else { depth(left - 1) + 1 + read() }
}
fn main() { println!("{}", depth(50000)); }
"""
NODE_DEEP = "const depth = (left) => (left ? depth(left - 1) + 1 : 0); console.log(depth(300000))"
NODE_STACK = "console.log(require('child_process').execSync('ulimit -s').toString().trim())"


@pytest.mark.parametrize(
    "language, code, printed",
    [
        ("bash", "ulimit -s", 131072),
        ("js", NODE_STACK, 131072),
        ("c", C_DEEP, 50000),
        ("rust", RUST_DEEP, 50000),
    ],
    ids=["bash", "js", "c", "rust"],
)
def test_other_languages_get_their_stack_cold_and_warm(client, cold_client, language, code, printed):
    assert output(cold_client.run(code, language, limits=LARGE)) == f"{printed}\n"
    assert output(run_warm(client, code, language, limits=LARGE)) == f"{printed}\n"


def test_node_uses_the_stack_when_it_is_told_to(client):
    result = client.run(NODE_DEEP, "js", limits=LARGE, runtime_args=["--stack-size=120000"])
    assert output(result) == "300000\n"


def test_a_cold_job_gets_its_stack(cold_client):
    assert cold_client.run(DEEP)["signal"] == "SIGSEGV"
    assert output(cold_client.run(DEEP, limits=LARGE)) == "0\n"


def test_a_warm_job_gets_its_stack_and_the_next_does_not(client):
    assert output(run_warm(client, DEEP, limits=LARGE)) == "0\n"
    assert run_warm(client, DEEP)["signal"] == "SIGSEGV"


def test_a_session_gets_its_stack(client):
    with Session(client, limits=LARGE) as session:
        assert output(session.run(DEEP)) == "0\n"


def test_the_command_line_takes_a_stack():
    assert cordon("run", "--stack", "32M", "-l", "bash", "-c", "ulimit -s").stdout == "32768\n"


def test_the_jvm_gets_the_stack_up_to_the_most_that_it_takes(client):
    limits = LARGE | {"memory_mb": 1100, "stack_mb": 1100}
    assert output(client.run(JAVA_DEEP, "java", limits=limits)) == "3000000\n"


def test_a_stack_larger_than_the_memory_is_refused(client):
    request = {"language": "bash", "code": "", "limits": {"memory_mb": 64, "stack_mb": 65}}
    assert "memory_mb" in problem(client.post("/v1/run", request), 422)
