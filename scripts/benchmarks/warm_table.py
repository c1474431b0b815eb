"""The table of warm starts: cordon beside each baseline, and beside its target."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from benchmarks.blocks import Rival
from benchmarks.load import Load
from benchmarks.table import print_table

Measured = TypeVar("Measured", Rival, Load)


@dataclass(frozen=True)
class Baselines(Generic[Measured]):
    """`sandlock` is None on a host where it cannot run."""

    bare: Measured
    bubblewrap: Measured
    sandlock: Measured | None


def figure(measured: Rival | Load | None) -> str:
    if measured is None:
        return "cannot run"
    if isinstance(measured, Load):
        return f"{measured.per_second:.0f}"
    return str(measured.latency)


def ratio(cordon: Rival | Load, bubblewrap: Rival | Load) -> str:
    if isinstance(cordon, Load) and isinstance(bubblewrap, Load):
        return f"{cordon.per_second / bubblewrap.per_second:.2f}×"
    return f"{cordon.latency.p50 / bubblewrap.latency.p50:.3f}×"


def row(title: str, baselines: Baselines[Measured], cordon: Measured, target: str, warm: float) -> list[str]:
    """`warm` is the share of cordon's jobs that started warm."""
    rivals: list[Rival | Load | None] = [baselines.bare, baselines.bubblewrap, baselines.sandlock, cordon]
    return [
        title,
        *map(figure, rivals),
        ratio(cordon, baselines.bubblewrap),
        target,
        ", ".join("-" if rival is None else f"{rival.cpu_ms:.1f}" for rival in rivals),
        f"{warm:.0%}",
        f"{len(cordon.samples)}, {len(baselines.bubblewrap.samples)}",
    ]


def print_rows(rows: Sequence[Sequence[str]], blocks: int) -> None:
    print_table(
        f"Warm latency in ms, p50 / p99 of {blocks} alternating blocks. Ratios are of the medians. "
        "Samples are cordon's, then bubblewrap's.",
        [
            "Work",
            "No sandbox",
            "bubblewrap",
            "sandlock",
            "cordon",
            "To bubblewrap",
            "Target",
            "CPU ms of each",
            "Warm",
            "Samples",
        ],
        rows,
    )
