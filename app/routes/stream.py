"""The socket that writes one session."""

import asyncio
from collections.abc import Iterator
from functools import partial

from fastapi import APIRouter, WebSocket

from zakai.app.estimation.steps import Step
from zakai.app.routes.common import permitted
from zakai.app.routes.gathering import answer_in_slab
from zakai.app.routes.lane import Lane, WriterOptions, model_fields, session_fields
from zakai.app.routes.link import READ_AHEAD
from zakai.app.routes.sockets import Socket, accepted
from zakai.app.sessions.session import Session
from zakai.app.sessions.writers import Opening
from zakai.app.wire.decode import QUICK_BYTES, Message, Single, read_message
from zakai.app.wire.encode import text
from zakai.app.wire.records import Outline
from zakai.filters.errors import ZakaiError

router = APIRouter()


class StreamOptions(WriterOptions):
    resume: bool = False


@router.websocket("/v1/sessions/{session_id}/stream")
async def stream(websocket: WebSocket, session_id: str) -> None:
    async with accepted(websocket) as socket:
        writers = permitted(websocket, "write", session_id).writers
        options = socket.options(StreamOptions)
        opening = Opening(session_id, **options.model_dump(include=set(Opening._fields)))
        async with writers.lock(session_id):
            draft = await writers.resolve(opening)
            questions = options.questions(draft.served)
            session = await writers.take(opening, draft)
        encode = partial(_encode, draft.served.outline.showing(options.min_existence))
        del draft  # a socket may live long, and this state is soon out of date
        try:
            await _Writer(socket, Lane(socket, session, options, questions, encode, {})).run()
        finally:
            socket.link.on_arrival = socket.link.wake
            await writers.release(session)


def _encode(outline: Outline, session: Session, step: Step) -> Iterator[bytes]:
    return map(text, step.estimates(outline))


class _Writer:
    def __init__(self, socket: Socket, lane: Lane) -> None:
        self.socket = socket
        self.service = socket.service
        self.lane = lane
        self.session = lane.session
        self.ending: asyncio.Future[ZakaiError] = asyncio.Future()

    async def run(self) -> None:
        session = self.session
        await self.lane.prepare()
        fields = {**session_fields(session), **model_fields(session.served, self.socket)}
        await self.socket.send(text({"type": "ready", **fields}))
        session.on_change = self._acknowledge
        self._acknowledge()
        self.lane.rest()
        link, gatherer = self.socket.link, self.socket.websocket.app.state.gatherer
        link.on_arrival = partial(gatherer.note, link, session)
        async with asyncio.TaskGroup() as tasks:
            # Its own task, so that waking it does not go down through every middleware.
            tasks.create_task(self._answer())
            raise await self.ending

    def _acknowledge(self) -> None:
        if (seq := self.lane.ack_due()) is not None:
            self.socket.link.write([b'{"type":"ack","seq":%d}' % seq])
        if self.session.ended and not self.ending.done():
            self.ending.set_result(self.session.ended)

    async def _answer(self) -> None:
        socket, reader = self.socket, self.session.served.reader
        max_rows, most = self.service.settings.max_rows, READ_AHEAD
        while True:
            messages: list[Message] = []
            for data in await socket.receive_all():
                if len(messages) >= most or (messages and len(data) > QUICK_BYTES):
                    await self._handle_all(messages)
                    messages = []
                messages.append(
                    read_message(data, reader, max_rows)
                    if len(data) <= QUICK_BYTES
                    else await socket.in_thread(
                        self.session.served, read_message, data, reader, max_rows
                    )
                )
                if not isinstance(messages[-1], Single):
                    await self._handle_all(messages)
                    messages = []
            await self._handle_all(messages)

    async def _handle_all(self, messages: list[Message]) -> None:
        """Only the last may be other than a single row."""
        singles = [message for message in messages if isinstance(message, Single)]
        done, most = 0, int(self.session.served.quick_rows)
        while self.session.host and (part := singles[done : done + most]):
            done += (taken := self._take(part))
            if self.socket.turns.is_over:
                await self.socket.turns.give_way()
            if taken < len(part):
                break
        if done < len(messages):
            await self.lane.handle_all(messages[done:])
            self.lane.rest()

    def _take(self, singles: list[Single]) -> int:
        """Give rows to the slab, and say how many it took."""
        answers = answer_in_slab(self.service.writers, [self.session] * len(singles), singles)
        self.socket.link.write(estimates := list(filter(None, answers)))
        return len(estimates)
