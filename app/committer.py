"""Group commit: one loop stores every session that has changed, then wakes their writers."""

import asyncio
import logging
import time
from collections.abc import Callable

from app.metrics import Metrics
from app.session import Session
from app.stores.protocol import Store, StoreError
from app.work import Turns

# Longer than a socket's turn: this one task works for them all, and must keep up with them.
TURN_SECONDS = 0.01

log = logging.getLogger("zakai")


class Committer:
    def __init__(
        self, store: Store, metrics: Metrics, interval: float, on_fenced: Callable[[Session], None]
    ) -> None:
        self._store = store
        self._metrics = metrics
        self._interval = interval
        self._on_fenced = on_fenced
        self._changed: dict[Session, None] = {}
        self._wanted = asyncio.Event()
        self._round_over = asyncio.Event()
        self._busy = False
        self._messages = 0

    def add(self, session: Session) -> None:
        self._changed[session] = None
        self._messages += 1
        self._wanted.set()

    async def next_round(self) -> None:
        await self._round_over.wait()

    async def flush(self, session: Session) -> None:
        """Wait until all that the session has accepted so far is stored, or it has ended."""
        target = session.seq
        while session.has_unstored and session.stored_seq < target:
            await self.next_round()

    async def drain(self) -> None:
        while self._changed or self._busy:
            await self.next_round()

    async def run(self) -> None:
        while True:
            await self._wanted.wait()
            self._wanted.clear()
            started, self._busy = time.monotonic(), True
            # A lone message's writer is probably waiting for its ack: there is nothing to gather.
            pause = self._interval if self._messages > 1 else self._interval / 10
            sessions, self._changed, self._messages = list(self._changed), {}, 0
            try:
                await self._commit(sessions)
            except Exception as error:  # the loop must outlive any fault, or no ack would follow
                known = isinstance(error, StoreError)
                log.error("commit failed", extra={"cause": str(error)}, exc_info=not known)
                reason = StoreError(
                    str(error) if known else "the store failed; reconnect and resend"
                )
                for session in sessions:
                    session.end(reason)
            self._busy = False
            self._round_over.set()
            self._round_over = asyncio.Event()
            await asyncio.sleep(max(started + pause - time.monotonic(), 0))

    async def _commit(self, sessions: list[Session]) -> None:
        turns, commits, oldest = Turns(TURN_SECONDS), {}, time.monotonic()
        for session in sessions:
            if session.has_changes:
                oldest = min(oldest, session.unstored_since)
                commits[session] = session.take_commit()
            if turns.is_over:
                await turns.give_way()
        if not commits:
            return
        stored = await self._store.commit(list(commits.values()))
        self._metrics.commit_lag.observe(time.monotonic() - oldest)
        for (session, commit), is_stored in zip(commits.items(), stored, strict=True):
            if is_stored:
                session.mark_stored(commit.record)
            else:
                self._on_fenced(session)
