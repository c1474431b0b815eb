"""Folders of the host's that jobs mount."""

import os
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.config import client_of, tenant, to_toml
from harness.daemon import Daemon, public_folder
from harness.pools import run_warm
from support.cli import BINARY, cordon
from support.environments import create_bash_image
from support.site import reload
from support.storage import Stored
from support.workspace import audited, body_of

OWNER = 61_300
TENANTS = [tenant("acme"), tenant("other")]


@pytest.fixture(scope="module")
def folders():
    top = public_folder()
    for name in ("data", "out", "roots", "theirs"):
        (top / name).mkdir(mode=0o700)
    (top / "data/table.csv").write_text("1,2\n")
    (top / "data/table.csv").chmod(0o600)
    (top / "canary").write_text("outside")
    (top / "data/link").symlink_to(top / "canary")
    os.chown(top / "out", OWNER, OWNER)
    yield top
    shutil.rmtree(top)


def config(folders, data_tenants=("acme",)):
    volumes = [
        {"name": "data", "path": str(folders / "data"), "tenants": list(data_tenants)},
        {"name": "out", "path": str(folders / "out"), "tenants": ["acme"], "writable": True},
        {"name": "roots", "path": str(folders / "roots"), "tenants": ["acme"], "writable": True},
        {"name": "theirs", "path": str(folders / "theirs"), "tenants": ["other"]},
    ]
    return to_toml({"tenant": TENANTS, "volume": volumes})


@pytest.fixture(scope="module")
def served(folders):
    with Daemon(BINARY, config=config(folders)) as daemon:
        yield daemon


@pytest.fixture(scope="module")
def acme(served):
    return client_of(served, "acme")


@pytest.mark.parametrize("policy", ["default", "strict", "workspace"])
def test_a_volume_is_read_only_and_its_jobs_start_warm(acme, policy):
    code = "print(open('/volumes/data/table.csv').read())\nopen('/volumes/data/new', 'w')"
    result = run_warm(acme, code, volumes=["data"], policy=policy)
    assert result["stdout"] == "1,2\n\n"
    assert "Read-only file system" in result["stderr"]


def test_a_job_sees_only_the_volumes_that_it_names(acme, served):
    look = "ls /volumes; cat /volumes/data/link; mkdir /volumes/new && echo made"
    for _ in range(3):
        assert acme.run(look, "bash", volumes=["data", "DATA"])["stdout"] == "data\n"
        assert acme.run(look, "bash")["stdout"] == ""
    assert ["data"] in [record.get("volumes") for record in audited(served, "run")]


def test_a_tenant_mounts_only_its_own(acme):
    for path, job in ("/v1/run", {"language": "bash", "code": ""}), ("/v1/sessions", {}):
        assert acme.post(path, job | {"volumes": ["theirs"]}).status == 403
        assert acme.post(path, job | {"volumes": ["../data"]}).status == 422
    listed = body_of(acme.get("/v1/environments"))["volumes"]
    assert [(one["name"], one["writable"]) for one in listed] == [
        ("data", False),
        ("out", True),
        ("roots", True),
    ]


def test_files_have_the_folders_owner_whichever_job_wrote_them(acme, folders):
    def append(number):
        return acme.run(f"umask 077; echo {number} >>/volumes/out/log", "bash", volumes=["out"])["status"]

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(append, range(12))) == {"ok"}
    found = (folders / "out/log").stat()
    assert (found.st_uid, found.st_gid, stat.S_IMODE(found.st_mode)) == (OWNER, OWNER, 0o600)
    assert sorted(map(int, (folders / "out/log").read_text().split())) == list(range(12))


def test_no_job_makes_a_file_as_root(acme, folders):
    assert acme.run("touch /volumes/roots/made", "bash", volumes=["roots"])["status"] == "ok"
    found = (folders / "roots/made").stat()
    assert (found.st_uid, found.st_gid) == (65534, 65534)


