"""One model's filter: rows in, estimates out. Every route and command comes through here."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.channels.tallies import TALLIES, tally
from zakai.filters.errors import RowError
from zakai.filters.recovery.supervisor import Supervisor
from zakai.filters.rows import (
    BACKWARDS,
    BAD_COUNT,
    BAD_TIME,
    NOW,
    ROWS_SEEN,
    Rows,
    find_fault,
    resolve,
)
from zakai.filters.solvers.protocol import Belief
from zakai.filters.solvers.segment_edits import SegmentEditor
from zakai.filters.stepping.estimates import Estimates
from zakai.filters.stepping.open_spans import Checkpoint, Replay

CHUNK_ROWS = 2048


class FilterState(NamedTuple):
    """All that a filter remembers. It is never changed, so a refused batch leaves no trace."""

    clock: Floats
    belief: Belief
    fit: Floats  # see filters.diagnostics
    checkpoints: tuple[Checkpoint, ...] = ()

    @property
    def time(self) -> float:
        return self.clock.item(NOW)

    @property
    def rows_seen(self) -> int:
        return int(self.clock.item(ROWS_SEEN))


def unlimited() -> None:
    """The `check` of work that has no time limit."""


class Filter:
    def __init__(self, supervisor: Supervisor) -> None:
        self.supervisor = supervisor
        self.model = supervisor.model
        self.plan = supervisor.plan
        self.editor = SegmentEditor(self.model)
        self.estimate_width = supervisor.dims * (supervisor.dims + 1) + 2

    def default_t0(self, first_time: float) -> float:
        return first_time - self.model.solver.step if self.model.has_spans else first_time

    def start(self, t0: float) -> FilterState:
        since = [t0] * len(self.model.channels)
        clock = np.array([t0, t0, 0, *since, *self.model.inputs.values()], dtype=np.float64)
        return FilterState(clock, self.supervisor.prior, np.zeros((len(since) + 1, TALLIES)))

    def advance(
        self, state: FilterState, rows: Rows, check: Callable[[], None] = unlimited
    ) -> tuple[FilterState, Estimates]:
        """Apply all the rows, or raise RowError. `check` is called often and may raise too.

        The result does not depend on how the rows are cut into batches.
        """
        self.validate(state.time, rows)
        if len(rows.times) <= CHUNK_ROWS:
            state, table = self._advance(state, rows, 0, check)
        else:  # in pieces that stay in the processor's cache
            table = np.empty((len(rows.times), self.estimate_width))
            for start in range(0, len(table), CHUNK_ROWS):
                check()
                part = rows.part(start, start + CHUNK_ROWS)
                state, table[start : start + CHUNK_ROWS] = self._advance(state, part, start, check)
        return state, Estimates(self.model.state_names, rows.times, table)

    def _advance(
        self, state: FilterState, rows: Rows, first_row: int, check: Callable[[], None]
    ) -> tuple[FilterState, Floats]:
        (times, values), eq = rows, self.supervisor.eq
        clock, count = state.clock.copy(), len(times)
        segments, out = np.empty((count, self.editor.width)), np.empty((count, self.estimate_width))
        requests = np.empty(count, dtype=np.int64)
        requested = resolve(eq.channels, eq.step, clock, times, values, segments, requests)
        belief, checkpoints = state.belief.copy(), state.checkpoints

        def run(belief: Belief, segments: Floats, out: Floats) -> Belief:
            return self.supervisor.run(belief, segments, out, check) if len(segments) else belief

        if requested or checkpoints:
            replay, start = Replay(self.supervisor, self.editor, run, checkpoints), 0
            for stop in [*np.flatnonzero(requests).tolist(), count]:
                belief = run(belief, segments[start:stop], out[start:stop])
                replay.hold(segments[start:stop])
                if stop < count:
                    belief = replay.take(belief, state.rows_seen + stop, segments[stop], out[stop])
                    if stop >= 64:
                        check()
                start = stop + 1
            replay.expire(state.rows_seen + count)
            checkpoints = tuple(replay.checkpoints)
        else:
            belief = run(belief, segments, out)
        fit = state.fit.copy()
        if (row := tally(eq.channels, segments, fit, out)) >= 0:
            raise RowError(
                first_row + row,
                "the estimate would overflow; check the row's time and "
                "values, and the model's units",
                "numerical_failure",
            )
        return FilterState(clock, belief, fit, checkpoints), out

    def validate(self, now: float, rows: Rows) -> None:
        fault, row, column = find_fault(self.supervisor.eq.channels, now, *rows)
        if not fault:
            return
        time = float(rows.times[row])
        if fault == BAD_TIME:
            raise RowError(row, f"t is {time}; give a finite number within ±1e100")
        if fault == BACKWARDS:
            before = float(rows.times[row - 1]) if row else now
            raise RowError(
                row,
                f"t = {time!r} is earlier than {before!r}, which the filter has reached; "
                "send rows in order of time, none before t0",
                "time_backwards",
            )
        name, value = self.model.columns[column], float(rows.values[row, column])
        if fault == BAD_COUNT:
            raise RowError(
                row,
                f"{name} is {value:g}, but counts events; give a whole number from 0 to 1e12",
                "invalid_count",
            )
        raise RowError(row, f"{name} is {value:g}; give a finite number within ±1e100, or null")
