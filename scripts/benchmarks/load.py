"""Clients that each start a job as soon as their last one ends."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial

from benchmarks.blocks import SETTLE_SECONDS
from benchmarks.connection import Connection
from benchmarks.footprint import host_busy_ms
from benchmarks.measure import Latency, timed
from benchmarks.programs import Program, spawn
from harness.client import Client


@dataclass
class Load:
    """Adds up its bursts. The time of each runs until its last job has ended."""

    program: Program
    clients: int
    seconds: float = 0
    busy_ms: float = 0
    warm_jobs: int = 0
    samples: list[float] = field(default_factory=list)

    @property
    def per_second(self) -> float:
        return len(self.samples) / self.seconds

    @property
    def cpu_ms(self) -> float:
        """The whole host's, for each job, the clients' included."""
        return self.busy_ms / len(self.samples)

    @property
    def latency(self) -> Latency:
        return Latency.of(self.samples)

    def spawn(self, command: list[str], seconds: float) -> None:
        self.burst([partial(spawn, command)] * self.clients, seconds)

    def submit(self, client: Client, seconds: float) -> None:
        with ExitStack() as stack:
            connections = [
                stack.enter_context(closing(Connection(client, self.program))) for _ in range(self.clients)
            ]
            self.burst([connection.run for connection in connections], seconds)
        self.warm_jobs += sum(connection.warm_jobs for connection in connections)

    def burst(self, callers: Sequence[Callable[[], str]], seconds: float) -> None:
        """Each caller is one client."""

        def repeat(call: Callable[[], str]) -> list[float]:
            samples = [timed(call, self.program.stdout)]
            while time.perf_counter() < start + seconds:
                samples.append(timed(call, self.program.stdout))
            return samples

        busy_before = host_busy_ms()
        start = time.perf_counter()
        with ThreadPoolExecutor(len(callers)) as threads:
            for samples in threads.map(repeat, callers):
                self.samples += samples
        self.seconds += time.perf_counter() - start
        time.sleep(SETTLE_SECONDS)  # For the teardown that it leaves behind.
        self.busy_ms += host_busy_ms() - busy_before
