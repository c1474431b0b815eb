"""`cordon packages` keeps the system's packages working, and tries a set in a cell before it switches."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest
import tomllib

from harness.waiting import scaled
from support.cli import BINARY
from support.packages import Packages, SmallSystem

CASES = tomllib.loads((Path(__file__).parent / "cases/packages/packages.toml").read_text())["case"]
BROKEN = "raise ImportError('needs a newer base')"


@pytest.fixture
def packages(folder, index):
    """The system has `base` 1.0, and `app`, which imports it."""
    packages = SmallSystem(folder, index.env)
    packages.install(index.wheel("base", "1.0"))
    packages.install(index.wheel("app", "1.0", files={"app.py": "from base import VERSION"}))
    return packages


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_real_packages_work_beside_the_systems(folder, case):
    packages = Packages(folder)
    packages.change("add", *[need.removeprefix("pip:") for need in case["needs"] if need.startswith("pip:")])
    done = packages.run(case["code"])
    assert {"stdout": done.stdout, "stderr": done.stderr} == case["expect"]
    assert not {"numpy", "pandas", "matplotlib"} & set(packages.versions())


def test_the_systems_version_is_kept_even_at_the_cost_of_an_older_release(packages, index):
    index.wheel("base", "2.0")
    packages.install(index.wheel("aged", "1.0"))
    index.wheel("aged", "2.0")
    index.wheel("tool", "1.0", ["aged>=2", "base"])
    index.wheel("tool", "2.0", ["aged>=2", "base>=2"])
    done = packages.change("add", "tool", "app")
    assert done.stdout == "+ aged 2.0\n+ tool 1.0\n"
    assert "tool 1.0 and not 2.0" in done.stderr and "the system's app 1.0" in done.stderr
    assert json.loads(packages.change("list", "--json").stdout)["from_system"] == {"app": "1.0"}


def test_a_dependency_that_does_not_import_is_held_back_unless_it_is_pinned(packages, index):
    index.wheel("leaf", "1.0")
    index.wheel("leaf", "2.0", files={"leaf.py": BROKEN})
    index.wheel("tree", "1.0", ["leaf"], {"tree.py": "import leaf"})
    assert "`import leaf` fails: ImportError: needs a newer base" in packages.refusal("add", "leaf==2.0")
    done = packages.change("add", "tree")
    assert done.stdout == "+ leaf 1.0\n+ tree 1.0\n" and "with leaf 2.0" in done.stderr
    later = packages.change("add", index.wheel("own", "1.0"))
    assert later.stdout == "+ own 1.0\n" and "older release" not in later.stderr


@pytest.mark.parametrize(
    "code, named",
    [
        ("", "`import app` worked, and fails"),
        ("import warnings; VERSION = warnings.warn('odd\\x1b[2J')", "`import app` gives a new warning"),
    ],
)
def test_a_change_that_breaks_a_system_package_is_refused(packages, index, code, named):
    index.wheel("base", "2.0", files={"base.py": code})
    refusal = packages.refusal("add", "base>=2")
    assert named in refusal and "cordon env" in refusal and "\x1b" not in refusal
    assert packages.run("import app; print(app.VERSION)").stdout == "1.0\n"


def test_a_new_package_that_breaks_an_optional_import_in_a_namespace_package_is_refused(packages, index):
    optional = "try:\n    from speedups import fast\nexcept ModuleNotFoundError:\n    pass"
    packages.install(index.wheel("kit", "1.0", files={"toolkits/solid/__init__.py": optional}))
    assert "`import toolkits.solid` worked" in packages.refusal("add", index.wheel("speedups", "1.0"))


def test_an_npm_package_that_does_not_load_is_refused(packages, index):
    index.tarball("broken", "1.0.0", "throw new Error('needs a newer Node')")
    assert "needs a newer Node" in packages.refusal("add", "--npm", "broken")


def test_a_user_who_can_build_no_cell_is_told_that_the_set_was_not_tried(packages, index, folder):
    user = 61_235
    packages.sets.mkdir()
    os.chown(packages.sets, user, user)
    index.wheel("tool", "1.0")
    as_user = ["setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups", shutil.copy(BINARY, folder)]
    done = subprocess.run(
        [*as_user, "packages", "add", "--config", packages.config, "tool"],
        capture_output=True,
        text=True,
        cwd="/",
        env={**index.env, "PATH": "/usr/bin:/bin"},
        timeout=scaled(60),
    )
    assert (done.returncode, done.stdout) == (0, "+ tool 1.0\n"), done.stderr
    assert "NOT TRIED" in done.stderr
