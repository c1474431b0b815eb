"""Runs the shell commands of `!` lines and of cell magics such as `%%bash`."""

from __future__ import annotations

import os
import re
import sys
from _signal import SIGKILL, SIGPIPE, SIGXFSZ  # type: ignore[import-not-found]
from contextlib import ExitStack, suppress

from session import interpreter, loaded

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class SList(list):  # type: ignore[type-arg]
    """A command's lines of output."""

    @property
    def s(self) -> str:
        return " ".join(self)

    @property
    def n(self) -> str:
        return "\n".join(self)

    @property
    def l(self) -> list[str]:  # noqa: E743
        return list(self)

    def grep(self, pattern: str, prune: bool = False) -> SList:
        return SList(line for line in self if bool(re.search(pattern, line, re.IGNORECASE)) != prune)

    def fields(self, *numbers: int) -> list[Any]:
        rows = [line.split() for line in self]
        if not numbers:
            return rows
        picked = (" ".join(row[n] for n in numbers if -len(row) <= n < len(row)) for row in rows)
        return SList(filter(None, picked))


def quote(word: str) -> str:
    return "'" + word.replace("'", "'\\''") + "'"


def run(command: str, stdin: str | None = None, stdout: Any = None, stderr: Any = None) -> int:
    """Gives the exit code. Output goes to the given text streams, by default to those of `sys`."""
    streams = {1: stdout or sys.stdout, 2: stderr or sys.stderr}
    with ExitStack() as stack:
        # By descriptor. Unlike a pipe, a file needs no reader while the command runs.
        files = {}
        for number, usual in (1, sys.__stdout__), (2, sys.__stderr__):
            with suppress(Exception):
                streams[number].flush()
            if streams[number] is not usual:
                files[number] = stack.enter_context(open(os.memfd_create("output"), "w+b"))
        if streams[1] is streams[2] and 1 in files:
            files[2] = files[1]
        if stdin is not None:
            files[0] = stack.enter_context(open(os.memfd_create("script"), "w+b"))
            files[0].write(stdin.encode())
            files[0].seek(0)
        exit_code = _spawn_and_wait(_with_own_python(command), files)
        for file, stream in {files[n]: streams[n] for n in streams if n in files}.items():
            file.seek(0)
            stream.write(file.read().decode(errors="replace"))
    # The command may have installed a package.
    if "stand_in" in loaded:
        loaded["stand_in"].withdraw()
    interpreter.packages.refresh()
    return exit_code


def _with_own_python(command: str) -> str:
    """A command that starts with `python` or `pip` means the session's interpreter, whatever PATH holds."""
    match = re.match(r"\s*(python|pip)3?(?=\s|$)", command)
    if not match:
        return command
    return quote(sys.executable) + (" -m pip" if match[1] == "pip" else "") + command[match.end() :]


def _spawn_and_wait(command: str, files: dict[int, Any]) -> int:
    shell = "/bin/bash" if os.path.exists("/bin/bash") else "/bin/sh"
    actions = [(os.POSIX_SPAWN_DUP2, file.fileno(), number) for number, file in files.items()]
    # Python ignores these signals, and the command would inherit that.
    defaults = SIGPIPE, SIGXFSZ
    pid = os.posix_spawn(shell, [shell, "-c", command], os.environ, file_actions=actions, setsigdef=defaults)
    try:
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    except BaseException:
        with suppress(OSError):
            os.kill(pid, SIGKILL)
            os.waitpid(pid, 0)
        raise
