"""Runs a command under some of the restrictions that container engines apply by default.

    python -m support.like_a_container RESTRICTION,... COMMAND...

Only this process and its descendants are affected: mounts are made in a private mount namespace.
"""

import ctypes
import errno
import os
import sys
from pathlib import Path

from support import host
from support.syscalls import NAMESPACE_FLAG
from support.without_layer import MS_PRIVATE, MS_REC, checked, fail_call, libc

MS_RDONLY, MS_REMOUNT, MS_BIND = 0x1, 0x20, 0x1000


def wrapper(*restrictions):
    """The words to put before a command."""
    tests = Path(__file__).parents[1]
    return ["env", f"PYTHONPATH={tests}", sys.executable, "-B", "-m", __name__, ",".join(restrictions)]


def mount(source, target, flags, kind=None):
    checked(
        libc.mount(source and os.fsencode(source), os.fsencode(target), kind, ctypes.c_ulong(flags), None)
    )


def apply(restriction):
    if restriction == "masked-proc":
        mount("/dev/null", "/proc/loadavg", MS_BIND)
    elif restriction == "read-only-cgroup":
        for folder in host.cgroups("self"):
            mount(folder, folder, MS_BIND)
            mount(None, folder, MS_BIND | MS_REMOUNT | MS_RDONLY)
    elif restriction == "apparmor":
        # Only the label. What keeps cells from being built is that this masks a part of /proc.
        mount("tmpfs", "/proc/self/attr", 0, b"tmpfs")
        Path("/proc/self/attr/current").write_text("docker-default (enforce)\n")
    else:
        # Docker's profile answers clone3 with ENOSYS.
        fail_call(restriction, errno.ENOSYS if restriction == "clone3" else errno.EPERM)


if __name__ == "__main__":
    checked(libc.unshare(NAMESPACE_FLAG["mount"]))
    mount(None, "/", MS_REC | MS_PRIVATE)
    for name in sys.argv[1].split(","):
        apply(name)
    os.execvp(sys.argv[2], sys.argv[2:])