@pytest.mark.parametrize("storage", ["memory", "disk"])
def test_a_session_keeps_its_volumes_and_a_fork_shares_them(acme, storage):
    with Stored(acme, storage, volumes=["out", "data"]) as session:
        assert session.described()["volumes"] == ["data", "out"]
        session.pause()
        with session.fork() as fork:
            fork.output(f"cp /volumes/data/table.csv /volumes/out/{storage}")
        assert session.output(f"cat /volumes/out/{storage}") == "1,2\n"


def test_volumes_work_in_an_image(served, acme):
    create_bash_image(served, "box", "first")
    code, fields = 'echo "$(</volumes/data/table.csv)"', {"environment": "box", "volumes": ["data"]}
    with Stored(acme, **fields) as session:
        assert session.output(code) == acme.run(code, "bash", **fields)["stdout"] == "1,2\n"


def test_a_reload_takes_a_volume_away_from_sessions_too(folders):
    with Daemon(BINARY, config=config(folders)) as daemon:
        session = Stored(client_of(daemon, "acme"), "memory", volumes=["data"])
        assert reload(daemon, config(folders, data_tenants=[]))
        assert session.submit("1").status == 403


def test_a_volume_that_is_made_read_only_is_so_for_a_sessions_next_run(folders):
    with Daemon(BINARY, config=config(folders)) as daemon:
        session = Stored(client_of(daemon, "acme"), "memory", volumes=["out"])
        session.output("touch /volumes/out/before kept")
        assert reload(daemon, config(folders).replace("writable = true", "writable = false"))
        result = session.bash("ls; touch /volumes/out/after")
        assert (result["stdout"], result["state_lost"]) == ("kept\n", True)
        assert "Read-only file system" in result["stderr"]


def test_a_volume_that_has_become_a_link_fails_only_its_own_jobs(folder, folders):
    (folder / "data").mkdir()
    with Daemon(
        BINARY, config=to_toml({"volume": [{"name": "data", "path": str(folder / "data")}]})
    ) as daemon:
        (folder / "data").rmdir()
        (folder / "data").symlink_to(folders / "data")
        for _ in range(12):
            assert (
                daemon.client.post("/v1/run", {"language": "bash", "code": "", "volumes": ["data"]}).status
                >= 500
            )
        assert "cannot mount the volume" in daemon.log()
        assert daemon.client.run("echo fine", "bash")["stdout"] == "fine\n"


@pytest.mark.parametrize(
    ("volumes", "cause"),
    [
        ([{"path": "missing"}], "No such file"),
        ([{"path": "/proc"}], "/proc, /sys or /dev"),
        ([{"path": "."}], "could read the secrets"),
        ([{"path": "/dev/shm", "writable": True}], "the whole host uses"),
        ([{"path": str(BINARY.parent), "writable": True}], "which cordon trusts"),
        ([{"path": "/usr/share", "writable": True}], "could change /usr"),
        (
            [{"path": "outer", "writable": True}, {"name": "inner", "path": "outer/inner"}],
            "could replace the folder",
        ),
        ([{"path": "outer"}, {"path": "outer"}], "another volume has this name"),
        ([{"path": "outer", "name": "a/b"}], "cannot be a name"),
        ([{"path": "outer", "tenants": ["nobody"]}], "no [[tenant]] has this name"),
        ([{"path": "outer", "tenants": None}], "say who may mount"),
    ],
)
def test_a_mistake_in_a_volume_is_refused_with_its_line(folder, volumes, cause):
    (folder / "outer/inner").mkdir(parents=True)
    volumes = [{"name": "data", "tenants": ["acme"]} | volume for volume in volumes]
    volumes = [{key: value for key, value in volume.items() if value is not None} for volume in volumes]
    text = to_toml({"server": {"state_dir": "state"}, "tenant": TENANTS, "volume": volumes})
    (folder / "cordon.toml").write_text(text)
    done = cordon("config", "check", folder / "cordon.toml")
    assert done.returncode == 1
    assert cause in done.stderr and "cordon.toml:" in done.stderr, done.stderr
