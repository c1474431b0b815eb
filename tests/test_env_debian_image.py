"""Jobs and sessions in a Debian image."""

import dataclasses
import shutil

import pytest

from harness.config import client_of, tenant, to_toml
from harness.daemon import Daemon, public_folder
from harness.debian_image import ENV, node_parts, write_debian_image
from harness.pools import run_warm
from harness.waiting import wait_for
from support.cli import BINARY, cordon
from support.ordinary import CASES, check_case
from support.starts import ColdClient, WarmClient
from support.storage import Stored, restart
from support.workspace import Workspace

LIBRARIES = [f"python3-{name}" for name in ("jinja2", "matplotlib", "numpy", "pandas", "sympy")]
CHANGE_THE_IMAGE = """
set -e; cd /app
sed -i 's/a - b/a + b/' sums.py; rm old.txt; rm -r data; mkdir data; echo new >data/new.txt
echo 'echo mine' >/usr/bin/mine; chmod +x /usr/bin/mine; echo setting >/etc/mine.conf
"""
DESCRIBE = """
cd /app; python3 -B -c 'import sums; print(sums.add(2, 3))'
find . -type f | sort; mine 2>/dev/null || true
"""
AS_BUILT = "-1\n./data/kept.txt\n./old.txt\n./sums.py\n"
AS_CHANGED = "5\n./data/new.txt\n./sums.py\nmine\n"


@pytest.fixture(scope="module")
def store():
    """A configuration whose folder of packages has the environment `debian`."""
    folder = public_folder()
    project = folder / "app"
    (project / "data").mkdir(parents=True)
    (project / "sums.py").write_text("def add(a, b):\n    return a - b\n")
    for name in ("old.txt", "data/kept.txt"):
        (project / name).write_text("from the image\n")
    packages, extra = node_parts()
    env = [*ENV, "GREETING=hello {cores}", "PYTHONPATH=/app"]
    source = write_debian_image(
        folder / "layout", LIBRARIES + packages, extra | {"app": project, "srv": project}, env
    )
    sections = {
        "sandbox": {"packages_dir": str(folder / "packages")},
        "tenant": [tenant("acme", default_environment="debian")],
    }
    (folder / "cordon.toml").write_text(to_toml(sections))
    done = cordon(
        "env", "create", "debian", "--image", source, "--config", folder / "cordon.toml", seconds=300
    )
    assert done.returncode == 0, done.stderr
    assert all(language in done.stdout for language in ("bash 5", "javascript", "python 3")), done.stdout
    shutil.rmtree(folder / "layout")
    yield sections
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def pooled(store):
    with Daemon(BINARY, config=to_toml(store)) as daemon:
        yield daemon


@pytest.fixture(scope="module")
def acme(pooled):
    return client_of(pooled, "acme")


@pytest.fixture(scope="module")
def unpooled(store):
    with Daemon(BINARY, config=to_toml(store | {"pool": {"cells": 0}})) as daemon:
        yield ColdClient(*dataclasses.astuple(client_of(daemon, "acme")))


@pytest.mark.parametrize("start", ["warm", "cold"])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_an_ordinary_case(acme, unpooled, start, case):
    check_case(WarmClient(acme.address, acme.key) if start == "warm" else unpooled, case)


def test_a_job_has_the_images_files_and_variables_under_every_layer(acme, unpooled, client):
    code = "import os, sums; print(os.environ['GREETING'], sums.add(2, 3), os.path.exists('/usr/bin/gcc'))"
    on_host = client.run("")["isolation"]
    for result in run_warm(acme, code), unpooled.run(code):
        assert result["stdout"] == "hello {cores} -1 False\n", result
        assert result["isolation"] | {"start": ""} == on_host | {"start": "", "environment": "debian"}


def test_a_job_and_a_session_on_disk_see_their_size(acme):
    code = "nproc; cat /sys/devices/system/cpu/online /sys/fs/cgroup/memory.max"
    limits, expected = {"memory_mb": 200}, f"1\n0\n{200 << 20}\n"
    assert acme.run(code, "bash", limits=limits)["stdout"] == expected
    with Stored(acme, limits=limits) as session:
        assert session.output(code) == expected


def test_a_language_that_the_image_lacks_is_refused(acme):
    reply = acme.post("/v1/run", {"language": "c", "code": ""})
    assert reply.status == 422
    assert "is not in the environment debian" in reply.json()["detail"]


def test_allowed_imports_hold_whatever_the_images_variables_are(store):
    config = to_toml(store) + '[runtime.python]\nallowed_imports = ["sums"]\n'
    with Daemon(BINARY, config=config) as daemon:
        result = client_of(daemon, "acme").run("import sums; print('allowed'); import socket")
    assert (result["status"], result["stdout"]) == ("error", "allowed\n")


@pytest.mark.parametrize("policy", ["default", "workspace"])
def test_a_job_and_a_session_in_memory_cannot_change_the_image(acme, policy):
    attempt = "echo x >>/app/old.txt || echo refused"
    assert acme.run(attempt, "bash", policy=policy)["stdout"] == "refused\n"
    with Workspace(acme, "python", policy=policy) as session:
        assert session.printed(attempt) == "refused\n"
        assert session.start("echo $GREETING").output() == "hello {cores}\n"


@pytest.mark.parametrize("policy", ["default", "workspace"])
def test_a_session_on_disk_changes_the_image_for_itself_and_its_forks(acme, policy):
    with Stored(acme, policy=policy) as session, Stored(acme, policy=policy) as other:
        assert session.output(CHANGE_THE_IMAGE + DESCRIBE) == AS_CHANGED
        assert other.output(DESCRIBE) == AS_BUILT
        assert acme.run(DESCRIBE, "bash")["stdout"] == AS_BUILT
        with session.fork() as fork:
            assert fork.output(DESCRIBE) == AS_CHANGED
            fork.output("rm /app/sums.py")
        session.pause()
        assert session.output(DESCRIBE) == AS_CHANGED


def test_changes_to_the_image_outlast_the_daemon_and_count_against_the_disk(store):
    with Daemon(BINARY, config=to_toml(store)) as daemon:
        session = Stored(client_of(daemon, "acme"))
        session.output(CHANGE_THE_IMAGE)
        daemon.stop()
        restart(daemon, session)
        assert session.output(DESCRIBE) == AS_CHANGED
        assert "No space left" in session.bash("head -c 64M /dev/zero >/usr/big")["stderr"]


def test_a_session_cannot_lead_its_next_cell_astray_with_links(acme):
    with Stored(acme, policy="workspace") as session:
        session.output("rm -r /app; ln -s /proc /app; rm -r /srv; ln -s /srv /srv; echo kept >/work/note")
        assert "busy" in session.bash("mv /run/cordon /run/moved")["stderr"]
        session.output(
            "mv /run /moved 2>/dev/null; mv /home /homes 2>/dev/null; ln -s /proc /home 2>/dev/null; true"
        )
        session.pause()
        assert session.output("cat /work/note; touch ~/file") == "kept\n"


def test_a_session_starts_warm_with_its_agent(acme):
    def is_warm():
        with Workspace(acme, "python") as session:
            assert session.start("echo $GREETING").output() == "hello {cores}\n"
            assert session.result("import sums; sums.add(2, 3)", "python")["value"] == "-1"
            return session.described()["isolation"]["start"] == "warm"

    wait_for("a warm session", is_warm, 30)
