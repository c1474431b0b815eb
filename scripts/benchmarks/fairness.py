"""How much a tenant that uses all that it is allowed slows a quiet one."""

import time

from benchmarks.measure import Latency
from benchmarks.settings import Settings
from benchmarks.table import print_table
from harness.neighbours import QuietTenant, neighbours
from harness.noisy import NoisyTenant

Samples = dict[str, list[float]]


def measure(quiet: QuietTenant, rounds: int) -> Samples:
    """The milliseconds that each kind of call took."""
    samples: Samples = {name: [] for name in quiet.calls()}
    for _ in range(rounds):
        for name, call in quiet.calls().items():
            start = time.perf_counter()
            call()
            samples[name].append((time.perf_counter() - start) * 1000)
    return samples


def run(settings: Settings) -> None:
    rounds = max(settings.rounds // 10, 1)
    with neighbours(settings.binary) as host:
        quiet = QuietTenant(host)
        measure(quiet, 1)  # Starts the templates and compiles the guards' rules.
        # Alone both before and after, so that a change in the host's load does not pass for a slowdown.
        before = measure(quiet, rounds)
        with NoisyTenant(host) as noisy:
            beside = measure(quiet, rounds)
        after = measure(quiet, rounds)
    if noisy.faults:
        raise RuntimeError(f"the noisy tenant met {len(noisy.faults)} faults, the first: {noisy.faults[0]}")
    rows = []
    for name, samples in beside.items():
        alone, crowded = Latency.of(before[name] + after[name]), Latency.of(samples)
        rows.append([name, str(alone), str(crowded), f"{crowded.p50 / alone.p50:.1f}x"])
    print_table(
        "A quiet tenant's calls in ms, p50 / p99, alone and beside a tenant that uses all it is allowed.",
        ["Call", "Alone", "Beside", "Ratio of medians"],
        rows,
    )
