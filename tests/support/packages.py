"""Runs `cordon packages` on a folder of sets of its own."""

import json
import subprocess
import zipfile
from pathlib import Path

from harness.waiting import scaled
from support.cli import BINARY, cordon

SYSTEM_PACKAGES = Path("/usr/lib/python3/dist-packages")


class Packages:
    def __init__(self, folder, env=None):
        self.env = env
        self.sets = folder / "sets"
        self.config = folder / "cordon.toml"
        self.config.write_text(f'[sandbox]\npackages_dir = "{self.sets}"\n')

    def command(self, action, *args):
        command = [BINARY, "packages", action, "--config", self.config, *args]
        return subprocess.run(
            command, capture_output=True, text=True, env=self.env, umask=0o077, timeout=scaled(600)
        )

    def change(self, *args):
        done = self.command(*args)
        assert done.returncode == 0, done.stderr
        return done

    def refusal(self, *args):
        before = sorted(self.sets.glob("set-*"))
        done = self.command(*args)
        assert done.returncode == 1, done.stdout
        assert sorted(self.sets.glob("set-*")) == before
        return done.stderr

    def versions(self):
        return {
            row["name"]: row["version"]
            for row in json.loads(self.change("list", "--json").stdout)["packages"]
        }

    def run(self, code, language="python"):
        return cordon("run", "--config", self.config, "-l", language, "-c", code)


class SmallSystem(Packages):
    """Its Python has only pip and what `install` gives it, so a trial has little to import."""

    def __init__(self, folder, env):
        super().__init__(folder, env)
        venv = folder / "venv"
        subprocess.run(["/usr/bin/python3", "-m", "venv", "--without-pip", venv], check=True)
        (self.site,) = venv.glob("lib/*/site-packages")
        for part in [SYSTEM_PACKAGES / "pip", *SYSTEM_PACKAGES.glob("pip-*")]:
            (self.site / part.name).symlink_to(part)
        self.config.write_text(f'{self.config.read_text()}[runtime.python]\nprogram = "{venv}"\n')

    def install(self, wheel):
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(self.site)
