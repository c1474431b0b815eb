"""One use of a magic: its arguments, and the variables of the code that used it."""

from __future__ import annotations

import linecache
import re

from session import interpreter

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import FrameType
    from typing import Any

FIELD = re.compile(r"\{\{(?P<literal>.*?)\}\}|(?<!\$)\{(?P<code>[^{}]+)\}|\$(?P<name>\$(?=\w)|\w+|\{\w+\})")
WORD = re.compile(r"""(?:"[^"]*"|'[^']*'|\\.|\S)+""")
QUOTED = re.compile(r""""([^"]*)"|'([^']*)'|\\(.)""")


class UsageError(Exception):
    """A magic that does not exist, or that was given the wrong arguments."""

    # A traceback names no module for these.
    __module__ = "builtins"


class Call:
    # How many pieces of code the magics have compiled, which makes each one's name unique.
    _pieces = 0

    def __init__(self, frame: FrameType, name: str, line: str, body: str | None = None) -> None:
        self.name, self.line, self.body = name, line, body
        self.scope, self.local = frame.f_globals, frame.f_locals
        self._file, self._line_number = frame.f_code.co_filename, frame.f_lineno

    def expanded(self) -> str:
        """The line with `{expression}` and `$name` filled in. What is not Python's is left for the shell."""
        return FIELD.sub(self._expand, self.line)

    def words(self) -> list[str]:
        words = WORD.findall(self.expanded())
        return [QUOTED.sub(lambda match: "".join(match.groups("")), word) for word in words]

    def source(self, code: str) -> tuple[str, str]:
        """The code to compile and its file name. A cell's body keeps its run's name and line numbers."""
        if code is self.body and linecache.getline(self._file, self._line_number).lstrip().startswith("%%"):
            return "\n" * self._line_number + code, self._file
        Call._pieces += 1
        return code, f"<run {interpreter.runs}, magic {Call._pieces}>"

    def evaluate(self, code: str) -> Any:
        value, is_hidden = interpreter.evaluate(*self.source(code), self.scope, self.local)
        return None if is_hidden else value

    def _expand(self, match: re.Match[str]) -> str:
        if match["literal"] is not None:
            return f"{{{match['literal']}}}"
        if match["name"] == "$":
            return "$"
        if match["name"]:
            name = match["name"].strip("{}")
            is_quoted = self.line.count("'", match.end()) % 2 == 1
            for variables in self.local, self.scope:
                if name in variables and not is_quoted:
                    return str(variables[name])
            return match[0]
        # JSON, and awk's `{print}`, would pass for expressions.
        if re.match(r'\s*("[^"]*"\s*:|print\s*$)', match["code"]):
            return match[0]
        try:
            code = compile(f"f'''{match[0]}'''", f"<run {interpreter.runs}, field>", "eval")
            return str(eval(code, {**self.scope, **self.local}))
        except Exception:
            return match[0]
