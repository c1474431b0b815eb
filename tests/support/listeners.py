"""Keyless listeners."""

import re

from harness.client import Client
from harness.waiting import wait_for


def listener(name="acme", **settings):
    return {"listen": "127.0.0.1:0", "tenant": name, **settings}


def keyless(daemon):
    """A client for each `[[listener]]`. They are announced after the daemon's own address."""
    count = daemon.config_path.read_text().count("[[listener]]")

    def ports():
        return re.findall(r"listening on http://127\.0\.0\.1:(\d+)\D", daemon.log())[1:]

    wait_for("the listeners", lambda: len(ports()) == count)
    return [Client(("127.0.0.1", int(port)), None) for port in ports()]
