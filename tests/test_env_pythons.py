"""Environments on several releases of Python, in one daemon."""

import re
import shlex
import subprocess

import pytest

from harness.config import client_of, key_of, sha256, tenant
from harness.daemon import REPO, Daemon
from harness.pools import run_warm
from support.cli import BINARY
from support.requirements import SYSTEM_PYTHON, Builder, pyenv_pythons
from support.results import output
from support.workspace import LONG, Workspace

RELEASE = "import sys; print('%d.%d' % sys.version_info[:2])"
PYENV = pyenv_pythons()


def from_pyenv(minor):
    absent = pytest.mark.skipif(minor not in PYENV, reason=f"pyenv has no Python 3.{minor}")
    return pytest.param(PYENV.get(minor), marks=[absent, pytest.mark.beyond_this_host], id=f"3.{minor}")


@pytest.mark.parametrize("python", [pytest.param(SYSTEM_PYTHON, id="system"), *map(from_pyenv, (9, 13))])
def test_jobs_start_warm_and_a_session_installs_more(folder, index, site, python):
    index.wheel("leaf", "1.0")
    builder = Builder(folder, index.env)
    builder.create("own", "--python", python, "-r", builder.write("r.txt", "leaf"), "--preload", "leaf")
    index.wheel("leaf", "2.0")
    script = {"tree-1.0.dist-info/entry_points.txt": "[console_scripts]\ntree = builtins:print"}
    index.wheel("tree", "1.0", ["leaf>=2"], files=script)
    address = index.url.removeprefix("http://")
    acme = tenant("acme", egress=[address], environments=["own"], default_environment="own")
    client = client_of(site.start(acme, sandbox=builder.sandbox), "acme")

    release = subprocess.check_output([python, "-c", RELEASE], text=True)
    assert output(run_warm(client, RELEASE)) == release
    code = "import sys; print('leaf' in sys.modules)\nimport leaf; print(leaf.VERSION, 0.5)"
    assert output(run_warm(client, code)) == "True\n1.0 0.5\n"
    failed = run_warm(client, "1 / 0")
    assert (failed["exit_code"], failed["stderr"].count("File ")) == (1, 1)

    variables = {"PIP_INDEX_URL": index.env["PIP_INDEX_URL"]}
    with Workspace(client, "python", network={"allow": [address]}, env=variables, limits=LONG) as session:
        assert session.printed("pip install -q tree && tree") == "\n"
        assert session.value("import leaf, tree; leaf.VERSION, tree.VERSION") == "('2.0', '1.0')"
    assert output(client.run("import leaf; print(leaf.VERSION)")) == "1.0\n"


def test_two_tenants_get_two_pythons_by_following_the_manual(folder, index):
    """A host with one Python gives it to both."""
    page = (REPO / "docs/environments.md").read_text().split("## Two tenants, two Pythons")[1]
    commands, config = (re.search(f"```{kind}\n(.*?)```", page, re.S)[1] for kind in ("sh", "toml"))
    builder = Builder(folder, index.env)
    pythons = {"python3.10": PYENV.get(10, SYSTEM_PYTHON), "python3.13": PYENV.get(13, SYSTEM_PYTHON)}
    index.wheel("leaf", "1.0")
    for line in commands.splitlines():
        words = [pythons.get(word, word) for word in shlex.split(line)]
        assert words[:4] == ["sudo", "cordon", "env", "create"]
        builder.create(*(builder.write(w, "leaf") if str(w).endswith(".txt") else w for w in words[4:]))
    for name in "acme", "globex":
        config = config.replace(f"HASH OF {name.upper()}'S KEY", sha256(key_of(name)))

    with Daemon(BINARY, config=builder.config.read_text() + config) as daemon:
        for name, python in zip(["acme", "globex"], pythons.values(), strict=True):
            release = subprocess.check_output([python, "-c", RELEASE], text=True)
            assert output(run_warm(client_of(daemon, name), f"import leaf; {RELEASE}")) == release
        reply = client_of(daemon, "acme").post(
            "/v1/run", {"code": "", "language": "python", "environment": "py313"}
        )
        assert reply.status == 403
