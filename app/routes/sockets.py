"""What the two WebSocket routes share: options, sending, and closing with a reason."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

from fastapi import WebSocket
from pydantic import BaseModel, ValidationError

from app.gate import subprotocol_for
from app.refusals import REFUSALS, error_text
from app.routes.common import service_of
from app.work import Turns
from filters.errors import ZakaiError, quoted, suggest

Options = TypeVar("Options", bound=BaseModel)

PARTING_SECONDS = 5  # for a peer that does not read its last message


class GoneError(Exception):
    """The peer has closed the socket."""


class Socket:
    def __init__(self, websocket: WebSocket) -> None:
        self.websocket = websocket
        self.service = service_of(websocket)
        self.turns = Turns()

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
        if self.turns.is_over:
            await self.turns.give_way()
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
            raise GoneError from None

    async def send_all(self, texts: Iterable[str]) -> None:
        for text in texts:
            await self.send(text)
            if self.turns.is_over:
                await self.turns.give_way()

    async def send_error(self, error: ZakaiError, seq: int | None = None) -> None:
        self.service.metrics.refusals.labels(error.code).inc()
        await self.send(error_text(error, seq))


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
