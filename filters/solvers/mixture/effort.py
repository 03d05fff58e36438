"""What one segment's work shares: its running measures, and scratch memory."""

from typing import Annotated, Any

import numpy as np

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.compiler.scalars import LANES
from zakai.filters.kernels.compiling import deferred, routine
from zakai.filters.kernels.vectors import as_matrix

ROOM = 16384  # numbers on the stack: enough for a row with a few components

EFFORT = np.dtype(
    [
        ("room", "f8", (ROOM,)),
        ("used", "i8"),  # of the room
        ("most", "i8"),  # components that are kept
        ("interest", "f8"),  # these two are described in `tuning`
        ("reading_bar", "f8"),
        ("memory", "f8"),  # the time over which errors add up before the filter forgets them
        ("stride", "f8"),  # the next step of the flow
        ("settled", "f8"),  # components after the last merging
        ("forgetting", "f8"),  # what this step has taken from the memory, as a log
        ("roughness", "f8"),  # this step's error in time, over what is allowed
        ("work", "f8"),  # coordinates of the points at which formulas were evaluated
        ("warp", "f8"),  # what the maps' regressions missed, in each state's own deviations
        ("absorbed", "f8"),  # the mass that was merged at a high cost, for want of room
        ("shortfall", "f8"),  # of the readings' evidence from an ordinary one, with its sign
        ("readings", "i8"),  # that were weighed
        ("linear_surprise", "f8"),  # of readings that Kalman's update took
        ("is_folded", "?"),  # a reading may have had several roots within a component
    ]
)
Effort = Annotated[Any, EFFORT]


@deferred
def _from_heap(rows: int, columns: int) -> Matrix:
    return np.empty((rows, columns))


@routine
def scratch(effort: Effort, rows: int, columns: int) -> Matrix:
    """With no values yet. It lasts until the segment ends."""
    start = effort.used
    if start + rows * columns > ROOM:
        return _from_heap(rows, columns)
    effort.used += (rows * columns + LANES - 1) & -LANES
    table: Matrix = as_matrix(effort.room[start:], rows, columns)
    return table


@routine
def scratch_vector(effort: Effort, length: int) -> Vector:
    values: Vector = scratch(effort, 1, length)[0]
    return values


@routine
def zeros(effort: Effort, length: int) -> Vector:
    values = scratch_vector(effort, length)
    for i in range(length):
        values[i] = 0.0
    return values
