"""Prints an interpreter's version, and where it has a pip. Releases that are too old must run this too."""

import glob
import json
import os
import site
import sys
import sysconfig

LIBRARY = os.path.dirname(os.__file__)


def find_pip() -> str:
    """The folder of the installed pip, or else the wheel of `ensurepip`. Empty without either."""
    for folder in site.getsitepackages([sys.base_prefix]):
        if os.path.isfile(os.path.join(folder, "pip", "__main__.py")):
            return folder
    for folder in sysconfig.get_config_var("WHEEL_PKG_DIR"), os.path.join(LIBRARY, "ensurepip", "_bundled"):
        wheels = glob.glob(os.path.join(glob.escape(folder), "pip-*.whl")) if folder else []
        if wheels:
            return max(wheels)
    return ""


json.dump(
    {"version": sys.version_info[:3], "library": os.path.basename(LIBRARY), "pip": find_pip() or None},
    sys.stdout,
)
