"""Which of the host's files in /etc a job sees, and `/mnt/data`."""

import hashlib
import shlex
import shutil

import pytest

from harness.config import to_toml
from harness.daemon import Daemon
from support.cli import BINARY
from support.environments import create_bash_image
from support.results import output, returned_files
from support.workspace import Workspace

SHIPPED = "as shipped\n"
CANARY = "canary-password\n"
DEBIAN = "Debian Java Maintainers <pkg-java-maintainers@lists.alioth.debian.org>"


def package(maintainer, conffiles):
    lines = [
        f" /etc/maven/{name} {hashlib.md5(text.encode()).hexdigest()}\n" for name, text in conffiles.items()
    ]
    return f"Package: p\nMaintainer: {maintainer}\nConffiles:\n{''.join(lines)}Description: d\n\n"


def with_mounts(mounts):
    """A wrapper under which the daemon alone sees each source at its path."""
    commands = [shlex.join(["mount", "--bind", str(source), path]) for path, source in mounts.items()]
    return ["unshare", "--mount", "sh", "-ec", "; ".join([*commands, 'exec "$@"']), "sh"]


def test_a_job_sees_only_settings_that_are_public(folder):
    settings = folder / "maven"
    (settings / "closed").mkdir(parents=True)
    for name in ("shipped", "m2.conf", "closed/shipped", "private"):
        (settings / name).write_text(SHIPPED)
    for name in ("settings.xml", "unpackaged", "in-house", "lookalike", "../outside"):
        (settings / name).write_text(CANARY)
    (settings / "link").symlink_to(folder / "outside")
    for path in settings.rglob("*"):
        path.chmod({"closed": 0o750, "private": 0o640}.get(path.name, 0o644))
    settings.chmod(0o755)
    unchanged = dict.fromkeys(["shipped", "settings.xml", "closed/shipped", "private"], SHIPPED)
    (folder / "status").write_text(
        package(DEBIAN, {**unchanged, "link": CANARY})
        + package("Operations <ops@example.com>", {"in-house": CANARY})
        + package("Operations <ops@notdebian.org>", {"lookalike": CANARY})
    )
    wrapper = with_mounts({"/etc/maven": settings, "/var/lib/dpkg/status": folder / "status"})
    with Daemon(BINARY, wrapper=wrapper) as daemon:
        code = (
            "cd /etc/maven; find . -type f | sort; cat shipped; ! cat link && ! grep -rs canary-password /etc"
        )
        assert output(daemon.client.run(code, "bash")) == f"./m2.conf\n./shipped\n{SHIPPED}"


def test_the_settings_of_package_managers_and_logins_are_hidden(client):
    code = "ls -d /etc/{pip.conf,npmrc,gitconfig,environment,machine-id,apt,profile.d,pam.d} || true"
    assert output(client.run(code, "bash")) == ""


@pytest.mark.parametrize("policy", ["default", "strict", "workspace"])
def test_mnt_data_is_the_work_folder(either_client, policy):
    result = either_client.run("open('/mnt/data/a', 'w').write('b')", policy=policy)
    assert returned_files(result) == {"a": b"b"}


@pytest.mark.parametrize("storage", ["memory", "disk"])
def test_a_session_with_a_writable_root_may_replace_mnt_data(client, storage):
    with Workspace(client, policy="workspace", storage=storage) as session:
        session.printed(
            "echo 1 >/mnt/data/a && rm /mnt/data && mkdir /mnt/{data,more} && echo 2 >/mnt/data/a"
        )
        assert session.tell("pause", {}).status == 200
        assert session.printed("cat /work/a /mnt/data/a") == "1\n2\n"


def test_an_image_has_mnt_data():
    daemon = Daemon(BINARY)
    create_bash_image(daemon, "small", "1")
    with daemon:
        for policy in ("default", "workspace"):
            result = daemon.client.run("echo b >/mnt/data/a", "bash", environment="small", policy=policy)
            assert returned_files(result) == {"a": b"b\n"}


@pytest.mark.parametrize("name", ["tools", "data"])
def test_a_runtimes_path_beneath_mnt_is_shown(folder, name):
    (folder / name).mkdir(mode=0o755)
    shutil.copy("/etc/passwd", folder / name / "file")
    config = to_toml({"runtime.bash": {"paths": [f"/mnt/{name}/file"]}})
    with Daemon(BINARY, config=config, wrapper=with_mounts({"/mnt": folder})) as daemon:
        for policy in ("default", "workspace"):
            result = daemon.client.run(
                f"test -s /mnt/{name}/file && realpath /mnt/data", "bash", policy=policy
            )
            assert output(result) == ("/mnt/data\n" if name == "data" else "/work\n")
