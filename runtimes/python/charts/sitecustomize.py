"""Gives matplotlib its fallback fonts, in every Python that a job starts. Python 2 can read this file too."""

import os
import sys

if sys.version_info >= (3, 7):  # noqa: UP036
    import cordon_fonts

    sys.path_hooks.insert(0, cordon_fonts.find_in_matplotlib)
    del sys.modules["cordon_fonts"]

# Hide this folder, and run the host's own sitecustomize. If there is none, `site` expects and ignores the ImportError.
sys.path.remove(os.path.dirname(__file__))
sys.path_importer_cache.pop(os.path.dirname(__file__), None)
_this_module = sys.modules.pop(__name__)  # Python 2 clears the globals of a module that nothing refers to.
__import__(__name__)
