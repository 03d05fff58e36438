"""Kalman's update of every component, by samples that are linear and normal."""

import math

from zakai.filters.arrays import Vector
from zakai.filters.channels.likelihood import ALLOWANCE
from zakai.filters.kernels.bytecode import coefficients
from zakai.filters.kernels.compiling import deferred
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.segments import VALUES, note_place
from zakai.filters.kernels.vectors import (
    decay,
    dot,
    matrix,
    vector,
)
from zakai.filters.solvers.judgement import Findings, note_readings
from zakai.filters.solvers.mixture.components import (
    Mixture,
    add_log,
    frames_of,
    lift,
    normalise,
)
from zakai.filters.solvers.mixture.form import Effort
from zakai.filters.solvers.mixture.search import Task


@deferred
def weigh_linear(
    eq: Equations, segment: Vector, task: Task, mix: Mixture, found: Findings, effort: Effort
) -> None:
    """In place."""
    dims, count = mix.means.shape[1], len(mix.logs)
    features, undefined, work = matrix(1, len(eq.states)), vector(1), matrix(dims, dims)
    centre, spread = vector(1), matrix(1, 1)
    for c in task.channels:
        formula, slope = eq.channels[c].formula, features[0]
        noise = coefficients(eq, formula + 1, task.time, task.inputs, slope, undefined)
        value = segment[VALUES + c] - coefficients(
            eq, formula, task.time, task.inputs, slope, undefined
        )
        frames, mean, square = frames_of(mix, features), 0.0, 0.0
        for k in range(count):
            sd, miss = dot(slope, frames.axes[k, 0]), value - dot(slope, mix.means[k])
            variance, weight = sd**2 + noise**2 + 1e-300, decay(mix.logs[k, 0])
            mean, square = mean + weight * miss, square + weight * (miss**2 + variance)
            centre[0], spread[0, 0] = sd * miss / variance, noise**2 / variance
            add_log(mix, k, -(math.log(2 * math.pi * variance) + miss**2 / variance) / 2)
            lift(mix, k, frames.axes[k], frames.shifts[k], centre, spread, work)
            effort.forgetting += weight * (1 - spread[0, 0]) / dims
        variance = max(square - mean**2, variance if count == 1 else noise**2 + 1e-300)
        segment[note_place(len(eq.channels), c)] = mean / math.sqrt(variance)
        note_readings(found, normalise(mix), -math.log(2 * math.pi * variance) / 2 - ALLOWANCE)
        found.undefined_mass = max(found.undefined_mass, undefined[0], 1.0 * (noise < 0))
