"""Names of constants, in policy files and in `cordon policy explain`."""

import platform
import re
import subprocess

import pytest

from harness.daemon import REPO
from support.policies import group, policy, policy_json, verdict, write_policy

KERNEL_HEADERS = """
    stddef.h asm/ioctls.h asm/signal.h asm/socket.h asm/termbits.h linux/fcntl.h linux/fiemap.h linux/fs.h
    linux/futex.h linux/in.h linux/in6.h linux/ioprio.h linux/memfd.h linux/mman.h linux/netlink.h
    linux/personality.h linux/prctl.h linux/ptrace.h linux/random.h linux/resource.h linux/sched.h
    linux/seccomp.h linux/sockios.h linux/stat.h linux/tcp.h linux/time.h linux/udp.h
"""
# The kernel does not export the socket constants, which are the same on both architectures.
LIBRARY_HEADERS = ["fcntl.h", "sched.h", "sys/socket.h", "netinet/in.h", "netinet/tcp.h", "netinet/udp.h"]
LIBRARY_NAMES = re.compile(r"AF_|SOCK_|SOL_|MSG_|IPPROTO_|IPV6_(JOIN|LEAVE)_GROUP|O_ASYNC|SCHED_OTHER")
# `#ifdef` cannot see the members of an enum.
ENUM_NAMES = re.compile(r"PER_|UNAME26|ADDR_|MMAP_PAGE_ZERO|READ_IMPLIES_EXEC|IOPRIO_WHO_")


def table(arch):
    lines = (REPO / "src/policy/constants.txt").read_text().splitlines()
    rows = [line.split() for line in lines if line[:1].isupper()]
    return {row[0]: int(row[-1 if arch == "aarch64" else 1], 0) for row in rows}


def check_against(headers, values, *options):
    """Has the compiler compare each value that the headers define, and returns how many those are."""
    source = "".join(f"#include <{header}>\n" for header in headers)
    for name, value in values.items():
        check = f'_Static_assert(({name}) == {value}, "checked {name}");\n'
        source += check if ENUM_NAMES.match(name) else f"#ifdef {name}\n{check}#endif\n"
    command = ["gcc", *options, "-x", "c", "-"]
    done = subprocess.run([*command, "-fsyntax-only"], input=source, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return subprocess.check_output([*command, "-E"], input=source, text=True).count('"checked ')


@pytest.mark.parametrize("arch", sorted({platform.machine(), "aarch64"}))
def test_the_values_are_those_of_the_headers(arch):
    values = table(arch)
    # It grows with each new flag.
    del values["FUTEX_CMD_MASK"]
    of_library = {name: value for name, value in values.items() if LIBRARY_NAMES.match(name)}
    of_kernel = {name: value for name, value in values.items() if name not in of_library}
    headers = KERNEL_HEADERS.split() + (["asm/prctl.h"] if arch == "x86_64" else [])
    options = [] if arch == platform.machine() else ["-I/usr/aarch64-linux-gnu/include"]
    checked = check_against(headers, of_kernel, *options)
    checked += check_against(LIBRARY_HEADERS, of_library, "-D_GNU_SOURCE")
    # The rest are newer than these headers, or belong to the other architecture.
    assert checked > 0.9 * len(values)


@pytest.mark.parametrize(
    "call, expected",
    [
        ("socket AF_INET SOCK_STREAM", "allow"),
        ("socket af_inet6 Sock_Dgram|SOCK_CLOEXEC IPPROTO_UDP", "allow"),
        ("socket AF_INET SOCK_STREAM IPPROTO_SCTP", "refuse"),
        ("socket AF_VSOCK 1", "refuse"),
        ("ioctl 0 TIOCSTI", "refuse"),
        ("clone CLONE_NEWUSER|SIGCHLD", "refuse"),
        ("personality -1", "allow"),
    ],
)
def test_explain_takes_names(call, expected):
    assert verdict("default", *call.split()) == expected


def test_names_give_the_same_policy_as_numbers(folder):
    def sha256(family, kind, flags):
        sockets = group(
            "allow", "socket", when=f"{{ arg = 0, is = {family} }}, {{ arg = 1, is_not = {kind} }}"
        )
        memory = group("allow", "mmap", "mprotect", when=f"{{ arg = 2, mask = {flags}, is = 0 }}")
        return policy_json("list", write_policy(folder, sockets, memory))["policies"][0]["sha256"]

    numbered = sha256("[1, 2]", "0x80003", "0xFFFFFFFC")
    assert sha256('["AF_UNIX", 2]', '"sock_raw | SOCK_CLOEXEC"', '"~(PROT_READ|PROT_WRITE)"') == numbered


@pytest.mark.parametrize("arch, value", [("x86_64", 0x10000), ("aarch64", 0x4000)])
def test_a_name_has_the_value_of_the_architecture(folder, arch, value):
    path = write_policy(folder, group("allow", "openat", when='{ arg = 2, is = "O_DIRECTORY" }'))
    report = policy_json("explain", path, "openat", "0", "0", "O_DIRECTORY", "--arch", arch)
    assert (report["args"], report["verdict"]) == ([0, 0, value], "allow")
    (entry,) = [e for e in policy_json("export", path, "--arch", arch)["syscalls"] if "openat" in e["names"]]
    assert value in (entry["args"][0]["value"], entry["args"][0].get("valueTwo"))


@pytest.mark.parametrize(
    "call, when, words",
    [
        ("socket", '{ arg = 0, is = "AF_INTE" }', 'did you mean "AF_INET"?'),
        ("socket", '{ arg = 0, is = "SOCK_STREAM" }', "is an address family; it goes in argument 1"),
        ("ioctl", '{ arg = 1, is_not = ["PR_SET_NAME"] }', "argument 1 of ioctl is an ioctl request"),
        ("socket", '{ arg = 0, is = "AF_INET|AF_INET6" }', "not flags"),
        ("setsockopt", '{ arg = 2, is = "TCP_ULP" }, { arg = 1, is = "SOL_SOCKET" }', "is a socket option"),
        ("socket", '{ arg = 0, is = "" }', "is no value"),
    ],
    ids=["misspelt", "argument", "call", "joined", "level", "empty"],
)
def test_a_wrong_name_is_an_error_on_its_line(folder, call, when, words):
    path = write_policy(folder, group("allow", call, when=when))
    (finding,) = policy_json("check", path, status=1)["findings"]
    assert (finding["severity"], finding["line"]) == ("error", 9)
    assert words in finding["message"]


def test_explain_refuses_a_wrong_name():
    assert (
        'did you mean "TIOCSTI"?' in policy("explain", "default", "ioctl", "0", "tiocstii", status=2).stderr
    )
    assert "it goes in argument 1" in policy("explain", "default", "ioctl", "TIOCSTI", status=2).stderr
