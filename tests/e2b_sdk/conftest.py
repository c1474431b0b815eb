"""Points E2B's SDKs at a daemon. `test_e2b.py` runs these files."""

import pytest

from harness.offline import require_offline


@pytest.fixture(scope="session", autouse=True)
def offline():
    require_offline()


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
