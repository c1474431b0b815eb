"""Turns a template's fork into a session's first interpreter, and into its agent where it has one."""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import _socket
import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, NoReturn

AGENT = b"/run/cordon/runtimes/agent"
DRIVER = os.path.join(os.path.dirname(__file__), "session.py")
# Where the driver, and the agent, expect their sockets.
CHANNEL = 3
AGENTS_OOM_SCORE_ADJ = 4


def load_driver() -> dict[str, Any]:
    """In the template. Gives the driver's globals."""
    driver = {"__name__": "cordon_session", "__file__": DRIVER}
    with open(DRIVER, "rb") as file:
        exec(compile(file.read(), DRIVER, "exec", dont_inherit=True), driver)
    return driver


def split_off_agent(command: bytes) -> bytes:
    """If the cell's command is the agent's, this process becomes the agent, and its child goes on.

    Gives the interpreter's own command.
    """
    words = command.split(b"\0")
    argv = words[1 : 1 + int(words[0] or 0)]
    if AGENT not in argv:
        return command
    # `Handover` in `src/agent/protocol.rs`.
    socket = _socket.socket(fileno=0)
    _, [(_, _, rights)], _, _ = socket.recvmsg(1024, _socket.CMSG_SPACE(3 * 4))
    socket.detach()
    control, oom_score_adj, own_command = memoryview(rights).cast("i")
    # The agent reads its signals, and none must end it before it does.
    mask = _signal.pthread_sigmask(_signal.SIG_BLOCK, range(1, _signal.SIGRTMIN - 2))
    if interpreter := os.fork():
        try:
            # Descriptors are numbered in the order in which they came, so neither overwrites the other.
            os.dup2(control, CHANNEL)
            os.dup2(oom_score_adj, AGENTS_OOM_SCORE_ADJ)
            os.closerange(AGENTS_OOM_SCORE_ADJ + 1, own_command + 1)
            _null_as_stdin()
            os.execve(argv[0], [*argv, b"%d" % interpreter], {})
        finally:
            os._exit(125)
    os.setsid()
    _signal.pthread_sigmask(_signal.SIG_SETMASK, mask)
    command = os.pread(own_command, os.fstat(own_command).st_size, 0)
    for descriptor in control, oom_score_adj, own_command:
        os.close(descriptor)
    return command


def run_driver(driver: dict[str, Any]) -> NoReturn:
    """It cannot return, since the interpreter would go on to run main.py."""
    exit_code = 1
    try:
        # As in a cold start, the driver's socket has a descriptor of its own, and stdin is empty.
        os.dup2(0, CHANNEL)
        _null_as_stdin()
        getattr(sys, "orig_argv", [])[1:] = [DRIVER]
        reopen_stdin()
        driver["serve"]()
        exit_code = 0
    except BaseException as error:
        sys.excepthook(type(error), error, error.__traceback__)
    finally:
        os._exit(exit_code)


def reopen_stdin() -> None:
    """The template's `sys.stdin` remembers that it was a pipe, which cannot seek."""
    old: Any = sys.__stdin__
    new: Any = open(0, encoding=old.encoding, errors=old.errors, newline="\n", closefd=False)  # noqa: SIM115
    new.buffer.raw.name = "<stdin>"
    sys.stdin = sys.__stdin__ = new  # type: ignore[misc]


def _null_as_stdin() -> None:
    null = os.open(os.devnull, os.O_RDONLY)
    os.dup2(null, 0)
    os.close(null)
