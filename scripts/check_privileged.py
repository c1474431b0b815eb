"""Checks that the code which runs as root stays small, and depends only on a short list of crates.

It prints the number of lines, without comments, blank lines and unit tests.
"""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

REPO = Path(__file__).resolve().parents[1]
CRATES = ["crates/privileged", "crates/wire"]
MOST_LINES = 4660
# `unsafe` code that only the main crate calls, and which the privileged code itself may not use.
FOR_MAIN_CRATE = REPO / "crates/privileged/src/sys/for_main_crate"

# Every crate that is linked into the privileged one, with the reason. Macros run only at build time.
ALLOWED = {
    "cordon-privileged cordon-wire": "the code itself",
    "anyhow thiserror": "errors",
    "libc nix rustix linux-raw-sys bitflags cfg-if memoffset": "system calls",
    "caps": "dropping capabilities",
    "landlock enumflags2": "Landlock rulesets",
    "sd-notify": "sockets and the watchdog's period from systemd",
    "serde serde_core serde_json itoa memchr zmij": "messages",
    "humantime": "the time in a log line",
}
TEST_MODULE = re.compile(r"^#\[cfg\(test\)\]\n.*?^\}", re.DOTALL | re.MULTILINE)


def privileged_files() -> list[Path]:
    files = (path for crate in CRATES for path in (REPO / crate).glob("src/**/*.rs"))
    return [path for path in files if not path.is_relative_to(FOR_MAIN_CRATE)]


def count_lines(path: Path) -> int:
    lines = (line.strip() for line in TEST_MODULE.sub("", path.read_text()).splitlines())
    return sum(1 for line in lines if line and not line.startswith("//"))


def linked_crates() -> set[str]:
    command = [
        "cargo",
        "tree",
        "--locked",
        "--package",
        "cordon-privileged",
        "--edges",
        "normal,no-proc-macro",
    ]
    tree = subprocess.run(
        [*command, "--prefix", "none"], cwd=REPO, check=True, stdout=subprocess.PIPE, text=True
    )
    return {line.split()[0] for line in tree.stdout.splitlines()}


def faults(lines: int) -> Iterator[str]:
    if lines > MOST_LINES:
        yield f"that is more than {MOST_LINES}; move what needs no privilege to the gateway or the loader"
    for path in privileged_files():
        if "for_main_crate::" in path.read_text():
            yield f"{path.relative_to(REPO)} uses {FOR_MAIN_CRATE.name}/; move what it needs out of there"
    allowed = {name for names in ALLOWED for name in names.split()}
    for name in sorted(linked_crates() - allowed):
        yield f"{name} would run as root; do without it, or add it to {Path(__file__).name} with a reason"


if __name__ == "__main__":
    total = sum(map(count_lines, privileged_files()))
    print(f"{total} lines in {' and '.join(CRATES)}")
    sys.exit("\n".join(faults(total)) or 0)
