"""Runs pip, which may start no program.

--only-binary does not cover a wheel that depends on a URL, but pip needs other programs to build or clone.
If `CORDON_PIP_DESTINATION` is set, pip may write only in that folder and in `TMPDIR`.
"""

import os
import runpy
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def refuse_programs(event: str, _arguments: object) -> None:
    if event in {"subprocess.Popen", "os.exec", "os.posix_spawn", "os.spawn", "os.system", "os.fork"}:
        raise PermissionError("cordon starts no program for a package")


def refuse_writes_outside(event: str, arguments: "tuple[Any, ...]") -> None:
    """pip joins the name of a wheel's command to a folder's path, and that name can be a path itself."""
    writes = event in {"os.mkdir", "os.remove"} or (event == "open" and arguments[2] & os.O_CREAT)
    # A relative path is one that `shutil.rmtree` gives together with an open folder.
    if not writes or not isinstance(arguments[0], str) or not os.path.isabs(arguments[0]):
        return
    allowed = (f"{os.path.realpath(os.environ[name])}/" for name in ("CORDON_PIP_DESTINATION", "TMPDIR"))
    if not f"{os.path.realpath(arguments[0])}/".startswith(tuple(allowed)):
        raise PermissionError(f"cordon writes nothing outside the packages' folder: {arguments[0]!r}")


sys.addaudithook(refuse_programs)
if "CORDON_PIP_DESTINATION" in os.environ:
    sys.addaudithook(refuse_writes_outside)
runpy.run_module("pip", run_name="__main__", alter_sys=True)
