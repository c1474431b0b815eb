"""Runs one piece of code after another in the same `__main__`.

`src/runner/session/interpreter.rs` has the protocol. Every cold start compiles this file, so whatever a plain
run does not need is in `notebook/`, which `load` reads on first use.
"""

from __future__ import annotations

import ast
import builtins
import linecache
import os
import site
import sys
import traceback
from _signal import SIGINT, default_int_handler, signal  # type: ignore[import-not-found]
from binascii import b2a_base64  # noqa: F401 (for `notebook/`, before the code can shadow it)
from collections.abc import Iterator
from contextlib import suppress
from importlib import invalidate_caches
from importlib.machinery import ModuleSpec, PathFinder
from json import JSONEncoder
from types import CodeType, ModuleType, SimpleNamespace

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

CHANNEL = 3
# With the limits in `notebook/outputs.py`, these keep a reply under the daemon's, which ends the session.
MAX_VALUE_CHARACTERS = 1 << 20
MAX_ERROR_CHARACTERS = 1 << 17
CO_COROUTINE = 0x80
CO_FUTURE_ANNOTATIONS = 0x1000000
PYPLOT = "matplotlib.pyplot"
# The modules that `notebook/libraries.py` adapts.
ADAPTED: tuple[str, ...] = (PYPLOT, "pandas", "PIL.Image", "IPython", "IPython.display")
ADAPTED += ("plotly.basedatatypes", "plotly.io._renderers", "plotly.offline.offline")
# Their only form is their `repr`.
PLAIN_TYPES = (type(None), bool, int, float, str, bytes, list, tuple, dict, set)
OWN_FOLDER = os.path.dirname(__file__)

to_json = JSONEncoder(ensure_ascii=False).encode
loaded: dict[str, Any] = {}
interpreter: Interpreter


def load(name: str) -> Any:
    """A module of `notebook/`. It is not in `sys.modules`, so the code can neither see nor shadow it."""
    if name not in loaded:
        module, path = ModuleType(f"cordon.{name}"), f"{OWN_FOLDER}/notebook/{name}.py"
        module.__dict__["__builtins__"] = {**own_builtins, "__import__": import_for_notebook}
        with open(path, "rb") as file:
            exec(compile(file.read(), path, "exec", dont_inherit=True), module.__dict__)
        loaded[name] = module
    return loaded[name]


def import_for_notebook(name: str, scope: Any = None, _: Any = None, names: Any = (), level: int = 0) -> Any:
    if level:
        return load(name)
    return SimpleNamespace(**globals()) if name == "session" else __import__(name, scope, None, names)


def display(*values: object, **options: Any) -> Any:
    """Adds each value to the run's outputs, in every form that it offers."""
    return load("display").display(*values, **options)


def get_ipython() -> Any:
    """The shell that runs magics."""
    return load("libraries").shell_for(sys._getframe(1))


# As they were before the code could change them.
own_builtins = dict(vars(builtins))


def adapt_preloaded() -> None:
    """In a template, once it has imported its libraries."""
    for name in ADAPTED:
        if name in sys.modules:
            load("libraries").adapt(name, sys.modules[name])


class LibraryAdapter:
    """An import hook that has libraries show their values in the run's outputs."""

    def find_spec(self, name: str, path: Any, target: object = None) -> ModuleSpec | None:
        return load("libraries").find_adapted(name, path) if name in ADAPTED else None


class UserPackages:
    """The last import hook. Python looks for the folder that pip installs into only as it starts."""

    def __init__(self) -> None:
        self._folder = site.getusersitepackages() if site.ENABLE_USER_SITE else None
        self._seen = set(os.listdir(self._folder)) if self._folder in sys.path else set()

    def refresh(self) -> None:
        # A folder's time stamp is too coarse to show a module that was written a moment ago.
        invalidate_caches()
        if self._folder and os.path.isdir(self._folder):
            if self._folder not in sys.path:
                # Where Python itself would have put it.
                system = (n for n, folder in enumerate(sys.path) if folder in site.getsitepackages())
                sys.path.insert(next(system, len(sys.path)), self._folder)
            self._read_new_pth_files(self._folder)

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        """For a package that the present run has just installed."""
        if path is not None or not self._folder or not os.path.isdir(self._folder):
            return None
        self.refresh()
        return PathFinder.find_spec(name)

    def _read_new_pth_files(self, folder: str) -> None:
        """`pip install -e` leaves these."""
        for name in sorted(set(os.listdir(folder)) - self._seen):
            self._seen.add(name)
            if name.endswith(".pth"):
                site.addpackage(folder, name, None)


