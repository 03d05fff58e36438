"""The writer's socket."""

import asyncio
import time
from typing import Annotated, Any

from fastapi import APIRouter, WebSocket
from pydantic import BaseModel, Field

from app import wire
from app.decode import (
    DENSITY_REQUEST,
    OBSERVE_ROW,
    OBSERVE_ROWS,
    QUICK_BYTES,
    Observation,
    checked,
    checked_with_rows,
    frame_seq,
    load_json,
    seq_of,
)
from app.encode import text
from app.posterior import density_message
from app.refusals import REFUSALS
from app.routes.common import permitted, state_names
from app.routes.sockets import Socket, accepted
from app.session import Session
from app.writers import Opening
from filters.errors import DataError, ZakaiError
from filters.marginals import state_indices
from filters.questions import Question, parse_questions

router = APIRouter()


class StreamOptions(BaseModel):
    model: str | None = None
    t0: wire.Time | None = None
    lateness: Annotated[wire.Time, Field(ge=0)] | None = None
    density_every: Annotated[int, Field(ge=0, le=wire.LARGEST_SEQ)] = 0
    states: str | None = None
    writer: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{0,64}$")] = ""
    resume: bool = False
    strict: bool = False
    ask: list[str]


@router.websocket("/v1/sessions/{session_id}/stream")
async def stream(websocket: WebSocket, session_id: str) -> None:
    async with accepted(websocket) as socket:
        writers = permitted(websocket, "write", session_id).writers
        options = socket.options(StreamOptions)
        opening = Opening(
            session_id, options.model, options.t0, options.lateness, options.writer, options.resume
        )
        async with writers.lock(session_id):
            served, track, _ = await writers.resolve(opening)
            questions = parse_questions(served.model, options.ask)
            state_indices(served.model, state_names(options.states))
            session = await writers.take(opening, served, track)
        del track  # a socket may live long, and this state is soon out of date
        try:
            await _Writer(socket, session, options, questions).run()
        finally:
            await writers.release(session)


class _Writer:
    def __init__(
        self,
        socket: Socket,
        session: Session,
        options: StreamOptions,
        questions: tuple[Question, ...],
    ) -> None:
        self.socket = socket
        self.service = socket.service
        self.session = session
        self.options = options
        self.questions = questions
        self.answered = self.acknowledged = session.seq
        self.resent = False
        self.seq: int | None = None  # of the message in hand, for its error

    async def run(self) -> None:
        session, served, settings = self.session, self.session.served, self.service.settings
        ready: wire.Ready = {
            "type": "ready",
            "seq": session.seq,
            "session": session.id,
            "model": served.model.name,
            "version": served.version,
            "t": session.track.state.time if session.track.state else session.track.t0,
            "rows": session.track.rows_seen,
            "t0": session.track.t0,
            "lateness": session.track.lateness,
            "counted": [c.name for c in served.model.channels if c.is_point_process],
            "states": list(served.model.state_names),
            "columns": list(served.model.columns),
            "max_rows": settings.max_rows,
            "max_message_bytes": settings.max_message_bytes,
        }
        await self.socket.send(text(ready))
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._acknowledge())
            while True:
                data = await self.socket.receive()
                try:
                    await self._handle(data)
                except ZakaiError as error:
                    if REFUSALS[error.code].close or self.options.strict:
                        await self._end(error)
                    await self.socket.send_error(error, self.seq)

    async def _end(self, error: ZakaiError) -> None:
        """Read no more. `_acknowledge` closes the socket after the last ack."""
        await self.service.writers.committer.flush(self.session)
        self.session.end(error)
        await asyncio.Future()

    async def _acknowledge(self) -> None:
        session = self.session
        while True:
            await session.changed.wait()
            session.changed.clear()
            seq = min(session.stored_seq, self.answered)  # an ack never overtakes its estimate
            if seq > self.acknowledged or (self.resent and not session.has_unstored):
                self.acknowledged, self.resent = seq, False
                await self.socket.send(f'{{"type":"ack","seq":{seq}}}')
            if session.ended and not session.changed.is_set():
                raise session.ended

    async def _handle(self, data: str | bytes) -> None:
        started, session, workers = time.perf_counter(), self.session, self.service.workers
        self.seq = None
        if len(data) <= QUICK_BYTES:
            message = self._decode(data)
        else:
            message = await workers.for_session(lambda check: self._decode(data))
        if not isinstance(message, Observation):
            await self._send_density(message.get("states") or state_names(self.options.states))
            return
        before = session.track.rows_seen
        step = await self.service.writers.observe(session, message, self.questions)
        if step is None:
            self.resent = True
            session.changed.set()
            return
        await self.socket.send_all(map(text, step.estimates(session.served.dims)))
        self.service.metrics.latency.observe(time.perf_counter() - started)
        every = self.options.density_every
        if every and session.track.rows_seen // every > before // every:
            await self._send_density(state_names(self.options.states))
        self.answered = session.seq
        if session.stored_seq > self.acknowledged:
            session.changed.set()

    def _decode(self, data: str | bytes) -> Observation | wire.DensityRequest:
        reader, max_rows = self.session.served.reader, self.service.settings.max_rows
        if isinstance(data, bytes) and not data.startswith(b"{"):
            self.seq = frame_seq(data)
            return reader.frame(data, max_rows)
        content: Any = load_json(data)
        self.seq = seq_of(content)
        kind = content.get("type") if isinstance(content, dict) else None
        if kind == "density":
            return checked(DENSITY_REQUEST, content)
        if kind != "observe":
            problem = (
                'type: missing or unknown; send an object whose type is "observe" or "density"'
            )
            raise DataError(problem, "invalid_message")
        if "rows" in content:
            batch, rows = checked_with_rows(OBSERVE_ROWS, content, max_rows)
            return Observation(reader.table(rows), batch.get("seq"), batch.get("each", False))
        row = checked(OBSERVE_ROW, content)
        return Observation(reader.arrange([row]), row.get("seq"), False)

    async def _send_density(self, states: list[str] | None) -> None:
        session = self.session
        state = session.track.current(session.served.tracker)
        await self.socket.send(
            await self.service.workers.for_session(
                lambda check: text(density_message(session.served, state, session.seq, states))
            )
        )
