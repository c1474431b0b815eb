"""cordon in a Podman container, with the Compose file's privileges. `scripts/test-container` builds it."""

import json
import os
import secrets
import shutil
import subprocess

from harness.client import Client
from harness.daemon import REPO, StartError, public_folder
from harness.waiting import scaled, wait_for
from support import host

IMAGE = "localhost/cordon"
IMAGE_CONFIG = REPO / "packaging/container/cordon.toml"
SECCOMP_PROFILE = REPO / "packaging/container/seccomp.json"
CAPABILITIES = ["CHOWN", "DAC_OVERRIDE", "KILL", "SETGID", "SETPCAP", "SETUID"]
SERVE = ["serve", "--config", "/etc/cordon/cordon.toml"]


def podman(*arguments, check=True):
    done = subprocess.run(["podman", *arguments], capture_output=True, text=True, timeout=scaled(120))
    assert done.returncode == 0 or not check, f"{arguments}: {done.stdout}{done.stderr}"
    return done


def privileges():
    """Podman's options, by a name under which a test can leave one out."""
    options = {name: f"--cap-add={name}" for name in CAPABILITIES}
    options["seccomp"] = f"--security-opt=seccomp={SECCOMP_PROFILE}"
    options["proc"] = "--security-opt=unmask=/proc/*"
    options["cgroup"] = "--security-opt=unmask=/sys/fs/cgroup"
    options["apparmor"] = "--security-opt=apparmor=unconfined"
    return options


def run_options(without=()):
    options = ["--network=none", "--cap-drop=all", "--security-opt=no-new-privileges", "--read-only"]
    # Podman's own defaults are above what a root without CAP_SYS_RESOURCE may set.
    options += ["--ulimit=nofile=8192", "--ulimit=nproc=8192"]
    if parent := os.environ.get("CGROUP_PARENT"):
        options += ["--cgroups=no-conmon", f"--cgroup-parent={parent}"]
    return options + [option for name, option in privileges().items() if name not in without]


class Container:
    """Has the parts of `Daemon` that only look. `config` is added to the image's configuration."""

    def __init__(self, config="", options=(), keeps_sys_admin=False):
        self.folder = public_folder()
        self.name = self.folder.name
        self.key = secrets.token_hex(24)
        self.client = Client(self.folder / "run/cordon.sock", self.key)
        (self.folder / "run").mkdir()
        (self.folder / "cordon.toml").write_text(f"{IMAGE_CONFIG.read_text()}\n{config}")
        self._arguments = [*run_options(), *options, f"--env=CORDON_API_KEY={self.key}"]
        self._arguments.append(f"--volume={self.folder}/run:/run/cordon")
        self._arguments.append(f"--volume={self.folder}/cordon.toml:/etc/cordon/cordon.toml:ro")
        # On cgroup v1, Podman has no option that makes the cgroup writable.
        if host.CGROUP_VERSION == "v1" or keeps_sys_admin:
            self._arguments += ["--cap-add=SYS_ADMIN", "--entrypoint=cordon-remount"]
        self._arguments += [IMAGE, *(["--keep-sys-admin"] if keeps_sys_admin else []), *SERVE]

    def __enter__(self):
        try:
            podman("create", f"--name={self.name}", *self._arguments)
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        podman("rm", "--force", "--volumes", "--ignore", self.name)
        shutil.rmtree(self.folder)

    def start(self):
        podman("start", self.name)
        self.pid = self.state()["Pid"]
        wait_for("the container to be ready", self._is_ready, seconds=30)

    def state(self):
        return json.loads(podman("inspect", self.name).stdout)[0]["State"]

    def log(self):
        return podman("logs", self.name).stderr

    def _is_ready(self):
        if not host.is_running(self.pid):
            raise StartError(self.log())
        return self.client.is_ready()
