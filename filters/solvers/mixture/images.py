"""Where a step of the motion takes the points of every component."""

import math
from enum import IntEnum
from typing import Annotated, Any, NamedTuple

import numpy as np

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.kernels.compiling import deferred, leaf
from zakai.filters.kernels.linear import identity
from zakai.filters.kernels.vectors import (
    add_scaled,
    fill,
    matrix,
    vector,
)
from zakai.filters.motion.walls import push_off_walls
from zakai.filters.solvers.mixture.components import (
    Frames,
    Mixture,
    variances_of,
)
from zakai.filters.solvers.mixture.flow import flow, noise_at
from zakai.filters.solvers.mixture.form import Effort, Form


class Map(IntEnum):
    FLOW = 0
    WALL = 1  # the last coordinate is a standard normal draw


class Move(NamedTuple):
    map: int
    time: float
    duration: float
    noise_time: float  # τ: the noise of so much time is added after the map
    step: float  # of which this is a part
    inputs: Vector
    state: int  # at a wall; and the coordinate that holds where it began
    began: int
    may_refuse: bool  # a step that is too long


class Images(NamedTuple):
    """Of all the components' points, side by side."""

    points: Matrix
    slips: Matrix
    noise: Matrix
    undefined: Vector
    carry: Matrix  # C


# Means over the mixture, for the length of the step. All are squares, in deviations.
STRAIN = np.dtype([("slip", "f8"), ("bend", "f8"), ("noise_change", "f8"), ("forgetting", "f8")])
Strain = Annotated[Any, STRAIN]


@deferred
def images_of(
    form: Form,
    move: Move,
    mix: Mixture,
    frames: Frames,
    features: Matrix,
    rule: Matrix,
    strain: Strain,
    effort: Effort,
) -> Images:
    (count, dims), eq, each = mix.means.shape, form.eq, rule.shape[1]
    states = len(eq.states)
    # After the components' points come a base, and one more for each state, to find C.
    has_probes = move.map == Map.FLOW and move.duration > 0 and len(features) < states
    base = count * each
    points, carry = matrix(dims, base + has_probes * (states + 1)), identity(dims)
    _spread_points(mix, frames, rule, points)
    units, undefined = variances_of(mix), vector(points.shape[1])
    for a in range(dims):
        units[a] = math.sqrt(units[a]) + 1e-100
    for a in range(states * has_probes):
        fill(points[a, base:], mix.means[0, a])
        points[a, base + 1 + a] += units[a]
    slips = matrix(0, 0)
    if move.map == Map.FLOW and move.duration > 0:
        reach = vector(states)  # a state with no spread yet, such as an integral, cannot stray
        for a in range(states):
            reach[a] = units[a] if _is_chosen(features, a) and units[a] > 1e-99 else math.inf
        slips = flow(eq, move.time, move.duration, move.inputs, reach, points, undefined, effort)
    noise = noise_at(eq, move.time + move.duration, move.inputs, points, undefined)
    if move.map == Map.WALL:
        x, began = points[move.state], points[move.began]
        limits, own = eq.states[move.state], noise[move.state * (states + 1)]
        push_off_walls(limits.lower, limits.upper, move.duration, own, began, points[dims - 1], x)
    for b in range(states * has_probes):
        for a in range(states * (not _is_chosen(features, b))):
            carry[a, b] = (points[a, base + 1 + b] - points[a, base]) / units[b]
            size = units[a] + abs(carry[a, b]) * units[b]
            strain.slip += ((slips[a, base + 1 + b] - slips[a, base]) / size) ** 2
    return Images(points, slips, noise, undefined, carry)


@leaf
def _is_chosen(features: Matrix, state: int) -> bool:
    for i in range(len(features)):
        if features[i, state]:
            return True
    return False


@leaf
def _spread_points(mix: Mixture, frames: Frames, rule: Matrix, points: Matrix) -> None:
    each = rule.shape[1]
    for k in range(len(mix.logs)):
        for a in range(len(points)):
            x = points[a, k * each : (k + 1) * each]
            fill(x, mix.means[k, a])
            for i in range(len(rule) - 1):
                add_scaled(x, frames.axes[k, i, a], rule[i])
