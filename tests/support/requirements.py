"""Builds environments from requirements, and starts daemons that serve them."""

import os
import subprocess
import sys
from pathlib import Path

from harness.waiting import scaled
from support.cli import BINARY, cordon

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib  # pytest depends on it.

SYSTEM_PYTHON = Path("/usr/bin/python3")


def pyenv_pythons():
    """Those of Python 3, by their minor version."""
    versions = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv") / "versions"
    found = sorted(versions.glob("3.*/bin/python"))
    return {int(path.parts[-3].split(".")[1]): path for path in found}


class Builder:
    """`variables` are those of the command, which choose the package index."""

    def __init__(self, folder, variables=None):
        self.folder, self.variables = folder, variables
        self.store = folder / "store"
        self.sandbox = {"packages_dir": str(self.store)}
        self.config = folder / "cordon.toml"
        self.config.write_text(f'[sandbox]\npackages_dir = "{self.store}"\n')

    def write(self, name, text):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    def attempt(self, name, *args):
        command = [BINARY, "env", "create", name, "--config", self.config, *args]
        return subprocess.run(
            command, capture_output=True, text=True, timeout=scaled(600), env=self.variables, umask=0o077
        )

    def create(self, name, *args):
        """Returns what the command printed to stderr."""
        done = self.attempt(name, *args)
        assert done.returncode == 0, done.stderr
        return done.stderr

    def refusal(self, *args):
        done = self.attempt("refused", *args)
        assert done.returncode == 1, done.stderr
        assert not self.files("refused").exists()
        return done.stderr

    def files(self, name):
        return self.store / "environments/names" / name / "files"

    def export(self, name):
        done = cordon("env", "export", name, "--config", self.config)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def record(self, name):
        return tomllib.loads(self.export(name))
