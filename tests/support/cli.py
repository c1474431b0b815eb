"""Runs the binary under test."""

import os
import subprocess
from pathlib import Path

from harness.daemon import REPO
from harness.waiting import scaled

BINARY = Path(os.environ.get("CORDON_BIN") or REPO / "target/debug/cordon").resolve()


def cordon(*args, stdin="", wrapper=(), seconds=60, **options):
    return subprocess.run(
        [*wrapper, BINARY, *args],
        input=stdin,
        capture_output=True,
        text=isinstance(stdin, str),
        timeout=scaled(seconds),
        **options,
    )
