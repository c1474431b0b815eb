"""The template's way into `libcordon_fork.so`, whose source is `crates/privileged/fork_library`."""

from __future__ import annotations

import builtins
import ctypes
import os
import sys

# PyDLL keeps the interpreter's lock across a call.
_libc = ctypes.PyDLL(None)
_library = ctypes.PyDLL(os.path.join(os.path.dirname(__file__), "libcordon_fork.so"))
# Looked up once here, and not in every fork.
_before_fork, _after_fork = ctypes.pythonapi.PyOS_BeforeFork, ctypes.pythonapi.PyOS_AfterFork_Child
_before_fork.restype = _after_fork.restype = None
_serve, exit_successfully = _library.cordon_serve, _library.cordon_exit
_MOST_PRINTED_AT_ONCE = 16


class _PrintParts(ctypes.Structure):
    """`Parts` in `print.rs`."""

    _objects_ = ("original_print", "builtins", "module_name", "stdout", "write_name", "write", "formats")
    _fields_ = (*((name, ctypes.py_object) for name in _objects_), ("doc", ctypes.c_char_p))


_print_parts = _PrintParts()


def trim_heap() -> None:
    """Gives free pages back, since each one costs every fork. Only g_libc can."""
    if hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(0)


def fork_into_cells(channel: int) -> int:
    """Returns only in a confined fork, with the descriptor from which the job's command will come."""
    # The template runs no Python code between forks, so one call prepares them all.
    _before_fork()
    command: int = _serve(channel)
    _after_fork()
    return command


def replace_print() -> None:
    """Call it before any library is imported, since some keep `print` in a table."""
    parts = _print_parts
    parts.original_print, parts.builtins, parts.module_name = print, builtins, print.__module__
    parts.stdout, parts.write_name, parts.write = sys.stdout, "write", sys.stdout.write
    parts.formats = tuple(" ".join(["%s"] * count) + "\n" for count in range(_MOST_PRINTED_AT_ONCE + 1))
    # A function in C has its signature at the head of its docstring.
    signature = getattr(print, "__text_signature__", None)
    parts.doc = ((f"print{signature}\n--\n\n" if signature else "") + (print.__doc__ or "")).encode()
    _library.cordon_make_print.restype = ctypes.py_object
    builtins.print = _library.cordon_make_print(ctypes.byref(parts))
