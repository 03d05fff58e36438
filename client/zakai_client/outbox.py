"""One session's side of the protocol, with no I/O: number, keep and resend its rows."""

import json
import math
import sys
from array import array
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from typing import Any

from zakai_client.checks import RowChecker
from zakai_client.errors import DataLost, TakenOver
from zakai_client.messages import Values, plain_row

MOST_ROWS_IN_MESSAGE = 4096
ENVELOPE_BYTES = 100  # around a message's rows

Row = list[float] | str  # its time and cells; or, if it may hold scans, its JSON


def packed(kind: str, *columns: Iterable[Any]) -> bytes:
    """Numbers as a frame has them."""
    cells = array(kind, chain(*columns))
    if sys.byteorder == "big":
        cells.byteswap()
    return cells.tobytes()


class Room:
    """What is left in a message that is being filled. Its first row always fits."""

    def __init__(self, ready: Mapping[str, Any]) -> None:
        self.bytes: int = ready["max_message_bytes"] - ENVELOPE_BYTES
        self.rows: int = min(ready["max_rows"], MOST_ROWS_IN_MESSAGE)
        self.is_empty = True

    def takes(self, size: int) -> bool:
        if not self.is_empty and (size > self.bytes or not self.rows):
            return False
        self.bytes -= size
        self.rows -= 1
        self.is_empty = False
        return True


class Outbox:
    """A row's seq is its number in this writer's count, which goes on from the session's own."""

    def __init__(self, opened: Mapping[str, Any], max_gap: float | None = None) -> None:
        """`opened` describes the session and its model, as `ready` does."""
        self.columns: list[str] = opened["columns"]
        # Scans go as JSON, since a binary frame would join those that share a time.
        self.has_scans = bool(opened.get("rules", {}).get("scans"))
        self.stored: int = opened["seq"]
        self.sent: int = self.stored  # on this connection
        self.rows: deque[Row] = deque()  # after `stored`
        self._checker = RowChecker(opened, max_gap)
        self._ever_sent = self.stored

    @property
    def unsent(self) -> int:
        return self.stored + len(self.rows) - self.sent

    def add(self, t: float, values: Values) -> None:
        cells = self._checker.cells(t, values)
        self.rows.append(json.dumps(plain_row(t, values)) if self.has_scans else cells)

    def take(self, room: Room, as_json: bool, overhead: int = 0) -> Iterator[tuple[int, Row]]:
        """The next rows with their seqs, while they fit. Each counts as sent once it is given."""
        for kept in islice(self.rows, self.sent - self.stored, None):
            row = self._json(kept) if as_json else kept
            if not room.takes(overhead + (len(row) + 1 if as_json else 8 * len(row))):
                return
            self.sent += 1
            self._ever_sent = max(self._ever_sent, self.sent)
            yield self.sent, row

    def acknowledge(self, seq: int) -> int:
        """Returns how many rows that frees."""
        freed: int = min(max(seq - self.stored, 0), len(self.rows))
        for _ in range(freed):
            self.rows.popleft()
        self.stored = max(self.stored, seq)
        self.sent = max(self.sent, self.stored)
        return freed

    def check_resumed(self, seq: int) -> None:
        """After a reconnection its seq must lie between what was acknowledged and sent."""
        if seq < self.stored:
            raise DataLost(
                f"the server had acknowledged seq {self.stored} but now holds {seq}; check its "
                "store's durability, and send the rest again from your own records"
            )
        if seq > self._ever_sent:
            raise TakenOver(
                "another writer added rows meanwhile; stop, or use another id", "taken_over"
            )

    def resume(self, seq: int) -> int:
        """All after that seq is to be sent again. Returns how many rows that frees."""
        self.check_resumed(seq)
        freed = self.acknowledge(seq)
        self.sent = self.stored
        return freed

    def _json(self, row: Row) -> str:
        if isinstance(row, str):
            return row
        cells = zip(self.columns, row[1:], strict=True)
        values = {name: None if math.isinf(x) else x for name, x in cells if not math.isnan(x)}
        return json.dumps({"t": row[0], "values": values})
