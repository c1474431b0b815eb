"""The `sandlock` package as a rival: Landlock and seccomp around a new process, with no namespace or cgroup.

It is called as its README's quick start shows, from this process, so its import is not part of any job.
"""

import importlib
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from benchmarks.programs import PYTHON_PRINTS, SYSTEM_PATH, Program
from harness.daemon import REPO

VERSION = "0.9.0"
# Its wheels are built for one version of Python each.
FOLDER = REPO / "target/bench" / f"sandlock-{VERSION}-{sys.implementation.cache_tag}"
READABLE = ("/usr", "/lib", "/lib64", "/bin", "/etc", "/proc", "/dev")
TIMEOUT_SECONDS = 30

INSTALL = """
set -euo pipefail
source "$1"
need_venv
"$venv/bin/pip" install --quiet --disable-pip-version-check --only-binary :all: --no-deps --target "$2" "$3"
"""


class Unavailable(Exception):
    """sandlock cannot run on this host. The message says why."""


def is_installed() -> bool:
    return (FOLDER / f"sandlock-{VERSION}.dist-info").is_dir()


def install() -> None:
    """If this fails, pip says why and the benchmark goes on without sandlock."""
    if is_installed():
        return
    arguments = [str(REPO / "scripts/lib/setup.sh"), str(FOLDER), f"sandlock=={VERSION}"]
    command = ["bash", "-c", INSTALL, "bench", *arguments]
    subprocess.run(command, stdin=subprocess.DEVNULL, stdout=sys.stderr, check=False)


@dataclass(frozen=True)
class Sandlock:
    package: ModuleType

    def runner(self, program: Program, destinations: Sequence[str] = ()) -> Callable[[], str]:
        """A function that runs the program and returns its output. Each thread needs its own."""
        command = program.bare_command()
        readable = [path for path in READABLE if Path(path).exists()]
        if not Path(command[0]).is_relative_to("/usr"):
            readable.append(str(Path(command[0]).parents[1]))
        sandbox = self.package.Sandbox(
            fs_readable=readable,
            fs_writable=["/tmp"],
            net_allow=list(destinations),
            clean_env=True,
            env={"PATH": SYSTEM_PATH},
        )

        def run() -> str:
            result = sandbox.run(command, timeout=TIMEOUT_SECONDS)
            if not result.success:
                raise RuntimeError(f"a job failed in sandlock: {result}, {result.stderr!r}")
            return str(result.stdout.decode())

        return run


def load() -> Sandlock:
    """Imports the package and tries one job, or raises Unavailable."""
    if not is_installed():
        raise Unavailable(f"pip could not install a wheel of version {VERSION} for this host")
    sys.path.insert(0, str(FOLDER))
    try:
        package = importlib.import_module("sandlock")
        offered, needed = package.landlock_abi_version(), package.min_landlock_abi()
        if offered < needed:
            raise Unavailable(f"it needs Landlock ABI {needed}, and this kernel has {max(offered, 0)}")
        sandlock = Sandlock(package)
        sandlock.runner(PYTHON_PRINTS)()
    except (ImportError, OSError, RuntimeError) as error:
        raise Unavailable(str(error)) from error
    return sandlock
