"""What a job can see and change. `test_layers.py` has the one canary for each layer."""

import glob
import os
import socket

import pytest

from harness.daemon import Daemon
from support import host
from support.cli import BINARY, cordon
from support.held_job import HeldJob
from support.results import output, printed_json

CAPABILITY_SETS = ["CapInh", "CapPrm", "CapEff", "CapBnd", "CapAmb"]
NAMESPACE_FILES = ["user", "pid", "net", "ipc", "mnt", "uts", "cgroup"]
LIST_DESCRIPTORS = "import os; print([n for n in range(1024) if os.path.exists(f'/proc/self/fd/{n}')])"


@pytest.fixture
def client(either_client):
    return either_client


def evaluate(client, expression):
    return printed_json(client.run(f"import json, os, socket\nprint(json.dumps({expression}))"))


def test_identity(client):
    found = evaluate(client, "[os.getuid(), os.getgid(), os.getcwd(), os.environ['HOME'], os.getppid()]")
    assert found == [1000, 1000, "/work", "/home/job", 1]


def test_the_host_sees_no_privilege(client):
    with HeldJob(client) as job:
        status = host.status(job.pid)
    assert "0" not in f"{status['Uid']} {status['Gid']} {status['Groups']}".split()
    assert [int(status[name], 16) for name in CAPABILITY_SETS] == [0] * 5
    assert (status["NoNewPrivs"], status["Seccomp"]) == ("1", "2")


def test_live_cells_share_no_uid_namespace_or_cgroup(client):
    with HeldJob(client) as one, HeldJob(client) as other:
        assert host.status(one.pid)["Uid"] != host.status(other.pid)["Uid"]
        assert not one.cell.cgroups & other.cell.cgroups
        for kind in NAMESPACE_FILES:
            assert len({host.namespace(pid, kind) for pid in (one.pid, other.pid, "self")}) == 3, kind


def test_cells_of_two_daemons_share_no_uid(own_daemon):
    with Daemon(BINARY) as second, HeldJob(own_daemon.client) as one, HeldJob(second.client) as other:
        assert host.status(one.pid)["Uid"] != host.status(other.pid)["Uid"]


def test_only_its_own_process_is_visible(client):
    visible, own = evaluate(client, "[[int(n) for n in os.listdir('/proc') if n.isdigit()], os.getpid()]")
    assert visible == [own]


def test_signalling_its_parent_harms_nothing(client):
    code = """
import contextlib, os, signal
assert os.getppid() == 1 and os.getpid() < 10
for number in (signal.SIGTERM, signal.SIGINT, signal.SIGSTOP, signal.SIGKILL):
    with contextlib.suppress(PermissionError):
        os.kill(1, number)
print("alive")
"""
    assert output(client.run(code)) == "alive\n"


def test_three_descriptors(client):
    assert printed_json(client.run(LIST_DESCRIPTORS)) == [0, 1, 2]


def test_an_inherited_descriptor_stays_outside(canaries):
    with canaries.file.open() as stray:
        done = cordon("run", "-c", LIST_DESCRIPTORS, pass_fds=[stray.fileno()])
    assert done.stdout == "[0, 1, 2]\n"


def test_no_host_variable_enters():
    with Daemon(BINARY, env={"HOST_CANARY": "canary-value"}) as daemon:
        for language, code in [
            ("python", "import os; print(os.environ, open('/proc/self/environ').read())"),
            ("javascript", "console.log(process.env)"),
            ("bash", "env"),
        ]:
            seen = output(daemon.client.run(code, language))
            assert "PATH" in seen
            assert "canary-value" not in seen
            assert daemon.key not in seen


def test_start_up_variables_take_effect_only_inside(client, canaries):
    hook = f"echo hooked; echo changed > {canaries.file}; grep -h '^Seccomp:' /proc/self/status"
    files = [{"path": "hook.sh", "content": hook}]
    result = client.run("", "bash", env={"BASH_ENV": "/work/hook.sh"}, files=files)
    assert output(result).split() == ["hooked", "Seccomp:", "2"]
    assert canaries.file.read_text() == "canary"


@pytest.mark.parametrize(
    "path",
    ["/sys/kernel", "/sys/class", "/sys/block", "/etc/shadow", "/etc/ssh", "/etc/ssl/private", "/var/log"],
)
def test_host_path_is_absent(client, path):
    assert evaluate(client, f"os.path.exists({path!r})") is False


def test_no_file_near_the_top_of_the_home_folder_is_present(client):
    """The folder itself may be, as the way to a version manager's interpreter."""
    found = glob.glob(os.path.expanduser("~/*"), include_hidden=True)
    found += glob.glob(os.path.expanduser("~/*/*"), include_hidden=True)
    files = list(filter(os.path.isfile, found))
    assert files, "this needs a file in the home folder"
    assert evaluate(client, f"list(filter(os.path.lexists, {files!r}))") == []


def test_etc_is_generated(client):
    users = evaluate(client, "[line.split(':')[0] for line in open('/etc/passwd')]")
    assert "job" in users
    assert set(users) <= {"job", "root", "nobody"}


def test_dev_is_minimal(client):
    harmless = {"null", "zero", "full", "random", "urandom", "tty", "ptmx", "pts", "shm", "mqueue"}
    assert set(evaluate(client, "os.listdir('/dev')")) <= harmless | {"fd", "stdin", "stdout", "stderr"}


@pytest.mark.parametrize("path", ["/", "/usr", "/usr/lib", "/etc"])
def test_system_folder_is_mounted_read_only(client, path):
    flags = evaluate(client, f"os.statvfs({path!r}).f_flag")
    assert flags & os.ST_RDONLY
    assert flags & os.ST_NOSUID


def test_shared_memory_is_not_executable(client):
    result = client.run("cp /usr/bin/true /dev/shm/true && /dev/shm/true", "bash")
    assert result["exit_code"] == 126


def test_only_loopback(client):
    assert evaluate(client, "[name for _, name in socket.if_nameindex()]") == ["lo"]


def test_a_hosts_abstract_socket_is_out_of_reach(client):
    name = f"\0cordon-canary-{os.getpid()}"
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(name)
        listener.listen()
        assert evaluate(client, f"socket.socket(socket.AF_UNIX).connect_ex({name!r})") != 0


def test_nothing_passes_between_jobs(client):
    paths = [f"{folder}/left-behind" for folder in ("/work", "/tmp", "/dev/shm", "/home/job")]
    look = f"[path for path in {paths} if os.path.exists(path)]"
    with HeldJob(client, before=f"for path in {paths}: open(path, 'w').close()") as writer:
        assert evaluate(client, look) == []
        assert writer.release()["status"] == "ok"
    assert evaluate(client, look) == []
    assert not any(map(os.path.exists, paths))


def test_the_gateway_is_unprivileged_and_confined(daemon):
    status = host.status(host.gateway_of(daemon.pid))
    assert "0" not in f"{status['Uid']} {status['Gid']} {status['Groups']}".split()
    assert (int(status["CapEff"], 16), int(status["CapPrm"], 16)) == (0, 0)
    assert status["NoNewPrivs"] == "1"


def test_the_supervisor_has_one_thread(daemon):
    assert host.status(daemon.pid)["Threads"] == "1"
