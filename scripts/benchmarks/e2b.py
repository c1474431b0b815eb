"""Sandboxes through E2B's Python SDK, in a net namespace that has only loopback."""

import importlib
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks import footprint
from benchmarks.measure import interleave
from benchmarks.programs import PYTHON_PRINTS, spawn
from benchmarks.settings import Settings
from benchmarks.table import print_table
from harness.daemon import REPO, Daemon
from harness.offline import OFFLINE, environment_with

ALIVE = 200


def run(settings: Settings) -> None:
    program = [f"{REPO}/.venv/bin/python", "-B", "-m", __name__, str(settings.binary), str(settings.rounds)]
    subprocess.run([*OFFLINE, *program], env=environment_with("e2b"), check=True)


def measure(binary: Path, rounds: int) -> None:
    sandboxes = importlib.import_module("e2b").Sandbox

    def whole_life() -> str:
        sandbox = sandboxes.create()
        printed = str(sandbox.commands.run("echo 1").stdout)
        sandbox.kill()
        return printed

    with Daemon(binary, config=f"[sessions]\nper_tenant = {ALIVE}\n") as daemon:
        address = daemon.client.address
        assert isinstance(address, tuple)
        url = f"http://{address[0]}:{address[1]}"
        os.environ.update(
            E2B_API_URL=url, E2B_SANDBOX_URL=url, E2B_DOMAIN="cordon.invalid", E2B_API_KEY=daemon.key
        )
        rivals: dict[str, Callable[[], str]] = {
            "bubblewrap": partial(spawn, PYTHON_PRINTS.bubblewrap_command()),
            "cordon": whole_life,
        }
        baseline, ours = interleave(rivals, "1\n", max(rounds // 2, 1)).values()
        print_table(
            "Create, one command and kill, in ms, p50 / p99. The target is twice bubblewrap's Python job.",
            ["Through", "bubblewrap", "cordon", "Ratio"],
            [["E2B's Python SDK", str(baseline), str(ours), f"{ours.p50 / baseline.p50:.2f}×"]],
        )

        started = time.perf_counter()
        alive = [sandboxes.create() for _ in range(ALIVE)]
        seconds = time.perf_counter() - started
        each_mb = footprint.megabytes(footprint.tree(daemon.pid), "Pss") / ALIVE
        answered = sum(sandbox.commands.run("echo 1").stdout == "1\n" for sandbox in alive)
        for sandbox in alive:
            sandbox.kill()
    print_table(
        "Sandboxes that are alive at once.",
        ["Made", "Answered", "Seconds to make them", "PSS for each, MB"],
        [[str(ALIVE), str(answered), f"{seconds:.1f}", f"{each_mb:.1f}"]],
    )


if __name__ == "__main__":
    measure(Path(sys.argv[1]), int(sys.argv[2]))
