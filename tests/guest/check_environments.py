"""Images and volumes under the packaged unit, set up as the manual says."""

import shutil
from pathlib import Path

from support.environments import create_bash_image, env_command
from support.service import run
from support.storage import Stored

DROP_IN = Path("/etc/systemd/system/cordon.service.d/volumes.conf")
RESULTS = Path("/srv/results")
VOLUME = f'\n[[volume]]\nname = "results"\npath = "{RESULTS}"\nwritable = true\n'


def restart(daemon):
    before = daemon.pid
    run("systemctl", "daemon-reload")
    run("systemctl", "restart", "cordon.service")
    daemon.wait_until_replaced(before)


def test_a_session_changes_its_image_and_writes_to_a_volume(daemon):
    config = daemon.config_path.read_text()
    RESULTS.mkdir()
    DROP_IN.parent.mkdir(exist_ok=True)
    DROP_IN.write_text(f"[Service]\nReadWritePaths={RESULTS}\n")
    daemon.config_path.write_text(config + VOLUME)
    try:
        restart(daemon)
        create_bash_image(daemon, "box", "built")
        with Stored(daemon.client, environment="box", volumes=["results"]) as session:
            session.output("echo ' and changed' >>/edition")
            with session.fork() as fork:
                fork.output('echo "$(</edition)" >/volumes/results/copy')
        assert (RESULTS / "copy").read_text() == "built and changed\n"
        assert (RESULTS / "copy").stat().st_uid == 65534
        env_command(daemon, "remove", "box")
    finally:
        daemon.config_path.write_text(config)
        DROP_IN.unlink()
        restart(daemon)
        shutil.rmtree(RESULTS)
