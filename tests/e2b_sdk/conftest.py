"""Points E2B's SDKs at a daemon. `test_e2b.py` runs these files."""

from pathlib import Path

import pytest


@pytest.fixture(scope="session", autouse=True)
def offline():
    routes = Path("/proc/self/net/route").read_text().splitlines()[1:]
    assert routes == [], "these need a net namespace with only loopback; run tests/test_e2b.py"


def sdk_variables(address, key):
    url = "http://{}:{}".format(*address)
    return {"E2B_API_URL": url, "E2B_SANDBOX_URL": url, "E2B_DOMAIN": "cordon.invalid", "E2B_API_KEY": key}


@pytest.fixture(scope="session", autouse=True)
def sdk_environment(offline, daemon):
    """The variables, for a child process too."""
    variables = sdk_variables(daemon.client.address, daemon.key)
    with pytest.MonkeyPatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        yield variables
