"""Loads for a server on loopback. Each is bounded in rows or time, and stops by itself."""

import asyncio
import itertools
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import orjson

from benchmarks.problems import SIGNAL, simulated
from benchmarks.wire_client import BINARY, Link, frame
from zakai.app.wire.decode import FRAME_HEADER, FRAME_MAGIC
from zakai.app.wire.fleet_messages import FLEET_HEADER, FLEET_MAGIC
from zakai.filters.arrays import Floats
from zakai.filters.rows import Rows

# The bundled `ou` with its drift reversed, so that it stays in range however long it runs.
STEADY = SIGNAL.replace("growth*x", "growth*(2.5 - x)").replace("[-4, 9]", "[-4.5, 9.5]")
# Left alone it would soon be out of range. The rows of STEADY hold it there.
OUTWARD = SIGNAL.replace("0.001", "0.01")
# The state drifts out of its range and never stops, so the basis must follow it.
RUNAWAY = """
states.x = { drift = "tanh(x)", diffusion = 1, prior = { mean = 2, sd = 1 }, range = [-4, 9] }
channels.dY = { kind = "increment", h = "5.5*x", noise = 1 }
channels.dN = { kind = "count", rate = "10 + 5*sin(x)" }
[solver]
step = 0.01
"""
ACK = b'{"type":"ack"'

_names = itertools.count()


def steady_rows(count: int, step: float = 0.001) -> Rows:
    return simulated(STEADY.replace("0.001", str(step)), count, 1)[0][0]


def json_rows(rows: Rows, columns: Sequence[str] = ("dY", "dN")) -> list[dict[str, object]]:
    pairs = zip(rows.times.tolist(), rows.values.tolist(), strict=True)
    return [{"t": t, "values": dict(zip(columns, cells, strict=True))} for t, cells in pairs]


def single_frames(rows: Rows) -> list[bytes]:
    return [frame(orjson.dumps({"type": "observe", **row})) for row in json_rows(rows)]


def batch_frames(rows: Rows, size: int, binary: bool) -> list[bytes]:
    parts = [rows.part(start, start + size) for start in range(0, len(rows.times), size)]
    if not binary:
        return [frame(orjson.dumps({"type": "observe", "rows": json_rows(part)})) for part in parts]
    header = FRAME_HEADER.pack(FRAME_MAGIC, 0, 0, size, 2)
    return [
        frame(header + np.vstack([part.times, part.values.T]).tobytes(), BINARY) for part in parts
    ]


def fleet_singles(sessions: Sequence[str], rows: Rows) -> list[bytes]:
    """Each row in turn, for every session."""
    return [
        frame(orjson.dumps({"type": "observe", "session": session, **row}))
        for row in json_rows(rows)
        for session in sessions
    ]


def fleet_frames(sessions: Sequence[str], rows: Rows) -> list[bytes]:
    """A frame for each row, which gives it to every session."""
    ids, count = "\n".join(sessions).encode(), len(sessions)
    head = FLEET_HEADER.pack(FLEET_MAGIC, count, 2, len(ids)) + ids + bytes(8 * count)
    return [frame(head + np.repeat(row, count).tobytes(), BINARY) for row in np.column_stack(rows)]


class Fleet:
    """Many sessions on one socket, which get the same rows."""

    def __init__(self, link: Link, sessions: int) -> None:
        self.link = link
        self.sessions = [f"fleet-{number}" for number in itertools.islice(_names, sessions)]
        self.rows = 0

    async def send(self, frames: Sequence[bytes], rows: int) -> float:
        """Seconds until so many more rows are acknowledged for each session."""
        self.rows += rows
        behind, data = set(self.sessions), b"".join(frames)

        def is_last(message: bytes) -> bool:
            if message.startswith(ACK):
                acked = orjson.loads(message)["sessions"].items()
                behind.difference_update(session for session, seq in acked if seq == self.rows)
            return not behind

        started = time.perf_counter()
        self.link.transport.write(data)
        await self.link.until(is_last)
        return time.perf_counter() - started


