"""A bare WebSocket client for load, so cheap that the server is what gets measured."""

import asyncio
import struct
from collections.abc import Callable
from typing import cast

_HANDSHAKE = (
    "GET {} HTTP/1.1\r\nHost: 127.0.0.1\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n\r\n"
)
TEXT, BINARY, CLOSE, PING, PONG = 1, 2, 8, 9, 10


def frame(payload: bytes, opcode: int = TEXT) -> bytes:
    """Masked with zeros, which leaves the payload as it is."""
    size = len(payload)
    length = (
        bytes([128 | size])
        if size < 126
        else struct.pack("!BH", 254, size)
        if size < 65536
        else struct.pack("!BQ", 255, size)
    )
    return bytes([128 | opcode]) + length + bytes(4) + payload


class Link(asyncio.Protocol):
    def __init__(self, path: str) -> None:
        self.path = path
        self.on_message: Callable[[bytes], object] = lambda message: None
        self.opened = asyncio.get_running_loop().create_future()
        self.failure: bytes | None = None
        self._buffer, self._upgraded, self._has_message = b"", False, False

    @classmethod
    async def open(cls, port: int, path: str, greeted: bool = True) -> "Link":
        """With `greeted`, wait for the server's first message too."""
        _, link = await asyncio.get_running_loop().create_connection(
            lambda: cls(path), "127.0.0.1", port
        )
        await asyncio.wait_for(link.opened, 120)
        if greeted and not link._has_message:
            await link.until(lambda message: True)
        return link

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.write(_HANDSHAKE.format(self.path).encode())

    async def until(self, is_last: Callable[[bytes], bool]) -> None:
        done = asyncio.get_running_loop().create_future()

        def look(message: bytes) -> None:
            if (is_last(message) or self.failure) and not done.done():
                done.set_result(None)

        self.on_message = look
        await asyncio.wait_for(done, 300)
        if self.failure:
            raise RuntimeError(self.failure)

    def data_received(self, data: bytes) -> None:
        data, start = self._buffer + data, 0
        if not self._upgraded and b"\r\n\r\n" in data:
            start, self._upgraded = data.index(b"\r\n\r\n") + 4, True
            self.opened.set_result(None)
        while self._upgraded and len(data) >= start + 2:
            size = data[start + 1]
            body = start + (2 if size < 126 else 4 if size == 126 else 10)
            size = size if size < 126 else int.from_bytes(data[start + 2 : body])
            if len(data) < body + size:
                break
            opcode, payload, start = data[start] & 15, data[body : body + size], body + size
            if opcode == PING:
                self.transport.write(frame(payload, PONG))
                continue
            self._has_message = True
            if opcode == CLOSE or payload.startswith(b'{"type":"error"'):
                self.failure = payload
            self.on_message(payload)
        self._buffer = data[start:]
