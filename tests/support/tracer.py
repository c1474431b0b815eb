"""Follows a daemon's processes with ptrace, and makes one chosen system call fail.

Unlike a seccomp filter, it can tell the processes of a cell apart, and spare the daemon's own start.
"""

import contextlib
import ctypes
import errno
import os
import signal
import struct
import threading
from collections import Counter
from typing import NamedTuple

from support.syscalls import IS_X86_64, NUMBER

# Name: (x86_64, aarch64).
_MORE = {
    "bind": (49, 200),
    "capset": (126, 91),
    "chdir": (80, 49),
    "close_range": (436, 436),
    "dup2": (33, None),
    "dup3": (292, 24),
    "epoll_ctl": (233, 21),
    "execve": (59, 221),
    "fchmodat": (268, 53),
    "ioctl": (16, 29),
    "landlock_add_rule": (445, 445),
    "landlock_restrict_self": (446, 446),
    "mkdir": (83, None),
    "mkdirat": (258, 34),
    "openat": (257, 56),
    "openat2": (437, 437),
    "pidfd_open": (434, 434),
    "pipe2": (293, 59),
    "prlimit64": (302, 261),
    "sendfile": (40, 71),
    "sendmsg": (46, 211),
    "sethostname": (170, 161),
    "setgroups": (116, 159),
    "setpgid": (109, 154),
    "setresgid": (119, 149),
    "setresuid": (117, 147),
    "setsid": (112, 157),
    "signalfd4": (289, 74),
    "socket": (41, 198),
    "socketpair": (53, 199),
    "write": (1, 64),
}
NAMES = {number: name for name, number in NUMBER.items()}
NAMES |= {numbers[0 if IS_X86_64 else 1]: name for name, numbers in _MORE.items()}

DETACH, SYSCALL, GET_EVENT, GET_REGISTERS, SET_REGISTERS = 17, 24, 0x4201, 0x4204, 0x4205
SEIZE, INTERRUPT, GET_CALL = 0x4206, 0x4207, 0x420E
MARK_CALLS, FOLLOW_CHILDREN, REPORT_EXEC = 0x1, 0xE, 0x10
BIRTHS, EXEC, CALL_STOP, ENTRY = (1, 2, 3), 4, signal.SIGTRAP | 0x80, 1
WAIT_FOR_OWN_TRACEES = 0x4000_0000 | 0x2000_0000
GENERAL_REGISTERS, AARCH64_CALL_NUMBER = 1, 0x404
# Places among the general registers.
RESULT, FIRST_ARGUMENT, ORIG_RAX = (10, 14, 15) if IS_X86_64 else (0, 0, None)
CLOSE = 3 if IS_X86_64 else 57

libc = ctypes.CDLL(None, use_errno=True)
libc.ptrace.argtypes = [ctypes.c_long, ctypes.c_long, ctypes.c_void_p, ctypes.c_void_p]


class Call(NamedTuple):
    role: str
    name: str
    # Among the calls of this name, by processes of this role, since the last `Tracer.arm`.
    nth: int


def ptrace(request, pid, address=0, data=0):
    if libc.ptrace(request, pid, address, data) < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def set_register(pid, kind, index, value):
    registers = (ctypes.c_int64 * 64)()
    vector = (ctypes.c_size_t * 2)(ctypes.addressof(registers), ctypes.sizeof(registers))
    ptrace(GET_REGISTERS, pid, kind, vector)
    registers[index] = value
    ptrace(SET_REGISTERS, pid, kind, vector)


def skip_call(pid):
    """Makes it `close(-1)`, since a cell's filter would not let the usual number -1 pass."""
    set_register(pid, GENERAL_REGISTERS, FIRST_ARGUMENT, -1)
    set_register(pid, *((GENERAL_REGISTERS, ORIG_RAX) if IS_X86_64 else (AARCH64_CALL_NUMBER, 0)), CLOSE)


