"""Notebook cells, and a Python with a real Jupyter kernel to compare sessions with."""

import json
import re
import subprocess
from pathlib import Path

from harness.waiting import scaled, scaled_ms
from support.requirements import SYSTEM_PYTHON, tomllib
from support.sessions import Session

TESTS = Path(__file__).parents[1]
CASES = tomllib.loads((TESTS / "cases/notebook/sessions.toml").read_text())["case"]
CELLS = re.split(r"(?m)^# -----\n", (TESTS / "cases/notebook/cells.txt").read_text(encoding="utf-8"))[1:]
TABLE = "application/vnd.cordon.table+json"


def open_session(client, **fields):
    return Session(client, limits={"memory_mb": 768, "timeout_ms": scaled_ms(60_000)}, **fields)


def texts(result):
    return [output["text/plain"] for output in result["outputs"]]


def install_kernel(venv):
    subprocess.run([SYSTEM_PYTHON, "-m", "venv", "--without-pip", "--system-site-packages", venv], check=True)
    options = ["--quiet", "--no-deps", "--no-compile", "--ignore-installed", "--disable-pip-version-check"]
    install = [venv / "bin/python", "-m", "pip", "install", *options]
    subprocess.run([*install, "-r", TESTS / "requirements-notebook.txt"], check=True, umask=0o022)


def run_in_kernel(venv, folder, cells):
    """The kernel's sockets are files in `folder`."""
    (folder / "work").mkdir()
    done = subprocess.run(
        [venv / "bin/python", "-I", Path(__file__).with_name("run_in_kernel.py"), folder / "socket"],
        input=json.dumps(cells),
        capture_output=True,
        text=True,
        cwd=folder / "work",
        env={"PATH": f"{venv}/bin:/usr/bin:/bin", "HOME": str(folder), "LANG": "C.UTF-8"},
        timeout=scaled(300),
        umask=0o022,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
