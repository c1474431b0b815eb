"""System call numbers, and jobs that make raw calls."""

import platform

# Name: (x86_64, aarch64).
_NUMBERS = {
    "add_key": (248, 217),
    "bpf": (321, 280),
    "chroot": (161, 51),
    "clone": (56, 220),
    "clone3": (435, 435),
    "delete_module": (176, 106),
    "finit_module": (313, 273),
    "fsopen": (430, 430),
    "init_module": (175, 105),
    "io_uring_setup": (425, 425),
    "kexec_load": (246, 104),
    "keyctl": (250, 219),
    "landlock_create_ruleset": (444, 444),
    "mount": (165, 40),
    "open_by_handle_at": (304, 265),
    "perf_event_open": (298, 241),
    "pivot_root": (155, 41),
    "prctl": (157, 167),
    "process_vm_writev": (311, 271),
    "ptrace": (101, 117),
    "seccomp": (317, 277),
    "setgid": (106, 144),
    "sethostname": (170, 161),
    "setns": (308, 268),
    "setuid": (105, 146),
    "umount2": (166, 39),
    "unshare": (272, 97),
    "userfaultfd": (323, 282),
}
IS_X86_64 = platform.machine() == "x86_64"
NUMBER = {name: numbers[0 if IS_X86_64 else 1] for name, numbers in _NUMBERS.items()}

NAMESPACE_FLAG = {
    "mount": 0x0002_0000,
    "cgroupns": 0x0200_0000,
    "uts": 0x0400_0000,
    "ipc": 0x0800_0000,
    "user": 0x1000_0000,
    "pid": 0x2000_0000,
    "net": 0x4000_0000,
}


def calling(number, first_argument=0, times=1):
    """Python that makes a call, with zero for every other argument, and prints the error's name or `done`."""
    return f"""
import ctypes, errno
libc = ctypes.CDLL(None, use_errno=True)
arguments = [ctypes.c_long(n) for n in ({number}, {first_argument}, 0, 0, 0, 0, 0)]
for _ in range({times}):
    returned = libc.syscall(*arguments)
print(errno.errorcode[ctypes.get_errno()] if returned == -1 else "done")
"""
