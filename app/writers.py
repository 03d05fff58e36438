"""Who writes to which session. A session is in memory only while it has a writer."""

import logging
import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from app.catalog import Catalog, Served
from app.committer import Committer
from app.decode import Observation
from app.evaluate import Step
from app.locks import KeyedLocks
from app.metrics import Metrics
from app.session import Session
from app.settings import Settings
from app.stores.protocol import Record, Store
from app.work import NotQuickError, Workers, quick_only
from filters.errors import ZakaiError, quoted
from filters.questions import Question
from filters.snapshot import decode_track, encode_track
from filters.track import Track

log = logging.getLogger("zakai")


class Opening(NamedTuple):
    """What a writer says of a session. None leaves it as it is, or at its default."""

    id: str
    model: str | None
    t0: float | None
    lateness: float | None
    writer: str = ""  # its own name for itself
    resume: bool = False  # only if no writer of another name has come since


def taken_over() -> ZakaiError:
    return ZakaiError(
        "another writer has taken this session, or it was deleted; stop writing, or use another id",
        "taken_over",
    )


def deleted() -> ZakaiError:
    return ZakaiError("the session was deleted; open it again to start afresh", "session_deleted")


class Writers:
    def __init__(
        self, settings: Settings, store: Store, catalog: Catalog, workers: Workers, metrics: Metrics
    ) -> None:
        self.settings = settings
        self.store = store
        self.catalog = catalog
        self.workers = workers
        self.metrics = metrics
        self.live: dict[str, Session] = {}
        self.lock = KeyedLocks()
        interval = settings.commit_interval_ms / 1000
        self.committer = Committer(store, metrics, interval, lambda s: s.end(taken_over()))
        metrics.writers.set_function(lambda: len(self.live))

    async def record(self, session_id: str) -> Record | None:
        """With what a writer here has been answered, even if that is not stored yet."""
        session = self.live.get(session_id)
        return (
            session.record()
            if session and session.has_unstored
            else await self.store.load(session_id)
        )

    async def resolve(self, opening: Opening) -> tuple[Served, Track, int]:
        """The model, track and seq that a writer would find. Changes nothing."""
        if record := await self.record(opening.id):
            return await self.catalog.version(record.version), _checked(opening, record), record.seq
        if opening.resume:
            raise deleted()
        if opening.model is None:
            raise ZakaiError("model: missing; a new session needs ?model=NAME", "invalid_request")
        return (
            await self.catalog.named(opening.model),
            Track(opening.t0, opening.lateness or 0.0),
            0,
        )

    async def take(self, opening: Opening, served: Served, track: Track) -> Session:
        """Become the session's writer, with what `resolve` gave. Hold the session's lock."""
        old = self.live.get(opening.id)
        heir_of = f"{opening.writer}/" if opening.resume else ""
        if old and old.writer.startswith(heir_of):
            old.closing = True
            await self.committer.flush(old)
            old.end(taken_over())
        model, writer = served.model, f"{opening.writer}/{secrets.token_hex(12)}"
        if not track.state:
            await self.store.keep_model(served.version, model.name, model.text)
        state = encode_track(Track(track.t0, track.lateness))
        fresh = Record(opening.id, model.name, served.version, 0, 0, time.time(), 0.0, b"", state)
        record = await self.store.claim(fresh, writer, self.settings.max_sessions, heir_of)
        if record is None and opening.resume:
            raise taken_over()
        if record is None:
            raise ZakaiError(
                f"there are {self.settings.max_sessions:,} sessions; delete "
                "some, or raise --max-sessions",
                "too_many_sessions",
            )
        if record.version != served.version:  # another replica created it a moment ago
            raise taken_over()
        _checked(opening, record)
        if old:
            old.end(taken_over())
        session = self.live[opening.id] = Session(record, writer, served, self.settings)
        log.debug("writer joined", extra={"session": session.id, "seq": session.seq})
        return session

    async def release(self, session: Session) -> None:
        await self.committer.flush(session)
        if self.live.get(session.id) is session:
            del self.live[session.id]

    async def observe(
        self, session: Session, observation: Observation, questions: Sequence[Question]
    ) -> Step | None:
        """Apply rows and queue them for the store. None for a resend."""
        while session.unstored_rows >= self.settings.max_unstored_rows and not session.ended:
            await self.committer.next_round()
        seq = session.seq_for(observation.seq)
        if seq is None:
            return None
        step = None
        if not questions and session.is_quick(observation):
            with suppress(NotQuickError):
                step = session.compute(observation, seq, (), quick_only)
        if step is None:
            step = await self.workers.for_session(
                lambda check: session.compute(observation, seq, questions, check)
            )
        if session.ended or session.closing:
            raise session.ended or taken_over()
        session.accept(step, seq)
        self.committer.add(session)
        self.metrics.count(session.served, len(observation.rows.times), step)
        return step

    async def delete(self, session_id: str) -> bool:
        async with self.lock(session_id):
            return await self.store.delete(session_id)

    def end(
        self, session_id: str, reason: Callable[[], ZakaiError], writer: str | None = None
    ) -> None:
        session = self.live.get(session_id)
        if session and writer in (None, session.writer):
            session.end(reason())


def _checked(opening: Opening, record: Record) -> Track:
    track = decode_track(record.state)
    for name, asked, held in (
        ("model", opening.model, record.model),
        ("lateness", opening.lateness, track.lateness),
    ):
        if asked is not None and asked != held:
            raise ZakaiError(
                f"{name}: the session has {quoted(held)}, not {quoted(asked)}; leave it out, "
                "use another id, or delete the session",
                "session_mismatch",
            )
    return track