class Tracer:
    """`roles` names the process `pid`, then each generation that is followed, up to an exec.

    `child` is a child of `pid` that exists already, and that the later generations descend from.

    `label(role, name, arguments)` gives the name to count a call under, or None to pass over it.
    `before(pid)` runs while the chosen call waits, and says whether it is to fail.
    """

    def __init__(
        self, pid, roles, label=lambda role, name, arguments: name, before=lambda pid: True, child=None
    ):
        self._pid, self._roles, self._label, self._before = pid, roles, label, before
        self._generation = {pid: 0} if child is None else {pid: 0, child: 1}
        self._newborn, self._failing = set(), {}
        self._attached, self._done = threading.Event(), False
        self._thread = threading.Thread(target=self._trace, daemon=True)
        self.arm(None)

    def arm(self, chosen, lasting=True):
        """A lasting fault also fails the later calls of that name, so that no second try gets round it."""
        self.calls, self.injected, self.executed = [], [], False
        self._counts, self._chosen, self._lasting = Counter(), chosen, lasting

    def __enter__(self):
        self._thread.start()
        assert self._attached.wait(10), "cannot trace the daemon"
        return self

    def __exit__(self, *_):
        # The kernel lets go of every tracee when the thread ends, and any signal wakes it.
        self._done = True
        with contextlib.suppress(ProcessLookupError):
            os.kill(self._pid, signal.SIGURG)
        self._thread.join()

    def _trace(self):
        for pid in self._generation:
            ptrace(SEIZE, pid, 0, MARK_CALLS | REPORT_EXEC | (FOLLOW_CHILDREN if self._roles[1:] else 0))
            ptrace(INTERRUPT, pid)
        while not self._done:
            try:
                pid, status = os.waitpid(-1, WAIT_FOR_OWN_TRACEES)
            except ChildProcessError:
                return  # every tracee has ended
            self._attached.set()
            if os.WIFSTOPPED(status):
                # A tracee can be killed at any moment.
                with contextlib.suppress(ProcessLookupError):
                    self._on_stop(pid, os.WSTOPSIG(status), status >> 16)

    def _on_stop(self, pid, stop, event):
        if pid not in self._generation:
            # It waits until its parent's event says what it is.
            return self._newborn.add(pid)
        if event == EXEC:
            self.executed = True
        if event == EXEC or self._generation[pid] == len(self._roles):
            return ptrace(DETACH, pid)
        if event in BIRTHS:
            child = ctypes.c_ulong()
            ptrace(GET_EVENT, pid, 0, ctypes.byref(child))
            self._generation[child.value] = self._generation[pid] + 1
            if child.value in self._newborn:
                self._newborn.remove(child.value)
                self._on_stop(child.value, CALL_STOP, -1)
        elif stop == CALL_STOP and not event:
            self._on_call(pid)
        ptrace(SYSCALL, pid, 0, 0 if event or stop == CALL_STOP else stop)

    def _on_call(self, pid):
        if pid in self._failing:
            set_register(pid, GENERAL_REGISTERS, FIRST_ARGUMENT, self._failing.pop(pid))
            return set_register(pid, GENERAL_REGISTERS, RESULT, -errno.ENOMEM)
        info = ctypes.create_string_buffer(88)
        ptrace(GET_CALL, pid, len(info), info)
        kind, number, *arguments = struct.unpack_from("B23x7Q", info)
        role = self._roles[self._generation[pid]]
        name = kind == ENTRY and number in NAMES and self._label(role, NAMES[number], arguments)
        if not name or self.executed:
            return
        self._counts[role, name] += 1
        call, chosen = Call(role, name, self._counts[role, name]), self._chosen
        self.calls.append(call)
        if call == chosen or (chosen and self._lasting and call[:2] == chosen[:2] and call.nth > chosen.nth):
            self.injected.append(call)
            if self._before(pid):
                skip_call(pid)
                self._failing[pid] = arguments[0]
