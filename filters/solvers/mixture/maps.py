"""Motion's nonlinear maps, on points[coordinate, i]: the flow, and a push off a wall."""

import math

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.kernels.compiling import deferred, deferred_leaf
from zakai.filters.kernels.equations import Boundary, Equations, States
from zakai.filters.kernels.vectors import add_scaled, assign, duplicate, matrix
from zakai.filters.motion.diffusion import covariance_at, drift_at

OFF_WALL = 1e-9  # of the range: formulas need not hold on a wall itself
# A flow's error shows in its last two slopes, unless it comes from t alone. This share of the gap
# between Simpson's rule and the midpoint's stands for that.
TIMED_SHARE = 0.05


@deferred_leaf
def clamp(states: States, points: Matrix) -> None:
    """A component's tail may lie beyond a wall. Formulas see it at the wall."""
    for a in range(len(states)):
        if states[a].boundary == Boundary.REFLECTING:
            margin = OFF_WALL * (states[a].upper - states[a].lower)
            lower, upper = states[a].lower + margin, states[a].upper - margin
            for p in range(points.shape[1]):
                points[a, p] = min(max(points[a, p], lower), upper)


@deferred
def flow(
    eq: Equations, time: float, duration: float, inputs: Vector, points: Matrix, undefined: Vector
) -> Matrix:
    """One Runge-Kutta step of order four, in place. Returns an estimate of each point's error."""
    start = duplicate(points[: len(eq.states)])
    stage, slips = duplicate(start), matrix(len(start), start.shape[1])
    moved = points[: len(start)].ravel()
    for index in range(5):
        is_inner = index == 1 or index == 2
        when = time + duration * (0.5 if is_inner else min(index, 1))
        clamp(eq.states, stage)
        slope = drift_at(eq, stage, when, inputs, undefined).ravel()
        if index < 4:
            add_scaled(moved, duration / (3 if is_inner else 6), slope)
        if index < 4 and eq.timed:
            add_scaled(slips.ravel(), TIMED_SHARE * duration / (-6 if is_inner else 6), slope)
        if index < 3:
            assign(stage.ravel(), start.ravel())
            add_scaled(stage.ravel(), duration if index == 2 else duration / 2, slope)
        else:
            assign(stage.ravel(), moved)
            add_scaled(slips.ravel(), duration / (6 if index == 3 else -6), slope)
    return slips


@deferred
def noise_at(
    eq: Equations, time: float, inputs: Vector, points: Matrix, undefined: Vector
) -> Matrix:
    """As `covariance_at`; in one column if it is the same everywhere."""
    inside = matrix(len(eq.states), 1) if eq.additive else duplicate(points[: len(eq.states)])
    clamp(eq.states, inside)
    return covariance_at(eq, inside, time, inputs, undefined)


@deferred
def push_off_walls(
    eq: Equations,
    state: int,
    duration: float,
    noise: Matrix,
    began: Vector,
    draws: Vector,
    x: Vector,
) -> None:
    """Skorokhod's push on a free path from `began` to `x`: its deepest point beyond the wall.

    That point's law is known given both ends (Lépingle, 1995), so the step is exact for constant
    coefficients. `draws` are standard normal.
    """
    lower, upper = eq.states[state].lower, eq.states[state].upper
    variances = noise[state * (len(eq.states) + 1)]
    for p in range(len(x)):
        wall, side = (lower, 1.0) if began[p] + x[p] < lower + upper else (upper, -1.0)
        start, end = side * (began[p] - wall), side * (x[p] - wall)
        exponential = max(8 / 9 + draws[p] / 3, 0.0) ** 3  # Wilson and Hilferty's; right to 0.1%
        reach = 2 * variances[min(p, len(variances) - 1)] * duration * exponential
        x[p] += side * max(math.sqrt((end - start) ** 2 + reach) - start - end, 0.0) / 2
