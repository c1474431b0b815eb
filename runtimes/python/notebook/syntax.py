"""Turns a notebook's cell into Python, line for line. Only code that failed to compile comes here."""

from __future__ import annotations

import ast
import linecache
import re

# `!command` or `%magic`, perhaps assigned to something.
ESCAPE = re.compile(r"""(?P<target>[\w(\[*][\w\s.,*()\[\]'"]*?=\s*)?(?P<mark>!!|!(?!=)|%%?(?=[^\W\d]))""")
HELP = re.compile(r"\?{1,2}([^\W\d][\w.]*)\s*$|([^\W\d][\w.]*)\?{1,2}\s*$")
# IPython takes this for a magic even with no `%`.
BARE_PIP = re.compile(r"pip +(install|uninstall|list|show|freeze)\b")
TOKEN = re.compile(r"""\\.?|#|'''|\"\"\"|['"()\[\]{}]""")


class Scanner:
    """Follows strings, brackets and backslashes, to tell where a statement can start."""

    def __init__(self) -> None:
        self._quote = ""
        self._depth = 0
        self._is_continued = False

    def is_between_statements(self) -> bool:
        return not (self._quote or self._depth or self._is_continued)

    def read(self, line: str) -> None:
        self._is_continued = False
        position = 0
        while match := TOKEN.search(line, position):
            token, position = match[0], match.end()
            if token == "\\":
                self._is_continued = True
            elif self._quote:
                if token.startswith(self._quote):
                    position = match.start() + len(self._quote)
                    self._quote = ""
            elif token == "#":
                break
            elif token[0] in "'\"":
                self._quote = token
            elif token in "([{":
                self._depth += 1
            elif token in ")]}":
                self._depth = max(self._depth - 1, 0)
        if len(self._quote) == 1 and not self._is_continued:
            self._quote = ""


def to_python(code: str, name: str) -> str | None:
    """None if the code has nothing of a notebook's, so that its syntax error stands."""
    lines = re.split(r"\r\n|\r|\n", code)
    first = next((n for n, line in enumerate(lines) if line.strip()[:1] not in ("", "#")), 0)
    margin = _indent_of(lines[first])
    if lines[first].lstrip().startswith("%%"):
        magic, arguments = _split(lines[first].lstrip()[2:])
        body = "\n".join(line.removeprefix(margin) for line in lines[first + 1 :])
        body += "\n" if body and not body.endswith("\n") else ""
        return "\n" * first + f"get_ipython().run_cell_magic({magic!r}, {arguments!r}, {body!r})"
    python = _rewrite(lines, margin, name)
    return None if python == lines else "\n".join(python)


def _rewrite(lines: list[str], margin: str, name: str) -> list[str]:
    python: list[str] = []
    scanner = Scanner()
    shown = linecache.getlines(name)
    while len(python) < len(lines):
        number = len(python)
        line = lines[number]
        if scanner.is_between_statements():
            # A traceback's markers count columns from the start of the line that was compiled.
            if number < len(shown) and shown[number] == f"{line}\n":
                shown[number] = shown[number].removeprefix(margin)
            line = line.removeprefix(margin)
            if _call_for(line.strip()):
                last = number
                while line.endswith("\\") and last + 1 < len(lines):
                    last += 1
                    line = f"{line[:-1]} {lines[last]}"
                python += [f"{_indent_of(line)}{_call_for(line.strip())}", *[""] * (last - number)]
                continue
        scanner.read(line)
        python.append(line)
    return python


def _call_for(statement: str) -> str | None:
    if match := HELP.match(statement):
        return f"get_ipython().run_line_magic('pinfo', {match[1] or match[2]!r})"
    if BARE_PIP.match(statement):
        statement = f"%{statement}"
    match = ESCAPE.match(statement)
    if not match or not _is_assignment(match["target"] or "_ ="):
        return None
    target, mark, rest = match["target"] or "", match["mark"], statement[match.end() :]
    if mark.startswith("!"):
        return f"{target}get_ipython().{'getoutput' if target or mark == '!!' else 'system'}({rest!r})"
    magic, arguments = _split(mark[1:] + rest)
    return f"{target}get_ipython().run_line_magic({magic!r}, {arguments!r})"


def _is_assignment(start: str) -> bool:
    """`print("n = %d" % n)` starts like one too."""
    try:
        return isinstance(ast.parse(f"{start} 0").body[0], ast.Assign)
    except SyntaxError:
        return False


def _indent_of(line: str) -> str:
    return line[: len(line) - len(line.lstrip(" \t"))]


def _split(text: str) -> tuple[str, str]:
    magic, arguments = [*text.split(None, 1), "", ""][:2]
    return magic, arguments.strip()
