"""Chooses the cgroups that each of the floor's jobs gets. All are beneath this process's own."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

MEMORY_BYTES = str(256 << 20)
# The limit on memory comes first, since the kernel refuses a lower one on memory and swap together.
V1_LIMITS = {
    "memory": {
        "memory.limit_in_bytes": MEMORY_BYTES,
        "memory.memsw.limit_in_bytes": MEMORY_BYTES,
        "memory.kmem.tcp.limit_in_bytes": MEMORY_BYTES,
    },
    "cpu": {"cpu.cfs_quota_us": "100000"},
    "cpuacct": {},
    "pids": {"pids.max": "64"},
}
V2_LIMITS = {"memory.max": MEMORY_BYTES, "memory.swap.max": "0", "cpu.max": "100000 100000", "pids.max": "64"}
# The name that /proc/self/cgroup gives the controllers of the v2 hierarchy.
UNIFIED = ""


@dataclass
class CgroupPlan:
    """`arguments` are for layers.c. `skipped` names the limit files that this host does not let it write."""

    arguments: list[str]
    skipped: list[str] = field(default_factory=list)


def own_folders() -> dict[str, Path]:
    """This process's cgroup, for each controller that is mounted."""
    paths: dict[str, Path] = {}
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, names, path = line.split(":", 2)
        paths |= dict.fromkeys(names.split(","), Path(path))
    folders = {}
    for line in Path("/proc/self/mountinfo").read_text().splitlines():
        words = line.split()
        root, mount_point, filesystem, options = words[3], words[4], words[-3], words[-1]
        if filesystem not in ("cgroup", "cgroup2"):
            continue
        for name in options.split(",") if filesystem == "cgroup" else [UNIFIED]:
            if name in paths and paths[name].is_relative_to(root):
                folders[name] = mount_point / paths[name].relative_to(root)
    return folders


def wanted_limits() -> tuple[int, dict[Path, dict[str, str]]]:
    """The cgroup version, and the limits of a job in each hierarchy. Controllers may share a hierarchy."""
    folders = own_folders()
    hierarchies: dict[Path, dict[str, str]] = {}
    for controller, limits in V1_LIMITS.items():
        if controller in folders:
            hierarchies.setdefault(folders[controller], {}).update(limits)
    if hierarchies:
        return 1, hierarchies
    if UNIFIED in folders:
        return 2, {folders[UNIFIED]: V2_LIMITS}
    raise FileNotFoundError("no cgroup hierarchy is mounted")


def remove_if_present(cgroup: Path) -> None:
    if cgroup.exists():
        cgroup.rmdir()


@contextmanager
def plan_cgroups() -> Iterator[CgroupPlan]:
    """Tries the limits on an empty cgroup in each hierarchy, and keeps those cgroups until the block ends.

    The kernel patches its own code when the first CPU quota or TCP limit appears and when the last goes.
    While the empty cgroups hold theirs, no job pays for that.
    """
    version, hierarchies = wanted_limits()
    plan = CgroupPlan([str(version)])
    with ExitStack() as stack:
        for parent, limits in hierarchies.items():
            trial, job = (parent / f"bench-floor-{os.getpid()}-{role}" for role in ("trial", "job"))
            trial.mkdir()
            stack.callback(trial.rmdir)
            stack.callback(remove_if_present, job)  # An interrupted job leaves it behind.
            plan.arguments.append(str(job))
            for file, value in limits.items():
                try:
                    (trial / file).write_text(value)
                except OSError:
                    plan.skipped.append(file)
                else:
                    plan.arguments.append(f"{file}={value}")
        yield plan
