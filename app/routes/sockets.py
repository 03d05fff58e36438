"""What the two WebSocket routes share: options, sending, and closing with a reason."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

from fastapi import WebSocket
from pydantic import BaseModel, ValidationError

from zakai.app.estimation.workers import Turns
from zakai.app.routes.common import service_of
from zakai.app.service.gate import subprotocol_for
from zakai.app.wire.refusals import REFUSALS, error_text
from zakai.filters.errors import ZakaiError, quoted, suggest

Options = TypeVar("Options", bound=BaseModel)

READ_AHEAD, READ_AHEAD_BYTES = 128, 256 << 10
PARTING_SECONDS = 5  # for a peer that does not read its last message


class GoneError(Exception):
    """The peer has closed the socket."""


class Socket:
    def __init__(self, websocket: WebSocket) -> None:
        self.websocket = websocket
        self.service = service_of(websocket)
        self.turns = Turns()
        self.is_gone = False

    def options(self, shape: type[Options]) -> Options:
        query = self.websocket.query_params
        for name in query:
            if name not in shape.model_fields:
                problem = f"{quoted(name)}: unknown parameter; {suggest(name, shape.model_fields)}"
                raise ZakaiError(problem, "invalid_request")
        try:
            return shape.model_validate({**query, "ask": query.getlist("ask")})
        except ValidationError as error:
            fault = error.errors()[0]
            problem = (
                f"{fault['loc'][0]}: {fault['msg'].replace('Input should be', 'wrong; make it')}"
            )
            raise ZakaiError(problem, "invalid_request") from None

    async def receive(self) -> str | bytes:
        try:
            message = await self.websocket.receive()
        except RuntimeError:
            raise GoneError from None
        if message["type"] != "websocket.receive":
            raise GoneError
        data: str | bytes = message["text"] if message.get("text") is not None else message["bytes"]
        return data

    async def send(self, text: str) -> None:
        try:
            await self.websocket.send({"type": "websocket.send", "text": text})
        except Exception:  # servers and Starlette each have their own ways to say "closed"
            self.is_gone = True  # `receive` reports it, after the messages that came before

    async def send_all(self, texts: Iterable[str]) -> None:
        for text in texts:
            if self.is_gone:
                return
            await self.send(text)
            if self.turns.is_over:
                await self.turns.give_way()

    async def send_error(self, error: ZakaiError, seq: int | None = None) -> None:
        self.service.metrics.refusals.labels(error.code).inc()
        await self.send(error_text(error, seq))


class Inbox:
    """Reads ahead by a bounded amount, so that the handler sees what has queued up."""

    def __init__(self, socket: Socket) -> None:
        self._socket = socket
        self._waiting: list[str | bytes] = []
        self._size = 0
        self._is_closed = False
        self._filled, self._taken = asyncio.Event(), asyncio.Event()

    async def fill(self) -> None:
        with suppress(GoneError):
            while True:
                data = await self._socket.receive()
                self._waiting.append(data)
                self._size += len(data)
                self._filled.set()
                if len(self._waiting) >= READ_AHEAD or self._size >= READ_AHEAD_BYTES:
                    self._taken.clear()
                    await self._taken.wait()
        self._is_closed = True
        self._filled.set()

    async def take(self) -> list[str | bytes]:
        while not self._waiting:
            if self._is_closed:
                raise GoneError
            self._filled.clear()
            await self._filled.wait()
            self._socket.turns.begin()
        waiting, self._waiting, self._size = self._waiting, [], 0
        self._taken.set()
        return waiting


@asynccontextmanager
async def accepted(websocket: WebSocket) -> AsyncIterator[Socket]:
    """An error that escapes the block is sent, and closes the socket with its code."""
    await websocket.accept(subprotocol_for(websocket.scope))
    socket = Socket(websocket)
    try:
        yield socket
    except* ZakaiError as group:
        error = group.exceptions[0]
        assert isinstance(error, ZakaiError)
        with suppress(GoneError, TimeoutError, RuntimeError, OSError):
            async with asyncio.timeout(PARTING_SECONDS):
                await socket.send_error(error)
                await websocket.close(REFUSALS[error.code].close or 4400, error.code)
    except* GoneError:
        pass
