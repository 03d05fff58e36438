"""uvicorn's WebSocket protocol, with messages passed on and written many at a time.

Through ASGI each message costs a queue, two changes to the poller and a system call of its own,
which is more than filtering it. The handshake, parsing, pings and closing are still uvicorn's.
"""

import asyncio
import struct
from collections.abc import Callable, Iterable
from typing import Any

from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.protocol import State

EXTENSION = "zakai.link"  # where a socket's ASGI scope has it
PARTING_SECONDS, STOPPING_SECONDS = 5.0, 0.25  # for a peer to read its last messages
READ_AHEAD, READ_AHEAD_BYTES = 128, 256 << 10

# RFC 6455, 5.2: a final text frame, whose length takes seven bits, or two more bytes, or eight.
_TEXT = 0x81
_SHORT = [bytes([_TEXT, length]) for length in range(126)]
_MEDIUM, _LONG = struct.Struct("!BBH"), struct.Struct("!BBQ")


class GoneError(Exception):
    """The peer has closed the socket."""


class Link(WebSocketsSansIOProtocol):
    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        self._waiting: list[str | bytes] = []
        self._size = 0
        self._is_full = False
        self._arrival: asyncio.Future[None] | None = None
        self.on_arrival: Callable[[], None] = self.wake  # which it must call sooner or later

    async def take(self) -> list[str | bytes]:
        """All that has come, which is bounded. The end is reported after the last message."""
        while not self._waiting:
            if self._is_over:
                raise GoneError
            self._arrival = self.loop.create_future()
            await self._arrival
        waiting, self._waiting, self._size = self._waiting, [], 0
        self._read_on()
        return waiting

    def lone_message(self) -> str | bytes | None:
        """If just one is waiting, nothing is being answered, and the peer is reading."""
        is_idle = self._arrival and not self._arrival.done() and self.writable.is_set()
        return self._waiting[0] if is_idle and len(self._waiting) == 1 else None

    def answer_lone_message(self, text: bytes) -> None:
        self._waiting, self._size = [], 0
        self.write([text])

    def wake(self) -> None:
        """Whoever waits in `take`, if there is anything for them."""
        if self._arrival and not self._arrival.done() and (self._waiting or self._is_over):
            self._arrival.set_result(None)

    def write(self, texts: Iterable[bytes]) -> None:
        """In one call. Wait for `writable` before making more."""
        parts: list[bytes] = []
        for text in texts:
            length = len(text)
            if length < len(_SHORT):
                parts += _SHORT[length], text
            elif length < 1 << 16:
                parts += _MEDIUM.pack(_TEXT, 126, length), text
            else:
                parts += _LONG.pack(_TEXT, 127, length), text
        if parts and self.is_open:
            self.transport.write(b"".join(parts))

    @property
    def is_open(self) -> bool:
        return self.conn.state is State.OPEN and not self.transport.is_closing()

    @property
    def _is_over(self) -> bool:
        return self.disconnected or self.conn.state is not State.OPEN

    def ignore_the_rest(self) -> None:
        """Before closing, so that the peer's answer can be read."""
        self._waiting = []
        self._read_on()

    def handle_connect(self, event: Any) -> None:
        super().handle_connect(event)
        if not self.close_sent:
            self.scope["extensions"][EXTENSION] = {"link": self}

    def send_receive_event_to_app(self) -> None:
        data = b"".join(self.frames)
        self.frames = []
        if self.close_sent:
            return
        try:
            self._waiting.append(data.decode() if self.curr_msg_data_type == "text" else data)
        except UnicodeDecodeError:
            self._refuse_text()
        self._size += len(data)

    def _refuse_text(self) -> None:
        """The peer's own close may have been parsed already, and then it is what is answered."""
        if self.conn.state is State.OPEN:
            self.conn.fail(1007, "a text message must be UTF-8")
        self.transport.write(b"".join(self.conn.data_to_send()))
        self.close_sent = True
        self.transport.close()

    def keepalive_timeout(self) -> None:
        super().keepalive_timeout()
        self.transport.abort()  # a gentle close would wait for ever on a peer that does not read

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        is_full = len(self._waiting) >= READ_AHEAD or self._size >= READ_AHEAD_BYTES
        if is_full and not self._is_full and self.is_open:
            self._is_full = True
            self.transport.pause_reading()
        if self.transport.is_closing():
            self.loop.call_later(PARTING_SECONDS, self.transport.abort)
        self.on_arrival() if len(self._waiting) == 1 else self.wake()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self.wake()

    def shutdown(self) -> None:
        """What has come but is not filtered yet is dropped. It has no ack, so it is sent again."""
        self._waiting = []
        super().shutdown()
        self.loop.call_later(STOPPING_SECONDS, self.transport.abort)
        self.wake()

    def _read_on(self) -> None:
        if self._is_full and not self.transport.is_closing():
            self.transport.resume_reading()
        self._is_full = False
