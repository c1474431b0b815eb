"""The template: imports libraries once, then forks into each cell that asks. It never sees a job's data."""

from __future__ import annotations

import gc
import os
import stat
import sys

import cordon_exit
import cordon_native
import cordon_session
from cordon_held import STANDARD_LIBRARY, HeldModules
from cordon_preload import ProcessState, import_all

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, NoReturn

CHANNEL = 3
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
    if driver:
        command = cordon_session.split_off_agent(command)
    if command != usual_command:
        _take_on(command)
    gc.enable()
    if driver:
        cordon_session.run_driver(driver)
    if stat.S_ISREG(os.fstat(0).st_mode):
        cordon_session.reopen_stdin()
    cordon_exit.watch_program()


def _prepare(names: list[str]) -> tuple[dict[str, Any], HeldModules]:
    """Does the imports. Gives the session driver's globals, if any, and what forks should hide."""
    cordon_native.replace_print()
    driver: dict[str, Any] = {}
    if SESSION in names:
        names.remove(SESSION)
        driver = cordon_session.load_driver()
    preloads = import_all(names)
    if driver:
        driver["adapt_preloaded"]()
        return driver, HeldModules(preloads, never_held=())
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
