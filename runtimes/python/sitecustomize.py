"""Turns `python main.py` into a template that forks a process into each fresh cell.

The template waits at the last moment before the interpreter opens main.py: when it asks the path hooks
whether that file is an archive. Each fork returns from there, so the interpreter itself runs the job, with no
frame of ours beneath it, exactly as in a cold start.
"""

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_cold_modules = set(sys.modules) - {__name__}
_cold_folders = set(sys.path_importer_cache) | set(sys.path)


def _install(folder: str) -> None:
    import cordon_fork

    # Hide this folder and what was imported from it, so that a job finds what a cold start would.
    sys.path.remove(folder)
    for path in set(sys.path_importer_cache) - _cold_folders | {folder}:
        sys.path_importer_cache.pop(path, None)
    if rest := os.environ.pop("PYTHONPATH").partition(os.pathsep)[2]:
        os.environ["PYTHONPATH"] = rest
    cordon_fork.hidden += [sys.modules.pop(name) for name in set(sys.modules) - _cold_modules]

    main = os.path.abspath(sys.argv[0])

    def hook(path: str) -> "Any":
        if os.path.abspath(path) != main:
            raise ImportError
        # The interpreter is walking the old list, which must therefore stay whole.
        cordon_fork.hidden.append(sys.path_hooks)
        sys.path_hooks = [other for other in sys.path_hooks if other is not hook]
        cordon_fork.serve()

    sys.path_hooks.insert(0, hook)


_folder = os.path.dirname(__file__)
if os.environ.get("PYTHONPATH", "").partition(os.pathsep)[0] == _folder:
    _install(_folder)
else:
    # A job's subinterpreter, which starts with the module path that the template started with.
    sys.path.remove(_folder)
    del sys.modules[__name__]

# Run the host's own sitecustomize. If there is none, `site` expects and ignores the ImportError.
import sitecustomize  # noqa: E402, F401
