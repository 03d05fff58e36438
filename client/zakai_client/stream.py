"""The writer of one session."""

import asyncio
import json
import struct
from collections.abc import Iterable
from functools import partial
from typing import Any

from websockets.asyncio.client import ClientConnection

from zakai_client.connection import (
    FIRST_DELAY,
    Endpoint,
    parsed,
    session_path,
)
from zakai_client.errors import TakenOver
from zakai_client.messages import AnyRow, Estimate, Values, split_row
from zakai_client.outbox import MOST_ROWS_IN_MESSAGE, Outbox, Room, packed
from zakai_client.persistent import PersistentWriter

FRAME_HEADER = struct.Struct("<4sIQII")


class AsyncStream(PersistentWriter):
    """Get one from `AsyncClient.stream`, and use it with `async with`."""

    def __init__(
        self,
        endpoint: Endpoint,
        session: str,
        options: dict[str, Any],
        each: bool,
        max_held: int,
        retry_for: float,
    ) -> None:
        self._path = session_path(session)
        super().__init__(endpoint, f"{self._path}/stream", options, retry_for)
        self.latest: Estimate | None = None
        self._each = each
        self._max_held = max_held
        self._outbox: Outbox | None = None
        self._last_row = 0
        self._is_recovering = False

    @property
    def acknowledged(self) -> int:
        """The seq up to which all is stored. Rows are numbered on from the session's own seq."""
        return self._box.stored

    async def send(self, t: float, values: Values | None = None, /, **named: float | None) -> None:
        """Queue a row; wait only if too many are not yet acknowledged."""
        await self.send_rows([{"t": t, "values": {**(values or {}), **named}}])

    async def send_rows(self, rows: Iterable[AnyRow]) -> None:
        """Queue rows in turn. At a bad one this raises, and those before it stay queued."""
        box = self._box
        for row in rows:
            if self._failure or len(box.rows) >= self._max_held:
                await self._until(lambda: not self._failure and len(box.rows) < self._max_held)
            box.add(*split_row(row))
            self._to_send.set()
            if box.unsent % MOST_ROWS_IN_MESSAGE == 0:
                await asyncio.sleep(0)

    async def flush(self) -> Estimate | None:
        """Wait until every row is stored, and return the latest estimate."""
        await self._until(self._is_settled)
        return self.latest

    @property
    def _box(self) -> Outbox:
        self._check_open()
        assert self._outbox
        return self._outbox

    def _is_settled(self) -> bool:
        return not self._box.rows and not self._is_recovering

    async def _converse(self, socket: ClientConnection) -> None:
        ready = parsed(await socket.recv())
        if self._outbox is None:
            self._outbox = Outbox(ready, self._options["max_gap"])
            self._options["resume"], self._has_connected = "true", True
            self._last_row = ready["rows"]
        else:
            self._is_recovering = self._is_recovering or ready["rows"] > self._last_row
            self._outbox.resume(ready["seq"])
            await self._recover_estimates(ready["rows"])
        if not self._outbox.rows:
            self._backoff.reset()
        self._changed.set()
        sending = asyncio.create_task(self._send_all(socket, partial(self._next_message, ready)))
        try:
            while True:
                self._receive(parsed(await socket.recv()))
        except TakenOver:
            # Perhaps by our own earlier attempt, which a frozen server has only now got to.
            # The next connection resumes, so it is refused if there really is a rival.
            await asyncio.sleep(FIRST_DELAY)
        finally:
            sending.cancel()

    async def _recover_estimates(self, stored_rows: int) -> None:
        """Rows that were stored while their estimates were lost on the way are not sent again."""
        if self._is_recovering:
            missed = await self._endpoint.history(
                self._path,
                self._last_row,
                stored_rows,
                self._each,
                self._options.get("min_existence"),
            )
            for estimate in missed:
                self._receive(estimate)
        self._is_recovering = False

    def _next_message(self, ready: dict[str, Any]) -> str | bytes:
        """All that is unsent, as far as one message holds it. It has the seq of its last row."""
        box = self._box
        rows: list[Any] = [row for _, row in box.take(Room(ready), box.has_scans)]
        if not rows:
            return b""
        if box.has_scans:
            head = json.dumps({"type": "observe", "seq": box.sent, "each": self._each})
            return f'{head[:-1]}, "rows": [{",".join(rows)}]}}'
        header = FRAME_HEADER.pack(b"ZKB1", self._each, box.sent, len(rows), len(box.columns))
        return header + packed("d", *zip(*rows, strict=True))

    def _receive(self, message: dict[str, Any]) -> None:
        if message["type"] == "ack":
            self._box.acknowledge(message["seq"])
            self._backoff.reset()
        elif message["type"] == "estimate" and message["row"] > self._last_row:  # else a resend's
            self._last_row, self.latest = message["row"], Estimate.from_json(message)
            self._unread.append(self.latest)
        self._changed.set()
