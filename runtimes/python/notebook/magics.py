"""The magics, by name."""

from __future__ import annotations

import io
import os
import re
import sys
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from types import ModuleType

from session import cut, interpreter, load, write_stderr

from .call import Call, UsageError
from .commands import SList, quote, run
from .display import display, show_figures
from .outputs import OUTPUTS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    Magic = Callable[[Call], Any]


class CalledProcessError(Exception):
    """A cell's script failed."""

    __module__ = "subprocess"

    def __init__(self, command: str, returncode: int) -> None:
        super().__init__(f"Command {command!r} returned non-zero exit status {returncode}.")
        self.cmd, self.returncode = command, returncode


def system(call: Call) -> None:
    interpreter.main.__dict__["_exit_code"] = run(call.expanded())


def getoutput(call: Call) -> SList:
    output = io.StringIO()
    interpreter.main.__dict__["_exit_code"] = run(call.expanded(), stdout=output, stderr=output)
    return SList(output.getvalue().splitlines())


def _command(call: Call) -> None:
    """A magic that stands for the program of its name."""
    run(f"{'ls -l' if call.name == 'll' else call.name} {call.expanded()}")


def _pip(call: Call) -> None:
    # To the shell, the `>` of `pandas>=2` would be a redirection.
    run("pip " + re.sub(r"(?<!\S)([A-Za-z][\w.\[\],-]*[<>]=?\d[\w.*,<>=!]*)", r"'\1'", call.expanded()))


def _cd(call: Call) -> None:
    words = call.words()
    folder = " ".join(word for word in words if word != "-q") or "~"
    try:
        here = os.getcwd()
    except FileNotFoundError:
        here = interpreter.folder
    os.chdir(os.environ.get("OLDPWD", here) if folder == "-" else os.path.expanduser(folder))
    os.environ["OLDPWD"] = here
    # Modules are found in the working folder, as in a notebook.
    if sys.path and sys.path[0] == here != interpreter.folder:
        del sys.path[0]
    if os.getcwd() != interpreter.folder:
        sys.path.insert(0, os.getcwd())
    if "-q" not in words:
        print(os.getcwd())


def _env(call: Call) -> object:
    line = call.expanded().strip()
    if not line:
        return dict(os.environ)
    name, *value = re.split(r"\s*=\s*|\s+", line, maxsplit=1)
    if value:
        os.environ[name] = value[0]
        print(f"env: {name}={value[0]}")
        return None
    if name not in os.environ:
        raise UsageError(f"Environment does not have key: {name}")
    return os.environ[name]


def _run(call: Call) -> None:
    words = call.words()
    shares_variables = words[:1] == ["-i"]
    words = words[shares_variables:]
    if not words or words[0].startswith("-"):
        raise UsageError("%run takes `[-i] FILE [ARGUMENTS]`. For a module, use `!python -m NAME`")
    path = os.path.abspath(os.path.expanduser(words[0]))
    if not os.path.exists(path) and os.path.exists(f"{path}.py"):
        path += ".py"
    with open(path, "rb") as file:
        code = compile(file.read(), path, "exec", dont_inherit=True)
    main = interpreter.main if shares_variables else ModuleType("__main__")
    vars(main).update(__file__=path, __builtins__=sys.modules["builtins"])
    argv, folder = sys.argv, os.path.dirname(path)
    sys.argv, sys.modules["__main__"] = words, main
    sys.path.insert(0, folder)
    try:
        exec(code, vars(main))
    except SystemExit as ending:
        if ending.code:
            raise
    finally:
        sys.argv, sys.modules["__main__"] = argv, interpreter.main
        if folder in sys.path:
            sys.path.remove(folder)
        vars(interpreter.main).pop("__file__", None)
        vars(interpreter.main).update({name: vars(main)[name] for name in vars(main) if name[:2] != "__"})


def _reset(call: Call) -> None:
    variables = vars(interpreter.main)
    for name in [name for name in variables if not name.startswith("__")]:
        del variables[name]
    interpreter.remember(None)


def _who_ls(call: Call) -> list[str]:
    types, variables = call.words(), vars(interpreter.main)
    names = sorted(name for name in variables if not name.startswith("_"))
    return [name for name in names if not types or type(variables[name]).__name__ in types]


def _who(call: Call) -> None:
    print("\t ".join(_who_ls(call)) or "Interactive namespace is empty.")


def _whos(call: Call) -> None:
    rows = [("Variable", "Type", "Data/Info")]
    for name in _who_ls(call):
        value = vars(interpreter.main)[name]
        rows.append((name, type(value).__name__, cut(" ".join(str(value).split()), 60)))
    name_width, type_width = (max(len(row[column]) for row in rows) + 3 for column in (0, 1))
    for name, kind, summary in rows:
        print(f"{name:{name_width}}{kind:{type_width}}{summary}")


def _pinfo(call: Call) -> None:
    value = call.evaluate(call.line)
    print(f"Type: {type(value).__name__}\nDocstring:\n{getattr(value, '__doc__', None) or '<no docstring>'}")


