"""Prints cordon's CPU time for a job beside the floor."""

from collections.abc import Sequence
from dataclasses import dataclass

from benchmarks.table import print_table

TARGET = 1.3


@dataclass(frozen=True)
class FloorColumn:
    title: str
    parts_ms: dict[str, float]
    cordon_ms: float

    def cells(self) -> dict[str, str]:
        """By the label of their row."""
        floor_ms = sum(self.parts_ms.values())
        return {
            **{name: f"{ms:.2f}" for name, ms in self.parts_ms.items()},
            "The floor, in all": f"{floor_ms:.2f}",
            "cordon, with HTTP and the client": f"{self.cordon_ms:.2f}",
            "cordon to the floor": f"{self.cordon_ms / floor_ms:.2f}×",
            "Target": f"≤ {TARGET}×",
        }


def print_floor(columns: Sequence[FloorColumn], skipped_limits: Sequence[str]) -> None:
    cells = [column.cells() for column in columns]
    print_table(
        "The floor: the whole host's CPU ms for each job, when a job does only what its layers require.",
        ["Part", *(column.title for column in columns)],
        [[label, *(column[label] for column in cells)] for label in cells[0]],
    )
    if skipped_limits:
        print(f"\nThe floor leaves out limits that cannot be set here: {', '.join(skipped_limits)}.")
