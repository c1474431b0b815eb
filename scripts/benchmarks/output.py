"""What a job pays for output that is never held in a buffer."""

from contextlib import closing
from dataclasses import replace
from functools import partial

from benchmarks.blocks import Rival, alternate
from benchmarks.connection import Connection
from benchmarks.programs import PYTHON_PRINTS, spawn
from benchmarks.settings import Settings
from benchmarks.table import print_table
from harness.daemon import Daemon
from harness.pools import run_warm

LINES = 400_000
ROUNDS_PER_BLOCK = 40


def run(settings: Settings) -> None:
    stdout = "".join(f"{number}\n" for number in range(LINES))
    program = replace(PYTHON_PRINTS, code=f"for n in range({LINES}): print(n)", stdout=stdout)
    limits = {"output_bytes": len(stdout)}
    with (
        Daemon(settings.binary) as daemon,
        closing(Connection(daemon.client, program, limits=limits)) as link,
    ):
        run_warm(daemon.client, PYTHON_PRINTS.code)
        bare, cordon = Rival(partial(spawn, program.bare_command()), 1), Rival(link.run, 1)
        alternate([bare, cordon], stdout, max(1, settings.rounds // ROUNDS_PER_BLOCK), pause=0)
    print_table(
        f"Python prints {LINES:,} lines. Times are in ms, p50 / p99.",
        ["No sandbox, buffered", "cordon", "Ratio"],
        [[str(bare.latency), str(cordon.latency), f"{cordon.latency.p50 / bare.latency.p50:.1f}×"]],
    )
