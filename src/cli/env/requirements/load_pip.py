"""Runs before `pip_alone.py`: imports the host's pip, and none of the packages beside it.

The first three arguments are the folder or wheel that holds pip, the prefix to install into, and the
interpreter for the first line of commands. The last two are empty when nothing is installed.
"""

import importlib
import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def refuse_writes_outside(event: str, arguments: "tuple[Any, ...]") -> None:
    """pip joins the name of a wheel's command to a folder's path, and that name can be a path itself."""
    writes = event in {"os.mkdir", "os.remove"} or (event == "open" and arguments[2] & os.O_CREAT)
    # A relative path is one that `shutil.rmtree` gives together with an open folder.
    if not writes or not isinstance(arguments[0], str) or not os.path.isabs(arguments[0]):
        return
    if not f"{os.path.realpath(arguments[0])}/".startswith((f"{prefix}/", f"{os.environ['TMPDIR']}/")):
        raise PermissionError(f"cordon writes nothing outside the environment: {arguments[0]!r}")


location, prefix, shebang = sys.argv[1:4]
del sys.argv[1:4]

# pip takes whatever is on the path for installed, so its own folder must not stay there.
sys.path.append(location)
importlib.import_module("pip._vendor")
sys.path.remove(location)

if prefix:
    # pip then acts as in a virtual environment, whose layout no distribution changes. The prefix is never
    # on the path, so nothing that is installed can be imported.
    sys.prefix = sys.exec_prefix = prefix
    sys.executable = shebang
    sys.addaudithook(refuse_writes_outside)
