"""Increments and counts whose span covers several rows.

Such a reading belongs in the middle of its span, but arrives at the end. So the belief is kept from
where the span began, with the legs since; when the reading comes it is put in its place and those
legs are taken again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.channels.likelihood import assess_spans
from zakai.filters.flags import OUTLIER
from zakai.filters.kernels.segments import EXPOSURE, LAG, LEAD, SPAN_DOUBT, START, VALUES
from zakai.filters.recovery.supervisor import Method
from zakai.filters.solvers.protocol import Belief
from zakai.filters.solvers.segment_edits import LegEditor

MOST_ROWS_HELD = 4096
MISPLACED_DOUBT = 1.0  # for a reading that cannot be weighed where, or as, it should be

Run = Callable[[Belief, Floats, Floats], Belief]


@dataclass(frozen=True)
class Checkpoint:
    row: int  # how many rows came before it
    channels: frozenset[int]  # whose spans began here and are still open
    belief: Belief
    legs: Floats  # from here to the next checkpoint


class Replay:
    """The checkpoints of one filter while it takes a batch."""

    def __init__(
        self, method: Method, editor: LegEditor, run: Run, checkpoints: tuple[Checkpoint, ...]
    ) -> None:
        self.method = method
        self.model = method.model
        self.editor = editor
        self.run = run
        self.checkpoints = list(checkpoints)

    def hold(self, legs: Floats) -> None:
        if self.checkpoints:
            last = self.checkpoints[-1]
            kept = np.concatenate([last.legs, legs[: MOST_ROWS_HELD + 1]])
            self.checkpoints[-1] = replace(last, legs=kept)

    def expire(self, row: int) -> None:
        while self.checkpoints and (
            row - self.checkpoints[0].row > MOST_ROWS_HELD or not self.checkpoints[0].channels
        ):
            del self.checkpoints[0]

    def take(self, belief: Belief, row: int, leg: Floats, out: Floats) -> Belief:
        """Take one leg that opens a span, or ends one that began in an earlier row."""
        self.expire(row)
        count = self.editor.channels
        values, extents = leg[VALUES:].tolist(), leg[VALUES + count :].tolist()
        spans = [c for c, channel in enumerate(self.model.channels) if channel.has_span]
        if opened := frozenset(c for c in spans if extents[c] < 0):
            self.checkpoints.append(Checkpoint(row, opened, belief.copy(), leg[None][:0].copy()))
        closed = {c for c in spans if extents[c] > 0}
        held = {c: i for i, point in enumerate(self.checkpoints) for c in point.channels & closed}
        duration = leg[LEAD] + leg[LAG]
        late = [c for c in spans if extents[c] > duration and not math.isnan(values[c])]
        if late:
            leg[SPAN_DOUBT] = self._span_doubt(belief, leg, late, held)
        late = [c for c in late if c in held]
        for c in late:
            leg[VALUES + c] = np.nan
        self.hold(leg[None])
        if late:
            end = leg[START] + duration
            first = min(
                self._insert(held[c], end - extents[c] / 2, c, values[c], extents[c]) for c in late
            )
            belief = self._replay(first, late, leg, out)
        else:
            belief = self.run(belief, leg[None], out[None])
        self._close(closed)
        return belief

    def _span_doubt(
        self, belief: Belief, leg: Floats, late: list[int], held: dict[int, int]
    ) -> float:
        """The error at the end of long spans. They tell of the state all along, so a doubt that
        was raised only at their middle would be forgotten too soon."""
        points, masses = self.method.solvers(belief.layout).cloud(belief.vector)
        roughness = np.zeros(self.editor.channels)
        doubt = assess_spans(self.method.eq, leg, points, masses, roughness)
        for c in late:
            if c not in held:
                return MISPLACED_DOUBT
            legs = np.concatenate([*(point.legs for point in self.checkpoints[held[c] :]), [leg]])
            if self._inputs_change(c, legs):
                return MISPLACED_DOUBT
            # Readings inside a span can tell its middle from its average, which costs an order.
            if self.editor.is_crowded(legs):
                doubt += 0.3 * roughness[c]
        return doubt if doubt < MISPLACED_DOUBT else MISPLACED_DOUBT

    def _inputs_change(self, channel: int, legs: Floats) -> bool:
        sensor = self.model.channels[channel]
        names = sensor.signal.names() | sensor.noise.names()
        used = [i for i, name in enumerate(self.model.inputs) if name in names]
        inputs = legs[legs[:, LEAD] + legs[:, LAG] > 0, self.editor.inputs][:, used]
        return bool(used and np.ptp(inputs, axis=0).any())

    def _insert(self, opened: int, time: float, channel: int, value: float, extent: float) -> int:
        points, index = self.checkpoints, opened
        while index + 1 < len(points) and points[index + 1].legs[0, START] <= time:
            index += 1
        legs = self.editor.insert(points[index].legs, time, channel, value, extent)
        points[index] = replace(points[index], legs=legs)
        return index

    def _replay(self, first: int, late: list[int], leg: Floats, out: Floats) -> Belief:
        belief = self.checkpoints[first].belief.copy()
        legs = np.concatenate([point.legs for point in self.checkpoints[first:]])
        estimates, start = np.empty((len(legs), len(out))), 0
        for index in range(first, len(self.checkpoints)):
            point = self.checkpoints[index]
            if index > first:
                self.checkpoints[index] = replace(point, belief=belief.copy())
            stop = start + len(point.legs)
            belief = self.run(belief, legs[start:stop], estimates[start:stop])
            start = stop
        # What the row's own readings showed, wherever they were put, belongs to this row.
        count, flags = self.editor.channels, int(estimates[-1, -1])
        for c in range(count):
            if c in late or not math.isnan(leg[VALUES + c]):
                place = np.flatnonzero(~np.isnan(legs[:, VALUES + c]))[-1]
                reading_and_note = [VALUES + c, VALUES + 2 * count + c]
                leg[reading_and_note] = legs[place, reading_and_note]
                flags |= int(estimates[place, -1]) & OUTLIER
        leg[EXPOSURE] = legs[legs[:, START] >= leg[START], EXPOSURE].sum()
        out[:-1], out[-1] = estimates[-1, :-1], flags
        return belief

    def _close(self, closed: set[int]) -> None:
        kept: list[Checkpoint] = []
        for point in self.checkpoints:
            if channels := point.channels - closed:
                kept.append(replace(point, channels=channels))
            elif kept:
                kept[-1] = replace(kept[-1], legs=np.concatenate([kept[-1].legs, point.legs]))
        self.checkpoints = kept
