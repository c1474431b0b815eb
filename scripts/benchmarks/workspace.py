"""A session as a workspace: commands, disks, idle sessions, and a real project's tests."""

import io
import json
import shutil
import subprocess
import tarfile
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

from benchmarks import footprint
from benchmarks.connection import Conversation
from benchmarks.measure import Latency, interleave, timed
from benchmarks.programs import BASH_PRINTS, PYTHON_PRINTS, SYSTEM_PATH, spawn
from benchmarks.settings import Settings
from benchmarks.table import print_table
from harness.client import Json
from harness.daemon import Daemon

IDLE_SESSIONS = 200
IDLE_SECONDS = 10
# The kernel unmounts a disk after the request that ends its cell has been answered.
SETTLE_SECONDS = 0.1
PROJECT = Path("/usr/lib/python3/dist-packages/sympy")
PYTEST = ["/usr/bin/python3", "-m", "pytest", "-q", "sympy/printing/tests/test_str.py"]
# The time that SymPy takes depends on the order of its sets.
SEED = {"PYTHONHASHSEED": "0"}


def open_session(api: Conversation, **fields: object) -> str:
    return f"/v1/sessions/{api.ask('POST', '/v1/sessions', fields)['id']}"


def run_process(api: Conversation, session: str, request: Json) -> str:
    pid = api.ask("POST", f"{session}/processes", request)["pid"]
    process = api.ask("GET", f"{session}/processes/{pid}?wait_ms=300000")
    if process["exit_code"] != 0:
        raise RuntimeError(f"the process failed: {process}")
    return str(process["stdout"])


def row(work: str, baseline: Latency, ours: Latency, target: str) -> list[str]:
    return [work, str(baseline), str(ours), f"{ours.p50 / baseline.p50:.2f}×", target]


def command(api: Conversation, rounds: int) -> list[str]:
    session = open_session(api)
    rivals: dict[str, Callable[[], str]] = {
        "bubblewrap": partial(spawn, BASH_PRINTS.bubblewrap_command()),
        "cordon": partial(run_process, api, session, {"command": BASH_PRINTS.code}),
    }
    bubblewrap, ours = interleave(rivals, BASH_PRINTS.stdout, rounds).values()
    return row("A Bash command; bubblewrap runs the same", bubblewrap, ours, "0.6×")


def disks(api: Conversation, rounds: int) -> list[list[str]]:
    def state_after(path: str, payload: Json, sessions: list[str]) -> str:
        view = api.ask("POST", path, payload)
        sessions.append(f"/v1/sessions/{view['id']}")
        return str(view["state"])

    bubblewrap, opening, resuming = [], [], []
    for _ in range(rounds):
        sessions: list[str] = []
        bubblewrap.append(timed(partial(spawn, PYTHON_PRINTS.bubblewrap_command()), PYTHON_PRINTS.stdout))
        opening.append(timed(partial(state_after, "/v1/sessions", {"storage": "disk"}, sessions), "running"))
        api.ask("POST", f"{sessions[0]}/pause", {})
        time.sleep(SETTLE_SECONDS)
        resuming.append(timed(partial(state_after, f"{sessions[0]}/resume", {}, sessions), "running"))
        api.ask("DELETE", sessions[0])
        time.sleep(SETTLE_SECONDS)
    baseline = Latency.of(bubblewrap)
    return [
        row("Open on disk; bubblewrap's Python prints", baseline, Latency.of(opening), "4×"),
        row("Resume on disk; the same", baseline, Latency.of(resuming), "4×"),
    ]


def project_tests(daemon: Daemon, api: Conversation, rounds: int) -> list[str]:
    session = open_session(api, storage="disk", limits={"memory_mb": 1024})
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        tar.add(PROJECT, PROJECT.name)
    reply = daemon.client.request("PUT", f"{session}/archive", archive.getvalue())
    if reply.status != 204:
        raise RuntimeError(f"the project was not unpacked: {json.loads(reply.body)}")
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(PROJECT, Path(folder, PROJECT.name))
        env = {"PATH": SYSTEM_PATH, "HOME": folder, "LANG": "C.UTF-8"}

        def outside() -> str:
            subprocess.run(PYTEST, cwd=folder, env=env | SEED, stdout=subprocess.PIPE, check=True)
            return "passed"

        def inside() -> str:
            run_process(api, session, {"argv": PYTEST, "env": SEED})
            return "passed"

        baseline, ours = interleave({"no sandbox": outside, "cordon": inside}, "passed", rounds).values()
    return row("SymPy's tests of printing; no sandbox", baseline, ours, "1.05×")


def idle(daemon: Daemon, api: Conversation) -> list[str]:
    time.sleep(2)
    memory_before = footprint.megabytes(footprint.tree(daemon.pid), "Pss")
    for _ in range(IDLE_SESSIONS):
        open_session(api)
    time.sleep(2)
    memory = footprint.megabytes(footprint.tree(daemon.pid), "Pss")
    cpu_before = {pid: footprint.cpu_ms([pid]) for pid in footprint.tree(daemon.pid)}
    time.sleep(IDLE_SECONDS)
    # A pool's cells, and idle threads, may have ended meanwhile.
    cpu = sum(max(footprint.cpu_ms([pid]) - before, 0) for pid, before in cpu_before.items())
    return [f"{(memory - memory_before) / IDLE_SESSIONS:.2f}", f"{cpu / IDLE_SECONDS:.2f}"]


def run(settings: Settings) -> None:
    with Daemon(settings.binary) as daemon, closing(Conversation(daemon.client)) as api:
        rows = [
            command(api, settings.rounds),
            *disks(api, max(settings.rounds // 10, 1)),
            project_tests(daemon, api, max(settings.rounds // 10, 1)),
        ]
    print_table(
        "A workspace in ms, p50 / p99.", ["Work; baseline", "Baseline", "cordon", "Ratio", "Target"], rows
    )
    config = f"sessions.per_tenant = {IDLE_SESSIONS}"
    with Daemon(settings.binary, config=config) as daemon, closing(Conversation(daemon.client)) as api:
        figures = idle(daemon, api)
    print_table(
        f"{IDLE_SESSIONS} idle sessions with no interpreter. The targets are under 5 MB, and no CPU time.",
        ["PSS for each, MB", "The whole daemon's CPU, ms a second"],
        [figures],
    )
