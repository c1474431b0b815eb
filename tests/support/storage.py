"""Sessions' files: a tree with every kind of entry, and what a daemon's disks take on the host."""

import contextlib
from pathlib import Path

from harness.waiting import scaled_ms, wait_for
from support import host
from support.results import output
from support.workspace import Workspace

STATE_LOST = "Cordon-State-Lost"

MAKE_TREE = r"""
mkdir -p empty deep/er/still closed read-only ~/.config /tmp/scratch
echo text >plain; echo 'echo ran' >script; echo hidden >closed/inside; echo fixed >read-only/inside
echo home >~/.config/settings; echo temporary >/tmp/scratch/note; echo odd >$'not \xff utf-8\n'
ln -s plain link; ln -s /nowhere dangling; ln -s .. deep/up; ln plain deep/er/hard; mkfifo pipe
truncate --size 1G sparse; echo middle | dd of=sparse bs=1M seek=500 conv=notrunc status=none
head -c 3000000 /dev/urandom >random; : >zero; echo secret >unreadable
touch --date '2001-02-03 04:05:06.789' plain deep/er
chmod 750 script; chmod 666 pipe; chmod 555 read-only; chmod 000 unreadable closed
"""
# Prints all that must be kept of each entry. It opens what is closed for as long as it takes to read it.
DESCRIBE_TREE = r"""
stat -c '%n %a' closed unreadable; chmod u+rx closed unreadable
find /work ~/.config /tmp/scratch -mindepth 1 -printf '%p %y %m %n %u %l' \
    \( -type f -printf ' %s %T@' -o -true \) -printf '\n' | LC_ALL=C sort | cat -v
find /work ~/.config /tmp/scratch -type f ! -name sparse -exec cksum {} + | LC_ALL=C sort | cat -v
stat -c '%n %y' deep/er
dd if=sparse bs=1M skip=500 count=1 status=none | head -c 7; (($(stat -c %b sparse) < 10000)) && echo holes
chmod 000 closed unreadable
"""


class Stored(Workspace):
    """By default it is on a small disk."""

    def __init__(self, client, storage="disk", limits=None, **fields):
        limits = {"disk_mb": 32, "timeout_ms": scaled_ms(30_000), **(limits or {})}
        super().__init__(client, storage=storage, limits=limits, **fields)

    def bash(self, code):
        """The result of a run, which returns no files."""
        return self.result(code, return_files="none")

    def output(self, code):
        return output(self.bash(code))

    def pause(self):
        reply = self.tell("pause")
        assert (reply.status, reply.json().get("state")) == (200, "paused"), reply.body

    def fork(self, **fields):
        return self.opened(self.client, self.tell("fork", fields))

    def read(self, path):
        reply = self.file("GET", path)
        assert reply.status == 200, reply.body
        return reply.body

    def write(self, path, content):
        reply = self.file("PUT", path, content)
        assert reply.status == 204, reply.body

    def make_tree(self):
        """Gives its description."""
        assert self.bash(MAKE_TREE)["stderr"] == ""
        tree = self.describe_tree()
        assert tree.endswith("middle\nholes\n"), tree
        return tree

    def describe_tree(self):
        result = self.bash(DESCRIBE_TREE)
        assert result["stderr"] == ""
        return output(result)


def restart(daemon, *sessions):
    """Starts a daemon that has ended. It listens on a new port, which the sessions are told."""
    daemon.start()
    for session in sessions:
        session.client = type(session.client)(daemon.client.address, session.client.key)


def stored(daemon):
    """The names of all records and disks."""
    return {path.name for part in ("sessions", "disks") for path in (daemon.state_dir / part).glob("*")}


def loop_devices(name):
    """Those whose image, even a removed one, has `name` in its path."""
    devices = set()
    for path in Path("/sys/block").glob("loop*/loop/backing_file"):
        with contextlib.suppress(OSError):
            if name in path.read_text():
                devices.add(path.parts[3])
    return devices


def wait_until_released(daemon):
    """Until no disk of the daemon is attached or mounted. A mount would keep its loop device attached."""
    wait_for("the loop devices to be freed", lambda: not loop_devices(daemon.folder.name), 30)
    assert str(daemon.state_dir) not in host.read("self", "mountinfo")
