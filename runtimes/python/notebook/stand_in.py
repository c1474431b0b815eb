"""The common part of `IPython.display`, for a Python that has no IPython.

It is in `sys.modules` only until the run ends, so that libraries do not take it for IPython later, and an
IPython that the session installs replaces it.
"""

from __future__ import annotations

import json
import os
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

from .display import DisplayHandle, clear_output, display, publish_display_data, update_display
from .libraries import get_ipython

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class DisplayObject:
    mime = "text/plain"

    def __init__(self, data: Any = None, url: Any = None, filename: Any = None, **_: object) -> None:
        if isinstance(data, str) and data.startswith(("http://", "https://")):
            data, url = None, data
        elif isinstance(data, (str, os.PathLike)) and os.path.isfile(data):
            data, filename = None, data
        if filename is not None:
            with open(filename, "rb") as file:
                data = file.read()
            if not isinstance(self, Image):
                data = data.decode("utf-8-sig")
        self.data, self.url, self.filename = data, url, filename

    def __repr__(self) -> str:
        return f"<IPython.core.display.{type(self).__name__} object>"

    def _repr_mimebundle_(self, **_: object) -> dict[str, Any]:
        return {self.mime: self.data}


class Pretty(DisplayObject):
    pass


class HTML(DisplayObject):
    mime = "text/html"


class Markdown(DisplayObject):
    mime = "text/markdown"


class Latex(DisplayObject):
    mime = "text/latex"


class Math(DisplayObject):
    def _repr_mimebundle_(self, **_: object) -> dict[str, Any]:
        return {"text/latex": f"$\\displaystyle {self.data.strip('$')}$"}


class SVG(DisplayObject):
    mime = "image/svg+xml"


class Javascript(DisplayObject):
    mime = "application/javascript"


class JSON(DisplayObject):
    def _repr_mimebundle_(self, **_: object) -> dict[str, Any]:
        return {"application/json": json.loads(self.data) if isinstance(self.data, str) else self.data}


class Image(DisplayObject):
    def __init__(self, data: Any = None, url: Any = None, filename: Any = None, **_: object) -> None:
        super().__init__(data, url, filename)
        if isinstance(self.data, (str, os.PathLike)):
            raise FileNotFoundError(f"No such file or directory: {str(self.data)[:200]!r}")

    def _repr_mimebundle_(self, **_: object) -> dict[str, Any]:
        if self.data is None:
            return {"text/html": '<img src="{}"/>'.format(str(self.url).replace('"', "&quot;"))}
        kinds = {b"\xff\xd8": "jpeg", b"GI": "gif", b"RI": "webp"}
        return {f"image/{kinds.get(bytes(self.data[:2]), 'png')}": bytes(self.data)}


def _lacking(name: str) -> object:
    if name.startswith("_"):
        raise AttributeError(name)
    raise ImportError(f"IPython.display.{name} needs IPython, which is not installed: %pip install ipython")


def _make_modules() -> dict[str, Any]:
    modules = {name: ModuleType(name) for name in ("IPython", "IPython.core", "IPython.display")}
    package, core, displays = modules.values()
    members: list[Any] = [Pretty, HTML, Markdown, Latex, Math, SVG, Javascript, JSON, Image, DisplayObject]
    members += [DisplayHandle, clear_output, display, publish_display_data, update_display]
    vars(displays).update({member.__name__: member for member in members}, __getattr__=_lacking)
    vars(core).update(__path__=[], display=displays)
    vars(package).update(__path__=[], core=core, display=displays, get_ipython=get_ipython)
    # matplotlib reads these of any module with this name.
    vars(package).update(version_info=(9, 0, 0, ""), __version__="9.0.0")
    return {**modules, "IPython.core.display": displays}


MODULES = _make_modules()


class _Loader:
    def create_module(self, spec: ModuleSpec) -> Any:
        return MODULES["IPython"]

    def exec_module(self, module: ModuleType) -> None:
        sys.modules.update(MODULES)


def find_spec() -> ModuleSpec:
    loader: Any = _Loader()
    return ModuleSpec("IPython", loader, is_package=True)


def withdraw() -> None:
    for name, module in MODULES.items():
        if sys.modules.get(name) is module:
            del sys.modules[name]
