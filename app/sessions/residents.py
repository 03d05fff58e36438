"""The sessions of one model whose states lie in its slab.

Their rows are filtered and answered with no work for each session. The records are dealt out to
the sessions later, all at once: for a commit, or when one of them is looked at.
"""

import time
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from zakai.app.catalog.served import Served
from zakai.app.sessions.committer import Committer
from zakai.app.sessions.metrics import Metrics
from zakai.app.sessions.session import Session
from zakai.app.wire.records import ROW, SEQ
from zakai.filters.arrays import Floats, Ints
from zakai.filters.rows import Rows, stacked
from zakai.filters.stepping.slab import NOWHERE, Slab

# The slab runs on the event loop. If a call takes so long after all, it then leaves every row to
# the model's threads, for so many times as long.
STALL_SECONDS, REST_OVER_STALL = 0.02, 100.0


class Residents:
    def __init__(
        self,
        slab: Slab,
        served: Served,
        committer: Committer,
        metrics: Metrics,
        on_empty: Callable[[], object],
    ) -> None:
        self.slab = slab
        self._served = served
        self._resting_until = 0.0
        self._committer = committer
        self._metrics = metrics
        self._on_empty = on_empty
        self._sessions: dict[int, Session] = {}
        self._taken: list[tuple[Ints, Floats]] = []

    def admit(self, session: Session) -> None:
        """It keeps its slot until it is dismissed, whether or not its state is there."""
        if session.slot == NOWHERE:
            session.slot = self.slab.reserve()
            self._sessions[session.slot] = session
        session.enter(self)

    def dismiss(self, session: Session) -> None:
        session.leave()
        self.slab.release(session.slot)
        del self._sessions[session.slot]
        session.slot = NOWHERE
        if not self._sessions:
            self._on_empty()

    def take(self, slots: Ints, seqs: Floats, rows: Rows) -> Floats:
        """A record for each row. One of zeros was left, as are its session's later rows."""
        started, spent = time.perf_counter(), time.thread_time()
        if started < self._resting_until:
            for slot in slots.tolist():
                self.slab.allow(slot, 0)
        records = self.slab.take(slots, seqs, rows)
        self._committer.expect(self.settle, len(records))
        self._taken.append((slots, records))
        now = time.perf_counter()
        if records[0, ROW] or records[:, ROW].any():  # the first test spares the usual case
            self._metrics.latency.observe(now - started)
        spent = time.thread_time() - spent
        if spent > STALL_SECONDS:
            self._resting_until = now + REST_OVER_STALL * spent
        return records

    def settle(self) -> None:
        if not self._taken:
            return
        (slots, tables), self._taken = zip(*self._taken, strict=True), []
        owners, records = np.concatenate(slots), stacked(tables)
        order = np.argsort(owners, kind="stable")
        order = order[records[order, ROW] > 0]
        if not len(order):
            return
        owners, records = owners[order], records[order]
        lasts = np.flatnonzero(np.append(owners[1:] != owners[:-1], True))
        sessions = [self._sessions[slot] for slot in owners[lasts].tolist()]
        self._metrics.count(self._served, len(records), records)
        for session, (start, stop), (rows, seq) in zip(
            sessions,
            pairwise([0, *(lasts + 1).tolist()]),
            records[lasts, ROW : SEQ + 1].astype(np.int64).tolist(),
            strict=True,
        ):
            session.accept_from_slab(records[start:stop], seq, rows)
        self._committer.add_all(sessions)
