"""Warm Python jobs in an image, with a volume, and while an environment is being made."""

import subprocess
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

from benchmarks.blocks import Rival, alternate
from benchmarks.connection import Connection
from benchmarks.measure import Latency, timed
from benchmarks.programs import PYTHON_PRINTS
from benchmarks.settings import Settings
from benchmarks.table import print_table
from harness.config import to_toml
from harness.daemon import Daemon
from harness.debian_image import write_debian_image
from harness.pools import run_warm

KINDS: dict[str, dict[str, object]] = {
    "On the host": {},
    "In an image": {"environment": "debian"},
    "With a volume": {"volumes": ["data"]},
}
BLOCKS = 10
PACES = {"Back to back": 0.0, "20 ms apart": 0.02}


def compare_kinds(daemon: Daemon, rounds: int) -> None:
    rows = []
    with ExitStack() as stack:
        jobs = []
        for fields in KINDS.values():
            run_warm(daemon.client, PYTHON_PRINTS.code, "python", **fields)
            jobs.append(stack.enter_context(closing(Connection(daemon.client, PYTHON_PRINTS, **fields))))
        for pace, pause in PACES.items():
            rivals = [Rival(job.run, max(rounds // 4, 1), lead_in=3) for job in jobs]
            alternate(rivals, PYTHON_PRINTS.stdout, BLOCKS, pause)
            for kind, rival in zip(KINDS, rivals, strict=True):
                rows.append(
                    [kind, pace, str(rival.latency), f"{rival.latency.p50 / rivals[0].latency.p50:.2f}"]
                )
    title = "A warm Python job in ms, p50 / p99. The target for an image is 1.10."
    print_table(title, ["Job", "Runs", "Time", "Ratio to the host"], rows)


def measure_while_creating(daemon: Daemon, create: list[str | Path]) -> None:
    with closing(Connection(daemon.client, PYTHON_PRINTS)) as job:
        during = []
        with subprocess.Popen(create, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as creating:
            while creating.poll() is None:
                during.append(timed(job.run, PYTHON_PRINTS.stdout))
        if creating.returncode != 0:
            raise RuntimeError(f"{create} failed")
        otherwise = [timed(job.run, PYTHON_PRINTS.stdout) for _ in during]
    rows = [
        [name, str(len(times)), str(Latency.of(times)), f"{max(times):.1f}"]
        for name, times in (("While an image is replaced", during), ("Afterwards", otherwise))
    ]
    print_table("Python jobs back to back, in ms.", ["When", "Jobs", "p50 / p99", "Longest"], rows)


def run(settings: Settings) -> None:
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "data").mkdir()
        source = write_debian_image(Path(folder) / "layout", ["python3-pandas"])
        config = to_toml({"volume": [{"name": "data", "path": f"{folder}/data"}]})
        with Daemon(settings.binary, config=config) as daemon:
            create: list[str | Path] = [settings.binary, "env", "create", "debian", "--image", source]
            create += ["--state-dir", daemon.state_dir]
            subprocess.run(create, check=True, capture_output=True)
            compare_kinds(daemon, settings.rounds)
            measure_while_creating(daemon, create)
