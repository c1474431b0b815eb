"""The template: imports libraries once, then forks into each cell that asks. It never sees a job's data."""

from __future__ import annotations

import gc
import os
import sys

import cordon_exit
import cordon_native
from cordon_held import STANDARD_LIBRARY, HeldModules
from cordon_preload import ProcessState, import_all

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, NoReturn

CHANNEL = 3
SESSION_DRIVER = os.path.join(os.path.dirname(__file__), "session.py")
# Among the modules to preload, this stands for the session driver.
SESSION = "cordon_session"

# Kept alive, though `sys.modules` no longer lists them.
hidden: list[object] = []


def serve() -> None:
    """Returns only in a fork, confined and holding its job."""
    if not cordon_exit.install():
        return
    try:
        driver, held = _prepare(os.environ.pop("CORDON_PRELOAD").split())
    except BaseException as error:
        _fail(error)
    state = ProcessState()
    cordon_exit.remember_modules(held_count=len(held.modules))
    modules = sorted(filter(str.isidentifier, {name.partition(".")[0] for name in sys.modules}))
    usual_command = _usual_command()
    # Freeing these in a fork would write to every page that they lie on.
    hidden.extend([held, state, modules, usual_command])
    gc.collect()
    # Collections would otherwise write to every object, and copy its page in every job.
    gc.freeze()
    gc.disable()
    cordon_exit.begin_job()
    cordon_exit.rehearse()
    cordon_native.trim_heap()
    os.write(CHANNEL, b'{"Ready":"%s"}' % " ".join(modules).encode())

    # Each page that the rest of this function writes to is copied for every job.
    command_pipe = cordon_native.fork_into_cells(CHANNEL)
    state.renew()
    if held.modules:
        # Only now, since renewing imports.
        held.hide()
    command = _read_to_end(command_pipe)
    if command != usual_command:
        _take_on(command)
    gc.enable()
    if driver:
        _run_session(driver)
    cordon_exit.watch_program()


def _prepare(names: list[str]) -> tuple[dict[str, Any], HeldModules]:
    """Does the imports. Gives the session driver's globals, if any, and what forks should hide."""
    cordon_native.replace_print()
    driver: dict[str, Any] = {}
    if SESSION in names:
        names.remove(SESSION)
        driver = {"__name__": SESSION, "__file__": SESSION_DRIVER}
        with open(SESSION_DRIVER, "rb") as file:
            exec(compile(file.read(), SESSION_DRIVER, "exec", dont_inherit=True), driver)
    preloads = import_all(names)
    if driver:
        held = HeldModules(preloads, never_held=())
        driver["held_modules"] = held.modules
        return driver, held
    has_warnings = any(preload.warnings for preload in preloads)
    return driver, HeldModules(preloads if has_warnings else [], never_held=STANDARD_LIBRARY)


def _fail(error: BaseException) -> NoReturn:
    try:
        text = "".join(c if c.isprintable() and c not in '"\\' else "'" for c in repr(error)[:500])
        os.write(CHANNEL, b'{"Failed":"%s"}' % text.encode())
    finally:
        os._exit(125)


def _usual_command() -> bytes:
    """That of a job with no arguments or variables of its own, as `wire::command::encode` writes it."""
    words = [b"2", os.fsencode(sys.executable), os.fsencode(sys.argv[0])]
    words += [b"=".join(pair) for pair in os.environb.items()]
    return b"\0".join(words) + b"\0"


def _read_to_end(pipe: int) -> bytes:
    text = b""
    while chunk := os.read(pipe, 4096 + len(text)):
        text += chunk
    os.close(pipe)
    return text


def _take_on(command: bytes) -> None:
    """Takes on the job's arguments and variables."""
    if not command:
        os._exit(0)
    words = command[:-1].split(b"\0")
    end = 1 + int(words[0])
    arguments = [os.fsdecode(word) for word in words[3:end]]
    sys.argv += arguments
    getattr(sys, "orig_argv", []).extend(arguments)
    os.environb.clear()
    for pair in words[end:]:
        name, _, value = pair.partition(b"=")
        os.environb[name] = value


def _run_session(driver: dict[str, Any]) -> NoReturn:
    """It cannot return, since the interpreter would go on to run main.py."""
    exit_code = 1
    try:
        # As the launcher does: the driver's socket moves from stdin to a descriptor of its own.
        os.dup2(0, CHANNEL)
        _empty_stdin()
        getattr(sys, "orig_argv", [])[1:] = [SESSION_DRIVER]
        driver["serve"]()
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
