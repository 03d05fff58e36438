"""Who writes to which session. A session is in memory only while it has a writer."""

import logging
import secrets
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import NamedTuple
from weakref import WeakSet

from zakai.app.catalog.served import Catalog, Served
from zakai.app.estimation.steps import Step
from zakai.app.estimation.workers import Workers
from zakai.app.sessions.committer import Committer
from zakai.app.sessions.locks import KeyedLocks
from zakai.app.sessions.metrics import Metrics
from zakai.app.sessions.residents import Residents
from zakai.app.sessions.rewind import plan_rewind
from zakai.app.sessions.session import Session
from zakai.app.sessions.whole_states import made_whole
from zakai.app.settings import Settings
from zakai.app.stores.protocol import PASSING, Record, Store, StoreError, deleted, taken_over
from zakai.app.wire.decode import Observation
from zakai.filters.errors import ZakaiError, quoted
from zakai.filters.posterior.questions import Question
from zakai.filters.stepping.slab import NOWHERE, slab_for
from zakai.filters.stepping.snapshot import lacks_past
from zakai.filters.stepping.track import NormalPrior, Track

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
    prior: NormalPrior | None = None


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
        self._residents: dict[Served, Residents] = {}
        self._slabless: WeakSet[Served] = WeakSet()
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
            return await self._opened(opening, await self._whole(record), "")
        if opening.resume:
            raise deleted()
        if opening.model is None:
            raise ZakaiError("model: missing; a new session needs ?model=NAME", "invalid_request")
        served = await self.catalog.named(opening.model)
        track = Track(opening.t0, opening.lateness or 0.0, prior=opening.prior)
        if opening.prior:  # which may be refused
            await self.workers.for_session(served, lambda check: served.filter.current(track))
        record = _fresh(opening.id, served, track)
        return Session(record, "", served, self.settings, opening.max_gap)

    async def create(self, opening: Opening) -> tuple[Record, bool]:
        """The session, which must be exactly as described, and whether it is new. No writer is
        disturbed."""
        async with self.lock(opening.id):
            record = stored = await self.record(opening.id)
            if not record:
                draft = await self.resolve(opening)
                fresh, writer = await self._prepared(opening, draft)
                record = await self.store.create(fresh, writer, self.settings.max_sessions)
        if not record:
            raise self._too_many_sessions()
        track = (await self._opened(opening, record, "")).track
        _check_same("t0", opening.t0, track.t0)
        _check_same("lateness", opening.lateness or 0.0, track.lateness)
        _check_same("prior", opening.prior, track.prior)
        return record, not stored and record.origin == fresh.origin

    async def take(self, opening: Opening, draft: Session) -> Session:
        """Become the writer of what `resolve` gave. Hold the session's lock."""
        old = self.live.get(opening.id)
        heir_of = f"{opening.writer}/" if opening.resume else ""
        if not old and len(self.live) >= self.settings.max_writers:
            raise too_many_writers(self.settings)
        if old and old.writer.startswith(heir_of):
            old.closing = True
            old.leave()
            await self.committer.flush(old)
            old.end(taken_over())
        fresh, writer = await self._prepared(opening, draft)
        record = await self.store.claim(fresh, writer, self.settings.max_sessions, heir_of)
        if record is None and opening.resume:
            raise taken_over()
        if record is None:
            raise self._too_many_sessions()
        if record.version != fresh.version:  # another replica created it a moment ago
            raise taken_over()
        if old:
            old.end(taken_over())
        if lacks_past(record.state):
            known = draft.record()
            is_same = (record.seq, record.latest) == (known.seq, known.latest)
            record = record._replace(state=known.state) if is_same else record
        session = self.live[opening.id] = await self._opened(
            opening, await self._whole(record), writer
        )
        log.debug("writer joined", extra={"session": session.id, "seq": session.seq})
        return session

    def admit(self, session: Session) -> None:
        """Let the slab take the session's next rows, if it can."""
        served = session.served
        if served.quick_rows < 1 or served in self._slabless:
            return
        if served not in self._residents:
            if not (slab := slab_for(served.filter)):
                self._slabless.add(served)
                return
            on_empty = partial(self._residents.pop, served)
            self._residents[served] = Residents(
                slab, served, self.committer, self.metrics, on_empty
            )
        self._residents[served].admit(session)

    def residents(self, served: Served) -> Residents | None:
        return self._residents.get(served)

    async def release(self, session: Session) -> None:
        if session.slot != NOWHERE:
            self._residents[session.served].dismiss(session)
        await self.committer.flush(session)
        if self.live.get(session.id) is session:
            del self.live[session.id]

    async def observe(
        self, session: Session, observation: Observation, questions: Sequence[Question]
    ) -> Step | None:
        """Apply rows and queue them for the store. None for a resend."""
        session.leave()
        while session.room <= 0 and not session.ended:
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
        """Take the session, store the rows and leave; also gives the seq that is stored."""
        step = await self.try_out(draft, observation, questions)
        async with self._visit(opening, draft) as session:
            step = await self.carry_over(session, draft, step, observation, questions)
        return step, session.stored_seq

    async def try_out(
        self, draft: Session, observation: Observation, questions: Sequence[Question]
    ) -> Step | None:
        """Filter rows before taking a session, so that a refusal unseats and creates nothing."""
        seq = draft.seq_for(observation.seq)
        return await self._compute(draft, observation, seq, questions) if seq else None

    async def carry_over(
        self,
        session: Session,
        draft: Session,
        tried: Step | None,
        observation: Observation,
        questions: Sequence[Question],
    ) -> Step | None:
        """As `observe`, for rows that were tried out on the draft."""
        if not session.stands_as(draft):
            return await self.observe(session, observation, questions)
        if tried and (seq := session.seq_for(observation.seq)):
            self._accept(session, tried, seq)
        return tried

    async def rewind(self, session_id: str, time: float) -> tuple[Record, int]:
        """Drop the rows after this time. Gives what is stored now, and how many rows went."""
        opening = Opening(session_id, None, None, None, has_socket=False)
        async with self.lock(session_id):
            if live := self.live.get(session_id):
                await self.committer.flush(live)
            if not (record := await self.store.load(session_id)):
                raise unknown_session(session_id)
            draft = await self._opened(opening, await self._whole(record), "")
            if not await plan_rewind(self.store, draft, time):  # refuses before it unseats anyone
                return record, 0
            async with self._visit(opening, draft) as session:
                before = session.rows
                if plan := await plan_rewind(self.store, session, time):
                    # No time limit: these rows were accepted once, and --history-rows bounds them.
                    track = await self.workers.for_session(
                        session.served, plan.on(session.served), False
                    )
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

    async def _whole(self, record: Record) -> Record:
        served = await self.catalog.version(record.version)
        return await made_whole(self.store, self.workers, served, record)

    async def _opened(self, opening: Opening, record: Record, writer: str) -> Session:
        served = await self.catalog.version(record.version)
        session = Session(record, writer, served, self.settings, opening.max_gap)
        for name, asked, held in (
            ("model", opening.model, record.model),
            ("lateness", opening.lateness, session.track.lateness),
            ("prior", opening.prior, session.track.prior),
        ):
            if asked is not None:
                _check_same(name, asked, held)
        return session

    async def _prepared(self, opening: Opening, draft: Session) -> tuple[Record, str]:
        """The session as it would be created, and a new name for its writer."""
        served = draft.served
        if not draft.rows:
            await self.store.keep_model(served.version, served.model.name, served.model.text)
        writer = f"{opening.writer}/{secrets.token_hex(12)}{'' if opening.has_socket else PASSING}"
        return _fresh(opening.id, served, draft.track), writer

    def _too_many_sessions(self) -> ZakaiError:
        problem = f"there are {self.settings.max_sessions:,} sessions; delete some, or raise "
        return ZakaiError(problem + "--max-sessions", "too_many_sessions")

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
        work = partial(session.compute, observation, seq, questions)
        return await self.workers.for_session(session.served, work)

    def _accept(self, session: Session, step: Step, seq: int) -> None:
        if session.ended or session.closing:
            raise session.ended or taken_over()
        self.metrics.count(session.served, step.track.rows_seen - session.rows, step.replies)
        session.accept(step, seq)
        self.committer.add(session)


def too_many_writers(settings: Settings) -> ZakaiError:
    return ZakaiError(
        f"{settings.max_writers:,} sessions are open for writing; close some, or raise "
        "--max-writers",
        "too_many_sessions",
    )


def _check_same(name: str, asked: object, held: object) -> None:
    if asked == held:
        return
    shown = ["none" if each is None else quoted(each) for each in (held, asked)]
    has = f"{shown[0]}, not {shown[1]}" if name != "prior" else "another" if held else "its model's"
    raise ZakaiError(
        f"{name}: the session has {has}; give the same, use another id, or delete the session",
        "session_mismatch",
    )


def _fresh(session_id: str, served: Served, like: Track) -> Record:
    state, origin = served.snapshots.encode(like.at(None)), secrets.token_hex(8)
    return Record(
        session_id, served.model.name, served.version, 0, 0, time.time(), 0.0, b"", state, origin
    )
