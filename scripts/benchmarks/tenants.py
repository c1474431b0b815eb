"""How many jobs start warm when many tenants take turns, and the memory that this takes."""

import time

from benchmarks import footprint
from benchmarks.programs import PYTHON_PRINTS
from benchmarks.settings import Settings
from benchmarks.table import print_table
from harness.config import client_of, tenant, to_toml
from harness.daemon import Daemon

TENANTS = 100
PERIOD_SECONDS = 10
# The first starts each tenant's template, and is not counted.
TURNS = 4


def run(settings: Settings) -> None:
    names = [f"tenant-{number}" for number in range(TENANTS)]
    with Daemon(settings.binary, config=to_toml({"tenant": [tenant(name) for name in names]})) as daemon:
        clients = [client_of(daemon, name) for name in names]
        starts: list[str] = []
        began = time.monotonic()
        for number, client in enumerate(clients * TURNS):
            time.sleep(max(0, began + number * PERIOD_SECONDS / TENANTS - time.monotonic()))
            starts.append(client.run(PYTHON_PRINTS.code)["isolation"]["start"])
        memory = footprint.megabytes(footprint.tree(daemon.pid), "Pss")
    counted = starts[TENANTS:]
    print_table(
        f"Tenants that each send a Python job every {PERIOD_SECONDS} s, after each one's first job.",
        ["Tenants", "Warm", "PSS of all, MB"],
        [[str(TENANTS), f"{counted.count('warm')} of {len(counted)}", f"{memory:.0f}"]],
    )
