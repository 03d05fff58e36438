"""Multiply a mixture by a chance that depends on the state: to survive, or to go undetected.

A thinning is a program that stores a factor and a rate. Over a duration τ its chance is
factor · exp(-rate · τ). It may have steps, as at the edge of a field of view, so a component over
which it varies gets the moments of a weighted cloud of points.
"""

import math

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.kernels.compiling import deferred, leaf, routine
from zakai.filters.kernels.equations import READING
from zakai.filters.kernels.programs import store_by
from zakai.filters.kernels.triangular import factorise
from zakai.filters.kernels.vectors import (
    add_scaled,
    blank,
    decay,
    dot,
    fill,
    largest,
    total,
    weighted_dot,
)
from zakai.filters.solvers.mixture.components import (
    MEAN,
    Mixture,
    add_log,
    covariance_at,
    normalise,
)
from zakai.filters.solvers.mixture.effort import scratch, scratch_vector, zeros
from zakai.filters.solvers.mixture.form import Step
from zakai.filters.solvers.targets.mixtures import Tools

EVEN = 0.01  # a chance that differs by a smaller share between the probes counts as constant
LEAST_CHANCE = 1e-9  # so that even a certain detection may be missed
OLD_SHAPE = 2.0  # points' worth of the old covariance, lest a few points make it singular


@deferred
def thin(
    step: Step,
    tools: Tools,
    program: int,
    time: float,
    inputs: Vector,
    duration: float,
    mix: Mixture,
) -> float:
    """In place, and normalised. Returns the mean chance."""
    effort, dims, states = step.effort, step.form.content.dims, len(tools.cloud)
    for k in range(len(mix)):
        used, root = effort.used, scratch(effort, states, states)
        for a in range(states):
            for b in range(states):
                root[a, b] = mix[k, covariance_at(dims, a, b)]
        factorise(root, scratch_vector(effort, states))
        points = _spread(step, mix[k], root, tools.probes)
        chances = _chances(step, tools, program, time, inputs, duration, points)
        mean = total(chances) / len(chances)
        if largest(chances) - mean > EVEN * mean or _least(chances) < (1 - EVEN) * mean:
            points = _spread(step, mix[k], root, tools.cloud)
            chances = _chances(step, tools, program, time, inputs, duration, points)
            mean = total(chances) / len(chances)
            _match_moments(dims, points, chances, mix[k])
        add_log(mix, k, math.log(mean))
        effort.used = used
    return math.exp(normalise(mix))


@leaf
def _least(values: Vector) -> float:
    result = math.inf
    for value in values:
        result = min(result, value)
    return result


@routine
def _spread(step: Step, component: Vector, root: Matrix, nodes: Matrix) -> Matrix:
    """mean + root · nodes, as [state, point]."""
    points = scratch(step.effort, len(nodes), nodes.shape[1])
    for a in range(len(nodes)):
        fill(points[a], component[MEAN + a])
        for b in range(a + 1):
            add_scaled(points[a], root[a, b], nodes[b])
    return points


@routine
def _chances(
    step: Step,
    tools: Tools,
    program: int,
    time: float,
    inputs: Vector,
    duration: float,
    points: Matrix,
) -> Vector:
    count = points.shape[1]
    out, undefined = scratch(step.effort, 2, count), zeros(step.effort, count)
    store_by(tools.thinnings, program, blank(READING), time, inputs, points, out, undefined)
    step.found.undefined_mass = max(step.found.undefined_mass, total(undefined) / count)
    chances: Vector = out[0]
    for p in range(count):
        chances[p] = max(chances[p] * decay(-out[1, p] * duration), LEAST_CHANCE)
    return chances


@leaf
def _match_moments(dims: int, points: Matrix, weights: Vector, component: Vector) -> None:
    """It uses up the points."""
    mass = total(weights)
    kept = OLD_SHAPE / (OLD_SHAPE + mass**2 / dot(weights, weights))
    for a in range(len(points)):
        if not component[covariance_at(dims, a, a)] > 0:  # such as the regime
            fill(points[a], 0.0)
            continue
        component[MEAN + a] = dot(weights, points[a]) / mass
        for p in range(len(weights)):
            points[a, p] -= component[MEAN + a]
        for b in range(a + 1):
            entry = (1 - kept) * weighted_dot(weights, points[a], points[b]) / mass
            entry += kept * component[covariance_at(dims, a, b)]
            component[covariance_at(dims, a, b)] = component[covariance_at(dims, b, a)] = entry
