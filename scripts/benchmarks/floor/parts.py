"""Measures the parts of the floor, by the same method as the rivals' CPU time."""

import platform
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks.blocks import Rival, alternate
from benchmarks.floor.cgroups import plan_cgroups
from benchmarks.programs import PANDAS_SUMS, SYSTEM_PATH, Program

HERE = Path(__file__).parent
# In the order of `enum stage` in layers.c.
STAGES = ("Namespaces and loopback", "Mounts", "Cgroups", "Landlock and seccomp")
FORK = "Fork of a ready Python"
# Enough that the 10 ms steps of /proc/uptime, and starting the C program, add little to each job.
LAYER_JOBS_PER_BLOCK = 100
FORKS_PER_BLOCK = 50


def output_of(command: list[str]) -> str:
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise ChildProcessError(f"{Path(command[0]).name} failed: {done.stderr.strip()}")
    return done.stdout


@dataclass(frozen=True)
class Layers:
    """The compiled layers.c, with all that it needs."""

    executable: Path
    arguments: list[str]
    skipped_limits: list[str]

    def run(self, stage: int, jobs: int) -> str:
        return output_of([str(self.executable), str(stage), str(jobs), *self.arguments])


@contextmanager
def build_layers(cordon: Path) -> Iterator[Layers]:
    """Raises OSError if this host cannot give a process every layer."""
    with tempfile.TemporaryDirectory(prefix="cordon-floor-") as folder, plan_cgroups() as cgroups:
        executable, bpf = Path(folder, "layers"), Path(folder, "default.bpf")
        output_of(["cc", "-O2", "-Wl,-z,now", "-o", str(executable), str(HERE / "layers.c")])
        export = [str(cordon), "policy", "export", "default", "--format", "bpf"]
        output_of([*export, "--arch", platform.machine(), "--output", str(bpf)])
        layers = Layers(executable, [str(bpf), *cgroups.arguments], cgroups.skipped)
        layers.run(stage=len(STAGES) - 1, jobs=1)
        yield layers


def run_forks(template: "subprocess.Popen[str]", jobs: int) -> str:
    """Returns the last job's output."""
    assert template.stdin is not None and template.stdout is not None
    print(jobs, file=template.stdin, flush=True)
    return bytes.fromhex(template.stdout.readline()).decode()


class Floor:
    """The floor of one program. A call of one of its rivals runs a whole block of jobs."""

    def __init__(self, layers: Layers, program: Program, template: "subprocess.Popen[str]") -> None:
        self._stdout = program.stdout
        self._stages = [
            Rival(partial(layers.run, stage, LAYER_JOBS_PER_BLOCK), count=1) for stage in range(len(STAGES))
        ]
        self._forks = Rival(partial(run_forks, template, FORKS_PER_BLOCK), count=1)

    def measure_block(self) -> None:
        alternate(self._stages, "", blocks=1, pause=0)
        alternate([self._forks], self._stdout, blocks=1, pause=0)

    def parts_ms(self) -> dict[str, float]:
        """The CPU time of each part for one job. A stage's is what it adds to the stage before it."""
        parts = {}
        before = 0.0
        for name, stage in zip(STAGES, self._stages, strict=True):
            so_far = stage.cpu_ms / LAYER_JOBS_PER_BLOCK
            parts[name] = so_far - before
            before = so_far
        parts[FORK] = self._forks.cpu_ms / FORKS_PER_BLOCK
        return parts


@contextmanager
def start_floor(layers: Layers, program: Program) -> Iterator[Floor]:
    with ExitStack() as stack:
        source = stack.enter_context(tempfile.NamedTemporaryFile("w", suffix=".py"))
        source.write(program.code)
        source.flush()
        # Without `site` the template is smaller, but finds no installed package.
        flags = ["-I"] if program == PANDAS_SUMS else ["-I", "-S"]
        template = stack.enter_context(
            subprocess.Popen(
                [program.bare_command()[0], *flags, str(HERE / "template.py"), source.name],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={"PATH": SYSTEM_PATH, "OPENBLAS_NUM_THREADS": "1"},
                text=True,
            )
        )
        run_forks(template, jobs=1)  # Waits until it is ready.
        yield Floor(layers, program, template)
