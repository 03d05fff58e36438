"""The writer of many sessions over one socket."""

import asyncio
import json
import re
import struct
from collections import deque
from collections.abc import Iterable, Mapping
from enum import Enum
from itertools import islice
from typing import Any

from websockets.asyncio.client import ClientConnection

from zakai_client.connection import Backoff, Endpoint, parsed, session_path
from zakai_client.errors import InvalidInput, TakenOver, Unavailable, ZakaiError, error_from
from zakai_client.messages import Estimate, Values, plain_prior, split_row
from zakai_client.outbox import MOST_ROWS_IN_MESSAGE, Outbox, Room, Row, packed
from zakai_client.persistent import PersistentWriter

FLEET_HEADER = struct.Struct("<4sIII")
ROW_OVERHEAD = {False: 9, True: 42}  # bytes beside a row and its id: in a frame, and in JSON
ID = re.compile(r"[A-Za-z0-9_][A-Za-z0-9._:@-]{0,127}")


class _Stage(Enum):
    OPENING = "asked for on this connection"
    OPEN = "taking rows"
    CLOSING = "whatever comes before the server's `closed` is stale"
    RESTING = "the server could not store it, and it will be asked for again"
    CLOSED = "it has failed"


class _Member:
    def __init__(self, session: str, asked: dict[str, Any]) -> None:
        self.id = session
        self.asked = asked
        self.stage = _Stage.OPENING
        self.is_leaving = False
        self.outbox: Outbox | None = None  # once it has been open
        self.backoff: Backoff | None = None  # while the server cannot store it
        self.delay = 0.0  # before it is asked for again
        self.last_row = 0

    def opening(self) -> str:
        resume = self.outbox is not None
        return json.dumps({"type": "open", "session": self.id, "resume": resume, **self.asked})

    @property
    def held(self) -> int:
        return len(self.outbox.rows) if self.outbox else 0


