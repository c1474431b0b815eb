"""Runs before `pip_alone.py`: imports the host's pip, and none of the packages beside it.

The first three arguments are the folder or wheel that holds pip, the prefix to install into, and the
interpreter for the first line of commands. The last two are empty when nothing is installed.
"""

import importlib
import sys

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
