"""A filter as a session keeps it: it may not have begun yet, and it may accept late rows.

With a lateness window, a few earlier states are kept with the rows since. A late row is sorted
into those rows, which are then taken again, so the result is exactly that of the sorted run.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.errors import RowError
from zakai.filters.rows import Rows
from zakai.filters.stepping.estimates import Estimates
from zakai.filters.stepping.filter import Filter, FilterState, unlimited

MOST_ROWS_BACK = 4096  # however wide the window, a late row is sure of its place only this far back


class Anchor(NamedTuple):
    state: FilterState
    rows: Rows  # those after it, up to the next anchor
    tags: Floats  # a number for each row, which stays with it when it is sorted


class Track(NamedTuple):
    t0: float | None = None  # None: by the first row
    lateness: float = 0.0
    state: FilterState | None = None
    anchors: tuple[Anchor, ...] = ()

    @property
    def rows_seen(self) -> int:
        return self.state.rows_seen if self.state else 0

    @property
    def settled(self) -> "Track":
        """As far as no late row can change it any more."""
        return self._replace(state=self.anchors[0].state, anchors=()) if self.anchors else self

    def current(self, model_filter: Filter) -> FilterState:
        """The state now; before any row, the prior."""
        return self.state or model_filter.start(self.t0 or 0.0)


class Applied(NamedTuple):
    """The last rows of the track in order of time: the new ones, and any that they displaced."""

    track: Track
    rows: Rows
    tags: Floats
    estimates: Estimates


def apply_rows(
    model_filter: Filter,
    track: Track,
    rows: Rows,
    tag: float | Floats,
    check: Callable[[], None] = unlimited,
) -> Applied:
    """Apply at least one row; all of them or none."""
    tags = np.empty(len(rows.times))
    tags[:] = tag
    state, anchors = track.state, list(track.anchors)
    if track.lateness and _has_late_rows(model_filter, track, rows):
        check()
        earliest = rows.times.min()
        held = []
        while anchors:
            held.append(anchors.pop())
            state = held[-1].state
            if state.time <= earliest:
                break
        if state and not state.rows_seen:
            state = None  # the default t0 follows the earliest row
        joined = _joined([*reversed(held), Anchor(track.current(model_filter), rows, tags)])
        order = np.argsort(joined.rows.times, kind="stable")
        rows, tags = Rows(joined.rows.times[order], joined.rows.values[order]), joined.tags[order]
    if state is None:
        state = model_filter.start(
            model_filter.default_t0(float(rows.times[0])) if track.t0 is None else track.t0
        )
    if not track.lateness:
        state, estimates = model_filter.advance(state, rows, check)
        return Applied(Track(track.t0, 0.0, state), rows, tags, estimates)

    tables, start = [], 0
    while start < len(tags):
        if not anchors or _is_full(anchors[-1], state, track.lateness):
            anchors.append(Anchor(state, rows.part(0, 0), tags[:0]))
        limit = max(anchors[-1].state.time, rows.times[start]) + track.lateness / 2
        limit = max(limit, rows.times[-1] - track.lateness)  # nothing can come before that
        stop = min(int(rows.times.searchsorted(limit, "right")), start + MOST_ROWS_BACK // 2)
        part = Anchor(state, rows.part(start, stop), tags[start:stop])
        state, estimates = model_filter.advance(state, part.rows, check)
        anchors[-1] = _joined([anchors[-1], part])
        tables.append(estimates.table)
        start = stop
    while len(anchors) > 1 and (
        anchors[1].state.time <= state.time - track.lateness
        or state.rows_seen - anchors[1].state.rows_seen >= MOST_ROWS_BACK
    ):
        del anchors[0]
    estimates = Estimates(model_filter.model.state_names, rows.times, np.concatenate(tables))
    return Applied(track._replace(state=state, anchors=tuple(anchors)), rows, tags, estimates)


def check_rows(model_filter: Filter, track: Track, rows: Rows) -> None:
    """Raise the RowError that `apply_rows` would, without filtering."""
    if track.lateness:
        _has_late_rows(model_filter, track, rows)
    else:
        model_filter.validate(_reached(track), rows)


def check_gaps(track: Track, rows: Rows, largest: float) -> None:
    latest = np.fmax.accumulate(np.concatenate([[_reached(track)], rows.times]))[:-1]
    if (refused := np.isfinite(latest) & (rows.times > latest + largest)).any():
        row = int(np.argmax(refused))
        raise RowError(
            row,
            f"t = {float(rows.times[row])!r} is more than max_gap = {largest:g} after "
            f"{float(latest[row])!r}; check the sender's clock, or open with a larger max_gap",
            "gap_too_long",
        )


def _reached(track: Track) -> float:
    return track.state.time if track.state else -np.inf if track.t0 is None else track.t0


def _has_late_rows(model_filter: Filter, track: Track, rows: Rows) -> bool:
    """Also refuses the rows if any has a bad value or is too late."""
    latest = np.maximum.accumulate(np.concatenate([[_reached(track)], rows.times]))[:-1]
    floor = -np.inf if track.t0 is None else track.t0
    if track.anchors and track.anchors[0].state.rows_seen:
        floor = track.anchors[0].state.time
    with np.errstate(invalid="ignore"):
        oldest = np.maximum(latest - track.lateness, floor)
        late = rows.times < latest
    model_filter.validate(
        -np.inf, Rows(np.where(late & (rows.times > -1e100), latest, rows.times), rows.values)
    )
    if (refused := rows.times < oldest).any():
        row = int(np.argmax(refused))
        raise RowError(
            row,
            f"t = {float(rows.times[row])!r} is earlier than {float(oldest[row])!r}, where the "
            "lateness window ends; send rows sooner, or open the session with a larger lateness",
            "time_backwards",
        )
    return bool(late.any())


def _is_full(anchor: Anchor, state: FilterState, lateness: float) -> bool:
    return state.time - anchor.state.time >= lateness / 2 or len(anchor.tags) >= MOST_ROWS_BACK // 2


def _joined(anchors: list[Anchor]) -> Anchor:
    parts = zip(*((*anchor.rows, anchor.tags) for anchor in anchors), strict=True)
    times, values, tags = (np.concatenate(part) for part in parts)
    return Anchor(anchors[0].state, Rows(times, values), tags)
