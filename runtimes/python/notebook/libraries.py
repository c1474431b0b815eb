"""Adapts libraries as they are imported, so that what they show goes to the run's outputs."""

from __future__ import annotations

import sys
from contextlib import suppress
from importlib import import_module
from importlib.machinery import PathFinder

from session import OWN_FOLDER, PYPLOT, load

from .display import clear_output, display, publish_display_data, show_figures, update_display

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import FrameType
    from typing import Any

# What pandas chooses in a notebook. In a terminal it drops the columns that do not fit in one line.
PANDAS_MAX_COLUMNS = 20


def find_adapted(name: str, path: Any) -> Any:
    """The spec of a module that is adapted once it has been loaded."""
    spec: Any = PathFinder.find_spec(name, path)
    if spec is None and name == "IPython" and _wants_stand_in(sys._getframe()):
        return load("stand_in").find_spec()
    # A zip file's loader is shared by its modules.
    if spec is None or not hasattr(spec.loader, "path"):
        return None
    execute = spec.loader.exec_module

    def execute_and_adapt(module: Any) -> None:
        del spec.loader.exec_module
        execute(module)
        adapt(name, module)

    spec.loader.exec_module = execute_and_adapt
    return spec


def adapt(name: str, module: Any) -> None:
    # The module may be the session's own file of that name, or a version that is laid out otherwise.
    with suppress(AttributeError, KeyError):
        ADAPTERS[name](module)


def shell_for(caller: FrameType) -> Any:
    """Libraries find no shell: one that does expects a browser, widgets and the whole of IPython."""
    if not _may_use_shell(caller):
        raise NameError("name 'get_ipython' is not defined")
    return load("shell").SHELL


def get_ipython() -> Any:
    """`IPython.get_ipython`, which gives None where there is no shell."""
    return load("shell").SHELL if _may_use_shell(sys._getframe(1)) else None


def _may_use_shell(caller: FrameType) -> bool:
    # `register_line_magic` acts for the session's code.
    if caller.f_globals.get("__name__") in ("__main__", "IPython.core.magic"):
        return True
    file = caller.f_code.co_filename
    return file.startswith(("<run ", "/work/")) and "/site-packages/" not in file


def _wants_stand_in(frame: Any) -> bool:
    """Whether the import is the session's own, and is for what the stand-in has."""
    while frame and frame.f_code.co_filename.startswith((OWN_FOLDER, "<frozen ")):
        frame = frame.f_back
    if frame is None or not _may_use_shell(frame):
        return False
    names = set(frame.f_code.co_names)
    if "IPython" in names and names & {"display", "get_ipython"}:
        return True
    return bool(names & {"IPython.display", "IPython.core.display"})


def _adapt_pyplot(pyplot: Any) -> None:
    def show(*_: object, **__: object) -> None:
        """Displays the open figures, and closes them."""
        show_figures()

    pyplot.show = show


def _adapt_pandas(pandas: Any) -> None:
    option = "display.max_columns"
    pandas.set_option(option, PANDAS_MAX_COLUMNS)
    # For `reset_option`.
    defaults = pandas._config.config._registered_options
    defaults[option] = defaults[option]._replace(defval=PANDAS_MAX_COLUMNS)


def _show(value: object, *_: object, **__: object) -> None:
    """Adds it to the run's outputs."""
    display(value)


def _adapt_pillow(module: Any) -> None:
    module.Image.show = _show


def _adapt_plotly_figure(module: Any) -> None:
    module.BaseFigure.show = _show


def _show_plotly(fig: Any, *_: object, **__: object) -> None:
    """Adds the figure to the run's outputs."""
    display(import_module("plotly.graph_objects").Figure(fig) if isinstance(fig, (dict, list)) else fig)


def _adapt_plotly_io(module: Any) -> None:
    module.show = _show_plotly


def _adapt_plotly_offline(module: Any) -> None:
    module.iplot = _show_plotly
    # It would display all of plotly.js.
    module.init_notebook_mode = lambda *_, **__: None


def _adapt_ipython(_: object) -> None:
    """IPython's classes stay its own. Its functions would need a kernel, so ours replace them."""
    functions: list[Any] = [display, update_display, publish_display_data, clear_output, get_ipython]
    modules = ("", ".display", ".core.display", ".core.display_functions", ".core.getipython", ".lib.display")
    for suffix in modules:
        members = getattr(sys.modules.get(f"IPython{suffix}"), "__dict__", {})
        for function in functions:
            if callable(members.get(function.__name__)):
                members[function.__name__] = function


ADAPTERS = {
    PYPLOT: _adapt_pyplot,
    "pandas": _adapt_pandas,
    "PIL.Image": _adapt_pillow,
    "plotly.basedatatypes": _adapt_plotly_figure,
    "plotly.io._renderers": _adapt_plotly_io,
    "plotly.offline.offline": _adapt_plotly_offline,
    "IPython": _adapt_ipython,
    "IPython.display": _adapt_ipython,
}
