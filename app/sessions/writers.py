"""Who writes to which session. A session is in memory only while it has a writer."""

import logging
import secrets
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import NamedTuple

from zakai.app.catalog.served import Catalog, Served
from zakai.app.estimation.steps import Step
from zakai.app.estimation.workers import NotQuickError, Workers, quick_only
from zakai.app.sessions.committer import Committer
from zakai.app.sessions.locks import KeyedLocks
from zakai.app.sessions.metrics import Metrics
from zakai.app.sessions.rewind import plan_rewind
from zakai.app.sessions.session import Session
from zakai.app.settings import Settings
from zakai.app.stores.protocol import PASSING, Record, Store, StoreError, deleted, taken_over
from zakai.app.wire.decode import Observation
from zakai.filters.errors import ZakaiError, quoted
from zakai.filters.posterior.questions import Question
from zakai.filters.stepping.track import Track

log = logging.getLogger("zakai")


class Opening(NamedTuple):
    """What a writer says of a session. None leaves it as it is, or at its default."""

    id: str
    model: str | None
    t0: float | None
    lateness: float | None
    writer: str = ""  # its own name for itself
    resume: bool = False  # only if no writer of another name has come since
    max_gap: float | None = None
    has_socket: bool = True


def unknown_session(session_id: str) -> ZakaiError:
    problem = (
        f"there is no session {quoted(session_id)}; open it with a writer, or list /v1/sessions"
    )
    return ZakaiError(problem, "unknown_session")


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
        self.committer = Committer(store, metrics, interval)
        metrics.writers.set_function(lambda: len(self.live))

    async def record(self, session_id: str) -> Record | None:
        """With what a writer here has been answered, even if that is not stored yet."""
        session = self.live.get(session_id)
        return (
            session.record()
            if session and session.has_unstored
            else await self.store.load(session_id)
        )

    async def resolve(self, opening: Opening) -> Session:
        """The session as a writer would find it, to try things on. Changes nothing."""
        if record := await self.record(opening.id):
            return await self._opened(opening, record, "")
        if opening.resume:
            raise deleted()
        if opening.model is None:
            raise ZakaiError("model: missing; a new session needs ?model=NAME", "invalid_request")
        served, track = (
            await self.catalog.named(opening.model),
            Track(opening.t0, opening.lateness or 0.0),
        )
        record = _fresh(opening.id, served, track)
        return Session(record, "", served, self.settings, opening.max_gap)

    async def take(self, opening: Opening, draft: Session) -> Session:
        """Become the writer of what `resolve` gave. Hold the session's lock."""
        old = self.live.get(opening.id)
        heir_of = f"{opening.writer}/" if opening.resume else ""
        if old and old.writer.startswith(heir_of):
            old.closing = True
            await self.committer.flush(old)
            old.end(taken_over())
        model, version = draft.served.model, draft.served.version
        writer = f"{opening.writer}/{secrets.token_hex(12)}{'' if opening.has_socket else PASSING}"
        if not draft.rows:
            await self.store.keep_model(version, model.name, model.text)
        fresh = _fresh(opening.id, draft.served, draft.track)
        record = await self.store.claim(fresh, writer, self.settings.max_sessions, heir_of)
        if record is None and opening.resume:
            raise taken_over()
        if record is None:
            raise ZakaiError(
                f"there are {self.settings.max_sessions:,} sessions; delete "
                "some, or raise --max-sessions",
                "too_many_sessions",
            )
        if record.version != version:  # another replica created it a moment ago
            raise taken_over()
        if old:
            old.end(taken_over())
        session = self.live[opening.id] = await self._opened(opening, record, writer)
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
        step = await self._compute(session, observation, seq, questions)
        self._accept(session, step, seq)
        return step

    async def write_once(
        self,
        opening: Opening,
        draft: Session,
        observation: Observation,
        questions: Sequence[Question],
    ) -> tuple[Step | None, int]:
        """Take the session, store the rows and leave; also gives the seq that is stored.

        The rows are filtered first, so that a refusal unseats no writer and creates no session.
        """
        seq = draft.seq_for(observation.seq)
        step = await self._compute(draft, observation, seq, questions) if seq else None
        async with self._visit(opening, draft) as session:
            if not session.stands_as(draft):
                step = await self.observe(session, observation, questions)
            elif step and seq:
                self._accept(session, step, seq)
        return step, session.stored_seq

    async def rewind(self, session_id: str, time: float) -> tuple[Record, int]:
        """Drop the rows after this time. Gives what is stored now, and how many rows went."""
        opening = Opening(session_id, None, None, None, has_socket=False)
        async with self.lock(session_id):
            if live := self.live.get(session_id):
                await self.committer.flush(live)
            if not (record := await self.store.load(session_id)):
                raise unknown_session(session_id)
            draft = await self._opened(opening, record, "")
            if not await plan_rewind(self.store, draft, time):  # refuses before it unseats anyone
                return record, 0
            async with self._visit(opening, draft) as session:
                before = session.rows
                if plan := await plan_rewind(self.store, session, time):
                    # No time limit: these rows were accepted once, and --history-rows bounds them.
                    track = await self.workers.for_session(partial(plan.track, session), False)
                    session.rewind(track, plan.history)
                    self.committer.add(session)
        return session.last_record, before - session.rows

    async def touch(self, quiet_seconds: float) -> None:
        """Tell the store of writers that have been quiet so long, and end any that it disowns."""
        now = time.time()
        quiet = [s for s in self.live.values() if s.touched <= now - quiet_seconds and not s.ended]
        refusals = await self.store.touch([(s.id, s.writer) for s in quiet]) if quiet else []
        for session, refusal in zip(quiet, refusals, strict=True):
            if refusal is None:
                session.touched = now
            elif not isinstance(refusal, StoreError):
                session.end(refusal)

    async def delete(self, session_id: str) -> bool:
        async with self.lock(session_id):
            return await self.store.delete(session_id)

    def end(
        self, session_id: str, reason: Callable[[], ZakaiError], writer: str | None = None
    ) -> None:
        session = self.live.get(session_id)
        if session and writer in (None, session.writer):
            session.end(reason())

    async def _opened(self, opening: Opening, record: Record, writer: str) -> Session:
        served = await self.catalog.version(record.version)
        session = Session(record, writer, served, self.settings, opening.max_gap)
        for name, asked, held in (
            ("model", opening.model, record.model),
            ("lateness", opening.lateness, session.track.lateness),
        ):
            if asked is not None and asked != held:
                raise ZakaiError(
                    f"{name}: the session has {quoted(held)}, not {quoted(asked)}; leave it out, "
                    "use another id, or delete the session",
                    "session_mismatch",
                )
        return session

    @asynccontextmanager
    async def _visit(self, opening: Opening, draft: Session) -> AsyncIterator[Session]:
        """Be the writer for a moment. Raises unless all that was done is stored."""
        session = await self.take(opening, draft)
        try:
            yield session
            target = session.commits + session.has_changes
            if session.ended:
                raise session.ended
        finally:
            await self.release(session)
        if session.stored_commits < target and session.ended:
            raise session.ended

    async def _compute(
        self, session: Session, observation: Observation, seq: int, questions: Sequence[Question]
    ) -> Step:
        if not questions and session.is_quick(observation):
            with suppress(NotQuickError):
                return session.compute(observation, seq, (), quick_only)
        return await self.workers.for_session(partial(session.compute, observation, seq, questions))

    def _accept(self, session: Session, step: Step, seq: int) -> None:
        if session.ended or session.closing:
            raise session.ended or taken_over()
        self.metrics.count(session.served, step.track.rows_seen - session.rows, step)
        session.accept(step, seq)
        self.committer.add(session)


def _fresh(session_id: str, served: Served, like: Track) -> Record:
    state, origin = served.snapshots.encode(Track(like.t0, like.lateness)), secrets.token_hex(8)
    return Record(
        session_id, served.model.name, served.version, 0, 0, time.time(), 0.0, b"", state, origin
    )
