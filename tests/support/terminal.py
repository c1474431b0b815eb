"""A command on a terminal, as a person would start it."""

import contextlib
import os
import pty
import select
import signal
import subprocess
import termios

from harness.waiting import scaled, wait_for
from support.cli import BINARY


class OnTerminal:
    def __init__(self, *args):
        self._master, self._slave = pty.openpty()
        self.resize(30, 100)
        self._unread = b""
        self.settings_before = self.settings()
        self.device = os.fstat(self._slave).st_dev
        streams = dict.fromkeys(["stdin", "stdout", "stderr"], self._slave)
        self.process = subprocess.Popen(["setsid", "--ctty", BINARY, *args], **streams)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.send_signal(signal.SIGTERM)
        with contextlib.closing(open(self._master, "rb")), contextlib.closing(open(self._slave, "rb")):
            self.wait()

    def settings(self):
        return termios.tcgetattr(self._master)

    def resize(self, rows, columns):
        termios.tcsetwinsize(self._master, (rows, columns))

    def type(self, text):
        os.write(self._master, text.encode())

    def has_shown(self, text):
        """Looks only at what came after the last text that was found."""
        while select.select([self._master], [], [], 0)[0]:
            self._unread += os.read(self._master, 65536)
        _, found, rest = self._unread.partition(text.encode())
        if found:
            self._unread = rest
        return bool(found)

    def expect(self, text):
        wait_for(f"{text!r} on the terminal", lambda: self.has_shown(text), 30)

    def wait(self):
        return self.process.wait(scaled(30))
