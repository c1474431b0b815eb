"""The template: imports libraries once, then forks into each cell that asks. It never sees a job's data."""

from __future__ import annotations

import _socket
import gc
import os
import sys

import cordon_cell
import cordon_exit

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import CodeType
    from typing import Any, NoReturn

CHANNEL = 3
MAX_DESCRIPTORS = 32
SESSION_DRIVER = os.path.join(os.path.dirname(__file__), "session.py")
ARROW_ALLOCATOR = "JE_ARROW_MALLOC_CONF"

# Kept alive, though `sys.modules` no longer lists them.
hidden: list[object] = []


def serve() -> None:
    """Returns only in a fork, confined and holding its job."""
    if not cordon_exit.install():
        return
    channel = _socket.socket(fileno=CHANNEL)
    try:
        generators = _preload(os.environ.pop("CORDON_PRELOAD").split())
    except BaseException as error:
        cordon_cell.fail(CHANNEL, error)
    with open(SESSION_DRIVER, "rb") as file:
        driver = compile(file.read(), SESSION_DRIVER, "exec", dont_inherit=True)
    variables = [b"=".join(pair) for pair in os.environb.items()]
    modules = sorted({name.partition(".")[0] for name in sys.modules})
    cordon_exit.remember_modules()
    gc.collect()
    # Collections would otherwise write to every object, and copy its page in every job.
    gc.freeze()
    gc.disable()
    cordon_cell.trim_heap()
    channel.send(b'{"Ready":"%s"}' % " ".join(filter(str.isidentifier, modules)).encode())

    request = _fork_until_child(channel)
    channel.close()
    command = cordon_cell.confine(request)
    _renew(generators)
    cordon_exit.begin_job()
    script = _take_job(command, variables)
    gc.enable()
    if script == SESSION_DRIVER:
        _run_session(driver)
    cordon_exit.watch_program()


def _preload(names: list[str]) -> list[object]:
    """Gives the random generators that the modules made."""
    # pyarrow's allocator would start a thread, which a fork does not inherit. It works as well without one.
    is_unset = ARROW_ALLOCATOR not in os.environ
    if is_unset:
        os.environ[ARROW_ALLOCATOR] = "background_thread:false"
    for name in names:
        try:
            __import__(name)
        except ModuleNotFoundError as error:
            if error.name != name.partition(".")[0]:
                raise
    if is_unset:
        del os.environ[ARROW_ALLOCATOR]
    # Both outputs lead back to stdin. A job would miss what a cold import prints.
    os.write(1, b"\n")
    if printed := os.read(0, 200)[:-1]:
        raise RuntimeError(f"importing printed {printed!r}")
    random = sys.modules.get("random")
    if not random:
        return []
    # Its own generator is reseeded by the fork.
    return [o for o in gc.get_objects() if type(o) is random.Random and o is not random._inst]


def _fork_until_child(channel: _socket.socket) -> cordon_cell.ForkRequest:
    while True:
        text, control, flags, _ = channel.recvmsg(1024, _socket.CMSG_SPACE(4 * MAX_DESCRIPTORS))
        if not text:
            os._exit(0)
        if flags & (_socket.MSG_TRUNC | _socket.MSG_CTRUNC):
            # A part of the request is lost, and with it perhaps a layer. No fork may be made from the rest.
            os._exit(125)
        request = cordon_cell.ForkRequest(text, memoryview(control[0][2]).cast("i").tolist())
        if cordon_cell.fork_into(request):
            return request


def _renew(generators: list[object]) -> None:
    """Replaces what a cold start would have made anew."""
    for generator in generators:
        generator.seed()  # type: ignore[attr-defined]
    modules = sys.modules
    if "numpy.random" in modules:
        modules["numpy.random"].seed(memoryview(os.urandom(32)).cast("I").tolist())
    if "threading" in modules:
        modules["threading"].main_thread()._native_id = os.getpid()
    if "multiprocessing.process" in modules:
        modules["multiprocessing.process"].current_process().authkey = os.urandom(32)


def _take_job(command: int, variables: list[bytes]) -> str:
    """Takes on the job's arguments and variables. Gives the script that its command names."""
    text = b""
    while chunk := os.read(command, 1 << 16):
        text += chunk
    os.close(command)
    if not text:
        os._exit(0)
    words = text[:-1].split(b"\0")
    end = 1 + int(words[0])
    if end > 3:
        arguments = [os.fsdecode(word) for word in words[3:end]]
        sys.argv += arguments
        getattr(sys, "orig_argv", []).extend(arguments)
    if words[end:] != variables:
        os.environb.clear()
        for pair in words[end:]:
            name, _, value = pair.partition(b"=")
            os.environb[name] = value
    return os.fsdecode(words[2])


def _run_session(driver: CodeType) -> NoReturn:
    """It cannot return, since the interpreter would go on to run main.py."""
    exit_code = 1
    try:
        # As the launcher does: the driver's socket moves from stdin to a descriptor of its own.
        os.dup2(0, CHANNEL)
        _empty_stdin()
        getattr(sys, "orig_argv", [])[1:] = [SESSION_DRIVER]
        exec(driver, {"__name__": "__main__", "__file__": SESSION_DRIVER})
        exit_code = 0
    except BaseException as error:
        sys.excepthook(type(error), error, error.__traceback__)
    finally:
        os._exit(exit_code)


def _empty_stdin() -> None:
    null = os.open(os.devnull, os.O_RDONLY)
    os.dup2(null, 0)
    os.close(null)
    # The template's `sys.stdin` remembers that it was a pipe, which cannot seek.
    old = sys.stdin
    new: Any = open(0, encoding=old.encoding, errors=old.errors, newline="\n", closefd=False)  # noqa: SIM115
    new.buffer.raw.name = old.name
    sys.stdin = sys.__stdin__ = new  # type: ignore[misc]
