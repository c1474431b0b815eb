"""Reads, verifies and forges audit logs."""

import json

from harness.config import sha256
from support.cli import cordon

CHECKPOINTS = "audit-signer/checkpoints.jsonl"


def audit(command, state, *args):
    return cordon("audit", command, "--state-dir", state, *args)


def rotated(state):
    return sorted(state.glob("audit.*.jsonl"), key=lambda path: int(path.name.split(".")[1]))


def whole_lines(path):
    """The daemon may be in the middle of a line."""
    return path.read_text().split("\n")[:-1]


def records(state, event=None):
    lines = [line for path in (*rotated(state), state / "audit.jsonl") for line in whole_lines(path)]
    return [record for record in map(json.loads, lines) if event in (None, record["event"])]


def checkpoints(state):
    return [json.loads(line) for line in whole_lines(state / CHECKPOINTS)]


def assert_intact(state, *args):
    done = audit("verify", state, *args)
    assert done.returncode == 0, done


def complaint(state, *args):
    done = audit("verify", state, *args)
    assert done.returncode == 1, done
    return done.stdout + done.stderr


def rewrite(state, entries):
    """Replaces the log and its head with a sound chain of these entries."""
    lines, last = [], "0" * 64
    for seq, entry in enumerate(entries, 1):
        members = {name: value for name, value in entry.items() if name != "hash"} | {
            "seq": seq,
            "prev": last,
        }
        hashed = json.dumps(members, separators=(",", ":"), ensure_ascii=False)[:-1]
        last = sha256(hashed)
        lines.append(f'{hashed},"hash":"{last}"}}\n')
    (state / "audit.jsonl").write_text("".join(lines))
    (state / "audit.head").write_text(f"{len(lines):020} {last}\n")
