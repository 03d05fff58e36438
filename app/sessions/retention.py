"""Delete sessions that have had no rows and no writer for --retention-seconds."""

import asyncio
import logging
import time
from contextlib import suppress

from zakai.app.sessions.writers import Writers
from zakai.app.stores.protocol import StoreError

PAGE = 500
LONGEST_PAUSE_SECONDS = 600
ROLL_CALLS_IN_PERIOD = 4  # so that one or two may be lost

log = logging.getLogger("zakai")


async def retire_idle_sessions(writers: Writers) -> None:
    """Before each sweep, every server is asked to touch the sessions of its quiet writers."""
    retention = writers.settings.retention_seconds
    pause = min(retention / ROLL_CALLS_IN_PERIOD, LONGEST_PAUSE_SECONDS)
    while True:
        # Fixed now, however slow the sweep. A writer may leave up to two pauses after its touch.
        idle_since, is_called = time.time() - retention - pause, False
        with suppress(StoreError):
            await writers.store.call_roll(pause)
            await writers.touch(pause)
            is_called = True
        await asyncio.sleep(pause)
        if is_called:
            with suppress(StoreError):
                await _sweep(writers, idle_since)


async def _sweep(writers: Writers, idle_since: float) -> None:
    after = ""
    while records := await writers.store.page("", after, PAGE):
        for record in records:
            is_idle = record.updated <= idle_since and record.id not in writers.live
            if is_idle and await writers.store.delete(record.id, idle_since):
                log.info("session retired", extra={"session": record.id})
        after = records[-1].id
