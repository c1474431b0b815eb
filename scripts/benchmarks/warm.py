"""Warm starts: whole HTTP round trips with default settings, beside their targets and the floor.

A second daemon, with its pools off, shows what a job costs when no cell is waiting for it.
"""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from benchmarks import sandlock_rival
from benchmarks.blocks import Rival, alternate
from benchmarks.connection import Connection
from benchmarks.floor.parts import Layers, build_layers, start_floor
from benchmarks.floor.report import FloorColumn, print_floor
from benchmarks.load import Load
from benchmarks.programs import NODE_PRINTS, PANDAS_SUMS, PYTHON_PRINTS, Program, spawn
from benchmarks.settings import Settings
from benchmarks.warm_table import Baselines, print_rows, row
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
    has_floor: bool = False

    @property
    def title(self) -> str:
        pace = f"{self.pause * 1000:.0f} ms apart" if self.pause else "back to back"
        return f"{self.program.title}{', with a network' if self.has_network else ''}, {pace}"


WORK = [
    Work(PYTHON_PRINTS, target=0.14, warm_count=60, other_count=10, has_floor=True),
    Work(PANDAS_SUMS, target=0.025, warm_count=20, other_count=1, has_floor=True),
    Work(NODE_PRINTS, target=0.18, warm_count=6, other_count=2, pause=0.1),
    Work(PYTHON_PRINTS, target=0.25, warm_count=6, other_count=2, pause=0.1, has_network=True),
]


@dataclass
class Comparison:
    """Each `measure` method adds rows. `sandlock` and `layers` are None on a host that cannot run them."""

    blocks: int
    sandlock: sandlock_rival.Sandlock | None = None
    layers: Layers | None = None
    rows: list[list[str]] = field(default_factory=list)
    unpooled_rows: list[list[str]] = field(default_factory=list)
    floors: dict[Program, FloorColumn] = field(default_factory=dict)

    def baselines(self, program: Program, count: int, destinations: Sequence[str] = ()) -> Baselines[Rival]:
        return Baselines(
            Rival(partial(spawn, program.bare_command()), count),
            Rival(partial(spawn, program.bubblewrap_command()), count),
            Rival(self.sandlock.runner(program, destinations), count) if self.sandlock else None,
        )

    def measure_jobs(self, pooled: Client, unpooled: Client, work: Work) -> None:
        program = work.program
        destinations = [DESTINATION] if work.has_network else []
        fields = {"network": {"allow": destinations}} if work.has_network else {}
        run_warm(pooled, program.code, program.language, **fields)
        baselines = self.baselines(program, work.other_count, destinations)
        with ExitStack() as stack:
            to_warm = stack.enter_context(closing(Connection(pooled, program, **fields)))
            to_cold = stack.enter_context(closing(Connection(unpooled, program, **fields)))
            cold = Rival(to_cold.run, work.other_count)
            # The lead-in uses up the cells that were built during the others' blocks.
            warm = Rival(to_warm.run, work.warm_count, lead_in=0 if work.pause else 8)
            floor = None
            if work.has_floor and self.layers:
                floor = stack.enter_context(start_floor(self.layers, program))
            for _ in range(self.blocks):
                if floor:
                    floor.measure_block()
                alternate([*in_turn(baselines, warm), cold], program.stdout, blocks=1, pause=work.pause)
        if floor:
            self.floors[program] = FloorColumn(program.title, floor.parts_ms(), warm.cpu_ms)
        self.rows.append(
            row(work.title, baselines, warm, f"≤ {work.target}×", to_warm.warm_jobs / to_warm.jobs)
        )
        self.unpooled_rows.append(
            row(f"{work.title}, no pool", baselines, cold, "about 1×", to_cold.warm_jobs / to_cold.jobs)
        )

    def measure_sessions(self, client: Client) -> None:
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
        baselines, cordon = self.baselines(PYTHON_PRINTS, 2), Rival(open_run_and_close, 6)
        alternate(in_turn(baselines, cordon), PYTHON_PRINTS.stdout, self.blocks, pause=0.1)
        title = "Open a Python session, run and close, 100 ms apart"
        self.rows.append(row(title, baselines, cordon, "≤ 0.4×", warm_runs / cordon.jobs))

    def measure_rate(self, client: Client) -> float:
        """Returns cordon's CPU ms for each job."""
        seconds = self.blocks / 8
        bare, bubblewrap, sandlock, cordon = (Load(PYTHON_PRINTS, CLIENTS) for _ in range(4))
        for _ in range(BURSTS):
            bare.spawn(PYTHON_PRINTS.bare_command(), seconds)
            cordon.submit(client, seconds)
            bubblewrap.spawn(PYTHON_PRINTS.bubblewrap_command(), seconds)
            if self.sandlock:
                sandlock.burst([self.sandlock.runner(PYTHON_PRINTS) for _ in range(CLIENTS)], seconds)
        baselines = Baselines(bare, bubblewrap, sandlock if self.sandlock else None)
        title = f"Python jobs per second, {CLIENTS} clients"
        self.rows.append(row(title, baselines, cordon, "≥ 4×", cordon.warm_jobs / len(cordon.samples)))
        return cordon.cpu_ms

    def measure_command(self, binary: Path) -> None:
        """`cordon run` uses no daemon, so it never starts warm."""
        command = [str(binary), "run", "--language", PYTHON_PRINTS.language, "-c", PYTHON_PRINTS.code]
        baselines, cordon = self.baselines(PYTHON_PRINTS, 6), Rival(partial(spawn, command), 6)
        alternate(in_turn(baselines, cordon), PYTHON_PRINTS.stdout, self.blocks, pause=0)
        self.rows.append(row("`cordon run`, Python prints", baselines, cordon, "≤ 1.15×", warm=0))


def in_turn(baselines: Baselines[Rival], cordon: Rival) -> list[Rival]:
    rivals = [baselines.bare, cordon, baselines.bubblewrap]
    if baselines.sandlock:
        rivals.append(baselines.sandlock)
    return rivals


def run(settings: Settings) -> None:
    comparison = Comparison(blocks=max(1, settings.rounds // ROUNDS_PER_BLOCK))
    config = to_toml({"tenant": [tenant(TENANT, egress=[DESTINATION])]})
    with ExitStack() as stack:
        try:
            comparison.sandlock = sandlock_rival.load()
        except sandlock_rival.Unavailable as error:
            print(f"\nsandlock cannot run here: {error}")
        try:
            comparison.layers = stack.enter_context(build_layers(settings.binary))
        except OSError as error:
            print(f"\nThe floor cannot be measured here: {error}")
        pooled = client_of(stack.enter_context(Daemon(settings.binary, config=config)), TENANT)
        unpooled = client_of(stack.enter_context(Daemon(settings.binary, config=config + POOLS_OFF)), TENANT)
        for work in WORK:
            comparison.measure_jobs(pooled, unpooled, work)
        comparison.measure_sessions(pooled)
        loaded_cpu_ms = comparison.measure_rate(pooled)
        comparison.measure_command(settings.binary)
    print_rows(comparison.rows + comparison.unpooled_rows, comparison.blocks)
    if comparison.layers:
        python, pandas = comparison.floors[PYTHON_PRINTS], comparison.floors[PANDAS_SUMS]
        loaded = FloorColumn(f"{python.title}, {CLIENTS} clients", python.parts_ms, loaded_cpu_ms)
        print_floor([python, loaded, pandas], comparison.layers.skipped_limits)
