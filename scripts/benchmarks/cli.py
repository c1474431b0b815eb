"""Measures cordon beside no sandbox, bubblewrap and sandlock.

Installs what is missing and builds in release, unless CORDON_BIN names a binary. Uses sudo if not root.
"""

import argparse
import os
import platform
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from benchmarks import (
    cases,
    cold,
    compiling,
    corpus,
    customers,
    e2b,
    environments,
    fairness,
    growth,
    guard,
    layers,
    output,
    sandlock_rival,
    session,
    steady,
    tenants,
    throughput,
    warm,
    workspace,
)
from benchmarks.settings import Settings
from harness.daemon import REPO

SECTIONS: dict[str, Callable[[Settings], None]] = {
    "warm": warm.run,
    "throughput": throughput.run,
    "tenants": tenants.run,
    "customers": customers.run,
    "output": output.run,
    "corpus": corpus.run,
    "steady": steady.run,
    "cold": cold.run,
    "cases": cases.run,
    "compile": compiling.run,
    "layers": layers.run,
    "guard": guard.run,
    "session": session.run,
    "workspace": workspace.run,
    "environments": environments.run,
    "e2b": e2b.run,
    "fairness": fairness.run,
    "growth": growth.run,
}

PREPARE = """
set -euo pipefail
source "$1"
need_root
need_packages bubblewrap g++ default-jdk-headless golang-go e2fsprogs iproute2 python3-{pandas,pytest,sympy}
need_venv
need_apart e2b
need_node
binary=${CORDON_BIN-}
if [[ -z $binary ]]; then
    need_rust
    build release
fi
echo "$binary"
"""


def prepare() -> Path:
    """Installs and builds what is needed, and returns the binary to measure."""
    command = ["bash", "-c", PREPARE, "bench", str(REPO / "scripts/lib/setup.sh")]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode != 0:
        sys.exit(done.returncode)
    return Path(done.stdout.strip()).resolve()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"default: {' '.join(SECTIONS)}")
    parser.add_argument("--rounds", type=int, default=200, help="scales the samples taken (default: 200)")
    parser.add_argument("--jobs", type=int, default=20_000, help="jobs in `steady` (default: 20000)")
    parser.add_argument(
        "--corpus", type=Path, metavar="DIR", help="the folder of HumanEval-X's .jsonl.gz files"
    )
    parser.add_argument(
        "--go", type=Path, metavar="PROGRAM", help="the `go` for `compile` (default: the PATH's)"
    )
    options = parser.parse_args()
    if options.go is not None and not options.go.is_file():
        parser.error(f"--go needs the `go` program, and {options.go} is no file")
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"no section is named {unknown[0]}; choose from {', '.join(SECTIONS)}")
    if min(options.rounds, options.jobs) < 1:
        parser.error("--rounds and --jobs must be at least 1")
    if options.corpus is None and "corpus" in options.sections:
        parser.error("the corpus section needs --corpus DIR")
    if options.corpus is not None and not options.corpus.is_dir():
        parser.error(f"--corpus needs a folder, and {options.corpus} is not one")

    sections = options.sections or list(SECTIONS)
    binary = prepare()
    if "warm" in sections:
        sandlock_rival.install()  # Before sudo, so that the files belong to the user.
    if os.geteuid() != 0:
        os.execvp("sudo", ["sudo", "env", f"PATH={os.environ['PATH']}", f"CORDON_BIN={binary}", *sys.argv])

    cores = len(os.sched_getaffinity(0))
    print(f"Linux {platform.release()}, {platform.machine()}, {cores} cores, load {os.getloadavg()[0]:.2f}")
    for name in sections:
        SECTIONS[name](Settings(binary, options.rounds, options.jobs, options.corpus, options.go))
