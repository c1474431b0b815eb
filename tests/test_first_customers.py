"""The operator's guide runs as it is written, and prints what the page says."""

import os
import re
import signal
import subprocess
from contextlib import suppress

from harness.daemon import REPO
from harness.offline import OFFLINE
from harness.waiting import scaled
from support.cli import BINARY


def test_the_guide(folder):
    script = "".join(
        re.findall(r"```sh\n(.*?)```", (REPO / "docs/first-customers.md").read_text(), re.DOTALL)
    )
    promised = re.findall(r"# → (.*)", script)
    # Each line that promises an output gets a mark, to tell its output from the others'.
    marked = re.sub(r"(?m)^(.*?) +# → .*", r"printf '\\n→ '; \1", script)
    (folder / "bin").mkdir()
    (folder / "bin/cordon").symlink_to(BINARY)
    (folder / "empty").mkdir()
    env = os.environ | {"PATH": f"{folder}/bin:{os.environ['PATH']}", "no_proxy": "*"}
    # In a net namespace of its own, the guide's port is free.
    command = [*OFFLINE, "bash", "-eu", "-c", marked]
    with (folder / "output").open("w+") as output:
        shell = subprocess.Popen(
            command, cwd=folder / "empty", env=env, stdout=output, stderr=output, start_new_session=True
        )
        try:
            exit_code = shell.wait(scaled(120))
        finally:
            # A failed step leaves the daemon running.
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGTERM)
        output.seek(0)
        printed = output.read()
    assert (exit_code, re.findall(r"(?m)^→ (.*)", printed)) == (0, promised), printed
