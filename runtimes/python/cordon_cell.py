"""Forks the template into a cell and confines the fork, step for step as `cell/launcher.rs` does.

The supervisor checks the outcome from outside before the cell gets a job.
"""

from __future__ import annotations

import _socket
import ctypes
import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import NoReturn

JOB_ID = 1000
CLONE_NEWUSER = 0x10000000
PR_SET_DUMPABLE, PR_CAPBSET_DROP, PR_SET_NO_NEW_PRIVS = 4, 24, 38
SYS_LANDLOCK_RESTRICT_SELF = 446
SYS_SECCOMP = {"x86_64": 317, "aarch64": 277}[os.uname().machine]
SET_MODE_FILTER, NEW_LISTENER, WAIT_KILLABLE_RECV = 1, 1 << 3, 1 << 5
CAPABILITY_VERSION_3 = 0x20080522

# PyDLL keeps the interpreter's lock across a call, which the first fork depends on.
libc = ctypes.PyDLL(None, use_errno=True)
_fork, _setns, _unshare, _capset = libc.fork, libc.setns, libc.unshare, libc.capset
_prctl, _syscall = libc.prctl, libc.syscall
_CAPABILITIES = range(next(number for number in range(64) if _prctl(23, number, 0, 0, 0) < 0))
_NO_CAPABILITIES = (ctypes.c_uint32 * 2)(CAPABILITY_VERSION_3, 0), (ctypes.c_uint32 * 6)()
_instructions = ctypes.create_string_buffer(8 * 4096)
_program = (ctypes.c_uint64 * 2)(0, ctypes.addressof(_instructions))


class ForkRequest:
    """What a cell's PID 1 sends: `ForkRequest` in `cell/build.rs`.

    In its JSON, a descriptor is an index into those that came with it.
    """

    def __init__(self, text: bytes, descriptors: list[int]) -> None:
        self.descriptors = descriptors
        self._text = text
        self.init = self.descriptor(b"init")

    def numbers(self, name: bytes) -> list[int]:
        """A field's number, list of numbers, or null. The `json` module would be visible to every job."""
        _, found, rest = self._text.partition(b'"%s":' % name)
        if not found:
            raise KeyError(name)
        value = rest.partition(b'"')[0].strip(b"[],}")
        return [] if value in (b"", b"null") else list(map(int, value.split(b",")))

    def number(self, name: bytes) -> int:
        (only,) = self.numbers(name)
        return only

    def descriptor_list(self, name: bytes) -> list[int]:
        """Fails if the message names one that did not arrive."""
        return [self.descriptors[index] for index in self.numbers(name)]

    def descriptor(self, name: bytes) -> int:
        return self.descriptors[self.number(name)]


def fail(channel: int, error: BaseException) -> NoReturn:
    try:
        text = "".join(c if c.isprintable() and c not in '"\\' else "'" for c in repr(error)[:500])
        os.write(channel, b'{"Failed":"%s"}' % text.encode())
    finally:
        os._exit(125)


def _check(result: int, step: str) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), f"cannot {step}")
    return result


def trim_heap() -> None:
    """Gives free pages back, since each one costs every fork. Only glibc can."""
    if hasattr(libc, "malloc_trim"):
        libc.malloc_trim(0)


def fork_into(request: ForkRequest) -> bool:
    """True in the new process. It is forked twice, so that the cell's PID 1 adopts it."""
    # Either fails if the cell has died. Its PID 1, if any, then sees its channel close.
    middle = _fork() if _setns(request.descriptor(b"pid_namespace"), 0) == 0 else -1
    if middle == 0:
        try:
            os.setsid()
            if os.fork() == 0:
                return True
        except BaseException as error:
            fail(request.init, error)
        os._exit(0)
    if middle > 0:
        os.waitpid(middle, 0)
    # The channel's closing tells PID 1 that it has adopted the fork, so the middle process must be gone.
    for descriptor in request.descriptors:
        os.close(descriptor)
    return False


def confine(request: ForkRequest) -> int:
    """Gives the descriptor from which the job's command will come."""
    try:
        command = request.descriptor(b"command")
        _enter(request)
        _become_job_user(request)
        for capability in _CAPABILITIES:
            _prctl(PR_CAPBSET_DROP, capability, 0, 0, 0)
        _check(_capset(*_NO_CAPABILITIES), "drop capabilities")
        _check(_prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), "set no_new_privs")
        # Only a null, on a host without Landlock, skips this. A ruleset that was lost on the way is an error.
        for ruleset in request.descriptor_list(b"ruleset"):
            _check(_syscall(SYS_LANDLOCK_RESTRICT_SELF, ruleset, 0), "enforce the Landlock ruleset")
        init = _socket.socket(fileno=request.init)
        if filter_bytes := request.number(b"filter_bytes"):
            listener = _load_filter(command, filter_bytes)
            rights = (_socket.SOL_SOCKET, _socket.SCM_RIGHTS, listener.to_bytes(4, sys.byteorder))
            init.sendmsg([b'{"Confined":{"seccomp_listener":0}}'], [rights])
            os.close(listener)
        else:
            init.sendmsg([b'{"Confined":{"seccomp_listener":null}}'])
        for descriptor in request.descriptors:
            if descriptor not in (command, request.init):
                os.close(descriptor)
    except BaseException as error:
        fail(request.init, error)
    init.close()
    return command


def _enter(request: ForkRequest) -> None:
    for file in request.descriptor_list(b"cgroup_join_files"):
        os.write(file, b"0")
    for namespace in request.descriptor_list(b"namespaces"):
        _check(_setns(namespace, 0), "enter the cell's namespaces")
    for number, name in enumerate((b"stdin", b"stdout", b"stderr")):
        os.dup2(request.descriptor(name), number)
    os.setpgid(0, 0)
    os.chdir("/work")


def _become_job_user(request: ForkRequest) -> None:
    uid, gid = request.number(b"uid"), request.number(b"gid")
    os.setresgid(gid, gid, gid)
    os.setresuid(uid, uid, uid)
    _prctl(PR_SET_DUMPABLE, 1, 0, 0, 0)
    _check(_unshare(CLONE_NEWUSER | request.number(b"also_unshare")), "create the job's user namespace")
    _write(b"/proc/self/gid_map", b"%d %d 1" % (JOB_ID, gid))
    _write(b"/proc/self/uid_map", b"%d %d 1" % (JOB_ID, uid))
    _write(b"/proc/self/oom_score_adj", b"%d" % request.number(b"oom_score_adj"))
    try:
        _write(b"/proc/sys/user/max_inotify_instances", b"8")
        _write(b"/proc/sys/user/max_inotify_watches", b"1024")
    except FileNotFoundError:
        pass


def _write(path: bytes, text: bytes) -> None:
    file = os.open(path, os.O_WRONLY)
    os.write(file, text)
    os.close(file)


def _load_filter(command: int, filter_bytes: int) -> int:
    """Gives the seccomp listener. The filter comes ahead of the command, in the same pipe."""
    if os.readv(command, [memoryview(_instructions)[:filter_bytes]]) != filter_bytes:
        raise OSError("the seccomp filter is cut short")
    _program[0] = filter_bytes // 8
    listener: int = _syscall(SYS_SECCOMP, SET_MODE_FILTER, NEW_LISTENER | WAIT_KILLABLE_RECV, _program)
    if listener < 0:
        listener = _check(_syscall(SYS_SECCOMP, SET_MODE_FILTER, NEW_LISTENER, _program), "load the filter")
    return listener
