"""Sample paths of the diffusion: Heun's method for the drift, Ito's for the noise.

The weak order is two for additive noise and one otherwise. Linear motion is sampled exactly.
"""

import math

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.kernels.compiling import kernel, routine
from zakai.filters.kernels.equations import (
    BOUNDARY,
    LOWER,
    OPEN,
    PERIODIC,
    UPPER,
    Equations,
    covariance_at,
    drift_at,
    evaluate,
    is_zero,
    noise_formula,
)
from zakai.filters.kernels.linear import affine, cholesky, times, transition
from zakai.filters.kernels.vectors import add_scaled, assign, duplicate, fill, matrix, vector


@routine
def normals(random: np.random.Generator, rows: int, count: int) -> Floats:
    result = matrix(rows, count)
    flat = result.ravel()
    for i in range(len(flat)):
        flat[i] = random.standard_normal()
    return result


@routine
def move(
    eq: Equations,
    random: np.random.Generator,
    time: float,
    duration: float,
    inputs: Floats,
    points: Floats,
    undefined: Floats,
) -> None:
    """One step from `time`."""
    dims, count = points.shape
    if eq.linear:
        _move_linear(eq, random, time + duration / 2, duration, inputs, points, undefined)
        return
    drift = drift_at(eq, points, time, inputs, undefined)
    moved, entry = duplicate(points), vector(count)
    add_scaled(moved.ravel(), duration, drift.ravel())
    for source in range(eq.sources):
        kicks = normals(random, 1, count)[0]
        for i in range(dims):
            formula = noise_formula(eq, i, source)
            if not is_zero(eq, formula):
                evaluate(eq, formula, points, time + duration / 2, inputs, entry, undefined)
                for p in range(count):
                    moved[i, p] += math.sqrt(duration) * entry[p] * kicks[p]
    assign(points.ravel(), moved.ravel())
    confine(eq, moved)
    later = drift_at(eq, moved, time + duration, inputs, undefined)
    add_scaled(points.ravel(), duration / 2, later.ravel())
    add_scaled(points.ravel(), -duration / 2, drift.ravel())
    confine(eq, points)


@routine
def _move_linear(
    eq: Equations,
    random: np.random.Generator,
    time: float,
    duration: float,
    inputs: Floats,
    points: Floats,
    undefined: Floats,
) -> None:
    dims, count = points.shape
    corners, units, failed = matrix(dims, dims + 1), vector(dims), vector(dims + 1)
    for i in range(dims):
        corners[i, i + 1] = units[i] = abs(points[i, 0]) + abs(points[i, -1]) + 1
    drift = drift_at(eq, corners, time, inputs, failed)
    entries = covariance_at(eq, corners, time, inputs, failed)
    slope, push, noise = matrix(dims, dims), vector(dims), matrix(dims, dims)
    for i in range(dims):
        push[i] = drift[i, 0]
        for j in range(dims):
            slope[i, j] = (drift[i, j + 1] - drift[i, 0]) / units[j]
            noise[i, j] = entries[i * dims + j, 0]
    if failed[0]:
        fill(undefined, 1.0)
    flow, shift, spread = transition(slope, push, noise, units, duration)
    assign(points.ravel(), affine(shift, flow, points).ravel())
    kicks = times(cholesky(spread, 1e-14), normals(random, dims, count))
    add_scaled(points.ravel(), 1.0, kicks.ravel())


@kernel
def confine(eq: Equations, points: Floats) -> None:
    """Reflect or wrap points into the range."""
    for i in range(len(points)):
        if eq.states[i, BOUNDARY] == OPEN:
            continue
        lower, width = eq.states[i, LOWER], eq.states[i, UPPER] - eq.states[i, LOWER]
        period = width if eq.states[i, BOUNDARY] == PERIODIC else 2 * width
        for p in range(points.shape[1]):
            offset = points[i, p] - lower
            offset -= period * np.floor(offset / period)
            points[i, p] = lower + (offset if offset <= width else period - offset)
