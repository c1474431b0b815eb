"""Makes environments for a daemon, as its operator would."""

import tempfile
from pathlib import Path

from support.cli import cordon
from support.images import bash_layer, entry, tar_of, write_layout


def env_command(daemon, *arguments):
    """It must succeed. The daemon need not be running."""
    done = cordon("env", *arguments, "--state-dir", daemon.state_dir)
    assert done.returncode == 0, done.stderr
    return done


def create_bash_image(daemon, name, edition):
    """An image with Bash and nothing else, which says in /edition which one it is."""
    with tempfile.TemporaryDirectory() as layout:
        source = write_layout(Path(layout), [bash_layer(), tar_of(entry("edition", edition.encode()))])
        return env_command(daemon, "create", name, "--image", source)


def builds(daemon):
    """The folders of the builds that are stored, and of any that are unfinished."""
    store = daemon.folder / "state-packages/environments"
    return {*store.glob("builds/*"), *store.glob("unfinished/*")}
