"""`hardened` runs ordinary programs, and closes what it says. scripts/policy-share runs every case."""

import platform

import pytest

from harness.config import client_of, tenant, to_toml
from harness.pools import run_warm
from support.cli import cordon
from support.ordinary import CASES, check_case
from support.origin import Origin
from support.policies import group, policy, policy_json, verdict, write_policy
from support.results import output, printed_json
from support.workspace import Workspace

SAMPLE = [
    "pandas groups a table",
    "multiprocessing pool",
    "asyncio runs a subprocess",
    "a pseudo-terminal",
    "a web server on loopback",
    "files are copied, moved between folders and archived",
    "locks, maps and a write-ahead log",
    "worker threads",
    "node fetches from its own server",
    "node starts and forks children",
    "copies keep modes and times",
    "everyday commands",
]
# Makes the call on each line of its input. `raw` has the numbers of those that the C library lacks.
PROBE = f"""
import ctypes, errno, json, sys
libc = ctypes.CDLL(None, use_errno=True)
raw = {{"futex": {202 if platform.machine() == "x86_64" else 98}, "futex_waitv": 449, "map_shadow_stack": 453,
       "futex_wake": 454, "futex_wait": 455, "futex_requeue": 456, "mseal": 462}}
errors = {{}}
for line in sys.stdin.read().splitlines():
    name, *given = line.split()
    args = [ctypes.c_long(int(arg, 0)) for arg in given + ["0"] * (6 - len(given))]
    returned = libc.syscall(raw[name], *args) if name in raw else getattr(libc, name)(*args)
    errors[line] = errno.errorcode[ctypes.get_errno()] if returned == -1 else "done"
print(json.dumps(errors))
"""
# Each has a bad descriptor, pointer or size, so it would do nothing even if it reached the kernel.
ABSENT = {
    "TIOCSTI": "ioctl -1 0x5412",
    "FICLONE": "ioctl -1 0x40049409",
    "PR_SET_SECCOMP": "prctl 22 99",
    "F_SETLEASE": "fcntl -1 1024",
    "F_NOTIFY": "fcntl -1 1026",
    "O_ASYNC": "fcntl -1 4 0x2000",
    "TCP_ULP": "setsockopt -1 6 31",
    "SO_ATTACH_FILTER": "setsockopt -1 1 26",
    "SO_ATTACH_REUSEPORT_CBPF": "setsockopt -1 1 51",
    "TCP_ZEROCOPY_RECEIVE": "getsockopt -1 6 35",
    "FUTEX_LOCK_PI": "futex 1 6",
    "FUTEX_CMP_REQUEUE_PI_PRIVATE": "futex 1 140",
    "MADV_PAGEOUT": "madvise 1 0 21",
    "NETLINK_ROUTE": "socket 16 0x7003 0",
    **{call: f"{call} -1 -1 -1 -1" for call in ("inotify_init1", "inotify_add_watch", "mseal")},
    **{call: f"{call} -1 -1" for call in ("setxattr", "fsetxattr", "getxattr", "removexattr")},
    **{f"futex_{call}": f"futex_{call}" for call in ("waitv", "wake", "wait", "requeue")},
    "map_shadow_stack": "map_shadow_stack 0 0 -1",
}
REFUSED = {
    **{call: f"{call} -1 0 0 1" for call in ("sendto", "recvfrom", "sendmmsg", "recvmmsg")},
    **{call: f"{call} -1 0 1" for call in ("sendmsg", "recvmsg")},
    **{call: f"{call} -1" for call in ("msgget", "msgsnd", "msgrcv", "msgctl", "semget", "shmget")},
}


@pytest.mark.parametrize("name", SAMPLE)
def test_an_ordinary_program_runs(client, name):
    (case,) = [case for case in CASES if case["name"] == name]
    check_case(client, {**case, "policy": "hardened"})


def test_it_starts_warm_and_cold(client, cold_client):
    assert output(run_warm(client, "print(1)", policy="hardened")) == "1\n"
    assert output(cold_client.run("print(1)", policy="hardened")) == "1\n"