async def open_stream(port: int, model: str = "steady", query: str = "") -> Link:
    query = query or f"model={model}"
    return await Link.open(port, f"/v1/sessions/load-{next(_names)}/stream?{query}")


async def pipelined(link: Link, frames: Sequence[bytes], is_echo: bool = False) -> float:
    """Seconds until the last message is echoed, or acknowledged."""
    last, seen = b'{"type":"ack","seq":%d}' % len(frames), itertools.count(1)
    data = b"".join(frames)
    started = time.perf_counter()
    link.transport.write(data)
    await link.until(lambda message: next(seen) == len(frames) if is_echo else message == last)
    seconds = time.perf_counter() - started
    link.transport.close()
    return seconds


async def round_trips(link: Link, frames: Sequence[bytes]) -> Floats:
    times = [time.perf_counter()]

    def reply(message: bytes) -> bool:
        if not message.startswith(ACK):
            times.append(time.perf_counter())
            if len(times) <= len(frames):
                link.transport.write(frames[len(times) - 1])
        return len(times) > len(frames)

    link.transport.write(frames[0])
    await link.until(reply)
    link.transport.close()
    return np.diff(times)


class Paced:
    """Writers that send on a timetable, whatever the server does. Latency counts from the time at
    which a row was due, so a stall is charged to every row that it holds up."""

    def __init__(self, port: int, frames: Sequence[bytes], query: str = "") -> None:
        self.port = port
        self.query = query
        self.frames = frames
        self.writers: list[Link] = []
        self.subscribers: list[Link] = []
        self.latencies: list[float] = []
        self.watched: list[float] = []
        self._due: list[deque[float]] = []
        self._watched_due: dict[int, list[float]] = {}
        self._sent = 0

    async def open(self, sessions: int, subscribers: int = 0, is_echo: bool = False) -> None:
        connect = (
            partial(Link.open, self.port, "/echo", False)
            if is_echo
            else partial(open_stream, self.port, query=self.query)
        )
        for start in range(0, sessions, 50):
            self.writers += await asyncio.gather(
                *(connect() for _ in range(min(50, sessions - start)))
            )
        for writer in self.writers:
            self._due.append(deque())
            writer.on_message = partial(self._answered, self._due[-1])
        for index in range(subscribers):
            place = index * sessions // subscribers
            path = self.writers[place].path.replace("stream?model=steady", "watch")
            self.subscribers.append(await Link.open(self.port, path, greeted=False))
            self.subscribers[-1].on_message = partial(
                self._seen, self._watched_due.setdefault(place, [])
            )

    def _answered(self, due: deque[float], message: bytes) -> None:
        if not message.startswith(ACK):
            self.latencies.append(time.perf_counter() - due.popleft())

    def _seen(self, due: list[float], message: bytes) -> None:
        if message.startswith(b'{"type":"estimate"'):
            self.watched.append(time.perf_counter() - due[orjson.loads(message)["row"] - 1])

    async def run(
        self, rate: float, seconds: float, is_over: Callable[[], bool] = lambda: False
    ) -> None:
        """`rate` is rows a second for each session."""
        count, first, started = len(self.writers), self._sent, time.perf_counter()
        while (now := time.perf_counter()) < started + seconds and not is_over():
            while (due := started + (self._sent - first) / (rate * count)) <= now:
                row, place = divmod(self._sent, count)
                self._due[place].append(due)
                if place in self._watched_due:
                    self._watched_due[place].append(due)
                self.writers[place].transport.write(self.frames[row])
                self._sent += 1
            await asyncio.sleep(0.001)
        for _ in range(6000):
            if not any(self._due):
                return
            await asyncio.sleep(0.01)
        raise RuntimeError(
            f"rows went unanswered: {next((w.failure for w in self.writers if w.failure), None)!r}"
        )

    async def close(self) -> None:
        for link in self.writers + self.subscribers:
            link.transport.close()
        await asyncio.sleep(0.3)
