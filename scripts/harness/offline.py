"""Runs clients that would fall back to their maker's cloud, in a net namespace that has only loopback."""

import os
import subprocess
import sys
from pathlib import Path

from harness.daemon import REPO
from harness.waiting import scaled

# Put these words before a command.
OFFLINE = ["unshare", "--net", "--mount", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


def environment_with(clients: str) -> dict[str, str]:
    """This process's variables without its proxies, and with the packages of `.venv/CLIENTS` importable."""
    env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    return env | {"PYTHONPATH": f"{REPO}/.venv/{clients}:{REPO}/scripts"}


def run_checks(checks: Path, clients: str) -> None:
    """Runs a file of tests offline, and fails if any of them does."""
    env = environment_with(clients) | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [*OFFLINE, sys.executable, "-B", "-m", "pytest", "-p", "no:cacheprovider", "-q", str(checks)]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=scaled(600))
    assert done.returncode == 0, done.stdout + done.stderr


def require_offline() -> None:
    routes = Path("/proc/self/net/route").read_text().splitlines()[1:]
    assert routes == [], "these need a net namespace with only loopback; run them through `run_checks`"