def _ignore(call: Call) -> None:
    """For settings of a notebook's front end."""


def _load_ext(call: Call) -> None:
    if call.line.strip() != "autoreload":
        write_stderr(f"The extension {call.line.strip()!r} was not loaded: sessions have no extensions.\n")


def _script(call: Call) -> None:
    words = call.words()
    variables = {}
    for option in "--out", "--err":
        if option in words[:-1]:
            at = words.index(option)
            variables[option] = words[at + 1]
            del words[at : at + 2]
    command = [word for word in words if word != "--no-raise-error"]
    if call.name != "script":
        command.insert(0, call.name)
    if not command:
        raise UsageError("%%script needs a program, as in `%%script perl`")
    streams = {option: io.StringIO() for option in variables}
    line = " ".join([command[0], *map(quote, command[1:])])
    exit_code = run(line, call.body, streams.get("--out"), streams.get("--err"))
    for option, name in variables.items():
        call.scope[name] = streams[option].getvalue()
    if exit_code and "--no-raise-error" not in words:
        raise CalledProcessError(line, exit_code)


def _writefile(call: Call) -> None:
    words = call.words()
    paths = [word for word in words if word not in ("-a", "--append")]
    if len(paths) != 1:
        raise UsageError("%%writefile takes `[-a] FILE`. Quote a name that has spaces")
    path, appends = os.path.expanduser(paths[0]), len(words) > 1
    action = "Appending to" if appends else "Overwriting"
    print(action if os.path.exists(path) else "Writing", path)
    with open(path, "a" if appends else "w", encoding="utf-8") as file:
        file.write(call.body or "")


class CapturedIO:
    """What a cell printed and displayed under `%%capture`."""

    def __init__(self, stdout: str, stderr: str, bundles: list[dict[str, Any]]) -> None:
        self.stdout, self.stderr = stdout, stderr
        self.outputs = [CapturedOutput(bundle) for bundle in bundles]

    def __str__(self) -> str:
        return self.stdout

    def show(self) -> None:
        sys.stdout.write(self.stdout)
        sys.stderr.write(self.stderr)
        display(*self.outputs)

    __call__ = show


class CapturedOutput:
    def __init__(self, bundle: dict[str, Any]) -> None:
        self.data = bundle

    def _repr_mimebundle_(self, **_: object) -> dict[str, Any]:
        return self.data


def _capture(call: Call) -> None:
    words = call.words()
    stdout, stderr = io.StringIO(), io.StringIO()
    bundles: list[dict[str, Any]] = []
    try:
        with ExitStack() as stack:
            if "--no-stdout" not in words:
                stack.enter_context(redirect_stdout(stdout))
            if "--no-stderr" not in words:
                stack.enter_context(redirect_stderr(stderr))
            if "--no-display" not in words:
                stack.callback(setattr, OUTPUTS, "captured", OUTPUTS.captured)
                OUTPUTS.captured = bundles
            if (value := call.evaluate(call.body or "")) is not None:
                display(value)
            show_figures()
    finally:
        for name in words:
            if not name.startswith("-"):
                call.scope[name] = CapturedIO(stdout.getvalue(), stderr.getvalue(), bundles)


def _markup(mime: str, kind: str) -> Magic:
    def magic(call: Call) -> None:
        display({"text/plain": f"<IPython.core.display.{kind} object>", mime: call.body}, raw=True)

    return magic


def _timing(call: Call) -> object:
    return getattr(load("timing"), call.name)(call)


def names() -> str:
    return " ".join([*(f"%{name}" for name in sorted(LINE)), *(f"%%{name}" for name in sorted(CELL))])


LINE: dict[str, Magic] = {
    **dict.fromkeys(["cat", "cp", "ll", "ls", "mkdir", "mv", "rm", "rmdir"], _command),
    **dict.fromkeys(["aimport", "autoreload", "config", "matplotlib", "xmode"], _ignore),
    **dict.fromkeys(["load_ext", "reload_ext"], _load_ext),
    **dict.fromkeys(["env", "set_env"], _env),
    **dict.fromkeys(["time", "timeit"], _timing),
    "cd": _cd,
    "lsmagic": lambda call: print(names()),
    "pinfo": _pinfo,
    "pip": _pip,
    "pwd": lambda call: os.getcwd(),
    "reset": _reset,
    "run": _run,
    "sx": getoutput,
    "who": _who,
    "who_ls": _who_ls,
    "whos": _whos,
}
CELL: dict[str, Magic] = {
    **dict.fromkeys(["bash", "python", "python3", "script", "sh"], _script),
    **dict.fromkeys(["file", "writefile"], _writefile),
    **dict.fromkeys(["time", "timeit"], _timing),
    "capture": _capture,
    "html": _markup("text/html", "HTML"),
    "javascript": _markup("application/javascript", "Javascript"),
    "latex": _markup("text/latex", "Latex"),
    "markdown": _markup("text/markdown", "Markdown"),
    "svg": _markup("image/svg+xml", "SVG"),
}
