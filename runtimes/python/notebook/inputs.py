"""Gives one run its own stdin and environment variables."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

from session import reopen_stdin


@contextmanager
def given_stdin(text: bytes) -> Iterator[None]:
    if not text:
        yield
        return
    usual = os.dup(0)
    with open(os.memfd_create("stdin"), "w+b") as file:
        file.write(text)
        file.seek(0)
        os.dup2(file.fileno(), 0)
    reopen_stdin()
    try:
        yield
    finally:
        os.dup2(usual, 0)
        os.close(usual)
        reopen_stdin()


@contextmanager
def given_variables(pairs: list[bytes]) -> Iterator[None]:
    before = {}
    for pair in pairs:
        name, _, value = pair.partition(b"=")
        before[name] = os.environb.get(name)
        os.environb[name] = value
    try:
        yield
    finally:
        for name, old in before.items():
            if old is None:
                os.environb.pop(name, None)
            else:
                os.environb[name] = old
