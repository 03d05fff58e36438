"""What a session has accepted since its last commit, and what the next one must therefore hold."""

import math
import time
from operator import is_

from zakai.app.catalog.served import Served
from zakai.app.estimation.steps import merge_history
from zakai.app.settings import Settings
from zakai.app.stores.protocol import Chunk, Commit, Frame, Record
from zakai.app.wire.records import ROW, joined, pack, pack_rewound
from zakai.filters.arrays import Floats
from zakai.filters.rows import stacked
from zakai.filters.stepping.track import Track

RATE_SECONDS = 3.0
FRAMES_KEPT = 400  # in a history, of a session that is too slow to filter again for a picture
LEAST_FRAMES = 50  # in the picture of a young session
LARGEST_FRAME = 32 << 10
RESTORE_POINTS, LARGE_RESTORE_POINTS = 16, 4  # in a history; the latter for states over that size
MOST_TAKEN_AGAIN = 256  # rows between the restore points that `whole_states` starts from
TRIM_EVERY = 64  # rows
# Lone rows are stored again with those before them, up to this. A store's own cost for an entry is
# as much as a row's record.
JOINED_BYTES = 900


def current_rate(record: Record, now: float) -> float:
    return record.rate * math.exp(-max(now - record.updated, 0) / RATE_SECONDS)


def frame_spacing(history_rows: int, rows: int) -> int:
    """Rows between the past densities that are shown."""
    return min(history_rows // FRAMES_KEPT, rows // LEAST_FRAMES) or 1


class Ledger:
    def __init__(
        self, record: Record, served: Served, settings: Settings, settled_rows: int
    ) -> None:
        self.last = record._replace(state=b"")
        self.seq, self.rows = record.seq, record.rows
        self.since = 0.0  # when the oldest change was accepted
        self._served = served
        self._settings = settings
        self._settled_rows = settled_rows
        self._most_news = min(settings.max_queued, served.rows_in_commit)
        self._history: list[Floats] = []
        self._news: list[Floats] = []
        self._restore_points: list[tuple[int, Track]] = []  # each with the seq of its time
        self._restore_every = self._rows_between_restore_points(record)
        self._history_begins = 0  # after this row, if a message was too long to be kept whole
        self._rewound_to: bytes | None = None
        self._last_chunk = Chunk(0, b"")

    @property
    def has_changes(self) -> bool:
        return bool(self._history) or self._rewound_to is not None

    def add(self, history: Floats, news: Floats, seq: int, rows: int, settled_rows: int) -> bool:
        """Returns whether the settled state is due to be kept."""
        if not self._history:
            self.since = time.monotonic()
        self._history.append(history)
        most = self._most_news
        self._news.append(news if len(news) <= most else news[-most:])
        is_due = settled_rows // self._restore_every > self._settled_rows // self._restore_every
        self.seq, self.rows, self._settled_rows = seq, rows, settled_rows
        return is_due

    def keep(self, seq: int, track: Track) -> None:
        self._restore_points.append((seq, track))

    def begin_again(self, seq: int, track: Track) -> None:
        """The records of some rows before this track will never be stored."""
        self._history_begins = track.rows_seen
        self.keep(seq, track)

    def rewind(self, track: Track, history: Floats) -> None:
        self.rows, self._settled_rows = track.rows_seen, track.settled.rows_seen
        self.since = time.monotonic()
        self._rewound_to = pack(self._served.outline, history[-1:]) if len(history) else b""

    def record(self, state: bytes) -> Record:
        last, now = self.last, time.time()
        latest = last.latest if self._rewound_to is None else self._rewound_to
        if self._news:
            latest = pack(self._served.outline, self._news[-1][-1:])
        rate = current_rate(last, now) + max(self.rows - last.rows, 0) / RATE_SECONDS
        return Record(*last[:3], self.seq, self.rows, now, rate, latest, state, last.origin)

    def take_commit(self, writer: str, number: int, record: Record, needs_frames: bool) -> Commit:
        """`needs_frames` says that filtering the history again for past densities would be slow."""
        before, rows, kept = self.last.rows, record.rows, self._settings.history_rows
        keep_from, first_row, frames = (
            max(min(rows - kept, self._settled_rows), self._history_begins),
            1,
            list[Frame](),
        )
        if self._restore_points:
            first_row, frames = self._take_restore_points(keep_from)
        chunk, news = self._chunk_and_news(record, first_row)
        corrects, (last_row, last) = chunk.first_row <= before, self._last_chunk
        is_next = chunk.first_row == before + 1 and len(last) + len(chunk.records) <= JOINED_BYTES
        if last and is_next and (both := joined(last, chunk.records)):
            chunk = Chunk(last_row, both)
        self._last_chunk = chunk if len(chunk.records) < JOINED_BYTES else Chunk(0, b"")
        self.last = Record(*record[:8], b"", record.origin)
        self._history, self._news, self._rewound_to = [], [], None
        self._history_begins = 0
        self._restore_every = self._rows_between_restore_points(record)
        if needs_frames and len(record.state) <= LARGEST_FRAME:
            spacing = frame_spacing(kept, rows)
            frames += [Frame(rows, record.seq, b"")] * (rows // spacing > before // spacing)
        trim_every = min(TRIM_EVERY, self._restore_every)
        if rows // trim_every <= before // trim_every and first_row == 1:
            keep_from = 0
        return Commit(writer, number, record, chunk, corrects, frames, keep_from, news)

    def _chunk_and_news(self, record: Record, first_row: int) -> tuple[Chunk, bytes]:
        outline, parts = self._served.outline, self._history
        if self._rewound_to is not None:
            return Chunk(record.rows + 1, b""), pack_rewound(record.seq, record.latest)
        is_few = record.rows - self.last.rows <= self._most_news
        if is_few and all(map(is_, parts, self._news)):  # usual: each row was answered, in order
            is_lone = len(parts) == len(parts[0]) == 1
            records = record.latest if is_lone else pack(outline, stacked(parts))
            return Chunk(self.last.rows + 1, records), records
        history = merge_history(parts, record.rows - first_row + 1)
        news = pack(outline, stacked(self._news)[-self._most_news :])
        return Chunk(int(history[0, ROW]), pack(outline, history)), news

    def _rows_between_restore_points(self, record: Record) -> int:
        count = RESTORE_POINTS if len(record.state) <= LARGEST_FRAME else LARGE_RESTORE_POINTS
        rows = self._settings.history_rows // count or 1
        return min(rows, MOST_TAKEN_AGAIN) if self._served.looks_back else rows

    def _take_restore_points(self, keep_from: int) -> tuple[int, list[Frame]]:
        """The row from which a rewind may need history, and the states from there on."""

        points, self._restore_points = self._restore_points, []
        first_row = max((t.rows_seen for _, t in points if t.rows_seen <= keep_from), default=1)
        encode = self._served.snapshots.encode
        return first_row, [
            Frame(track.rows_seen, seq, encode(track))
            for seq, track in points
            if track.rows_seen >= first_row
        ]
