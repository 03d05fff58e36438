"""The meaning of rows: spans, lost readings, detectors that are off, and inputs."""

import math
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import Floats, Ints
from zakai.filters.flags import ZERO_SPAN
from zakai.filters.kernels.compiling import brief, inlined
from zakai.filters.kernels.equations import COUNT, EVENT, INCREMENT, KIND, SAMPLE
from zakai.filters.kernels.segments import EXPOSURE, LAG, LEAD, MARKS, SPAN_DOUBT, START, VALUES

# How a table of values says "left out" and "null".
LEFT_OUT = math.nan
NULL = math.inf

LARGEST_VALUE = 1e100
LARGEST_COUNT = 1e12

# What is wrong with a row.
BAD_TIME, BACKWARDS, TOO_LARGE, BAD_COUNT = range(1, 5)

# What a row asks of the filter: it leaves a span open, or ends one that began rows ago.
OPENS, CLOSES_LATE = 1, 2

# A clock is a vector: these entries, when each channel's span began, then the inputs.
ORIGIN, NOW, ROWS_SEEN, SINCE = range(4)


class Rows(NamedTuple):
    times: Floats
    values: Floats  # a column for each channel, then for each input

    def part(self, start: int, stop: int | None) -> "Rows":
        return Rows(self.times[start:stop], self.values[start:stop])


@brief
def find_fault(channels: Floats, now: float, times: Floats, values: Floats) -> tuple[int, int, int]:
    """The first fault as (kind, row, column), or zeros."""
    for row in range(len(times)):
        if not abs(times[row]) <= LARGEST_VALUE:
            return BAD_TIME, row, 0
        if times[row] < now:
            return BACKWARDS, row, 0
        now = times[row]
        for column in range(values.shape[1]):
            value = values[row, column]
            if math.isnan(value) or value == NULL:
                continue
            if abs(value) > LARGEST_VALUE:
                return TOO_LARGE, row, column
            counted = column < len(channels) and COUNT <= channels[column, KIND] <= EVENT
            if counted and not (0 <= value <= LARGEST_COUNT and value == np.floor(value)):
                return BAD_COUNT, row, column
    return 0, 0, 0


@inlined
def _elapsed(start: float, end: float, step: float) -> float:
    """end - start, made a whole number of steps if only rounding says otherwise."""
    span = end - start
    whole = float(np.rint(span / step)) * step
    rounding = min(4.5e-16 * max(abs(start), abs(end)) + 1e-9 * step, 0.25 * step)
    return whole if whole > 0 and abs(span - whole) <= rounding else span


@brief
def resolve(
    channels: Floats,
    step: float,
    clock: Floats,
    times: Floats,
    values: Floats,
    segments: Floats,
    requests: Ints,
) -> int:
    """Write a segment for each row and move the clock on. Returns how many rows have requests."""
    count = len(channels)
    inputs = values.shape[1] - count
    requested = 0
    for row in range(len(times)):
        before, now = clock[NOW], times[row]
        duration = _elapsed(before, now, step)
        marks = request = 0
        for c in range(count):
            value, kind = values[row, c], channels[c, KIND]
            given = not math.isnan(value)
            reading = value if value != NULL else math.nan
            extent = 0.0
            if kind == EVENT:
                extent = now - clock[ORIGIN] + step if value != NULL else 0.0
                reading = reading if reading > 0 else math.nan
            elif kind != SAMPLE and given:
                since = clock[SINCE + c]
                clock[SINCE + c] = now
                extent = duration if since == before else _elapsed(since, now, step)
                if extent == 0 and value != NULL:
                    marks |= ZERO_SPAN if value != 0 else 0
                    reading = math.nan
                elif since < before:
                    request |= CLOSES_LATE
            elif (kind == INCREMENT or kind == COUNT) and clock[SINCE + c] == before < now:
                request |= OPENS
                extent = -1.0
            segments[row, VALUES + c] = reading
            segments[row, VALUES + count + c] = extent
            segments[row, VALUES + 2 * count + c] = math.nan
        for u in range(inputs):
            segments[row, VALUES + 3 * count + u] = clock[SINCE + count + u]
            if abs(values[row, count + u]) < NULL:
                clock[SINCE + count + u] = values[row, count + u]
            segments[row, VALUES + 3 * count + inputs + u] = clock[SINCE + count + u]
        segments[row, START] = before
        segments[row, LEAD] = segments[row, LAG] = duration / 2
        segments[row, MARKS], segments[row, SPAN_DOUBT], segments[row, EXPOSURE] = marks, 0.0, 0.0
        requests[row] = request
        requested += request > 0
        clock[NOW] = now
    clock[ROWS_SEEN] += len(times)
    return requested
