"""Whether the store takes writes, found by trying one."""

import asyncio
import time

from zakai.app.stores.protocol import Store, StoreError

ANSWER_SECONDS = 2.0
LEAST_INTERVAL_SECONDS = 0.1  # anyone may ask, and each trial is a synced write


class StoreHealth:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._trial: asyncio.Task[bool] | None = None
        self._next_trial = 0.0

    async def is_writable(self) -> bool:
        """Those who ask at the same time share one trial."""
        if self._trial is None or self._trial.done():
            self._trial = asyncio.create_task(self._try())
        done, _ = await asyncio.wait([self._trial], timeout=ANSWER_SECONDS)
        return any(trial.result() for trial in done)

    async def _try(self) -> bool:
        await asyncio.sleep(max(self._next_trial - time.monotonic(), 0))
        self._next_trial = time.monotonic() + LEAST_INTERVAL_SECONDS
        try:
            await self._store.check_writable()
        except StoreError:
            return False
        return True
