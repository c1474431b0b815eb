"""A session on disk under the packaged unit, whose /dev has no loop devices."""

import os
import signal

from support.storage import Stored


def test_files_outlast_a_crash_of_the_service(daemon, client):
    with Stored(client) as session:
        session.write("note", b"kept")
        crashed = daemon.pid
        assert not os.path.exists(f"/proc/{crashed}/root/dev/loop-control")
        os.kill(crashed, signal.SIGKILL)
        daemon.wait_until_replaced(crashed)
        assert session.read("note") == b"kept"
