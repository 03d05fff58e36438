"""A relay on loopback between servers and their Redis, which mistreats chosen requests."""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from enum import Enum
from typing import Any, Self, TypeVar

Result = TypeVar("Result")

DELAY_SECONDS = 0.3


class Fault(Enum):
    HOLD = "request held back"  # its connection goes silent; `deliver` sends it later
    REPEAT = "request repeated"  # passed on, and sent again by `deliver`
    DROP = "request dropped"
    DELAY = "request delayed"
    DROP_REPLY = "reply dropped"
    DELAY_REPLY = "reply delayed"


Rule = Callable[[list[bytes]], Fault | None]


async def _read_command(reader: asyncio.StreamReader) -> tuple[list[bytes], bytes]:
    """Its words, and its bytes as they came."""
    raw, words = [await reader.readuntil(b"\r\n")], []
    for _ in range(int(raw[0][1:])):
        raw.append(await reader.readuntil(b"\r\n"))
        raw.append(await reader.readexactly(int(raw[-1][1:]) + 2))
        words.append(raw[-1][:-2])
    return words, b"".join(raw)


class Relay:
    """New connections go to `upstream`, as they would behind one address. Open ones stay."""

    def __init__(self, upstream: int) -> None:
        self.upstream = upstream
        self.rule: Rule = lambda words: None
        self.kept: list[bytes] = []
        self._writers: set[asyncio.StreamWriter] = set()
        self._loop = asyncio.new_event_loop()

    def __enter__(self) -> Self:
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._server = self._run(asyncio.start_server(self._serve, "127.0.0.1", 0))
        self.url = f"redis://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    def __exit__(self, *details: object) -> None:
        async def close() -> None:
            self._server.close()
            others = asyncio.all_tasks() - {asyncio.current_task()}
            for task in others:
                task.cancel()
            await asyncio.gather(*others, return_exceptions=True)

        self._run(close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def once(self, fault: Fault, is_target: Callable[[list[bytes]], bool]) -> threading.Event:
        """Mistreat the next such request. The event is set when that has happened."""
        done = threading.Event()

        def rule(words: list[bytes]) -> Fault | None:
            if done.is_set() or not is_target(words):
                return None
            done.set()
            return fault

        self.rule = rule
        return done

    def deliver(self, request: bytes) -> bytes:
        """Send one of `kept` at last. Gives the beginning of the reply."""

        async def send() -> bytes:
            reader, writer = await asyncio.open_connection("127.0.0.1", self.upstream)
            writer.write(request)
            try:
                return await asyncio.wait_for(reader.read(100), 10)
            finally:
                writer.close()

        return self._run(send())

    def cut(self) -> None:
        """Close every open connection."""

        async def close() -> None:
            for writer in self._writers:
                writer.close()

        self._run(close())

    def _run(self, work: Coroutine[Any, Any, Result]) -> Result:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._writers.add(writer)
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            replies, redis = await asyncio.open_connection("127.0.0.1", self.upstream)
            for_replies: list[Fault] = []
            answering = asyncio.create_task(_answer(replies, writer, for_replies))
            try:
                await self._forward(reader, redis, for_replies)
            finally:
                answering.cancel()
                redis.close()
        self._writers.discard(writer)
        writer.close()

    async def _forward(
        self, reader: asyncio.StreamReader, redis: asyncio.StreamWriter, for_replies: list[Fault]
    ) -> None:
        while True:
            words, request = await _read_command(reader)
            fault = self.rule(words)
            if fault in (Fault.HOLD, Fault.REPEAT):
                self.kept.append(request)
            if fault is Fault.HOLD:
                await reader.read()
            if fault in (Fault.HOLD, Fault.DROP):
                return
            if fault is Fault.DELAY:
                await asyncio.sleep(DELAY_SECONDS)
            elif fault in (Fault.DROP_REPLY, Fault.DELAY_REPLY):
                for_replies.append(fault)
            redis.write(request)


async def _answer(
    replies: asyncio.StreamReader, writer: asyncio.StreamWriter, faults: list[Fault]
) -> None:
    with suppress(OSError):
        while data := await replies.read(1 << 16):
            if Fault.DROP_REPLY in faults:
                break
            if faults:
                faults.clear()
                await asyncio.sleep(DELAY_SECONDS)
            writer.write(data)
    writer.close()
