"""A session as its writer holds it. It does no I/O: it only says what is to be stored."""

import asyncio
import math
import time
from collections.abc import Sequence

import numpy as np

from app.catalog import Served
from app.decode import Observation
from app.encode import ROW, pack
from app.evaluate import Step, merge_history, take_step
from app.settings import Settings
from app.stores.protocol import Chunk, Commit, Record
from app.wire import LARGEST_SEQ
from app.work import Check
from filters.arrays import Floats
from filters.errors import DataError, ZakaiError
from filters.questions import Question
from filters.snapshot import decode_track, encode_track

RATE_SECONDS = 3.0
FRAMES_KEPT = 400
LARGEST_FRAME = 32 << 10
TRIM_EVERY = 64  # rows
QUICK_SHARE = 1 / 32  # of a solver's stride, so about a millisecond


def current_rate(record: Record) -> float:
    return record.rate * math.exp(-max(time.time() - record.updated, 0) / RATE_SECONDS)


class Session:
    def __init__(self, record: Record, writer: str, served: Served, settings: Settings) -> None:
        self.id = record.id
        self.writer = writer
        self.served = served
        self.settings = settings
        self.track = decode_track(record.state)
        self.seq = self.stored_seq = record.seq
        self.rows = record.rows
        self.ended: ZakaiError | None = None
        self.closing = False  # a new writer is waiting for the rest to be stored
        self.changed = asyncio.Event()  # set when stored_seq or ended changes
        self.quick_rows = served.tracker.method.stride * QUICK_SHARE
        self.unstored_rows = 0
        self.unstored_since = 0.0
        self.last_record = record._replace(state=b"")
        self._history: list[Floats] = []
        self._news: list[Floats] = []
        self._new_rows = 0

    def seq_for(self, seq: int | None) -> int | None:
        """The seq that a message will have, or None if it is a resend."""
        if seq is None and self.seq == LARGEST_SEQ:
            raise DataError(
                "seq: the session has used the largest; open another", "invalid_message"
            )
        return self.seq + 1 if seq is None else seq if seq > self.seq else None

    def is_quick(self, observation: Observation) -> bool:
        """Whether these rows will probably take so little time that no thread is needed."""
        state, times, tracker = self.track.state, observation.rows.times, self.served.tracker
        belief = state.belief if state else tracker.method.prior
        start = state.time if state else times[0] if self.track.t0 is None else self.track.t0
        held = sum(len(point.legs) for point in state.checkpoints) if state else 0
        legs = max(len(times), (float(times[-1]) - start) / tracker.model.solver.step / 2) + held
        return bool(legs <= self.quick_rows and tracker.method.is_home(belief.layout))

    def compute(
        self, observation: Observation, seq: int, questions: Sequence[Question], check: Check
    ) -> Step:
        """Changes nothing, so it may run in a thread, fail, or be thrown away."""
        rows, each, kept = observation.rows, observation.each, self.settings.history_rows
        tags = seq if observation.seqs is None else observation.seqs
        return take_step(self.served.tracker, self.track, rows, tags, each, questions, kept, check)

    def accept(self, step: Step, seq: int) -> None:
        rows = step.track.rows_seen - self.rows
        if not self._history:
            self.unstored_since = time.monotonic()
        self.track, self.seq = step.track, seq
        self.rows += rows
        self.unstored_rows += rows
        self._new_rows += rows
        self._history.append(step.history)
        self._news.append(step.replies[-self.settings.max_queued :])

    @property
    def has_unstored(self) -> bool:
        return self.seq > self.stored_seq and not self.ended

    @property
    def has_changes(self) -> bool:
        return bool(self._history) and not self.ended

    def record(self) -> Record:
        """As it would be stored now."""
        last = self.last_record
        latest = pack(self.served.dims, self._news[-1][-1:]) if self._news else last.latest
        rate = current_rate(last) + self._new_rows / RATE_SECONDS
        rows, state = self.rows, encode_track(self.track)
        return Record(
            last.id, last.model, last.version, self.seq, rows, time.time(), rate, latest, state
        )

    def take_commit(self) -> Commit:
        """All that has been accepted since the last call."""
        record, kept, dims = self.record(), self.settings.history_rows, self.served.dims
        before, rows = self.last_record.rows, record.rows
        if rows == before + 1 and not self.track.lateness:  # the usual case, and the same bytes
            chunk, news = Chunk(rows, record.latest), record.latest
        else:
            history = merge_history(self._history, kept)
            chunk = Chunk(int(history[0, ROW]), pack(dims, history))
            news = pack(dims, np.concatenate(self._news)[-self.settings.max_queued :])
        self.last_record, self._history, self._news, self._new_rows = record, [], [], 0
        frame_every, trim_every = min(kept // FRAMES_KEPT, rows // 50) or 1, min(TRIM_EVERY, kept)
        is_frame = (
            rows // frame_every > before // frame_every and len(record.state) <= LARGEST_FRAME
        )
        keep_from = max(rows - kept + 1, 0) if rows // trim_every > before // trim_every else 0
        return Commit(
            self.writer, record, chunk, chunk.first_row <= before, is_frame, keep_from, news
        )

    def mark_stored(self, record: Record) -> None:
        self.stored_seq = record.seq
        self.unstored_rows = self.rows - record.rows
        self.changed.set()

    def end(self, reason: ZakaiError) -> None:
        """Nothing more will be stored or acknowledged."""
        self.ended = self.ended or reason
        self.changed.set()