class AsyncFleet(PersistentWriter):
    """Get one from `AsyncClient.fleet`, and use it with `async with`."""

    def __init__(
        self, endpoint: Endpoint, options: dict[str, Any], max_held: int, retry_for: float
    ) -> None:
        super().__init__(endpoint, "/v1/stream", {**options, "estimates": "table"}, retry_for)
        self.latest: dict[str, Estimate] = {}
        self.failures: dict[str, ZakaiError] = {}  # why each of these sessions has stopped
        self._max_held = max_held
        self._ready: dict[str, Any] = {}
        self._members: dict[str, _Member] = {}
        self._held = self._opening = 0
        self._requests: deque[str] = deque()
        self._unsent: dict[_Member, None] = {}
        self._unreported: dict[str, None] = {}

    async def open(
        self,
        session: str,
        *,
        t0: float | None = None,
        lateness: float | None = None,
        prior: Any = None,
    ) -> None:
        """Ask for a session, with its own start. This does not wait; `send` does."""
        if not self._is_new(session):
            raise InvalidInput(f"session: {session!r:.60} is open already; release it first")
        asked = {"t0": t0, "lateness": lateness}
        self._join(session, {k: v if v is None else float(v) for k, v in asked.items()}, prior)

    async def send(
        self, session: str, t: float, values: Values | None = None, /, **named: float | None
    ) -> None:
        """Queue a row. A session that is not open yet is opened, or resumed."""
        await self._add(session, t, {**(values or {}), **named})

    async def send_rows(self, rows: Iterable[Mapping[str, Any]]) -> None:
        """Each row has its "session". At a bad one this raises, and those before it stay queued.

        Rows of a session that has failed are left out, so that it cannot stop the rest.
        """
        source = iter(rows)
        while part := [dict(row) for row in islice(source, MOST_ROWS_IN_MESSAGE)]:
            for row in part:  # so that they open together
                if "session" in row and self._is_new(row["session"]):
                    self._join(row["session"], {})
            for row in part:
                session = row.pop("session", None)
                try:
                    await self._add(session, *split_row(row))
                except ZakaiError as error:
                    if error is not self.failures.get(session):
                        raise
                    self._unreported[session] = None
            await asyncio.sleep(0)

    async def flush(self) -> dict[str, Estimate]:
        """Wait until every row is stored, and return each session's latest estimate.

        If a session has failed since the last call, this then raises its error.
        """
        await self._until(self._is_settled)
        failed, self._unreported = [s for s in self._unreported if s in self.failures], {}
        if failed:
            error = self.failures[failed[0]]
            others = f" (and {len(failed) - 1} more; see `failures`)" * (len(failed) > 1)
            raise type(error)(f"session {failed[0]!r:.60}{others}: {error}", error.code)
        return dict(self.latest)

    def acknowledged(self, session: str) -> int:
        """The seq up to which the session is stored, or 0 if it has not been open."""
        member = self._members.get(session)
        return member.outbox.stored if member and member.outbox else 0

    async def release(self, session: str) -> None:
        """Store its rows, then free it here and on the server. This also forgets a failure."""
        if member := self._members.get(session):
            await self._until(
                lambda: session in self.failures or bool(member.outbox and not member.held)
            )
            member.is_leaving = True
            self._close(member)
            await self._until(lambda: self._members.get(session) is not member)
        self.latest.pop(session, None)
        error, is_news = self.failures.pop(session, None), session in self._unreported
        self._unreported.pop(session, None)
        if error and is_news:
            raise error

    def _is_settled(self) -> bool:
        self._check_open()
        return not (self._held or self._opening)

    def _is_new(self, session: object) -> bool:
        if not (isinstance(session, str) and (session in self._members or ID.fullmatch(session))):
            problem = (
                f"session: {session!r:.60} is not an id; give 1 to 128 letters, digits and ._:@-"
            )
            raise InvalidInput(problem, "invalid_message")
        return session not in self._members

    def _join(self, session: str, asked: dict[str, Any], prior: Any = None) -> None:
        self._check_open()
        member = _Member(session, {**asked, "prior": plain_prior(prior)})
        self._members[session], self._opening = member, self._opening + 1
        self._request(member.opening())

    async def _add(self, session: Any, t: float, values: Values) -> None:
        if self._is_new(session):
            self._join(session, {})
        member = self._members[session]

        def may_go_on() -> bool:
            has_room = member.outbox and self._held < self._max_held
            return not self._failure and bool(has_room or session in self.failures)

        if not may_go_on():
            await self._until(may_go_on)
        if error := self.failures.get(session):
            self._unreported.pop(session, None)
            raise error
        if member.is_leaving or not member.outbox:
            raise InvalidInput(f"session: {session!r:.60} is being released; wait for that")
        member.outbox.add(t, values)
        self._held, self._unsent[member] = self._held + 1, None
        self._to_send.set()

    def _request(self, message: str) -> None:
        self._requests.append(message)
        self._to_send.set()

    def _close(self, member: _Member) -> None:
        if member.stage in (_Stage.CLOSED, _Stage.RESTING):
            self._start_again(member)
        elif member.stage != _Stage.CLOSING:
            member.stage = _Stage.CLOSING
            self._request(json.dumps({"type": "close", "session": member.id}))

    def _fail(self, member: _Member, error: ZakaiError) -> None:
        self._held -= member.held
        self._opening -= member.outbox is None
        self.failures[member.id], self._unreported[member.id] = error, None
        if member.outbox:
            member.outbox.rows.clear()
        self._close(member)

    def _start_again(self, member: _Member) -> None:
        """The server no longer has it open."""
        if member.is_leaving:
            del self._members[member.id]
        elif member.id not in self.failures:
            member.stage = _Stage.OPENING
            self._request(member.opening())
        else:
            member.stage = _Stage.CLOSED

    async def _converse(self, socket: ClientConnection) -> None:
        ready = parsed(await socket.recv())
        self._ready, self._has_connected = ready, True
        self._requests.clear()
        for member in list(self._members.values()):
            self._start_again(member)
        if self._is_settled():
            self._backoff.reset()
        self._changed.set()
        sending = asyncio.create_task(self._send_all(socket, self._next_message))
        try:
            while True:
                await self._receive(json.loads(await socket.recv()))
                self._changed.set()
        finally:
            sending.cancel()

    def _next_message(self) -> str | bytes:
        """A request; or all that is unsent in one form, as far as one message holds it."""
        if self._requests:
            return self._requests.popleft()
        room, is_json = Room(self._ready), False
        found: list[tuple[str, int, Row]] = []
        while self._unsent and not found:
            for member in list(islice(self._unsent, room.rows)):
                if (box := member.outbox) and member.stage == _Stage.OPEN:
                    # A frame has the columns of the socket's own version of the model.
                    needs_json = box.has_scans or box.columns != self._ready["columns"]
                    if found and needs_json != is_json:
                        continue
                    is_json, overhead = needs_json, len(member.id) + ROW_OVERHEAD[needs_json]
                    found += [(member.id, *each) for each in box.take(room, is_json, overhead)]
                    if box.unsent:
                        break
                del self._unsent[member]
        return _message_of(found) if found else b""

    async def _receive(self, message: dict[str, Any]) -> None:
        kind = message["type"]
        if kind == "estimates":
            for estimate in Estimate.from_table(message):
                self._keep(estimate)
        elif kind == "ack":
            self._backoff.reset()
            for session, seq in message["sessions"].items():
                self._acknowledge(self._members[session], seq)
        elif kind == "error" and "session" not in message:
            raise error_from(message)
        elif member := self._members.get(message.get("session", "")):
            if kind == "opened" and member.stage == _Stage.OPENING:
                await self._opened(member, message)
            elif kind == "closed":
                self._closed(member)
            elif kind == "error" and member.stage in (_Stage.OPENING, _Stage.OPEN):
                self._refused(member, error_from(message))

    def _refused(self, member: _Member, error: ZakaiError) -> None:
        if isinstance(error, Unavailable):  # perhaps only its own shard; the others go on
            member.backoff = member.backoff or Backoff(self._backoff.patience)
            member.delay = member.backoff.next_delay(error)
            self._close(member)
        elif isinstance(error, TakenOver) and member.stage == _Stage.OPEN:
            # Perhaps by our own earlier attempt, which a frozen server has only now got to.
            # It is then resumed, which is refused if there really is a rival.
            self._close(member)
        else:
            self._fail(member, error)

    def _closed(self, member: _Member) -> None:
        delay, member.delay = member.delay, 0.0
        if not delay or member.is_leaving:
            self._start_again(member)
            return

        def wake() -> None:
            if member.stage == _Stage.RESTING:  # else a new connection has asked already
                self._start_again(member)

        member.stage = _Stage.RESTING
        asyncio.get_running_loop().call_later(delay, wake)

    async def _opened(self, member: _Member, opened: dict[str, Any]) -> None:
        if member.outbox is None:
            described = self._ready | opened.get("differs", {}) | opened
            member.outbox = Outbox(described, self._options["max_gap"])
            member.last_row = opened["rows"]
            self._opening -= 1
        try:
            member.outbox.check_resumed(opened["seq"])
            # Rows that were stored while their estimates were lost on the way are not sent again.
            path, last = session_path(member.id), opened["rows"]
            least = self._options.get("min_existence")
            for missed in await self._endpoint.history(path, member.last_row, last, True, least):
                self._keep(Estimate.from_json({**missed, "session": member.id}))
        except ZakaiError as error:
            self._refused(member, error)
            return
        if stored := member.outbox.resume(opened["seq"]):  # though their `ack` never came
            self._held -= stored
            self._backoff.reset()
        member.backoff = member.backoff if member.held else None
        member.stage, self._unsent[member] = _Stage.OPEN, None
        self._to_send.set()

    def _acknowledge(self, member: _Member, seq: int) -> None:
        if member.outbox:
            self._held -= member.outbox.acknowledge(seq)
            member.backoff = None

    def _keep(self, estimate: Estimate) -> None:
        member = self._members[estimate.session]
        if estimate.row > member.last_row:  # else a resend's
            member.last_row, self.latest[member.id] = estimate.row, estimate
            self._unread.append(estimate)


def _message_of(rows: list[tuple[str, int, Any]]) -> str | bytes:
    sessions, seqs, cells = zip(*rows, strict=True)
    if isinstance(cells[0], str):
        texts = (f'{{"session": "{session}", "seq": {seq}, {row[1:]}' for session, seq, row in rows)
        return f'{{"type": "batch", "rows": [{",".join(texts)}]}}'
    ids = "\n".join(sessions).encode()
    header = FLEET_HEADER.pack(b"ZKM1", len(rows), len(cells[0]) - 1, len(ids))
    return header + ids + packed("Q", seqs) + packed("d", *zip(*cells, strict=True))
