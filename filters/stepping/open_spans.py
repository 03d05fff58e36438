"""Increments and counts whose span covers several rows.

Such a reading belongs in the middle of its span, but arrives at the end. So the belief is kept from
where the span began, with the segments since; when the reading comes it is put in its place and those
segments are taken again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.channels.likelihood import assess_spans
from zakai.filters.flags import OUTLIER
from zakai.filters.kernels.segments import EXPOSURE, LAG, LEAD, SPAN_DOUBT, START, VALUES
from zakai.filters.recovery.supervisor import Supervisor
from zakai.filters.solvers.protocol import Belief
from zakai.filters.solvers.segment_edits import SegmentEditor

MOST_ROWS_HELD = 4096
MISPLACED_DOUBT = 1.0  # for a reading that cannot be weighed where, or as, it should be

Run = Callable[[Belief, Floats, Floats], Belief]


@dataclass(frozen=True)
class Checkpoint:
    row: int  # how many rows came before it
    channels: frozenset[int]  # whose spans began here and are still open
    belief: Belief
    segments: Floats  # from here to the next checkpoint


class Replay:
    """The checkpoints of one filter while it takes a batch."""

    def __init__(
        self,
        supervisor: Supervisor,
        editor: SegmentEditor,
        run: Run,
        checkpoints: tuple[Checkpoint, ...],
    ) -> None:
        self.supervisor = supervisor
        self.model = supervisor.model
        self.editor = editor
        self.run = run
        self.checkpoints = list(checkpoints)

    def hold(self, segments: Floats) -> None:
        if self.checkpoints:
            last = self.checkpoints[-1]
            kept = np.concatenate([last.segments, segments[: MOST_ROWS_HELD + 1]])
            self.checkpoints[-1] = replace(last, segments=kept)

    def expire(self, row: int) -> None:
        while self.checkpoints and (
            row - self.checkpoints[0].row > MOST_ROWS_HELD or not self.checkpoints[0].channels
        ):
            del self.checkpoints[0]

    def take(self, belief: Belief, row: int, segment: Floats, out: Floats) -> Belief:
        """Take one segment that opens a span, or ends one that began in an earlier row."""
        self.expire(row)
        count = self.editor.channels
        values, extents = segment[VALUES:].tolist(), segment[VALUES + count :].tolist()
        spans = [c for c, channel in enumerate(self.model.channels) if channel.has_span]
        if opened := frozenset(c for c in spans if extents[c] < 0):
            self.checkpoints.append(
                Checkpoint(row, opened, belief.copy(), segment[None][:0].copy())
            )
        closed = {c for c in spans if extents[c] > 0}
        held = {c: i for i, point in enumerate(self.checkpoints) for c in point.channels & closed}
        duration = segment[LEAD] + segment[LAG]
        late = [c for c in spans if extents[c] > duration and not math.isnan(values[c])]
        if late:
            segment[SPAN_DOUBT] = self._span_doubt(belief, segment, late, held)
        late = [c for c in late if c in held]
        for c in late:
            segment[VALUES + c] = np.nan
        self.hold(segment[None])
        if late:
            end = segment[START] + duration
            first = min(
                self._insert(held[c], end - extents[c] / 2, c, values[c], extents[c]) for c in late
            )
            belief = self._replay(first, late, segment, out)
        else:
            belief = self.run(belief, segment[None], out[None])
        self._close(closed)
        return belief

    def _span_doubt(
        self, belief: Belief, segment: Floats, late: list[int], held: dict[int, int]
    ) -> float:
        """The error at the end of long spans. They tell of the state all along, so a doubt that
        was raised only at their middle would be forgotten too soon."""
        points, masses = self.supervisor.solvers(belief.layout).cloud(belief.vector)
        roughness = np.zeros(self.editor.channels)
        doubt = assess_spans(self.supervisor.eq, segment, points, masses, roughness)
        for c in late:
            if c not in held:
                return MISPLACED_DOUBT
            segments = np.concatenate(
                [*(point.segments for point in self.checkpoints[held[c] :]), [segment]]
            )
            if self._inputs_change(c, segments):
                return MISPLACED_DOUBT
            # Readings inside a span can tell its middle from its average, which costs an order.
            if self.editor.is_crowded(segments):
                doubt += 0.3 * roughness[c]
        return doubt if doubt < MISPLACED_DOUBT else MISPLACED_DOUBT

    def _inputs_change(self, channel: int, segments: Floats) -> bool:
        sensor = self.model.channels[channel]
        names = sensor.signal.names() | sensor.noise.names()
        used = [i for i, name in enumerate(self.model.inputs) if name in names]
        inputs = segments[segments[:, LEAD] + segments[:, LAG] > 0, self.editor.inputs][:, used]
        return bool(used and np.ptp(inputs, axis=0).any())

    def _insert(self, opened: int, time: float, channel: int, value: float, extent: float) -> int:
        points, index = self.checkpoints, opened
        while index + 1 < len(points) and points[index + 1].segments[0, START] <= time:
            index += 1
        segments = self.editor.insert(points[index].segments, time, channel, value, extent)
        points[index] = replace(points[index], segments=segments)
        return index

    def _replay(self, first: int, late: list[int], segment: Floats, out: Floats) -> Belief:
        belief = self.checkpoints[first].belief.copy()
        segments = np.concatenate([point.segments for point in self.checkpoints[first:]])
        estimates, start = np.empty((len(segments), len(out))), 0
        for index in range(first, len(self.checkpoints)):
            point = self.checkpoints[index]
            if index > first:
                self.checkpoints[index] = replace(point, belief=belief.copy())
            stop = start + len(point.segments)
            belief = self.run(belief, segments[start:stop], estimates[start:stop])
            start = stop
        # What the row's own readings showed, wherever they were put, belongs to this row.
        count, flags = self.editor.channels, int(estimates[-1, -1])
        for c in range(count):
            if c in late or not math.isnan(segment[VALUES + c]):
                place = np.flatnonzero(~np.isnan(segments[:, VALUES + c]))[-1]
                reading_and_note = [VALUES + c, VALUES + 2 * count + c]
                segment[reading_and_note] = segments[place, reading_and_note]
                flags |= int(estimates[place, -1]) & OUTLIER
        segment[EXPOSURE] = segments[segments[:, START] >= segment[START], EXPOSURE].sum()
        out[:-1], out[-1] = estimates[-1, :-1], flags
        return belief

    def _close(self, closed: set[int]) -> None:
        kept: list[Checkpoint] = []
        for point in self.checkpoints:
            if channels := point.channels - closed:
                kept.append(replace(point, channels=channels))
            elif kept:
                kept[-1] = replace(
                    kept[-1], segments=np.concatenate([kept[-1].segments, point.segments])
                )
        self.checkpoints = kept
