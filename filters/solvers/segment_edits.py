"""Make, cut and join legs in Python, for replays and recovery."""

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.kernels.segments import LAG, LEAD, START, VALUES
from zakai.filters.model.description import Model


class LegEditor:
    def __init__(self, model: Model) -> None:
        self.channels = len(model.channels)
        self.defaults = list(model.inputs.values())
        self.width = VALUES + 3 * self.channels + 2 * len(model.inputs)
        spans = np.array([channel.has_span for channel in model.channels], dtype=bool)
        self.span_values = VALUES + np.flatnonzero(spans)
        self.instant_values = VALUES + np.flatnonzero(~spans)
        self.inputs = slice(VALUES + 3 * self.channels, None)

    def empty(self) -> Floats:
        """A table of one leg in which nothing happens."""
        leg = np.zeros((1, self.width))
        leg[0, VALUES : VALUES + self.channels] = np.nan
        leg[0, self.inputs] = self.defaults * 2
        return leg

    def has_spans(self, leg: Floats) -> bool:
        return not np.isnan(leg[self.span_values]).all()

    def is_crowded(self, legs: Floats) -> bool:
        """Whether a span over these legs has several other readings inside it."""
        values = legs[:-1, VALUES : VALUES + self.channels]
        return bool(len(values) > 1 and np.count_nonzero(~np.isnan(values).all(axis=1)) > 1)

    def motion_only(self, leg: Floats, start: float, duration: float) -> Floats:
        part = leg.copy()
        part[VALUES : VALUES + self.channels] = np.nan
        part[[START, LEAD, LAG]] = start, duration, 0.0
        return part

    def readings_only(self, leg: Floats, spans: bool) -> Floats:
        part = self.motion_only(leg, leg[START] + leg[LEAD] + (0.0 if spans else leg[LAG]), 0.0)
        kept = self.span_values if spans else self.instant_values
        part[kept] = leg[kept]
        return part

    def parts(self, leg: Floats) -> list[Floats]:
        """The same work as legs that each only move or only weigh."""
        if self.has_spans(leg):
            parts = [
                self.motion_only(leg, leg[START], leg[LEAD]),
                self.readings_only(leg, spans=True),
                self.motion_only(leg, leg[START] + leg[LEAD], leg[LAG]),
            ]
        else:
            parts = [self.motion_only(leg, leg[START], leg[LEAD] + leg[LAG])]
        parts.append(self.readings_only(leg, spans=False))
        busy = [p for p in parts if p[LEAD] or not np.isnan(p[VALUES:][: self.channels]).all()]
        return busy or parts[-1:]

    def insert(
        self, legs: Floats, time: float, channel: int, value: float, extent: float
    ) -> Floats:
        """The legs with one more span reading, weighed at `time`."""
        index = max(int(legs[:, START].searchsorted(time, side="right")) - 1, 0)
        leg = legs[index].copy()
        duration = leg[LEAD] + leg[LAG]
        offset = min(max(time - leg[START], 0.0), duration)
        if offset == leg[LEAD] or not self.has_spans(leg):
            leg[LEAD], leg[LAG] = offset, duration - offset
            pieces = [leg]
            target = leg
        elif offset < leg[LEAD]:
            target = self.motion_only(leg, leg[START], offset)
            leg[START] += offset
            leg[LEAD] -= offset
            pieces = [target, leg]
        else:
            target = self.motion_only(leg, leg[START] + leg[LEAD], offset - leg[LEAD])
            target[LAG] = duration - offset
            target[self.instant_values] = leg[self.instant_values]
            leg[self.instant_values] = np.nan
            leg[LAG] = 0.0
            pieces = [leg, target]
        target[VALUES + channel], target[VALUES + self.channels + channel] = value, extent
        return np.concatenate([legs[:index], pieces, legs[index + 1 :]])
