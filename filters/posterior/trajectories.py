"""Each track's existence and state at every row from its first, given all the rows.

With the filter's existence r, its prediction r⁻ for the next row, and the next row's smoothed s⁺,

    s = s⁺ + (1 - s⁺) (r - r⁻) / (1 - r⁻)

The share s⁺ / s that lived on is carried back by the mixture's smoother. The rest keeps the
filter's density. Each track is taken by itself, as one normal for each regime.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.kernels.segments import Column
from zakai.filters.rows import Rows, stacked
from zakai.filters.solvers.mixture.components import (
    MEAN,
    WEIGHT,
    Mixture,
    covariances_in,
    means_in,
    mixture_of,
)
from zakai.filters.solvers.targets.crowd import Branches, coordinates_of
from zakai.filters.solvers.targets.listing import MOMENTS, as_normals, weighted, write_summary
from zakai.filters.solvers.targets.motion import LEAST_MASS
from zakai.filters.stepping.estimates import Estimates
from zakai.filters.stepping.filter import Check
from zakai.filters.stepping.listings import Told, TrackShape
from zakai.filters.stepping.targets import TargetsFilter
from zakai.filters.stepping.track import FilterState


class _Moment(NamedTuple):
    """After a row. The weights of each mixture sum to its expected number of targets."""

    segment: Floats
    unseen: Mixture
    tracks: dict[float, Mixture]  # by label
    predicted: dict[float, float]  # each one's existence just before the row's scans


def smoothed_tracks(
    model_filter: TargetsFilter, start: FilterState, rows: Rows, filtered: Estimates, check: Check
) -> Estimates:
    """Of the tracks that the filter listed at any row."""
    assert filtered.listings is not None
    shape = TrackShape(len(filtered.states), filtered.regime_names)
    told = [shape.table(listing, 0.0) for listing in filtered.listings]
    labels = np.unique(np.concatenate(told)[:, Told.TRACK])
    moments = list(_forwards(model_filter, start, rows, labels, check))
    table, listings, later = filtered.table.copy(), [], moments[-1].tracks
    for row in reversed(range(len(moments))):
        check()
        if row + 1 < len(moments):
            later = {
                label: _carried_back(model_filter, mix, later.get(label), moments[row + 1], label)
                for label, mix in moments[row].tracks.items()
            }
        everyone = np.vstack([moments[row].unseen, *later.values()])
        count = write_summary(model_filter.eq, everyone, table[row, :-2])
        listings.append(_listing(model_filter, shape, count, later, told[row]))
    return replace(
        filtered, table=table, listings=stacked([each[None] for each in reversed(listings)])
    )


def _forwards(
    model_filter: TargetsFilter, start: FilterState, rows: Rows, labels: Floats, check: Check
) -> Iterator[_Moment]:
    solver = model_filter.solver
    before = solver.packing.unpacked(start.belief.vector)
    state = start._replace(clock=start.clock.copy(), fit=start.fit.copy())
    for segment, crowd in model_filter.crowds(check, state, rows):
        moved = solver.predicted(before._replace(head=before.head.copy()), segment).tracks
        predicted = {label: _mass(mix) for label, mix in _by_label(moved, labels)}
        tracks = {
            label: as_normals(solver.shared, mix, segment)
            for label, mix in _by_label(crowd.tracks, labels)
        }
        unseen = as_normals(solver.shared, weighted(*crowd.unseen), segment)
        yield _Moment(segment, unseen, tracks, predicted)
        before = crowd


def _by_label(tracks: Branches, labels: Floats) -> Iterator[tuple[float, Mixture]]:
    own = tracks.table["track"].copy()  # which rise
    firsts, ends = own.searchsorted(labels), own.searchsorted(labels, "right")
    for place in np.flatnonzero(ends > firsts):
        yield (
            labels.item(place),
            weighted(tracks.table[firsts[place] : ends[place]], tracks.components),
        )


def _mass(mix: Mixture) -> float:
    return float(np.exp(mix[:, WEIGHT]).sum())


def _with_mass(mix: Mixture, mass: float, dims: int) -> Mixture:
    """And so many coordinates."""
    kept = min(dims, means_in(mix).shape[1])
    logs = mix[:, [WEIGHT] * MEAN] + math.log(max(mass, LEAST_MASS) / _mass(mix))
    return mixture_of(logs, means_in(mix)[:, :kept], covariances_in(mix)[:, :kept, :kept], dims)


def _carried_back(
    model_filter: TargetsFilter, now: Mixture, later: Mixture | None, after: _Moment, label: float
) -> Mixture:
    solver, dims = model_filter.solver, coordinates_of(model_filter.model)
    existence, predicted = min(_mass(now), 1.0), after.predicted[label]
    lived = 0.0 if later is None else min(_mass(later), 1.0)
    died = (1 - lived) * min(max(existence - predicted, 0.0) / max(1 - predicted, LEAST_MASS), 1.0)
    parts, mixture = [_with_mass(now, died, dims)], solver.mixture
    if later is not None and lived > LEAST_MASS:
        segment, own = after.segment, mixture.coordinates
        duration = segment[Column.LEAD] + segment[Column.LAG]
        silent = model_filter.editor.motion_only(segment, segment[Column.START], duration)
        before = mixture.with_mixture(solver.fresh, _with_mass(now, 1.0, own))
        back = mixture.stepped_back(before, silent, _with_mass(later, 1.0, own))
        parts.append(_with_mass(back, lived, dims))
    return as_normals(solver.shared, np.vstack(parts), after.segment)


def _listing(
    model_filter: TargetsFilter,
    shape: TrackShape,
    count: float,
    tracks: dict[float, Mixture],
    filtered: Floats,
) -> Floats:
    """Each track keeps the detection that the filter gave it."""
    detections = dict(filtered[:, [Told.TRACK, Told.DETECTION]].tolist())
    table = np.empty((len(tracks), shape.width))
    for told, (label, mix) in zip(table, tracks.items(), strict=True):
        told[Told.TRACK], told[Told.DETECTION] = label, detections.get(label, -1)
        told[Told.EXISTENCE] = min(write_summary(model_filter.eq, mix.copy(), told[MOMENTS:]), 1.0)
    table = table[table[:, Told.EXISTENCE] >= model_filter.least_listed]
    return np.concatenate([[count, len(table)], table.ravel()])
