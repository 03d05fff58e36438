"""Carry points along a drift with no noise, over any time, whether or not it is stiff.

A step H is taken in m parts h by the linearly implicit midpoint rule of Bader and Deuflhard (1983).
With M = I - h J, and f the drift,

    Δ₀ = M⁻¹ h f(y₀),        Δₖ = Δₖ₋₁ + 2 M⁻¹ (h f(yₖ) - Δₖ₋₁),        yₖ₊₁ = yₖ + Δₖ

and the result is yₘ + M⁻¹ (h f(yₘ) - Δₘ₋₁). Its error is a series in h², whatever J is, so results
for several m are extrapolated to h = 0. J is each point's own Jacobian where the drift is stiff,
and zero elsewhere, which gives Gragg's explicit rule. All points take the same steps, so that their
errors vary smoothly. Matrices are [state, point].
"""

import math
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import Cube, Matrix, Vector
from zakai.filters.kernels.compiling import deferred, deferred_leaf, leaf
from zakai.filters.kernels.equations import READING, Equations
from zakai.filters.kernels.programs import store_by
from zakai.filters.kernels.vectors import (
    add_scaled,
    assign,
    duplicate,
    fill,
    flat,
    largest,
    matrix,
    multiply,
    scale,
    total,
    unset,
    vector,
)

PARTS = (2, 6, 10, 14, 22, 34)  # each is twice an odd number, which damps stiff modes
ROUNDING = 1e-12  # of a value: the least error that a step is allowed
EASY_STEPS = 4  # tries, after which stiffness is looked for
STIFF = 2.0  # a state's own rate of decay, times the step
SHORTEST = 1e-13  # of the whole time; a point that needs a shorter step has blown up
NUDGE = 1e-7  # of a state's size, for the Jacobian's differences


class Flow(NamedTuple):
    inputs: Vector
    is_alive: Vector  # 1 or 0; a point that has blown up moves no more
    undefined: Vector
    work: Vector  # one number: the coordinates at which the drift was evaluated


@deferred
def follow_flow(
    eq: Equations,
    time: float,
    duration: float,
    inputs: Vector,
    accuracy: float,
    most_work: float,
    points: Matrix,
    undefined: Vector,
) -> float:
    """In place. A step's error is below `accuracy` times the points' spread.

    Returns the work, which is over `most_work` if the end was not reached.
    """
    states, count = points.shape
    flow, start = Flow(inputs, np.ones(count), vector(count), vector(1)), duplicate(points)
    table, errors = np.empty((len(PARTS), states, count)), vector(count)
    done, step, tries = 0.0, duration, 0
    while duration - done > SHORTEST * duration and flow.work[0] <= most_work:
        step, tries = min(step, duration - done), tries + 1
        slopes, jacobians = matrix(states, count), np.empty((0, 0, 0))
        _drift(eq, flow, time + done, points, slopes)
        add_scaled(undefined, 1.0, flow.undefined)
        if tries > EASY_STEPS:
            jacobians = _jacobians_if_stiff(eq, flow, time + done, step, points, slopes)
        error, column = math.inf, 0
        for column in range(len(PARTS)):
            change = _midpoints(
                eq, flow, time + done, step, PARTS[column], points, slopes, jacobians
            )
            _extrapolate(table, column, change)
            if column:
                error = _errors_of(accuracy, points, table[column], table[column - 1], errors)
                if error < 1 or error == math.inf:
                    break
        if error < 1:
            add_scaled(flat(points), 1.0, flat(table[column]))
            done += step
        elif step < 10 * SHORTEST * duration:
            _abandon(errors, start, points, flow.is_alive, undefined)
        factor = min(max(0.8 * (error + 1e-30) ** (-1 / (2 * column + 1)), 0.1), 4.0)
        step *= max(factor, 2.0) if error < 1 and column + 2 < len(PARTS) else factor
    for p in range(count):
        undefined[p] = min(undefined[p], 1.0)
    return float(flow.work[0])


@deferred_leaf
def _drift(eq: Equations, flow: Flow, time: float, points: Matrix, slopes: Matrix) -> None:
    fill(flow.undefined, 0.0)
    store_by(
        eq.programs, eq.means, unset(READING), time, flow.inputs, points, slopes, flow.undefined
    )
    for a in range(len(slopes)):
        multiply(slopes[a], flow.is_alive)
    flow.work[0] += points.size


