"""Runs one piece of code after another in the same `__main__`.

`src/runner/session/interpreter.rs` has the protocol.
"""

from __future__ import annotations

import ast
import io
import linecache
import os
import site
import sys
import traceback
from _signal import SIGINT, default_int_handler, signal  # type: ignore[import-not-found]
from binascii import b2a_base64
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import invalidate_caches
from importlib.machinery import ModuleSpec, PathFinder
from json import JSONEncoder
from types import CodeType, ModuleType

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

CHANNEL = 3
# Together they keep a reply under the daemon's limit, past which it would end the session.
MAX_VALUE_CHARACTERS = 1 << 20
MAX_IMAGE_BYTES = 16 << 20
CO_COROUTINE = 0x80
PYPLOT = "matplotlib.pyplot"
OWN_FOLDER = os.path.dirname(__file__)

to_json = JSONEncoder(ensure_ascii=False).encode
# In a warm start, what the template has imported and keeps out of `sys.modules` until the code asks for it.
held_modules: dict[str, Any] = {}


class Images:
    """The pictures of the present run. Also an import hook, which makes `plt.show()` add to them."""

    def __init__(self) -> None:
        self._taken: list[bytes] = []

    def find_spec(self, name: str, path: Any, target: object = None) -> ModuleSpec | None:
        spec: Any = PathFinder.find_spec(name, path) if name == PYPLOT else None
        if spec is None:
            return None
        load = spec.loader.exec_module

        def load_and_adapt(pyplot: Any) -> None:
            load(pyplot)
            self.adapt(pyplot)

        spec.loader.exec_module = load_and_adapt
        return spec  # type: ignore[no-any-return]

    def adapt(self, pyplot: Any) -> None:
        def show(*_: object, **__: object) -> None:
            """Returns the open figures as the run's images, and closes them."""
            self.add_figures()

        pyplot.show = show

    def add_figures(self) -> None:
        for figure in self.close_figures():
            self._add_figure(figure)

    def close_figures(self) -> list[Any]:
        pyplot = sys.modules.get(PYPLOT)
        if pyplot is None or not (numbers := pyplot.get_fignums()):
            return []
        figures = [pyplot.figure(number) for number in numbers]
        pyplot.close("all")
        return figures

    def add_value(self, value: Any) -> None:
        """A figure that is no longer open, or a picture such as Pillow's."""
        if isinstance(value, getattr(sys.modules.get("matplotlib.figure"), "Figure", ())):
            if PYPLOT in sys.modules:
                sys.modules[PYPLOT].close(value)
            self._add_figure(value)
        elif hasattr(type(value), "_repr_png_") and isinstance(png := value._repr_png_(), bytes):
            self._add(png)

    def take(self) -> list[dict[str, str]]:
        taken, self._taken = self._taken, []
        return [
            {"mime": "image/png", "content_base64": b2a_base64(png, newline=False).decode()} for png in taken
        ]

    def _add_figure(self, figure: Any) -> None:
        png = io.BytesIO()
        figure.savefig(png, format="png", bbox_inches="tight")
        self._add(png.getvalue())

    def _add(self, png: bytes) -> None:
        if sum(map(len, self._taken)) + len(png) <= MAX_IMAGE_BYTES:
            self._taken.append(png)
        else:
            write_stderr(
                f"An image was left out: a run returns at most {MAX_IMAGE_BYTES >> 20} MiB of them.\n"
            )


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
        self.images = Images()
        self.packages = UserPackages()
        self.main = ModuleType("__main__")
        self.main.__dict__["__builtins__"] = sys.modules["builtins"]
        self._pid = os.getpid()
        self._runs = -1  # The daemon starts each session with an empty run, which is number 0.
        self._loop: Any = None
        self._on_interrupt = default_int_handler

    def run(self, source: bytes) -> dict[str, object]:
        exit_code, value = 0, None
        try:
            try:
                signal(SIGINT, self._on_interrupt)
                value = self._evaluate_and_draw(source)
            finally:
                self._on_interrupt = signal(SIGINT, ignore)
        except BaseException as error:
            signal(SIGINT, ignore)  # The interrupt may have come just before the call above.
            exit_code = report(error)
            # Drawing them now could outlast the time that an interrupted run has left.
            with suppress(Exception):
                self.images.close_figures()
        for stream in "stdout", "stderr", "__stdout__", "__stderr__":
            with suppress(Exception):
                getattr(sys, stream).flush()
        if os.getpid() != self._pid:
            os._exit(exit_code)
        return {"exit_code": exit_code, "value": value, "images": self.images.take()}

    def _evaluate_and_draw(self, source: bytes) -> str | None:
        try:
            value = self._evaluate(source)
        except (Exception, SystemExit):
            with suppress(Exception):
                self.images.add_figures()
            raise
        self.images.add_value(value)
        self.images.add_figures()
        if value is None:
            return None
        text = repr(value)
        left_out = len(text) - MAX_VALUE_CHARACTERS
        return f"{text[:MAX_VALUE_CHARACTERS]}... {left_out} more characters" if left_out > 0 else text

    def _evaluate(self, source: bytes) -> object:
        # The built-in `exit()` closes stdin, so an earlier run may have.
        if getattr(sys.stdin, "closed", False):
            sys.stdin = open(0, closefd=False)  # noqa: SIM115
        self.packages.refresh()
        self._runs += 1
        value = None
        for code in compile_run(source, f"<run {self._runs}>"):
            value = eval(code, self.main.__dict__)
            if code.co_flags & CO_COROUTINE:
                value = self._await(value)
        return value

    def _await(self, coroutine: Any) -> object:
        import asyncio

        self._loop = self._loop or asyncio.new_event_loop()
        task = self._loop.create_task(coroutine)
        try:
            return self._loop.run_until_complete(task)
        finally:
            task.cancel()  # Or an interrupted run would go on during the next.