class Interpreter:
    def __init__(self) -> None:
        self.packages = UserPackages()
        self.main = ModuleType("__main__")
        self.main.__dict__["__builtins__"] = builtins
        self.folder = os.getcwd()
        self.runs = -1  # The daemon starts each session with an empty run, which is number 0.
        self._pid = os.getpid()
        self._on_interrupt = default_int_handler
        self._flags = ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
        self._last_value: object = None

    def run(self, source: bytes) -> dict[str, Any]:
        reply: dict[str, Any] = {"exit_code": 0}
        try:
            try:
                signal(SIGINT, self._on_interrupt)
                reply.update(self._run_and_show(source))
            finally:
                self._on_interrupt = signal(SIGINT, ignore)
        except BaseException as error:
            signal(SIGINT, ignore)  # The interrupt may have come just before the call above.
            reply = report(error)
            # Drawing them now could outlast the time that an interrupted run has left.
            with suppress(Exception):
                sys.modules[PYPLOT].close("all")
        if "stand_in" in loaded:
            loaded["stand_in"].withdraw()
        if "outputs" in loaded:
            loaded["outputs"].OUTPUTS.move_to(reply)
        for stream in "stdout", "stderr", "__stdout__", "__stderr__":
            with suppress(Exception):
                getattr(sys, stream).flush()
        if os.getpid() != self._pid:
            os._exit(reply["exit_code"])
        return reply

    def _run_and_show(self, source: bytes) -> dict[str, Any]:
        # The built-in `exit()` closes stdin, so an earlier run may have.
        if getattr(sys.stdin, "closed", False):
            sys.stdin = open(0, closefd=False)  # noqa: SIM115
        self.packages.refresh()
        self.runs += 1
        try:
            code = source.removeprefix(b"\xef\xbb\xbf").decode()
            value, is_hidden = self.evaluate(code, f"<run {self.runs}>", self.main.__dict__)
            if value is not None and not is_hidden:
                self.remember(value)
            if type(value) not in PLAIN_TYPES:
                # With no descriptor left to read it with, the value is given as text alone.
                with suppress(OSError):
                    load("display")
            if "display" in loaded:
                return {"value": load("display").finish_run(value, is_hidden)}
        except (Exception, SystemExit):
            if PYPLOT in sys.modules:
                with suppress(Exception):
                    load("display").show_figures()
            raise
        if value is None:
            return {}
        text = cut(repr(value), MAX_VALUE_CHARACTERS)
        if is_hidden:
            return {"value": text}
        return {"value": text, "outputs": [{"text/plain": text}], "value_output": 0}

    def remember(self, value: object) -> None:
        """Makes it `_`, unless something such as `gettext.install` has its own use for that name."""
        if getattr(builtins, "_", self._last_value) is self._last_value:
            builtins._ = self._last_value = value  # type: ignore[attr-defined]

    def evaluate(self, code: str, name: str, scope: dict[str, Any], local: Any = None) -> tuple[Any, bool]:
        """Gives the last expression's value, and whether a `;` follows it."""
        parts, is_hidden = self._compile(code, name)
        value = None
        for part in parts:
            value = eval(part, scope, local)
            if part.co_flags & CO_COROUTINE:
                value = load("event_loop").wait_for(value)
        return value, is_hidden

    def parse(self, code: str, name: str) -> tuple[Any, str]:
        """Gives the syntax tree, and the Python that it came from."""
        # The code of a cell magic has the name of the run that holds it.
        if name not in linecache.cache:
            lines = [f"{line.decode()}\n" for line in code.encode().splitlines()]
            linecache.cache[name] = len(code), None, lines, name
        flags = self._flags | ast.PyCF_ONLY_AST
        try:
            return compile(code, name, "exec", flags, dont_inherit=True), code
        except SyntaxError:
            python = load("syntax").to_python(code, name)
            if python is None:
                raise
        return compile(python, name, "exec", flags, dont_inherit=True), python

    def _compile(self, code: str, name: str) -> tuple[list[CodeType], bool]:
        """The statements, and then the last expression if there is one."""
        tree, python = self.parse(code, name)
        last = tree.body.pop() if tree.body and isinstance(tree.body[-1], ast.Expr) else None
        parts = []
        try:
            if tree.body:
                parts.append(compile(tree, name, "exec", self._flags, dont_inherit=True))
                self._flags |= parts[0].co_flags & CO_FUTURE_ANNOTATIONS
            if not last:
                return parts, False
            parts.append(compile(ast.Expression(last.value), name, "eval", self._flags, dont_inherit=True))
        except SyntaxError as error:
            error.text = linecache.getline(name, error.lineno or 0)
            raise
        rest = python.encode().splitlines()[last.end_lineno - 1][last.end_col_offset :]
        return parts, rest.lstrip().startswith(b";")


