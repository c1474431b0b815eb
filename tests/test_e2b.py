"""Runs each file of `e2b_sdk/`, with E2B's own SDKs, in a net namespace that has only loopback."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from harness.daemon import REPO
from harness.waiting import scaled

CHECKS = sorted(Path(__file__).with_name("e2b_sdk").glob("check_*.py"))
OFFLINE = ["unshare", "--net", "--mount", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


@pytest.mark.parametrize("checks", CHECKS, ids=lambda path: path.stem)
def test_sdk(checks):
    env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    env |= {"PYTHONPATH": str(REPO / ".venv/e2b"), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [*OFFLINE, sys.executable, "-B", "-m", "pytest", "-p", "no:cacheprovider", "-q", checks]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=scaled(600))
    assert done.returncode == 0, done.stdout + done.stderr
