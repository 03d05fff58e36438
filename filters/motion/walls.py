"""Reflecting walls: what formulas see beyond one, and the push that keeps a path inside."""

import math

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.kernels.compiling import deferred_leaf
from zakai.filters.kernels.equations import Boundary, States

OFF_WALL = 1e-9  # of the range: formulas need not hold on a wall itself


@deferred_leaf
def clamp(states: States, points: Matrix) -> None:
    """Formulas see a point that is beyond a wall as at the wall."""
    for a in range(len(states)):
        if states[a].boundary == Boundary.REFLECTING:
            margin = OFF_WALL * (states[a].upper - states[a].lower)
            lower, upper = states[a].lower + margin, states[a].upper - margin
            for p in range(points.shape[1]):
                points[a, p] = min(max(points[a, p], lower), upper)


@deferred_leaf
def push_off_walls(
    lower: float,
    upper: float,
    duration: float,
    noise: Vector,
    began: Vector,
    draws: Vector,
    x: Vector,
) -> None:
    """Skorokhod's push on a free path from `began` to `x`: its deepest point beyond the wall.

    That point's law is known given both ends (Lépingle, 1995), so the step is exact for constant
    coefficients. `noise` is the variance's rate, at each point or at all. `draws` are standard
    normal.
    """
    for p in range(len(x)):
        wall, side = (lower, 1.0) if began[p] + x[p] < lower + upper else (upper, -1.0)
        start, end = side * (began[p] - wall), side * (x[p] - wall)
        exponential = max(8 / 9 + draws[p] / 3, 0.0) ** 3  # Wilson and Hilferty's; right to 0.1%
        reach = 2 * noise[min(p, len(noise) - 1)] * duration * exponential
        x[p] += side * max(math.sqrt((end - start) ** 2 + reach) - start - end, 0.0) / 2
