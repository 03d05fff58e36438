"""What writers share: they outlive their connections, and keep estimates until those are read."""

import asyncio
import secrets
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import Any, Self

from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed

from zakai_client.connection import CONNECTION_FAULTS, Backoff, Endpoint
from zakai_client.errors import InvalidInput, ZakaiError
from zakai_client.messages import Estimate

MOST_UNREAD = 100_000  # estimates; older ones are dropped


class PersistentWriter:
    def __init__(
        self, endpoint: Endpoint, route: str, options: dict[str, Any], retry_for: float
    ) -> None:
        self._endpoint = endpoint
        self._route = route
        # With its own name for itself, a reconnection can be told from another writer's arrival.
        self._options = {**options, "writer": secrets.token_hex(12), "strict": "true"}
        self._backoff = Backoff(retry_for)
        self._unread: deque[Estimate] = deque(maxlen=MOST_UNREAD)
        self._has_connected = False
        self._failure: BaseException | None = None
        self._changed = asyncio.Event()
        self._to_send = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self._run())
        try:
            await self._until(lambda: self._has_connected)
        except BaseException:
            await self._stop()
            raise
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind is None:
            await self.close()
            return
        with suppress(ZakaiError):  # rows that were accepted before the exception still count
            await (self.close() if issubclass(kind, Exception) else self._stop())

    async def flush(self) -> object:
        raise NotImplementedError

    async def estimates(self) -> AsyncIterator[Estimate]:
        """Those not yet read, in order, ending once every row sent so far has been answered."""
        while estimate := await self._next_estimate():
            yield estimate

    async def close(self) -> None:
        """Wait for the last ack, then disconnect."""
        try:
            await self.flush()
        finally:
            await self._stop()

    def _is_settled(self) -> bool:
        raise NotImplementedError

    async def _converse(self, socket: ClientConnection) -> None:
        """Over one connection."""
        raise NotImplementedError

    async def _send_all(
        self, socket: ClientConnection, next_message: Callable[[], str | bytes]
    ) -> None:
        """`next_message` gives an empty one when there is nothing to send."""
        with suppress(ConnectionClosed):  # the receiving side reports it
            while True:
                self._to_send.clear()
                while message := next_message():
                    await socket.send(message)
                await self._to_send.wait()

    def _check_open(self) -> None:
        if not self._has_connected:
            raise InvalidInput("the stream is not open; use it in a `with` block")

    def _unread_one(self) -> Estimate | None:
        return self._unread.popleft() if self._unread else None

    async def _next_estimate(self) -> Estimate | None:
        await self._until(lambda: bool(self._unread) or self._is_settled())
        return self._unread_one()

    async def _stop(self) -> None:
        self._failure = self._failure or InvalidInput("the stream is closed; open another")
        self._changed.set()
        if self._task:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)

    async def _until(self, is_done: Callable[[], bool]) -> None:
        while not is_done():
            if self._failure:
                raise self._failure
            self._changed.clear()
            await self._changed.wait()

    async def _run(self) -> None:
        try:
            while True:
                try:
                    async with await self._endpoint.connect(self._route, self._options) as socket:
                        await self._converse(socket)
                except CONNECTION_FAULTS as fault:
                    await self._backoff.wait(fault)
        except Exception as error:
            self._failure = error
            self._changed.set()
