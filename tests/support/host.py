"""Looks at processes and cgroups from the host's side."""

import contextlib
import os
from pathlib import Path

CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_VERSION = "v2" if (CGROUP_ROOT / "cgroup.controllers").exists() else "v1"


def read(pid, name):
    """A file of a process in /proc; empty once the process is gone."""
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        return Path(f"/proc/{pid}/{name}").read_text(errors="replace")
    return ""


def status(pid):
    fields = (line.partition(":") for line in read(pid, "status").splitlines())
    return {name: value.strip() for name, _, value in fields}


def argv(pid):
    return read(pid, "cmdline").split("\0")[:-1]


def is_running(pid):
    """A zombie is not: some containers have a PID 1 that is slow to reap orphans."""
    return status(pid).get("State", "X")[0] not in "ZX"


def namespace(pid, kind):
    with contextlib.suppress(OSError):
        return os.readlink(f"/proc/{pid}/ns/{kind}")
    return None


def processes():
    return [int(name) for name in os.listdir("/proc") if name.isdigit()]


def children(parent):
    return [pid for pid in processes() if status(pid).get("PPid") == str(parent)]


def descendants(ancestor):
    return [pid for child in children(ancestor) for pid in (child, *descendants(child))]


def gateway_of(supervisor):
    return next((pid for pid in children(supervisor) if argv(pid)[1:2] == ["gateway"]), None)


def factories_of(supervisor):
    """A cell's PID 1 has the factory's arguments too, but another name."""
    return [
        pid for pid in children(supervisor) if is_running(pid) and status(pid).get("Name") == "cordon-factory"
    ]


def templates_of(supervisor):
    return [pid for pid in children(supervisor) if is_running(pid) and "/template-" in read(pid, "cgroup")]


def cgroups(pid):
    """The folder of a process's cgroup in each hierarchy that cordon uses."""
    folders = set()
    for line in read(pid, "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        used = {""} if CGROUP_VERSION == "v2" else {"memory", "cpu", "cpuacct", "pids"}
        if used & set(controllers.split(",")):
            folders.add(CGROUP_ROOT / controllers / path.lstrip("/"))
    return folders


def cgroups_made_by(supervisor):
    """What is left of the cgroups of a supervisor that this process started."""
    return [path for own in cgroups("self") for path in own.glob(f"cordon-{supervisor}")]