def cut(text: str, limit: int) -> str:
    return f"{text[:limit]}... {len(text) - limit} more characters" if len(text) > limit else text


def report(error: BaseException) -> dict[str, Any]:
    """Prints what the interpreter would on its way out, and gives the run's exit code and error."""
    name, message = type(error).__name__, ""
    exit_code = 128 + SIGINT if isinstance(error, KeyboardInterrupt) else 1
    try:
        if not isinstance(error, SystemExit):
            text = describe(error)
        elif error.code is None or isinstance(error.code, int):
            text, exit_code = "", (error.code or 0) & 0xFF
        else:
            text = f"{error.code}\n"
    except BaseException:
        text = f"{name}, which cannot be printed\n"
    with suppress(BaseException):
        message = str(error)
    if "CORDON_QUIET_TRACEBACK" not in os.environ:
        write_stderr(text)
    fields = {"name": name[:1000], "value": message, "traceback": text}
    fields = {key: cut(field, MAX_ERROR_CHARACTERS) for key, field in fields.items()}
    return {"exit_code": exit_code, "error": fields if exit_code else None}


def describe(error: BaseException) -> str:
    summary = traceback.TracebackException.from_exception(error)
    chain = [summary]
    for link in chain:
        link.stack[:] = [frame for frame in link.stack if not frame.filename.startswith(OWN_FOLDER)]
        chain += filter(None, (link.__cause__, link.__context__))
    # The frames before the code's first one are the event loop's.
    first = next((n for n, frame in enumerate(summary.stack) if frame.filename.startswith("<run ")), 0)
    del summary.stack[:first]
    return "".join(summary.format())


def write_stderr(text: str) -> None:
    try:
        sys.stderr.write(text)
    except Exception:
        with suppress(OSError):
            os.write(2, text.encode(errors="backslashreplace"))


def ignore(*_: object) -> None:
    """Unlike SIG_IGN, this is not inherited by a program that a thread starts between runs."""


def reopen_stdin() -> None:
    old: Any = sys.__stdin__
    new: Any = open(0, encoding=old and old.encoding, errors=old and old.errors, newline="\n", closefd=False)  # noqa: SIM115
    new.buffer.raw.name = "<stdin>"
    sys.stdin = sys.__stdin__ = new  # type: ignore[misc]


def requests() -> Iterator[list[bytes]]:
    """Each is the run's variables, then its stdin and its code."""
    chunks = []
    while chunk := os.read(CHANNEL, 1 << 16):
        chunks.append(chunk)
        if chunk.endswith(b"\0"):
            count, *words = b"".join(chunks)[:-1].split(b"\0")
            if len(words) == int(count) + 2:
                chunks.clear()
                yield words


def serve() -> None:
    global interpreter
    signal(SIGINT, ignore)
    os.set_inheritable(CHANNEL, False)
    interpreter = Interpreter()
    sys.modules["__main__"] = interpreter.main
    # After a template's hook, whose libraries are adapted already.
    sys.meta_path.insert(sys.meta_path.index(PathFinder), LibraryAdapter())
    sys.meta_path.append(interpreter.packages)
    vars(builtins).update(display=display, get_ipython=get_ipython)
    sys.argv[:] = [""]
    sys.path[:] = [os.getcwd(), *(folder for folder in sys.path if folder != OWN_FOLDER)]
    # A .pyc file is validated by a time stamp in whole seconds, so it could hide a module's new text.
    sys.dont_write_bytecode = True
    for *variables, stdin, source in requests():
        if variables or stdin:
            with load("inputs").given_variables(variables), load("inputs").given_stdin(stdin):
                result = interpreter.run(source)
        else:
            result = interpreter.run(source)
        reply = f"{to_json(result)}\n".encode(errors="replace")
        while reply:
            reply = reply[os.write(CHANNEL, reply) :]


if __name__ == "__main__":
    serve()