def test_tools_fall_back_from_splice_and_extended_attributes(client):
    result = client.run(
        "set -e; seq 99999 | grep 1 >/dev/null; ls -ld . >/dev/null", "bash", policy="hardened"
    )
    assert (result["status"], result["stderr"]) == ("ok", "")


def test_a_compiled_program_runs(client):
    result = client.run('int puts(const char *); int main() { puts("hello"); }', "c", policy="hardened")
    assert (output(result), result["denied"]) == ("hello\n", [])


def test_each_closed_path_fails_before_it_reaches_the_kernel(client):
    expected = dict.fromkeys(ABSENT.values(), "ENOSYS") | dict.fromkeys(REFUSED.values(), "EPERM")
    expected |= dict.fromkeys(["splice -1 0 -1 0 1", "tee -1 -1 1"], "EINVAL")
    # The same calls with ordinary arguments get as far as the bad descriptor.
    expected |= dict.fromkeys(["ioctl -1 0x5401", "setsockopt -1 6 1", "sendto -1", "fcntl -1 4"], "EBADF")
    result = client.run(PROBE, policy="hardened", stdin="\n".join(expected))
    assert printed_json(result) == expected
    assert {entry["syscall"] for entry in result["denied"]} == set(REFUSED)


def test_it_allows_nothing_that_default_does_not():
    report = policy_json("diff", "default", "hardened", "--fail-on-widening")
    assert {"ioctl", "prctl", "futex"} <= {change["subject"] for change in report["changes"]}


def test_a_session_has_processes_and_terminals_but_no_watching(client):
    with Workspace(client, "python", policy="hardened") as session:
        session.run("x = 21")
        assert session.value("x * 2") == "42"
        assert session.start("echo hello").output() == "hello\n"
        assert "/dev/pts/" in session.start("tty", pty={"rows": 24, "cols": 80}).output()
        refusal = session.ask("GET", "watch")
        assert (refusal.status, "inotify" in refusal.json()["detail"]) == (403, True)


def test_a_job_reaches_the_network_through_the_proxy(site):
    with Origin() as web:
        client = client_of(site.start(tenant("acme", egress=[web.name, web.address])), "acme")
        fetch = f"import urllib.request as u; print(u.urlopen('{web.url}').status)"
        code = f'curl -fsS {web.url}; python3 -c "{fetch}"'
        result = client.run(code, "bash", policy="hardened", network={"allow": [web.name]})
    assert (result["stderr"], output(result), result["denied"]) == ("", "hello200\n", [])


def test_a_policy_that_is_learned_within_it_keeps_the_limit_on_sendmsg(folder):
    (folder / "job.sh").write_text("echo hello\n")
    # Learning tries the job without each path, so few paths make it quick.
    paths = '[paths]\nlist = []\nread = []\nwrite = []\nexecute = ["/"]\n'
    base = write_policy(folder, paths, extends="hardened")
    policy("learn", folder / "job.sh", "--base", base, "-o", folder / "learned.toml")
    assert [verdict(folder / "learned.toml", "sendmsg", 0, 0, flag) for flag in (0, "MSG_OOB")] == [
        "allow",
        "refuse",
    ]


def test_sendmsg_may_not_refuse_the_launchers_flags(folder):
    path = write_policy(folder, group("allow", "sendmsg", when='{ arg = 2, mask = "MSG_NOSIGNAL", is = 0 }'))
    assert "no job can start unless these are allowed: sendmsg" in policy("check", path, status=1).stdout


def test_an_operators_own_policy_of_that_name_wins(folder, tmp_path):
    write_policy(folder, group("refuse", "uname"), name="hardened")
    heir = write_policy(folder, name="heir", extends="hardened")
    config = tmp_path / "cordon.toml"
    config.write_text(to_toml({"sandbox": {"policy_dir": str(folder)}}))
    assert policy_json("explain", "hardened", "uname", "--config", config)["verdict"] == "refuse"
    assert verdict(heir, "uname") == "refuse"
    done = cordon("run", "--config", config, "--policy", "hardened", "-l", "bash", "-c", "uname")
    assert "policy refused" in done.stderr
