"""Holds a job's own code to `allowed_imports`. A guide for models, which code can get around."""

from __future__ import annotations

import builtins
import importlib
import os
import sys
from importlib.machinery import BuiltinImporter, PathFinder

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from types import CodeType, FrameType, ModuleType
    from typing import Any

LISTED = [name for name in os.environ.get("CORDON_ALLOWED_IMPORTS", "").split(",") if name]
ALLOWED = tuple(f"{name}." for name in (*LISTED, "__future__", "__main__"))
OWN_FOLDERS = ("/work/", "/tmp/", "/home/job/")
# A runtime or a package set may itself be installed beneath one of those.
LIBRARY_FOLDERS = tuple(
    f"{folder}/" for folder in sys.path if folder.startswith("/") and f"{folder}/" not in OWN_FOLDERS
)

_import, _import_module = builtins.__import__, importlib.import_module


def _is_own_file(path: str) -> bool:
    path = f"{os.path.abspath(path)}/"
    return path.startswith(OWN_FOLDERS) and not path.startswith(LIBRARY_FOLDERS)


def _own_code(frame: FrameType | None) -> CodeType | None:
    """The frame's code, if it is the job's. Text given to `exec` belongs to whoever runs it."""
    innermost = frame and frame.f_code
    while frame is not None:
        file = frame.f_code.co_filename
        if file.startswith("<run "):
            return innermost
        if file.startswith("<frozen ") or not file.startswith("<"):
            # A relative name is one that Cython or a template engine made up.
            return innermost if file.startswith("/") and _is_own_file(file) else None
        frame = frame.f_back
    return None


def _is_own_module(name: str) -> bool:
    top = name.partition(".")[0]
    if top in sys.modules:
        spec = getattr(sys.modules[top], "__spec__", None)
    else:
        spec = BuiltinImporter.find_spec(top) or PathFinder.find_spec(top)
    if spec is None:
        return False
    return any(
        map(_is_own_file, [spec.origin] if spec.has_location else spec.submodule_search_locations or ())
    )


def _check(name: str, members: Sequence[str] | None = None) -> None:
    wanted = [f"{name}.{member}." for member in members] if members else [f"{name}."]
    if all(each.startswith(ALLOWED) for each in wanted) or _is_own_module(name):
        return
    listed = ", ".join(LISTED) or "none"
    raise ImportError(f"importing {name!r} is not allowed here; the allowed modules are: {listed}", name=name)


def _hide_own_frames(error: BaseException) -> None:
    while error.__traceback__ and error.__traceback__.tb_frame.f_globals is globals():
        error.__traceback__ = error.__traceback__.tb_next


def _checked_import(
    name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
) -> ModuleType:
    try:
        code = _own_code(sys._getframe().f_back) if level == 0 and isinstance(name, str) else None
        # C code, as in `strptime`, has no frame, so its imports seem to be its caller's. They can be told
        # apart because C passes an empty list as `fromlist`.
        if code and (fromlist != [] or ("__import__" in code.co_names and name in code.co_consts)):
            _check(name, fromlist)
        return _import(name, globals, locals, fromlist, level)
    except BaseException as error:
        _hide_own_frames(error)
        raise


def _checked_import_module(name: str, package: str | None = None) -> ModuleType:
    try:
        if not name.startswith(".") and _own_code(sys._getframe().f_back):
            _check(name)
        return _import_module(name, package)
    except BaseException as error:
        _hide_own_frames(error)
        raise


builtins.__import__ = _checked_import
importlib.import_module = _checked_import_module

# Run the host's own sitecustomize. If there is none, `site` expects and ignores the ImportError.
sys.path.remove(os.path.dirname(__file__))
del sys.modules[__name__]
_import(__name__)
