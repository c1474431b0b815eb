"""Fixtures and options for the black-box tests.

A test that needs only `client` asks nothing about how the daemon was started.
"""

import os
import shutil
from pathlib import Path

import pytest

from harness.daemon import REPO, Daemon, public_folder
from harness.pools import POOLS_OFF, run_warm
from harness.redis import Redis

pytest.register_assert_rewrite("support", "guest", "container")

from support.canaries import Canaries  # noqa: E402
from support.cli import BINARY  # noqa: E402
from support.container import Container  # noqa: E402
from support.index import Index  # noqa: E402
from support.service import Service  # noqa: E402
from support.site import Site  # noqa: E402
from support.starts import ColdClient, WarmClient  # noqa: E402


def pytest_addoption(parser):
    parser.addoption("--corpus", type=Path, metavar="DIR", help="the folder of HumanEval-X's .jsonl.gz files")
    parser.addoption("--whole-corpus", action="store_true", help="all of its C++ and Java, not a sample")
    parser.addoption("--full", action="store_true", help="the tests of load and kills at their full size")
    parser.addoption("--service", action="store_true", help="use the installed cordon.service as `daemon`")
    parser.addoption("--container", action="store_true", help="run the shared daemons under Podman")


def pytest_report_header():
    return f"cordon: {BINARY}"


def pytest_sessionstart():
    if not BINARY.is_file():
        raise pytest.UsageError(f"{BINARY} does not exist; {REPO}/scripts/test builds it")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """In CI everything must run, so a skip fails."""
    report = yield
    if report.skipped and os.environ.get("CI") == "true" and not item.get_closest_marker("beyond_this_host"):
        report.outcome = "failed"
        report.longrepr = f"CI=true allows no skipped test: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def daemon(pytestconfig):
    """A daemon with default settings. A test that would disturb it uses `own_daemon`."""
    if pytestconfig.getoption("service"):
        yield Service()
        return
    with Container() if pytestconfig.getoption("container") else Daemon(BINARY) as shared:
        yield shared


@pytest.fixture
def size(pytestconfig):
    """Chooses between a small size and that for `--full`."""
    return lambda small, full: full if pytestconfig.getoption("full") else small


@pytest.fixture
def own_daemon():
    with Daemon(BINARY) as own:
        yield own


@pytest.fixture(scope="session")
def client(daemon):
    return daemon.client


@pytest.fixture(scope="session")
def warm_client(daemon):
    run_warm(daemon.client, "")
    return WarmClient(daemon.client.address, daemon.key)


@pytest.fixture(scope="session")
def cold_client(pytestconfig):
    in_container = pytestconfig.getoption("container")
    with Container(POOLS_OFF) if in_container else Daemon(BINARY, config=POOLS_OFF) as unpooled:
        yield ColdClient(unpooled.client.address, unpooled.key)


@pytest.fixture(params=["warm", "cold"])
def either_client(request):
    """Runs the test twice: with warm starts wherever a job can have one, and with pools off."""
    return request.getfixturevalue(f"{request.param}_client")


@pytest.fixture
def no_proxy(monkeypatch):
    """Keeps third-party clients from sending their requests to a proxy that the environment names."""
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture
def folder():
    """Like `tmp_path`, but open to every user, so that permissions cannot do the sandbox's work."""
    path = public_folder()
    yield path
    shutil.rmtree(path)


@pytest.fixture
def index(folder):
    """A package index on loopback, for pip and npm."""
    with Index(folder / "index") as served:
        yield served


@pytest.fixture(scope="session")
def canaries():
    with Canaries() as planted:
        yield planted


@pytest.fixture
def site():
    """Starts daemons on SQLite."""
    with Site() as opened:
        yield opened


@pytest.fixture
def redis_site():
    """Starts daemons that share one Redis."""
    with Redis() as redis, Site(redis) as opened:
        yield opened


@pytest.fixture(params=["site", "redis_site"], ids=["sqlite", "redis"])
def any_site(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(
    params=[("site", 1), ("redis_site", 1), ("redis_site", 2)], ids=["sqlite", "redis", "two-on-redis"]
)
def start_fleet(request):
    """Like `Site.start`, but returns a list: of one daemon, or of two that share a store."""
    name, size = request.param
    opened = request.getfixturevalue(name)
    return lambda *tenants, **sections: [opened.start(*tenants, **sections) for _ in range(size)]