@deferred
def _jacobians_if_stiff(
    eq: Equations, flow: Flow, time: float, step: float, points: Matrix, slopes: Matrix
) -> Cube:
    """[of the drift, by the state, point]; or empty."""
    states, count = points.shape
    jacobians, there, fastest = np.empty((states, states, count)), matrix(states, count), 0.0
    for b in range(states):
        nudged, nudge = duplicate(points), NUDGE * (_size(points[b]) + step * _size(slopes[b]))
        nudge = nudge or NUDGE
        for p in range(count):
            nudged[b, p] += nudge
        _drift(eq, flow, time, nudged, there)
        for a in range(states):
            for p in range(count):
                jacobians[a, b, p] = (there[a, p] - slopes[a, p]) / nudge
        for p in range(count):
            fastest = max(fastest, -jacobians[b, b, p])
    return jacobians if fastest * step > STIFF else np.empty((0, 0, 0))


@leaf
def _size(values: Vector) -> float:
    size = 0.0
    for value in values:
        size += abs(value)
    return size / len(values)


@deferred
def _midpoints(
    eq: Equations,
    flow: Flow,
    time: float,
    step: float,
    parts: int,
    points: Matrix,
    slopes: Matrix,
    jacobians: Cube,
) -> Matrix:
    """The points' change over the step."""
    h, (states, count) = step / parts, points.shape
    factors = _factorised(jacobians, h)
    change, there, correction = matrix(states, count), matrix(states, count), matrix(states, count)
    delta = duplicate(slopes)
    scale(flat(delta), h)
    _solve(factors, delta)
    for part in range(1, parts + 1):
        for a in range(states):
            for p in range(count):
                change[a, p] += delta[a, p]
                there[a, p] = points[a, p] + change[a, p]
        _drift(eq, flow, time + part * h, there, correction)
        for a in range(states):
            for p in range(count):
                correction[a, p] = h * correction[a, p] - delta[a, p]
        _solve(factors, correction)
        add_scaled(flat(delta), 2.0, flat(correction))
    add_scaled(flat(change), 1.0, flat(correction))
    flow.work[0] += parts * factors.size / 4
    return change


@deferred
def _factorised(jacobians: Cube, h: float) -> Cube:
    """I - h J as L U, with U's diagonal inverted. A poor pivot only gets the step refused."""
    factors, (states, _, count) = jacobians.copy(), jacobians.shape
    for a in range(states):
        scale(flat(factors[a]), -h)
        for p in range(count):
            factors[a, a, p] += 1.0
    for k in range(states):
        for p in range(count):
            factors[k, k, p] = 1 / factors[k, k, p]
        for a in range(k + 1, states):
            multiply(factors[a, k], factors[k, k])
            for b in range(k + 1, states):
                _subtract_product(factors[a, b], factors[a, k], factors[k, b])
    return factors


@deferred_leaf
def _solve(factors: Cube, values: Matrix) -> None:
    """In place. With no factors, M is the identity."""
    for a in range(len(factors)):
        for b in range(a):
            _subtract_product(values[a], factors[a, b], values[b])
    for a in range(len(factors) - 1, -1, -1):
        for b in range(a + 1, len(factors)):
            _subtract_product(values[a], factors[a, b], values[b])
        multiply(values[a], factors[a, a])


@leaf
def _subtract_product(target: Vector, one: Vector, other: Vector) -> None:
    for p in range(len(target)):
        target[p] -= one[p] * other[p]


@deferred_leaf
def _extrapolate(table: Cube, column: int, change: Matrix) -> None:
    """One more row of Neville's scheme, over the last. Entry k is then of order 2 (k + 1)."""
    newest = flat(change)
    for k in range(column):
        older, ratio = flat(table[k]), (PARTS[column] / PARTS[column - k - 1]) ** 2
        for i in range(len(newest)):
            better = newest[i] + (newest[i] - older[i]) / (ratio - 1)
            older[i] = newest[i]
            newest[i] = better
    assign(flat(table[column]), newest)


@deferred_leaf
def _errors_of(
    accuracy: float, points: Matrix, change: Matrix, rougher: Matrix, errors: Vector
) -> float:
    """Each point's, over what is allowed. Returns the worst."""
    fill(errors, 0.0)
    for a in range(len(points)):
        x, moves, spread = points[a], change[a], 0.0
        middle, usual_move = total(x) / len(x), total(moves) / len(x)
        for p in range(len(x)):
            spread += (abs(x[p] - middle) + abs(moves[p] - usual_move)) / len(x)
        spread = spread if spread < math.inf else 0.0
        for p in range(len(x)):
            allowed = accuracy * spread + ROUNDING * (abs(x[p]) + abs(moves[p])) + 1e-300
            error = abs(moves[p] - rougher[a, p]) / allowed
            errors[p] = max(errors[p], error) if error < math.inf else math.inf
    return largest(errors)


@leaf
def _abandon(
    errors: Vector, start: Matrix, points: Matrix, is_alive: Vector, undefined: Vector
) -> None:
    """The points that erred go back to where they began, and count as undefined."""
    for p in range(len(errors)):
        if not errors[p] < 1:
            is_alive[p] = 0.0
            undefined[p] = 1.0
            for a in range(len(points)):
                points[a, p] = start[a, p]
