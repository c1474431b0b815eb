"""Warm starts: whole HTTP round trips with default settings, beside their targets.

A second daemon, with its pools off, shows what a job costs when no cell is waiting for it.
"""

from contextlib import closing
from dataclasses import dataclass
from functools import partial

from benchmarks.blocks import Rival, alternate
from benchmarks.connection import Connection
from benchmarks.load import Load
from benchmarks.programs import NODE_PRINTS, PANDAS_SUMS, PYTHON_PRINTS, Program, spawn
from benchmarks.settings import Settings
from benchmarks.table import print_table
from harness.client import Client
from harness.config import client_of, tenant, to_toml
from harness.daemon import Daemon
from harness.pools import POOLS_OFF, run_warm

ROUNDS_PER_BLOCK = 20
CLIENTS = 4
BURSTS = 2
TENANT = "bench"
# No job connects to it.
DESTINATION = "127.0.0.1:9"


@dataclass(frozen=True)
class Work:
    """The counts are of jobs in a block: slow work gets fewer."""

    program: Program
    target: float
    warm_count: int
    other_count: int
    pause: float = 0
    has_network: bool = False

    @property
    def title(self) -> str:
        pace = f"{self.pause * 1000:.0f} ms apart" if self.pause else "back to back"
        return f"{self.program.title}{', with a network' if self.has_network else ''}, {pace}"


WORK = [
    Work(PYTHON_PRINTS, target=0.14, warm_count=60, other_count=10),
    Work(PANDAS_SUMS, target=0.025, warm_count=20, other_count=1),
    Work(NODE_PRINTS, target=0.18, warm_count=6, other_count=2, pause=0.1),
    Work(PYTHON_PRINTS, target=0.25, warm_count=6, other_count=2, pause=0.1, has_network=True),
]


def latency_rows(pooled: Client, unpooled: Client, work: Work, blocks: int) -> list[list[str]]:
    program = work.program
    fields = {"network": {"allow": [DESTINATION]}} if work.has_network else {}
    run_warm(pooled, program.code, program.language, **fields)
    with (
        closing(Connection(pooled, program, **fields)) as to_warm,
        closing(Connection(unpooled, program, **fields)) as to_cold,
    ):
        bare = Rival(partial(spawn, program.bare_command()), work.other_count)
        bubblewrap = Rival(partial(spawn, program.bubblewrap_command()), work.other_count)
        cold = Rival(to_cold.run, work.other_count)
        # The lead-in uses up the cells that were built during the others' blocks.
        warm = Rival(to_warm.run, work.warm_count, lead_in=0 if work.pause else 8)
        alternate([bare, warm, bubblewrap, cold], program.stdout, blocks, work.pause)

    def row(title: str, cordon: Rival, connection: Connection, target: str) -> list[str]:
        return [
            title,
            *(str(rival.latency) for rival in (bare, bubblewrap, cordon)),
            f"{cordon.latency.p50 / bubblewrap.latency.p50:.3f}×",
            target,
            ", ".join(f"{rival.cpu_ms:.1f}" for rival in (bare, bubblewrap, cordon)),
            f"{connection.warm_jobs / connection.jobs:.0%}",
            f"{len(cordon.samples)}, {len(bubblewrap.samples)}",
        ]

    return [
        row(work.title, warm, to_warm, f"≤ {work.target}×"),
        row(f"{work.title}, no pool", cold, to_cold, "about 1×"),
    ]


def session_row(client: Client, blocks: int) -> list[str]:
    """The session is closed within the time measured, as bubblewrap's process ends within its."""
    warm_runs = 0

    def open_run_and_close() -> str:
        nonlocal warm_runs
        path = f"/v1/sessions/{client.post('/v1/sessions', {'language': 'python'}).json()['id']}"
        result = client.post(f"{path}/run", {"code": PYTHON_PRINTS.code}).json()
        client.request("DELETE", path)
        warm_runs += result["isolation"]["start"] == "warm"
        return str(result["stdout"])

    open_run_and_close()  # Starts its template.
    warm_runs = 0
    rivals = _, bubblewrap, cordon = [
        Rival(partial(spawn, PYTHON_PRINTS.bare_command()), 2),
        Rival(partial(spawn, PYTHON_PRINTS.bubblewrap_command()), 2),
        Rival(open_run_and_close, 6),
    ]
    alternate(rivals, PYTHON_PRINTS.stdout, blocks, pause=0.1)
    return [
        "Open a Python session, run and close, 100 ms apart",
        *(str(rival.latency) for rival in rivals),
        f"{cordon.latency.p50 / bubblewrap.latency.p50:.3f}×",
        "≤ 0.4×",
        ", ".join(f"{rival.cpu_ms:.1f}" for rival in rivals),
        f"{warm_runs / cordon.jobs:.0%}",
        f"{len(cordon.samples)}, {len(bubblewrap.samples)}",
    ]


def rate_row(client: Client, seconds: float) -> list[str]:
    loads = bare, bubblewrap, cordon = [Load(PYTHON_PRINTS, CLIENTS) for _ in range(3)]
    for _ in range(BURSTS):
        bare.spawn(PYTHON_PRINTS.bare_command(), seconds)
        cordon.submit(client, seconds)
        bubblewrap.spawn(PYTHON_PRINTS.bubblewrap_command(), seconds)
    return [
        f"Python jobs per second, {CLIENTS} clients",
        *(f"{load.per_second:.0f}" for load in loads),
        f"{cordon.per_second / bubblewrap.per_second:.2f}×",
        "≥ 4×",
        "",
        f"{cordon.warm_jobs / len(cordon.samples):.0%}",
        f"{len(cordon.samples)}, {len(bubblewrap.samples)}",
    ]


def run(settings: Settings) -> None:
    blocks = max(1, settings.rounds // ROUNDS_PER_BLOCK)
    config = to_toml({"tenant": [tenant(TENANT, egress=[DESTINATION])]})
    with (
        Daemon(settings.binary, config=config) as first,
        Daemon(settings.binary, config=config + POOLS_OFF) as second,
    ):
        pooled, unpooled = client_of(first, TENANT), client_of(second, TENANT)
        pairs = [latency_rows(pooled, unpooled, work, blocks) for work in WORK]
        session = session_row(pooled, blocks)
        rate = rate_row(pooled, seconds=blocks / 8)
    print_table(
        f"Warm latency in ms, p50 / p99 of {blocks} alternating blocks. Ratios are of the medians. "
        "Samples are cordon's, then each rival's.",
        [
            "Work",
            "No sandbox",
            "bubblewrap",
            "cordon over HTTP",
            "To bubblewrap",
            "Target",
            "CPU ms of each",
            "Warm",
            "Samples",
        ],
        [*(warm for warm, _ in pairs), session, rate, *(cold for _, cold in pairs)],
    )
