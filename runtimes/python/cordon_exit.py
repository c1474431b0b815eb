"""Skips the interpreter's teardown where nothing could notice, since it copies most of the template's pages.

The shortcut is the first exit handler, so it runs after all others, and after every non-daemon thread. It is
taken only when the program ran to its end and nothing is left to finalise. Otherwise the interpreter goes on.
"""

from __future__ import annotations

import _io
import _thread
import _weakref
import atexit
import gc
import os
import sys

import cordon_native

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import FrameType

_GENERATOR = type(letter for letter in "")
# The instruction that ends a module.
_RETURN = compile("", "", "exec").co_code[-2]
_preloaded: set[str] = set()
# How many of them `sys.modules` lists when a job begins.
_listed_count = 0


class _Job:
    """A marker made when the job begins. If `gc.get_objects()` lacks it, the job has called `gc.freeze()`."""


class _Program:
    """Holds the frame of main.py, whose last instruction tells how it ended, whatever the job has deleted.

    Only the exit handler owns this, so that the frame never keeps the job's globals from the teardown.
    """

    frame: FrameType | None = None

    def catch_frame(self, frame: FrameType, event: str, argument: object) -> None:
        if frame.f_globals.get("__name__") == "__main__":
            sys.setprofile(None)
            self.frame = frame

    def ran_to_its_end(self) -> bool:
        frame, self.frame = self.frame, None
        return (
            frame is not None
            and frame.f_code.co_code[frame.f_lasti] == _RETURN
            # A trace function can raise even at the last instruction. After SystemExit `__file__` is still
            # set, and after any other exception `sys.last_value` is.
            and "__file__" not in frame.f_globals
            and not hasattr(sys, "last_value")
        )


_job: list[_Job] = []
_program: list[_weakref.ReferenceType[_Program]] = []


def install() -> bool:
    """Registers the shortcut, and keeps it only if two trial forks show that it preserves exit codes.

    Returns False in those forks, which must go on to run main.py.
    """
    program = _Program()
    _program.append(_weakref.ref(program))
    atexit.register(_shortcut, program)
    trials = ("del __file__; raise SystemExit(7)", 7), ("open(2, 'wb', 0).close(); 1 / 0", 1)
    for code, expected in trials:
        with open(sys.argv[0], "w") as file:
            file.write(code)
        trial = os.fork()
        if trial == 0:
            remember_modules(held_count=0)
            gc.freeze()
            begin_job()
            watch_program()
            return False
        if os.waitpid(trial, 0)[1] != expected << 8:
            atexit.unregister(_shortcut)
            atexit.register(gc.unfreeze)
    os.remove(sys.argv[0])
    return True


def remember_modules(held_count: int) -> None:
    global _listed_count
    _preloaded.update(sys.modules)
    _listed_count = len(sys.modules) - held_count


def begin_job() -> None:
    # A new module, since the template's is frozen, and so would never be collected.
    old = sys.modules["__main__"]
    sys.modules["__main__"] = type(sys)("__main__")
    sys.modules["__main__"].__dict__.update(old.__dict__)
    _job.append(_Job())


def watch_program() -> None:
    """The profile function removes itself before the program's first instruction."""
    if program := _program[0]():
        sys.setprofile(program.catch_frame)


def _shortcut(program: _Program) -> None:
    try:
        ended = program.ran_to_its_end()
        made = gc.get_objects()
        kinds = set(map(type, made))
        if _Job not in kinds:
            return
        if ended and not _needs_teardown(made, kinds):
            _flush()
            cordon_native.exit_successfully()
    except BaseException:
        pass
    # Teardown must reach what the job has left in the template's modules.
    gc.unfreeze()


def _flush() -> None:
    for stream in sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__:
        stream.flush()  # type: ignore[union-attr]


def rehearse() -> None:
    """Takes a job's usual steps in the template, so that each fork finds the interpreter's caches filled."""
    for _ in range(16):
        exec(compile("1", "", "exec"), {})
        sys.stdout.write("")
        made = gc.get_objects()
        _needs_teardown(made, set(map(type, made)))
        _flush()


def _needs_teardown(made: list[object], kinds: set[type]) -> bool:
    if _thread._count() or gc.callbacks:
        return True
    # An extension can act when its objects are freed, with no finaliser to show for it.
    if len(sys.modules) != _listed_count:
        new = (module for name, module in sys.modules.items() if name not in _preloaded)
        if any(str(getattr(module, "__file__", "")).endswith(".so") for module in new):
            return True
    finalised = {kind for kind in kinds if hasattr(kind, "__del__")}
    return bool(finalised) and not all(
        _has_nothing_to_finalise(item) for item in made if type(item) in finalised
    )


def _has_nothing_to_finalise(item: object) -> bool:
    if type(item) is _GENERATOR:
        return item.gi_frame is None  # type: ignore[attr-defined]
    if type(item) in (_io.StringIO, _io.BytesIO):
        return True
    return type(item).__module__ == "_io" and item.closed  # type: ignore[attr-defined]
