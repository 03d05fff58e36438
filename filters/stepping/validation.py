"""The one check of rows against their model and the track that they would join."""

import math
from enum import IntEnum

import numpy as np

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.errors import RowError
from zakai.filters.kernels.compiling import brief
from zakai.filters.kernels.equations import Channels
from zakai.filters.model.description import Model
from zakai.filters.rows import LARGEST_COUNT, LARGEST_VALUE, NULL, Rows
from zakai.filters.stepping.track import Track


class Fault(IntEnum):
    NONE = 0
    BAD_TIME = 1
    BACKWARDS = 2
    TOO_FAR = 3
    TOO_LARGE = 4
    BAD_COUNT = 5


@brief
def _find_fault(
    channels: Channels,
    latest: float,
    floor: float,
    lateness: float,
    max_gap: float,
    times: Vector,
    values: Matrix,
) -> tuple[int, int, int, float]:
    """The first fault, its row and column, and the time that the row was held against."""
    for row in range(len(times)):
        if not abs(times[row]) <= LARGEST_VALUE:
            return Fault.BAD_TIME.value, row, 0, 0.0
        earliest = max(latest - lateness, floor)
        if times[row] < earliest:
            return Fault.BACKWARDS.value, row, 0, earliest
        if times[row] > latest + max_gap and latest > -math.inf:
            return Fault.TOO_FAR.value, row, 0, latest
        latest = max(latest, times[row])
        for column in range(values.shape[1]):
            value = values[row, column]
            if math.isnan(value) or value == NULL:
                continue
            if abs(value) > LARGEST_VALUE:
                return Fault.TOO_LARGE.value, row, column, 0.0
            is_counted = column < len(channels) and channels[column].is_counted
            if is_counted and not (0 <= value <= LARGEST_COUNT and value == np.floor(value)):
                return Fault.BAD_COUNT.value, row, column, 0.0
    return Fault.NONE.value, 0, 0, 0.0


def validate(model: Model, channels: Channels, track: Track, rows: Rows, max_gap: float) -> None:
    floor = -math.inf if track.t0 is None else track.t0
    latest, settled = track.state.time if track.state else floor, track.settled.state
    if settled and settled.rows_seen:
        floor = settled.time
    fault, row, column, bound = _find_fault(channels, latest, floor, track.lateness, max_gap, *rows)
    if not fault:
        return
    time, code = float(rows.times[row]), "invalid_value"
    if fault == Fault.BAD_TIME:
        problem = f"t is {time}; give a finite number within ±1e100"
    elif fault == Fault.BACKWARDS:
        code, problem = "time_backwards", f"t = {time!r} is earlier than {bound!r}, "
        problem += (
            "where the lateness window ends; send rows sooner, or open the session with a larger "
            "lateness"
            if track.lateness
            else "which the filter has reached; send rows in order of time, none before t0"
        )
    elif fault == Fault.TOO_FAR:
        code, problem = "gap_too_long", f"t = {time!r} is more than max_gap = {max_gap:g} after "
        problem += f"{bound!r}; check the sender's clock, or open with a larger max_gap"
    else:
        problem = f"{model.columns[column]} is {rows.values[row, column]:g}"
        if fault == Fault.BAD_COUNT:
            code = "invalid_count"
            problem += ", but counts events; give a whole number from 0 to 1e12"
        else:
            problem += "; give a finite number within ±1e100, or null"
    raise RowError(row, problem, code)
