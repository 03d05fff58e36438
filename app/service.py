"""The parts of one server, and their life from start to stop."""

import asyncio
import logging
import time
from collections.abc import Coroutine, Sequence
from pathlib import Path
from typing import Any

from app.catalog import Catalog, Served
from app.metrics import Metrics
from app.settings import Settings
from app.stores.protocol import Record, Store, StoreError
from app.stores.sqlite import SqliteStore
from app.topics import Topics
from app.work import Workers
from app.writers import Writers, deleted, taken_over
from filters.errors import ZakaiError, quoted
from filters.snapshot import decode_track
from filters.track import Track

UPKEEP_SECONDS = 10.0
RETENTION_PAGE = 500

log = logging.getLogger("zakai")


def make_store(settings: Settings) -> Store:
    if not settings.store:
        return SqliteStore(Path(settings.data))
    from app.stores.redis.store import RedisStore  # most servers need not pay for importing the client

    return RedisStore(settings.store)


class Service:
    """Also the store's Listener."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.store = make_store(settings)
        self.metrics = Metrics()
        self.workers = Workers(settings)
        self.catalog = Catalog(settings, self.store)
        self.writers = Writers(settings, self.store, self.catalog, self.workers, self.metrics)
        self.topics = Topics(settings, self.store)
        self.is_ready = False
        self._tasks: set[asyncio.Task[None]] = set()
        watched = self.topics.watched
        self.metrics.subscribers.set_function(
            lambda: sum(len(t.subscribers) for t in watched.values())
        )

    async def start(self, models: Sequence[Served]) -> None:
        await self.store.open(self)
        await self.catalog.load(models)
        self.spawn(self.writers.committer.run())
        self.spawn(self._follow_uploads())
        if self.settings.retention_seconds:
            self.spawn(self._retire_idle_sessions())
        self.is_ready = True

    async def stop(self) -> None:
        """Store all that was accepted."""
        self.is_ready = False
        self.workers.stop()
        await self.writers.committer.drain()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self.store.close()

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Run in the background until the service stops."""

        def finish(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and (error := task.exception()):
                unexpected = None if isinstance(error, ZakaiError) else error
                log.error(
                    "background work failed", extra={"cause": str(error)}, exc_info=unexpected
                )

        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(finish)

    async def view(self, session_id: str) -> tuple[Record, Served, Track]:
        """A session as it is now, for reading."""
        record = await self.writers.record(session_id)
        if record is None:
            raise unknown_session(session_id)
        return record, await self.catalog.version(record.version), decode_track(record.state)

    def on_news(self, session: str, news: bytes) -> None:
        self.topics.publish(session, news)

    def on_claimed(self, session: str, old_writer: str) -> None:
        self.writers.end(session, taken_over, old_writer)

    def on_deleted(self, session: str, writer: str) -> None:
        self.writers.end(session, deleted, writer)
        self.topics.end(session, deleted())

    def on_models_changed(self) -> None:
        self.spawn(self.catalog.sync())

    def on_reconnected(self) -> None:
        self.on_models_changed()
        for session_id, topic in self.topics.watched.items():
            topic.row = 0  # a store that restarted may have gone back
            self.spawn(self.topics.refresh(session_id))

    async def _follow_uploads(self) -> None:
        while True:
            await asyncio.sleep(UPKEEP_SECONDS)
            self.on_models_changed()

    async def _retire_idle_sessions(self) -> None:
        retention, after = self.settings.retention_seconds, ""
        while True:
            if not after:
                await asyncio.sleep(min(retention / 4, 600))
            try:
                records = await self.store.page("", after, RETENTION_PAGE)
                idle_since = time.time() - retention
                for record in records:
                    if record.updated <= idle_since and await self.store.delete(
                        record.id, idle_since
                    ):
                        log.info("session retired", extra={"session": record.id})
                after = records[-1].id if len(records) == RETENTION_PAGE else ""
            except StoreError:
                after = ""


def unknown_session(session_id: str) -> ZakaiError:
    problem = (
        f"there is no session {quoted(session_id)}; open it with a writer, or list /v1/sessions"
    )
    return ZakaiError(problem, "unknown_session")
