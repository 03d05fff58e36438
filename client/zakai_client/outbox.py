"""The writer's side of the protocol, with no I/O: number, batch, keep and resend rows."""

import math
import struct
import sys
from array import array
from collections import deque
from typing import Any

from zakai_client.errors import DataLost, InvalidInput, TakenOver
from zakai_client.messages import Values, number

FRAME_HEADER = struct.Struct("<4sIQII")
MOST_ROWS_IN_FRAME = 4096


class Outbox:
    """A row's seq is its number in this writer's count; a frame has that of its last row."""

    def __init__(self, ready: dict[str, Any], each: bool) -> None:
        self.each = each
        self.lateness: float = ready["lateness"]
        self.places = {name: place for place, name in enumerate(ready["columns"], 1)}
        self.counted = {self.places[name] for name in ready["counted"]}
        self.width = 1 + len(self.places)
        self.stored: int = ready["seq"]
        self.numbered = self.stored
        self.latest = -math.inf if ready["t"] is None else ready["t"]
        self.floor = ready["t0"] if ready["t0"] is not None else -math.inf
        self.waiting: deque[list[float]] = deque()
        self.unacknowledged: deque[tuple[int, int, bytes]] = deque()  # seq, rows, frame
        self.held = 0  # rows in both
        self._fit(ready)

    def _fit(self, ready: dict[str, Any]) -> None:
        room = (ready["max_message_bytes"] - FRAME_HEADER.size) // (8 * self.width)
        self.frame_rows = max(min(ready["max_rows"], room, MOST_ROWS_IN_FRAME), 1)

    def add(self, t: float, values: Values) -> None:
        """Refuses at once what the server would, so that one bad row cannot sink its batch."""
        cells = [math.nan] * self.width
        cells[0] = time = number("t", t)
        if time < (earliest := max(self.latest - self.lateness, self.floor)):
            problem = (
                f"t = {time!r} is earlier than {earliest!r}; send rows in order, or allow lateness"
            )
            raise InvalidInput(problem, "time_backwards")
        for name, value in values.items():
            if (place := self.places.get(name)) is None:
                problem = f"unknown channel or input {name!r}; use one of {', '.join(self.places)}"
                raise InvalidInput(problem, "unknown_channel")
            if value is None or value != value:
                cells[place] = math.inf
                continue
            cells[place] = cell = number(name, value)
            if place in self.counted and not (0 <= cell <= 1e12 and cell.is_integer()):
                problem = (
                    f"{name} is {cell:g}, but counts events; give a whole number from 0 to 1e12"
                )
                raise InvalidInput(problem, "invalid_count")
        self.latest = max(self.latest, time)
        self.waiting.append(cells)
        self.held += 1

    def next_frame(self) -> bytes:
        """Everything that is waiting, as far as one frame holds it."""
        rows = [self.waiting.popleft() for _ in range(min(len(self.waiting), self.frame_rows))]
        self.numbered += len(rows)
        cells = array("d")
        for column in zip(*rows, strict=True):
            cells.extend(column)
        if sys.byteorder == "big":
            cells.byteswap()
        header = FRAME_HEADER.pack(b"ZKB1", self.each, self.numbered, len(rows), self.width - 1)
        self.unacknowledged.append((self.numbered, len(rows), header + cells.tobytes()))
        return self.unacknowledged[-1][2]

    def acknowledge(self, seq: int) -> None:
        self.stored = max(self.stored, seq)
        while self.unacknowledged and self.unacknowledged[0][0] <= seq:
            self.held -= self.unacknowledged.popleft()[1]

    def resume(self, ready: dict[str, Any]) -> list[bytes]:
        """The frames to send again after a reconnection."""
        seq = ready["seq"]
        if seq < self.stored:
            raise DataLost(
                f"the server had acknowledged seq {self.stored} but now holds {seq}; check its "
                "store's durability, and send the rest again from your own records"
            )
        if seq > self.numbered:
            raise TakenOver(
                "another writer added rows meanwhile; stop, or use another id", "taken_over"
            )
        self.acknowledge(seq)
        self._fit(ready)
        return [frame for _, _, frame in self.unacknowledged]
