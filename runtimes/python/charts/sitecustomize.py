"""Gives matplotlib its fallback fonts, in every Python that a job starts.

It is compiled at every cold start, so it is short. Python 2 must be able to read it too.
"""

import os
import sys

FOLDER = os.path.dirname(__file__)


def find_in_matplotlib(path):  # type: (str) -> object
    """A path hook, which Python calls once for each folder, so other imports cost nothing more."""
    if os.path.basename(path) != "matplotlib" or not os.path.isdir(path):
        raise ImportError
    module = type(sys)("cordon_fonts")
    with open(FOLDER + "/cordon_fonts.py", "rb") as file:
        exec(compile(file.read(), file.name, "exec"), module.__dict__)
    return module.finder_for(path)


if sys.version_info >= (3, 7):  # noqa: UP036
    sys.path_hooks.insert(0, find_in_matplotlib)  # type: ignore[arg-type]

# Hide this folder, and run the host's own sitecustomize.
# If there is none, `site` expects and ignores the ImportError.
sys.path.remove(FOLDER)
sys.path_importer_cache.pop(FOLDER, None)
_this_module = sys.modules.pop(__name__)  # Python 2 clears the globals of a module that nothing refers to.
__import__(__name__)
