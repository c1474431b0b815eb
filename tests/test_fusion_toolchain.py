"""`/run_code` judges a program as SandboxFusion's compilers and runtimes do."""

import pytest

from harness.waiting import scaled
from support.results import output

JAVA_ASSERT = "public class Main { public static void main(String[] args) { assert 1 + 1 == 3; } }"
RUST_OVERFLOW = 'fn main() { let big = 255 * std::env::args().count() as u8; println!("{}", big + 1); }'
RUST_DEBUG_ASSERT = "fn main() { debug_assert!(1 + 1 == 3); }"
# `async` is a keyword from the 2018 edition on.
RUST_2015 = 'fn main() { let async = 1; println!("{}", async); }'
# `requires` is a keyword from C++20 on.
CPP_17 = """
#include <cstdio>
#ifdef __OPTIMIZE__
#error optimised
#endif
int main() { long requires = __cplusplus; std::printf("%ld\\n", requires); }
"""
CPP_DEEP = """
#include <cstdio>
int depth(int left) { volatile char pad[64] = {}; return left ? depth(left - 1) + 1 + pad[0] : 0; }
int main() { std::printf("%d\\n", depth(1000000)); }
"""
JAVA_DEEP = """
public class Main {
    static int depth(int left) { return left == 0 ? 0 : depth(left - 1) + 1; }
    public static void main(String[] args) { System.out.println(depth(3_000_000)); }
}
"""
PYTHON_STACK = "import resource; print(resource.getrlimit(resource.RLIMIT_STACK)[0] >> 20)"


def run_code(client, language, code, **fields):
    request = {"language": language, "code": code, "run_timeout": scaled(60), "compile_timeout": scaled(60)}
    reply = client.post("/run_code", request | {"memory_limit_MB": 512} | fields)
    assert reply.status == 200, reply.body
    return reply.json()


@pytest.mark.parametrize(
    "language, code, complaint",
    [
        ("java", JAVA_ASSERT, "AssertionError"),
        ("rust", RUST_OVERFLOW, "overflow"),
        ("rust", RUST_DEBUG_ASSERT, "assertion failed"),
    ],
    ids=["java-assert", "rust-overflow", "rust-debug-assert"],
)
def test_a_wrong_program_fails(client, language, code, complaint):
    reply = run_code(client, language, code)
    assert reply["status"] == "Failed", reply
    assert complaint in reply["run_result"]["stderr"]


@pytest.mark.parametrize(
    "language, code, printed",
    [
        ("rust", RUST_2015, "1"),
        ("cpp", CPP_17, "201703"),
        ("cpp", CPP_DEEP, "1000000"),
        ("java", JAVA_DEEP, "3000000"),
        ("python", PYTHON_STACK, "512"),
        ("nodejs", "require('fs').readFile(__filename, () => console.log(1))", "1"),
        ("typescript", "#!/usr/bin/env tsx\nconst wrong: string = 1; console.log(wrong)", "1"),
    ],
    ids=[
        "rust-2015",
        "cpp-17",
        "cpp-deep",
        "java-deep",
        "python-stack",
        "node-threads",
        "typescript-unchecked",
    ],
)
def test_a_right_program_passes(client, language, code, printed):
    reply = run_code(client, language, code)
    assert reply["status"] == "Success", reply
    assert reply["run_result"]["stdout"] == f"{printed}\n"


def test_with_no_memory_limit_the_stack_is_the_default(client):
    assert run_code(client, "python", PYTHON_STACK, memory_limit_MB=-1)["run_result"]["stdout"] == "8\n"


def test_cordons_own_route_keeps_its_flags(client):
    output(client.run(RUST_DEBUG_ASSERT, "rust"))
