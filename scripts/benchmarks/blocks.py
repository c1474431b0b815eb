"""Times rivals in alternating blocks of consecutive jobs.

Alternating single jobs would give a pool the length of a rival's job in which to refill.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from benchmarks.footprint import host_busy_ms
from benchmarks.measure import Latency, timed

SETTLE_SECONDS = 0.02


@dataclass
class Rival:
    """Each block is `lead_in` jobs that are not timed, then `count` that are."""

    run: Callable[[], str]
    count: int
    lead_in: int = 0
    samples: list[float] = field(default_factory=list)
    jobs: int = 0
    busy_ms: float = 0

    @property
    def cpu_ms(self) -> float:
        """The whole host's, for each job, the client's included."""
        return self.busy_ms / self.jobs

    @property
    def latency(self) -> Latency:
        return Latency.of(self.samples)


def alternate(rivals: Sequence[Rival], stdout: str, blocks: int, pause: float) -> None:
    """Fills in each rival's samples. `pause` seconds pass before each job."""
    for _ in range(blocks):
        for rival in rivals:
            busy_before = host_busy_ms()
            for number in range(rival.lead_in + rival.count):
                if pause:
                    time.sleep(pause)
                milliseconds = timed(rival.run, stdout)
                if number >= rival.lead_in:
                    rival.samples.append(milliseconds)
            time.sleep(SETTLE_SECONDS)  # For the teardown that it leaves behind.
            rival.busy_ms += host_busy_ms() - busy_before
            rival.jobs += rival.lead_in + rival.count
