"""The calls that `default` allows on conditions, and what a job learns of a stack overflow."""

import pytest

from support.policies import verdict
from support.results import denied, output

OWN_FILTER = """
import ctypes, os, platform, struct
libc = ctypes.CDLL(None, use_errno=True)
seccomp = {"x86_64": 317, "aarch64": 277}[platform.machine()]
allow_all = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0x7FFF0000))
program = struct.pack("HP", 1, ctypes.addressof(allow_all))
NEW_LISTENER = 8
print(libc.syscall(seccomp, 1, NEW_LISTENER, program), libc.syscall(seccomp, 1, 0, program))
print(libc.chroot(b"/tmp"))
"""


@pytest.mark.parametrize(
    "call, under_default",
    [
        ("ioprio_set 1 0", "allow"),
        ("ioprio_set 1 1", "refuse"),
        ("ioprio_set 3 0", "refuse"),
        ("sched_setattr 0", "allow"),
        ("sched_setattr 1", "refuse"),
        ("personality 0x40000", "allow"),
        ("personality 0x400000", "refuse"),
        ("setreuid 1000 1000", "allow"),
        ("setresuid 1000 1000 0", "refuse"),
        ("landlock_restrict_self", "allow"),
        ("seccomp 1 8", "absent"),
        ("io_setup", "absent"),
        ("mq_open", "absent"),
        ("syncfs", "skip"),
    ],
)
def test_default_decides_by_the_arguments_and_strict_refuses(call, under_default):
    assert verdict("default", *call.split()) == under_default
    assert verdict("strict", *call.split()) == "refuse"


def test_a_jobs_own_filter_gets_no_listener_and_allows_nothing_more(client):
    result = client.run(OWN_FILTER)
    assert (output(result), denied(result)) == ("-1 0\n-1\n", {"chroot": 1})


@pytest.mark.parametrize(
    "language, code",
    [
        ("c", "int main(int n) { volatile char big[32 << 20]; big[0] = n; return big[n]; }"),
        ("rust", "fn f(n: u64) -> u64 { std::hint::black_box(f(n + 1)) + 1 } fn main() { f(0); }"),
        ("java", "public class Main { public static void main(String[] a) { main(a); } }"),
        ("javascript", "(function f() { f(); })()"),
        ("python", "def f(): f()\nf()"),
    ],
)
def test_a_stack_overflow_names_the_limit(client, language, code):
    assert "limits.stack_mb" in client.run(code, language)["message"]
