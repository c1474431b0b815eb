"""Runs each file of `e2b_sdk/`, with E2B's own SDKs, in a net namespace that has only loopback."""

from pathlib import Path

import pytest

from harness.offline import run_checks

CHECKS = sorted(Path(__file__).with_name("e2b_sdk").glob("check_*.py"))


@pytest.mark.parametrize("checks", CHECKS, ids=lambda path: path.stem)
def test_sdk(checks):
    run_checks(checks, "e2b")
