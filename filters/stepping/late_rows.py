"""Rows that arrive out of order.

A few earlier states are kept with the rows since. A late row is sorted into those rows, which are
then taken again, so the result is exactly that of the sorted run. Here a row is one entry: its
time, a tag that stays with it, then its values.
"""

from collections.abc import Callable

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.rows import Rows, stacked
from zakai.filters.stepping.journal import MOST_ROWS_BACK, Journal, entries_of
from zakai.filters.stepping.track import FilterState, Track

Take = Callable[[FilterState, Rows], tuple[FilterState, Floats]]


def split_entries(entries: Floats) -> tuple[Rows, Floats]:
    return Rows(entries[:, 0].copy(), entries[:, 2:].copy()), entries[:, 1]


def sort_in(track: Track, rows: Rows, tags: Floats) -> tuple[Track, Floats]:
    """The track as it was before the earliest of these rows, and all to take from there."""
    journal, state = Journal(track.recent), track.state
    entries, earliest = np.column_stack([rows.times, tags, rows.values]), rows.times.min()
    if journal and state and earliest < state.time:
        before = [i for i, checkpoint in enumerate(journal) if checkpoint.state.time <= earliest]
        undone = journal.rewind(max(before, default=0))
        state, entries = undone[0].state, stacked([entries_of(undone), entries])
        state = state if state.rows_seen else None  # the default t0 follows the earliest row
    entries = entries[np.argsort(entries[:, 0], kind="stable")]
    return track._replace(state=state, recent=tuple(journal)), entries


def take_keeping(
    track: Track, state: FilterState, entries: Floats, take: Take
) -> tuple[Track, Floats]:
    """Take sorted entries, with a checkpoint every half window. Gives their estimates too."""
    journal, window, times = Journal(track.recent), track.lateness, entries[:, 0]
    tables, start = [], 0
    while start < len(entries):
        if (
            not journal
            or state.time - journal[-1].state.time >= window / 2
            or len(journal[-1].entries) >= MOST_ROWS_BACK // 2
        ):
            journal.mark(state, entries.shape[1])
        limit = max(journal[-1].state.time, times[start]) + window / 2
        limit = max(limit, times[-1] - window)  # nothing can come before that
        stop = min(int(times.searchsorted(limit, "right")), start + MOST_ROWS_BACK // 2)
        state, table = take(state, split_entries(entries[start:stop])[0])
        journal.record(entries[start:stop])
        tables.append(table)
        start = stop
    while len(journal) > 1 and (
        journal[1].state.time <= state.time - window
        or state.rows_seen - journal[1].state.rows_seen >= MOST_ROWS_BACK
    ):
        journal.forget(0)
    return track._replace(state=state, recent=tuple(journal)), stacked(tables)
