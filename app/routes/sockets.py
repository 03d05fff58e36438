"""What the WebSocket routes share: options, sending, and closing with a reason."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from itertools import islice
from typing import TypeVar

from fastapi import WebSocket
from pydantic import BaseModel, ValidationError

from zakai.app.catalog.served import Served
from zakai.app.estimation.workers import Turns
from zakai.app.routes.common import service_of
from zakai.app.routes.link import EXTENSION, PARTING_SECONDS, GoneError, Link
from zakai.app.service.gate import subprotocol_for
from zakai.app.wire.refusals import REFUSALS, error_text
from zakai.filters.errors import ZakaiError, quoted, suggest

Options = TypeVar("Options", bound=BaseModel)
Read = TypeVar("Read")

JOINED_MESSAGES = 64  # in one write


class Socket:
    def __init__(self, websocket: WebSocket) -> None:
        self.websocket = websocket
        self.service = service_of(websocket)
        self.turns = Turns()
        self.link: Link = websocket.scope["extensions"][EXTENSION]["link"]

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

    async def receive_all(self) -> list[str | bytes]:
        """Nothing is taken while the peer is not reading its answers."""
        if not self.link.writable.is_set():
            await self.link.writable.wait()
        waiting = await self.link.take()
        self.turns.begin()
        return waiting

    async def send(self, text: bytes) -> None:
        await self.link.writable.wait()
        self.link.write([text])

    async def send_all(self, texts: Iterable[bytes]) -> None:
        source = iter(texts)
        while self.link.is_open and (part := list(islice(source, JOINED_MESSAGES))):
            await self.link.writable.wait()
            self.link.write(part)
            if self.turns.is_over:
                await self.turns.give_way()

    async def in_thread(
        self, served: Served, read: Callable[..., Read], *arguments: object
    ) -> Read:
        """For a message that is too long to read on the event loop."""
        return await self.service.workers.for_session(served, lambda check: read(*arguments))

    def refusal(self, error: ZakaiError, seq: int | None = None, **more: object) -> bytes:
        self.service.metrics.refusals.labels(error.code).inc()
        return error_text(error, seq, **more).encode()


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
                await socket.send(socket.refusal(error))
                socket.link.ignore_the_rest()
                await websocket.close(REFUSALS[error.code].close or 4400, error.code)
    except* GoneError:
        pass
    finally:
        if socket.link.transport.get_write_buffer_size():
            socket.link.loop.call_later(PARTING_SECONDS, socket.link.transport.abort)
