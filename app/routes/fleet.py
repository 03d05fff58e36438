"""The socket that writes many sessions.

Rows go to the model's slab as they come. Whatever it leaves, and all else, queues for its own
session, whose task opens it or works it off while the others go on.
"""

import asyncio
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress, repeat
from typing import Any, Literal

import numpy as np
from fastapi import APIRouter, WebSocket

from zakai.app.catalog.served import Served
from zakai.app.estimation.steps import Step
from zakai.app.routes.common import permitted
from zakai.app.routes.lane import WriterOptions, model_fields
from zakai.app.routes.link import GoneError
from zakai.app.routes.members import Members
from zakai.app.routes.sockets import Socket, accepted
from zakai.app.sessions.session import Session
from zakai.app.wire import shapes
from zakai.app.wire.decode import QUICK_BYTES, Refused, Single, read_content
from zakai.app.wire.encode import estimates_of, tables_of, text
from zakai.app.wire.fleet_messages import FleetFrame, read_fleet_message
from zakai.app.wire.records import ROW, Outline
from zakai.filters.arrays import Floats
from zakai.filters.errors import RowError, ZakaiError
from zakai.filters.rows import Rows
from zakai.filters.stepping.slab import NOWHERE

router = APIRouter()

LEAST_PART = 16  # rows between looks at the clock, for a model that has no slab


class FleetOptions(WriterOptions):
    estimates: Literal["each", "table", "none"] = "each"


@router.websocket("/v1/stream")
async def fleet(websocket: WebSocket) -> None:
    async with accepted(websocket) as socket:
        service, options = permitted(websocket, "write"), socket.options(FleetOptions)
        if options.model is None:
            raise ZakaiError("model: missing; give ?model=NAME", "invalid_request")
        served = await service.catalog.named(options.model)
        options.questions(served)
        await socket.send(text({"type": "ready", **model_fields(served, socket)}))
        await _Fleet(socket, served, options).run()


class _Fleet:
    def __init__(self, socket: Socket, served: Served, options: FleetOptions) -> None:
        self.socket = socket
        self.service = socket.service
        self.served = served
        self.options = options
        self.members = Members(socket, served, options, self._encode_step)
        self.part = int(served.quick_rows) or LEAST_PART
        self._sessions: list[str] = []  # of the single rows that are gathered for the slab
        self._singles: list[Single] = []

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as self.members.tasks:
                reading = self.members.tasks.create_task(self._read())
        finally:
            await self.members.release_all()
        if error := reading.result():
            raise error

    async def _read(self) -> ZakaiError | None:
        """Until the peer has gone, or must. What it sent before is still worked off."""
        socket, arguments = self.socket, (self.served.reader, self.service.settings.max_rows)
        while True:
            try:
                waiting = await socket.receive_all()
            except GoneError:
                return None
            for data in waiting:
                if len(data) <= QUICK_BYTES:
                    found = read_fleet_message(data, *arguments)
                else:
                    self._take_singles()
                    found = await socket.in_thread(
                        self.served, read_fleet_message, data, *arguments
                    )
                if isinstance(found, list):
                    for session, content in found:
                        self._gather(session, content, len(data) // len(found))
                        if len(self._singles) >= self.part or socket.turns.is_over:
                            await self._pause()
                elif isinstance(found, FleetFrame):
                    self._take_singles()
                    await self._take_frame(found)
                elif self.options.strict:  # whose rows were lost is not known
                    self._take_singles()
                    return found.error
                else:
                    await self._pause()
                    await socket.send(socket.refusal(*found))
            await self._pause()

    async def _pause(self) -> None:
        self._take_singles()
        if self.service.workers.stopping:
            raise GoneError
        if self.members.is_full or not self.socket.link.writable.is_set():
            await self.members.room()
            await self.socket.link.writable.wait()
        if self.socket.turns.is_over:
            await self.socket.turns.give_way()

    def _gather(self, session: str, content: dict[str, Any], size: int) -> None:
        is_row = content.get("type") == "observe" and "rows" not in content
        if not (is_row and session in self.members.slots):
            if session in self.members.slots:
                self._take_singles()  # which may hold its earlier rows
            self.members.post(session, content, size)
        elif isinstance(found := read_content(content, self.served.reader, 1), Single):
            self._sessions.append(session)
            self._singles.append(found)
        elif isinstance(found, Refused):
            self._take_singles()
            self.members.post(session, found, size)

    def _take_singles(self) -> None:
        sessions, singles, self._sessions, self._singles = self._sessions, self._singles, [], []
        while singles:
            sound = len(singles)
            try:
                rows = self.served.reader.singles(singles)
            except RowError as error:
                sound = error.row
                rows = self.served.reader.singles(singles[:sound])
            seqs = np.array([single.seq or 0 for single in singles[:sound]], np.float64)
            left = self._take(sessions[:sound], seqs, rows)
            for index in [*left, *range(sound, len(singles))[:1]]:
                self.members.post(sessions[index], singles[index], rows.values[:1].nbytes)
            sessions, singles = sessions[sound + 1 :], singles[sound + 1 :]

    async def _take_frame(self, frame: FleetFrame) -> None:
        for start in range(0, len(frame.seqs), self.part):
            stop = start + self.part
            sessions, seqs = frame.sessions[start:stop], frame.seqs[start:stop]
            rows = frame.rows.part(start, stop)
            for index in self._take(sessions, seqs, rows):
                row = rows.part(index, index + 1)
                self.members.post(
                    sessions[index], Single(row, int(seqs[index]) or None), row.values.nbytes
                )
            await self._pause()

    def _take(self, sessions: list[str], seqs: Floats, rows: Rows) -> Sequence[int]:
        """Give rows to the slab, answer those that it takes, and say which it left."""
        residents = self.service.writers.residents(self.served)
        if not (residents and sessions):
            return range(len(sessions))
        slots = np.fromiter(map(self.members.slots.get, sessions, repeat(NOWHERE)), np.int64)
        records = residents.take(slots, seqs, rows)
        left: list[int] = []
        if not (is_taken := records[:, ROW] > 0).all():
            left = np.flatnonzero(~is_taken).tolist()
            sessions, records = list(compress(sessions, is_taken)), records[is_taken]
        if sessions:
            self.socket.link.write(self._encode(self.served.outline, sessions, records))
        return left

    def _encode_step(self, session: Session, step: Step) -> Iterable[bytes]:
        sessions = [session.id] * len(step.replies)
        outline = session.served.outline.showing(self.options.min_existence)
        return self._encode(outline, sessions, step.replies, step.answers)

    def _encode(
        self,
        outline: Outline,
        sessions: list[str],
        records: Floats,
        answers: Sequence[shapes.Answers] = (),
    ) -> Iterator[bytes]:
        if self.options.estimates == "table":
            yield from tables_of(outline, sessions, records, answers)
        elif self.options.estimates == "each":
            for index, estimate in enumerate(estimates_of(outline, records)):
                estimate["session"] = sessions[index]
                if answers:
                    estimate["answers"] = answers[index]
                yield text(estimate)
