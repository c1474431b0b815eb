"""Imports a template's libraries, and finds what in them each fork must renew."""

from __future__ import annotations

import gc
import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

ARROW_ALLOCATOR = "JE_ARROW_MALLOC_CONF"
# The file name of the code that imports. A warning that blames it would blame the job's own import.
IMPORTER = "<preload>"


class Preload:
    """One import, with the modules that it added."""

    def __init__(self, name: str) -> None:
        self.name = name
        # Each is its text, category, file, line and module.
        self.warnings: list[tuple[str, Any, str, int, str]] = []
        known = set(sys.modules)
        self._import()
        self.modules = [name for name in sys.modules if name not in known]

    def _import(self) -> None:
        import warnings

        show = warnings.showwarning
        warnings.showwarning = self._record  # type: ignore[assignment]
        try:
            # Python shows a DeprecationWarning only if it blames `__main__`, as a job's import does.
            exec(compile(f"__import__({self.name!r})", IMPORTER, "exec"), {"__name__": "__main__"})
        except ModuleNotFoundError as error:
            if error.name != self.name.partition(".")[0]:
                raise
        finally:
            warnings.showwarning = show

    def _record(self, message: object, category: Any, file: str, line: int, *_: object) -> None:
        modules = (
            name
            for name, module in sys.modules.items()
            if getattr(module, "__dict__", {}).get("__file__") == file
        )
        self.warnings.append((str(message), category, file, line, next(modules, file)))


def import_all(names: list[str]) -> list[Preload]:
    # pyarrow's allocator would start a thread, which a fork does not inherit. It works as well without one.
    is_unset = ARROW_ALLOCATOR not in os.environ
    if is_unset:
        os.environ[ARROW_ALLOCATOR] = "background_thread:false"
    preloads = [Preload(name) for name in names]
    if is_unset:
        del os.environ[ARROW_ALLOCATOR]
    # Both outputs lead back to stdin. A job would miss what a cold import prints.
    os.write(1, b"\n")
    if printed := os.read(0, 200)[:-1]:
        raise RuntimeError(f"importing printed {printed!r}")
    return preloads


class ProcessState:
    """What the imported modules hold that a cold start would have made anew."""

    def __init__(self) -> None:
        self._numpy_random = sys.modules.get("numpy.random")
        self._threading = sys.modules.get("threading")
        self._multiprocessing = sys.modules.get("multiprocessing.process")
        self._generators = []
        if random := sys.modules.get("random"):
            # Its own generator is reseeded by the fork.
            self._generators = [
                o for o in gc.get_objects() if type(o) is random.Random and o is not random._inst
            ]

    def renew(self) -> None:
        for generator in self._generators:
            generator.seed()
        if self._numpy_random:
            self._numpy_random.seed(memoryview(os.urandom(32)).cast("I").tolist())
        if self._threading:
            self._threading.main_thread()._native_id = os.getpid()
        if self._multiprocessing:
            self._multiprocessing.current_process().authkey = os.urandom(32)
