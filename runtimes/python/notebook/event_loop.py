"""Runs code that has a top-level `await`."""

from __future__ import annotations

import asyncio

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

LOOP = asyncio.new_event_loop()


def wait_for(coroutine: Any) -> object:
    task = LOOP.create_task(coroutine)
    try:
        return LOOP.run_until_complete(task)
    finally:
        task.cancel()  # Or an interrupted run would go on during the next.
