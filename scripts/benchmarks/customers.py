"""How a reload and the admin's lists slow down as the tenants in a folder grow tenfold."""

import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.settings import Settings
from benchmarks.table import print_table
from harness.client import Client
from harness.config import client_of, rate, tenant, to_toml
from harness.daemon import Daemon
from harness.tenant_folder import write_tenants

FEW, MANY = 100, 1000
# One tenant in this many has an open session and a job that has not ended.
BUSY_ONE_IN = 20
SAMPLES = 9
LISTS = ("tenants", "jobs", "sessions", "usage")
PLAN = {"quota": {"jobs_per_day": 5000}, "limits": {"memory_mb": 512}, "rate": [rate(1000)]}


def run(settings: Settings) -> None:
    few, many = (measure(settings.binary, count) for count in (FEW, MANY))
    print_table(
        f"Tenants in a folder, who have each run a job. One in {BUSY_ONE_IN} has a session and a job open. "
        "Medians in ms.",
        ["", f"{FEW:,} tenants", f"{MANY:,} tenants", "Ratio"],
        [[what, f"{few[what]:.1f}", f"{many[what]:.1f}", f"{many[what] / few[what]:.1f}"] for what in few],
    )


def measure(binary: Path, count: int) -> dict[str, float]:
    names = [f"tenant-{number}" for number in range(count)]
    with tempfile.TemporaryDirectory() as folder:
        write_tenants(Path(folder), [tenant(name, plan="paid") for name in names])
        server = {"tenant_dir": folder, "stop_grace": "0s"}
        config = to_toml({"server": server, "plan.paid": PLAN, "tenant": [tenant("boss", role="admin")]})
        with Daemon(binary, config=config) as daemon:
            for name in names:
                client_of(daemon, name).run("true", "bash")
            for name in names[::BUSY_ONE_IN]:
                keep_busy(client_of(daemon, name))
            reload = [str(binary), "reload", "--state-dir", str(daemon.state_dir)]
            times = {"Reload": median_ms(partial(subprocess.run, reload, check=True, capture_output=True))}
            for path in (f"/v1/admin/{name}" for name in LISTS):
                times[f"`GET {path}`"] = median_ms(partial(fetch, client_of(daemon, "boss"), path))
            return times


def keep_busy(client: Client) -> None:
    limits = {"memory_mb": 16}
    job = {"language": "bash", "code": "sleep 300", "limits": limits | {"timeout_ms": 300_000}}
    for path, body in (("/v1/sessions", {"limits": limits}), ("/v1/jobs", job)):
        reply = client.post(path, body)
        if reply.status not in (201, 202):
            raise RuntimeError(f"POST {path} got {reply.status}: {reply.body!r}")


def fetch(client: Client, path: str) -> None:
    reply = client.get(path)
    if reply.status != 200:
        raise RuntimeError(f"GET {path} got {reply.status}: {reply.body!r}")


def median_ms(call: Callable[[], object]) -> float:
    samples = []
    for _ in range(SAMPLES):
        began = time.perf_counter()
        call()
        samples.append((time.perf_counter() - began) * 1000)
    return statistics.median(samples)
