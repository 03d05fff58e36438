"""A diffusion's flow and noise, at points[coordinate, i]."""

import numpy as np

from zakai.filters.arrays import IntVector, Matrix, Vector
from zakai.filters.kernels.compiling import deferred, deferred_leaf
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.vectors import add_scaled, assign, duplicate, matrix, vector
from zakai.filters.motion.diffusion import covariance_at, drift_at
from zakai.filters.motion.walls import clamp
from zakai.filters.solvers.mixture.form import Effort

# A flow's error shows in its last two slopes, unless it comes from t alone. This share of the gap
# between Simpson's rule and the midpoint's stands for that.
TIMED_SHARE = 0.05
STRAY = 0.1  # a point's error, in deviations of the whole density
MOST_SUBSTEPS = 16  # a point that strays even so stays where it was, and counts as undefined


@deferred
def flow(
    eq: Equations,
    time: float,
    duration: float,
    inputs: Vector,
    units: Vector,
    points: Matrix,
    undefined: Vector,
    effort: Effort,
) -> Matrix:
    """Follow the drift, in place. Returns each point's error if it were taken in one step.

    A step that suits most of the mass may be unstable in a far tail, so such points are taken again
    in shorter ones.
    """
    start, states = duplicate(points), len(eq.states)
    slips = _runge_kutta(eq, time, duration, inputs, points, undefined)
    count, stray = points.shape[1], np.arange(points.shape[1])
    count, steps = _keep_strays(slips, units, stray, count), 1
    for a in range(states):
        for p in stray[:count]:
            slips[a, p] = slips[a, p] if abs(slips[a, p]) < units[a] else units[a]
    while count and steps < MOST_SUBSTEPS:
        again, failed, steps = matrix(states, count), vector(count), 4 * steps
        for a in range(states):
            for p in range(count):
                again[a, p] = start[a, stray[p]]
        worst, effort.work = matrix(states, count), effort.work + steps * again.size / 2
        for step in range(steps):
            own = _runge_kutta(
                eq, time + step * duration / steps, duration / steps, inputs, again, failed
            )
            for a in range(states):
                for p in range(count):
                    worst[a, p] += abs(own[a, p])
        for p in range(count):
            undefined[stray[p]] = failed[p]
            for a in range(states):
                is_lost = steps == MOST_SUBSTEPS and not worst[a, p] < units[a]
                points[a, stray[p]] = start[a, stray[p]] if is_lost else again[a, p]
                undefined[stray[p]] = 1.0 if is_lost else undefined[stray[p]]
        count = _keep_strays(worst, units, stray, count)
    return slips


@deferred_leaf
def _keep_strays(slips: Matrix, units: Vector, stray: IntVector, count: int) -> int:
    kept = 0
    for p in range(count):
        is_stray = False
        for a in range(len(slips)):
            is_stray |= not abs(slips[a, p]) <= STRAY * units[a]
        stray[kept], kept = stray[p], kept + is_stray
    return kept


@deferred
def _runge_kutta(
    eq: Equations, time: float, duration: float, inputs: Vector, points: Matrix, undefined: Vector
) -> Matrix:
    """One step of order four, in place. Returns an estimate of each point's error."""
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
