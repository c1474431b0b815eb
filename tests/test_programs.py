"""Programs that people have reported as failing in sandboxes run unchanged.

The cases have the format of `cases/ordinary.toml`, and `needs`: `pip:` packages are added here, and
`apt:` ones by scripts/test.
"""

import shutil

import pytest

from harness.daemon import Daemon, public_folder
from harness.pools import POOLS_OFF, run_warm
from support.cli import BINARY
from support.ordinary import CASE_FOLDER, cases_in, check_case, pip_needs
from support.packages import Packages
from support.starts import ColdClient, WarmClient

CASES = cases_in(CASE_FOLDER / "programs")
WITH_PACKAGES = [case for case in CASES if pip_needs(case)]


@pytest.fixture(scope="module")
def packages():
    folder = public_folder()
    added = Packages(folder)
    added.change("add", *{name for case in WITH_PACKAGES for name in pip_needs(case)})
    yield added
    shutil.rmtree(folder)


@pytest.fixture(scope="module", params=["warm", "cold"])
def client_with_packages(request, packages):
    config = packages.config.read_text()
    if request.param == "cold":
        with Daemon(BINARY, config=POOLS_OFF + config) as daemon:
            yield ColdClient(daemon.client.address, daemon.key)
    else:
        with Daemon(BINARY, config=config) as daemon:
            run_warm(daemon.client, "")
            yield WarmClient(daemon.client.address, daemon.key)


@pytest.mark.parametrize(
    "case", [case for case in CASES if not pip_needs(case)], ids=lambda case: case["name"]
)
def test_case(either_client, case):
    check_case(either_client, case)


@pytest.mark.parametrize("case", WITH_PACKAGES, ids=lambda case: case["name"])
def test_case_with_packages(client_with_packages, case):
    check_case(client_with_packages, case)
