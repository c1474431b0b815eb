"""The memory and CPU time of processes, from /proc."""

import contextlib
import os
import re
from collections.abc import Iterable
from pathlib import Path


def _read(path: Path) -> str:
    """Empty once the process is gone."""
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        return path.read_text(errors="replace")
    return ""


def tree(root: int) -> list[int]:
    """A process and all its descendants."""
    children: dict[int, list[int]] = {}
    for folder in Path("/proc").glob("[0-9]*"):
        if fields := _read(folder / "stat").rpartition(")")[2].split():
            children.setdefault(int(fields[1]), []).append(int(folder.name))
    found = [root]
    for pid in found:
        found += children.get(pid, [])
    return found


def gateway_of(supervisor: int) -> int:
    return next(pid for pid in tree(supervisor) if "\0gateway\0" in _read(Path(f"/proc/{pid}/cmdline")))


def megabytes(pids: Iterable[int], field: str) -> float:
    """Adds up a field of `smaps_rollup`. `Pss` divides each shared page among its users."""
    text = "".join(_read(Path(f"/proc/{pid}/smaps_rollup")) for pid in pids)
    return sum(map(int, re.findall(rf"(?m)^{field}: +(\d+) kB", text))) * 1024 / 1e6


def cpu_ms(pids: Iterable[int]) -> float:
    """Of the threads that are alive."""
    threads = (path for pid in pids for path in Path(f"/proc/{pid}/task").glob("*/schedstat"))
    return sum(int(_read(path).partition(" ")[0] or 0) for path in threads) / 1e6


def peak_megabytes(pid: int) -> float:
    """The most that has been resident."""
    (kilobytes,) = re.findall(r"VmHWM:\s+(\d+)", _read(Path(f"/proc/{pid}/status")))
    return int(kilobytes) * 1024 / 1e6


def host_busy_ms() -> float:
    """The time that all cores together have not been idle. It counts the kernel's deferred work too."""
    uptime, idle = map(float, _read(Path("/proc/uptime")).split())
    return (uptime * os.sysconf("SC_NPROCESSORS_ONLN") - idle) * 1000