def compile_run(source: bytes, name: str) -> list[CodeType]:
    """The statements, and then the last expression if there is one."""
    source = source.removeprefix(b"\xef\xbb\xbf")
    lines = [f"{line.decode()}\n" for line in source.splitlines()]
    linecache.cache[name] = len(source), None, lines, name
    flags = ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
    tree: Any = compile(source.decode(), name, "exec", flags | ast.PyCF_ONLY_AST, dont_inherit=True)
    last = tree.body.pop() if tree.body and isinstance(tree.body[-1], ast.Expr) else None
    try:
        parts = [compile(tree, name, "exec", flags, dont_inherit=True)] if tree.body else []
        if last:
            parts.append(compile(ast.Expression(last.value), name, "eval", flags, dont_inherit=True))
    except SyntaxError as error:
        error.text = linecache.getline(name, error.lineno or 0)
        raise
    return parts


def report(error: BaseException) -> int:
    """Prints what the interpreter would on its way out, and gives its exit code."""
    try:
        if not isinstance(error, SystemExit):
            write_stderr(describe(error))
        elif error.code is None or isinstance(error.code, int):
            return (error.code or 0) & 0xFF
        else:
            write_stderr(f"{error.code}\n")
    except BaseException:
        write_stderr(f"{type(error).__name__}, which cannot be printed\n")
    return 128 + SIGINT if isinstance(error, KeyboardInterrupt) else 1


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


@contextmanager
def given_stdin(text: bytes) -> Iterator[None]:
    if not text:
        yield
        return
    usual = os.dup(0)
    with open(os.memfd_create("stdin"), "w+b") as file:
        file.write(text)
        file.seek(0)
        os.dup2(file.fileno(), 0)
    reopen_stdin()
    try:
        yield
    finally:
        os.dup2(usual, 0)
        os.close(usual)
        reopen_stdin()


@contextmanager
def given_variables(pairs: list[bytes]) -> Iterator[None]:
    before = {}
    for pair in pairs:
        name, _, value = pair.partition(b"=")
        before[name] = os.environb.get(name)
        os.environb[name] = value
    try:
        yield
    finally:
        for name, old in before.items():
            if old is None:
                os.environb.pop(name, None)
            else:
                os.environb[name] = old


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
    signal(SIGINT, ignore)
    os.set_inheritable(CHANNEL, False)
    interpreter = Interpreter()
    sys.modules["__main__"] = interpreter.main
    sys.meta_path.insert(0, interpreter.images)
    sys.meta_path.append(interpreter.packages)
    if PYPLOT in held_modules:
        interpreter.images.adapt(held_modules[PYPLOT])
    sys.argv[:] = [""]
    if folder := os.environ.get("CORDON_WORKING_FOLDER"):
        os.chdir(folder)
    sys.path[:] = [os.getcwd(), *(folder for folder in sys.path if folder != OWN_FOLDER)]
    # A .pyc file is validated by a time stamp in whole seconds, so it could hide a module's new text.
    sys.dont_write_bytecode = True
    for *variables, stdin, source in requests():
        with given_variables(variables), given_stdin(stdin):
            reply = f"{to_json(interpreter.run(source))}\n".encode(errors="replace")
        while reply:
            reply = reply[os.write(CHANNEL, reply) :]


if __name__ == "__main__":
    serve()
