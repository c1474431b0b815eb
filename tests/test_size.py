"""A job sees its own cores and memory, and no more of the host."""

import os
from pathlib import Path

import pytest

from harness.pools import run_warm
from support.results import output, printed_json
from support.sessions import Session

# Limits, and the cores and MiB that a job with them sees.
SIZES = [
    ({}, 1, 256),
    ({"cpu_percent": 150, "memory_mb": 400}, 2, 400),
    ({"cpu_percent": 200, "processes": 15}, 1, 256),
]
PYTHON = """import os
total_kib = int(open("/proc/meminfo").read().split()[1])
print([os.cpu_count(), int(os.environ["OMP_NUM_THREADS"]), total_kib >> 10])"""
NODE = """const os = require("os"), heap = require("v8").getHeapStatistics().heap_size_limit;
console.log(JSON.stringify([os.cpus().length, os.availableParallelism(), os.totalmem() >> 20, heap >> 20]))"""
READ_SYS = """import json, os
walk = os.walk("/sys", followlinks=True)
paths = [f"{folder}/{name}" for folder, _, names in walk for name in names]
paths = [path for path in paths if not path.startswith("/sys/cordon/")]
print(json.dumps({path: open(path).read().strip() for path in paths}))"""
CHANGE = """import errno, json, os
def error(change, *arguments):
    try:
        change(*arguments)
    except OSError as refusal:
        return errno.errorcode[refusal.errno]
files = ["/proc/meminfo", "/proc/stat", "/proc/cpuinfo"]
files += ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.high"]
errors = [error(open, path, "w") for path in files] + [error(os.chmod, path, 0) for path in files]
errors += [error(os.mkdir, f"{folder}/new") for folder in ("/sys", "/sys/cordon", "/sys/devices/system/cpu")]
print(json.dumps(errors))"""


@pytest.mark.parametrize(("limits", "cores", "memory_mb"), SIZES)
def test_python_sees_its_size(either_client, limits, cores, memory_mb):
    assert printed_json(either_client.run(PYTHON, limits=limits)) == [cores, cores, memory_mb]


@pytest.mark.parametrize(("limits", "cores", "memory_mb"), SIZES)
def test_node_sees_its_size(either_client, limits, cores, memory_mb):
    *seen, heap_mb = printed_json(either_client.run(NODE, "javascript", limits=limits))
    assert seen == [cores, cores, memory_mb]
    assert memory_mb <= heap_mb < 1.2 * memory_mb


@pytest.mark.parametrize(("limits", "cores", "memory_mb"), SIZES)
def test_commands_see_its_size(client, limits, cores, memory_mb):
    code = "nproc; getconf _NPROCESSORS_ONLN; lscpu -p | grep -vc '#'; grep -c ^processor /proc/cpuinfo"
    result = client.run(code + "; grep -c '^cpu[0-9]' /proc/stat", "bash", limits=limits)
    assert (output(result), result["stderr"]) == (f"{cores}\n" * 5, "")


@pytest.mark.parametrize("policy", ["default", "strict", "workspace"])
def test_a_session_sees_its_size(client, policy):
    with Session(client, policy=policy, limits={"cpu_percent": 200, "memory_mb": 400}) as session:
        assert printed_json(session.run(PYTHON)) == [2, 2, 400]


def test_a_jobs_own_variables_win(client):
    assert output(client.run("nproc", "bash", env={"OMP_NUM_THREADS": "3"})) == "3\n"
    env = {"NODE_OPTIONS": "--max-old-space-size=64"}
    assert printed_json(client.run(NODE, "javascript", env=env))[-1] < 128


def test_a_job_may_run_on_any_core(client):
    result = run_warm(client, "import os; print(sorted(os.sched_getaffinity(0)))")
    assert set(printed_json(result)) == os.sched_getaffinity(0)


def test_sys_holds_the_jobs_size_and_nothing_else(either_client):
    cpu = {
        "possible": Path("/sys/devices/system/cpu/possible").read_text().strip(),
        "online": "0",
        "present": "0",
        "cpu0/topology/core_id": "0",
        "cpu0/topology/physical_package_id": "0",
        "cpu0/topology/core_cpus_list": "0",
        "cpu0/topology/thread_siblings_list": "0",
        "cpu0/topology/thread_siblings": "1",
        "cpu0/topology/core_siblings": "1",
    }
    cgroup = {
        "cgroup.controllers": "cpu memory pids",
        "cpu.max": "90000 100000",
        "memory.max": str(100 << 20),
        "memory.high": "max",
        "memory.swap.max": "0",
        "pids.max": "20",
        "cpu/cpu.cfs_quota_us": "90000",
        "cpu/cpu.cfs_period_us": "100000",
        "memory/memory.limit_in_bytes": str(100 << 20),
        "memory/memory.soft_limit_in_bytes": "9223372036854771712",
        "pids/pids.max": "20",
    }
    expected = {f"/sys/devices/system/cpu/{path}": text for path, text in cpu.items()}
    expected |= {f"/sys/fs/cgroup/{path}": text for path, text in cgroup.items()}
    limits = {"cpu_percent": 90, "memory_mb": 100, "processes": 20}
    assert printed_json(either_client.run(READ_SYS, limits=limits)) == expected


def test_no_sysfs_or_cgroup_is_mounted_and_the_jobs_cgroup_is_the_root(client):
    mounts = output(client.run("cat /proc/self/mounts", "bash")).splitlines()
    assert not {line.split()[2] for line in mounts} & {"sysfs", "cgroup", "cgroup2"}
    groups = output(client.run("cat /proc/self/cgroup", "bash")).splitlines()
    assert {line.split(":")[2] for line in groups} == {"/"}


@pytest.mark.parametrize("policy", ["default", "workspace"])
def test_a_job_cannot_change_its_size(client, policy):
    assert set(printed_json(client.run(CHANGE, policy=policy))) <= {"EROFS", "EACCES"}
