"""What `get_ipython()` gives: the part of IPython's shell that cells and converted notebooks use."""

from __future__ import annotations

import sys

from session import display, interpreter

from .call import Call, UsageError
from .magics import CELL, LINE, getoutput, names, system

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any


class Shell:
    def __init__(self) -> None:
        self.user_ns = self.user_global_ns = vars(interpreter.main)
        self.config: dict[str, Any] = {}

    @property
    def execution_count(self) -> int:
        return int(interpreter.runs)

    def system(self, cmd: str) -> None:
        system(Call(sys._getframe(1), "!", cmd))

    def getoutput(self, cmd: str) -> list[str]:
        return getoutput(Call(sys._getframe(1), "!", cmd))

    def run_line_magic(self, magic_name: str, line: str) -> Any:
        return _run_magic(Call(sys._getframe(1), magic_name, line))

    def run_cell_magic(self, magic_name: str, line: str, cell: str) -> Any:
        return _run_magic(Call(sys._getframe(1), magic_name, line, cell))

    def magic(self, line: str) -> Any:
        name, _, arguments = line.removeprefix("%").partition(" ")
        return _run_magic(Call(sys._getframe(1), name, arguments))

    def run_cell(self, raw_cell: str, **_: object) -> None:
        call = Call(sys._getframe(1), "run_cell", "")
        call.scope = call.local = self.user_ns
        if (value := call.evaluate(raw_cell)) is not None:
            display(value)

    def register_magic_function(
        self, func: Callable[..., Any], magic_kind: str = "line", magic_name: str | None = None
    ) -> None:
        name = magic_name or func.__name__
        if "line" in magic_kind:
            LINE[name] = lambda call: func(call.expanded())
        if "cell" in magic_kind:
            CELL[name] = lambda call: func(call.expanded(), call.body)


def _run_magic(call: Call) -> Any:
    magics, mark = (LINE, "%") if call.body is None else (CELL, "%%")
    if call.name in magics:
        return magics[call.name](call)
    if call.name.startswith("%") and call.name[1:] in CELL:
        raise UsageError(f"%{call.name} must be the first line of the code")
    raise UsageError(f"There is no magic {mark}{call.name}. These work, as does `!command`: {names()}")


SHELL = Shell()
