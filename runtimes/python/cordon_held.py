"""Keeps preloaded modules out of `sys.modules` until the code imports them.

That serves two ends. A session can write a module of any name, which must win over one that was preloaded.
And a library that warns as it is imported must warn the job, under the job's own filters.
"""

from __future__ import annotations

import _warnings
import sys
from _frozen_importlib_external import PathFinder

from cordon_preload import IMPORTER, Preload

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Collection
    from importlib.machinery import ModuleSpec
    from types import ModuleType
    from typing import Any

STANDARD_LIBRARY: Collection[str] = getattr(sys, "stdlib_module_names", ())


def _package_of(name: str) -> str:
    return name.partition(".")[0]


def _file_for(package: str) -> str | None:
    """The file that an import would load now."""
    spec = PathFinder.find_spec(package)
    return spec.origin if spec else None


class HeldModules:
    """An import hook. A held package comes back, whole, only if an import would have loaded its very file."""

    def __init__(self, preloads: list[Preload], never_held: Collection[str]) -> None:
        self.modules: dict[str, ModuleType] = {}
        self._preloads = preloads
        self._files: dict[str, str] = {}
        names = [name for preload in preloads for name in preload.modules if name in sys.modules]
        for name in names:
            if "." not in name and name not in never_held:
                file = getattr(sys.modules[name], "__file__", None)
                if file and file == _file_for(name):
                    self._files[name] = file
        for name in names:
            if _package_of(name) in self._files:
                self.modules[name] = sys.modules[name]

    def hide(self) -> None:
        for name in self.modules:
            del sys.modules[name]
        sys.meta_path.insert(0, self)

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in self._files:
            return None
        spec: Any = PathFinder.find_spec(name)
        if spec is None or spec.origin != self._files[name]:
            return None
        spec.loader = _Loader(self, spec.loader)
        return spec  # type: ignore[no-any-return]

    def release(self, package: str) -> None:
        """A library comes with all that was preloaded before it, some of which it expects to find."""
        count = 0
        for number, preload in enumerate(self._preloads, start=1):
            if _package_of(preload.name) == package and package not in STANDARD_LIBRARY:
                count = number
        packages = {package}
        for preload in self._preloads[:count]:
            _warn_again(preload)
            for name in preload.modules:
                if name in self._files and name not in sys.modules and _file_for(name) == self._files[name]:
                    packages.add(name)
        for name in [name for name in self.modules if _package_of(name) in packages]:
            sys.modules[name] = self.modules.pop(name)
        for name in packages:
            del self._files[name]


def _warn_again(preload: Preload) -> None:
    """Under an "error" filter this raises, and the warnings stay for the next import, as they would cold."""
    for text, category, file, line, module in preload.warnings:
        if file == IMPORTER:
            # Past this function, `release` and `exec_module` is the job's import statement.
            _warnings.warn(text, category, 4)
        else:
            _warnings.warn_explicit(text, category, file, line, module)
    preload.warnings.clear()


class _Loader:
    """Stands for the real loader. The import system gives the code whatever is then in `sys.modules`."""

    def __init__(self, held: HeldModules, real: object) -> None:
        self._held = held
        self._real = real

    def __getattr__(self, name: str) -> object:
        return getattr(self._real, name)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        # Code that makes a module by hand from its spec expects that very module to be filled.
        if sys.modules.get(module.__name__) is not module or not getattr(
            module.__spec__, "_initializing", False
        ):
            self._real.exec_module(module)  # type: ignore[attr-defined]
        else:
            self._held.release(module.__name__)
