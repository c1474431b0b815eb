"""What every section is told."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Settings:
    binary: Path
    rounds: int
    jobs: int
    corpus: Path | None
    go: Path | None
