"""A coding agent's whole job, through the API alone. The project is Werkzeug, from the tests' environment."""

import importlib.metadata
import io
import tarfile
import zipfile

from harness.config import client_of, tenant
from harness.waiting import scaled_ms, wait_for
from support.index import Index
from support.site import crash
from support.storage import STATE_LOST, Stored, restart

DEPENDENCIES = ["markupsafe", "pytest", "iniconfig", "packaging", "pluggy", "pygments"]
# Its wheel has no build script and no tests, so these stand in for them.
SETUP = """
from setuptools import find_packages, setup
setup(name="werkzeug", version="3.0", package_dir={"": "src"}, packages=find_packages("src"),
      install_requires=["markupsafe"], extras_require={"tests": ["pytest"]})
"""
TESTS = """
from werkzeug import Client, Response
from werkzeug.utils import escape

def test_status():
    assert Client(Response(status=404)).get("/").status == "404 NOT FOUND"

def test_escape():
    assert escape("<") == "&lt;"
"""
SERVER = """
from werkzeug import Response, run_simple
run_simple("127.0.0.1", 5000, Response(Response(status=404).status))
"""
EDITED = "project/src/werkzeug/http.py"
PYTEST = "cd /work/project && ../venv/bin/python -m pytest -q tests"


def installed_files(name):
    """All but what was compiled for one interpreter, or lies outside the package folder."""
    for file in importlib.metadata.files(name):
        if file.suffix not in (".pyc", ".so") and ".." not in file.parts:
            yield file


def publish(index, name):
    folder = index.folder / "python" / name
    folder.mkdir(parents=True)
    with zipfile.ZipFile(
        folder / f"{name}-{importlib.metadata.version(name)}-py3-none-any.whl", "w"
    ) as wheel:
        for file in installed_files(name):
            wheel.writestr(str(file), b"" if file.name == "RECORD" else file.read_binary())


def project_archive():
    sources = [file for file in installed_files("werkzeug") if file.parts[0] == "werkzeug"]
    files = {f"src/{file}": file.read_binary() for file in sources}
    files |= {"setup.py": SETUP.encode(), "tests/test_it.py": TESTS.encode(), "serve.py": SERVER.encode()}
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(f"project/{name}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


def summary_of_tests(session):
    result = session.bash(f"({PYTEST})")
    assert " in " in result["stdout"], result
    return result["stdout"].splitlines()[-1].partition(" in ")[0]


def edit(session, old, new):
    text = session.read(EDITED)
    assert text.count(old) == 1
    session.write(EDITED, text.replace(old, new))


def start_server_and_fetch_page(session):
    assert session.tell("processes", {"argv": ["venv/bin/python", "project/serve.py"]}).status == 201

    def page():
        reply = session.client.get(f"{session.path}/ports/5000/")
        return reply.body if reply.status == 200 else None

    return wait_for("the server", page, 60)


def test_an_agents_whole_job(site, tmp_path):
    with Index(tmp_path / "index") as index:
        for name in DEPENDENCIES:
            publish(index, name)
        address = index.url.removeprefix("http://")
        daemon = site.start(tenant("acme", egress=[address]))
        session = Stored(
            client_of(daemon, "acme"),
            limits={"disk_mb": 256, "timeout_ms": scaled_ms(55_000)},
            network={"allow": [address]},
            env={"PIP_INDEX_URL": f"{index.url}/python", "PIP_DISABLE_PIP_VERSION_CHECK": "1"},
            labels={"attempt": "original"},
        )
        headers = {"Content-Type": "application/x-tar"}
        unpacked = session.client.request("PUT", f"{session.path}/archive", project_archive(), headers)
        assert unpacked.status == 204, unpacked.body
        session.output("python -m venv venv")
        session.output("venv/bin/pip install --no-compile --editable 'project[tests]'")
    assert summary_of_tests(session) == "2 passed"

    edit(session, b'404: "Not Found"', b'404: "Mislaid"')
    assert summary_of_tests(session) == "1 failed, 1 passed"
    assert start_server_and_fetch_page(session) == b"404 MISLAID"

    wrong, right = session.fork(labels={"attempt": "wrong"}), session.fork(labels={"attempt": "right"})
    edit(wrong, b"Mislaid", b"Nowhere to be seen")
    edit(right, b"Mislaid", b"Not Found")
    assert [summary_of_tests(fork) for fork in (wrong, right)] == ["1 failed, 1 passed", "2 passed"]
    assert session.client.get(f"{session.path}/ports/5000/").body == b"404 MISLAID"

    right.pause()
    crash(daemon)
    restart(daemon, session, wrong, right)
    [found] = session.client.get("/v1/sessions?label=attempt=right").json()["sessions"]
    assert (found["id"], found["state"]) == (right.id, "paused")
    assert right.tell("resume").headers[STATE_LOST] == "true"
    assert summary_of_tests(right) == "2 passed"
    assert start_server_and_fetch_page(right) == b"404 NOT FOUND"
    assert b"Mislaid" in session.read(EDITED)
    assert b"Nowhere to be seen" in wrong.read(EDITED)
