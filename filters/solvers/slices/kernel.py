"""Take segments on slices: the mixture's components, one at each of some even values of a constant.

    p(θ, x) = Σⱼ wⱼ δ(θ - θⱼ) N(x; mⱼ, Pⱼ)

A constant never forgets, so the errors of splitting and merging along it would add up. Here none is
split or merged. As its density narrows, nodes are added between the others. Log weight, mean and
covariance are smooth in θ, so cubics give them.
"""

import math

import numpy as np

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.flags import Flag
from zakai.filters.kernels.compiling import deferred, deferred_leaf, kernel
from zakai.filters.kernels.vectors import add_scaled, as_matrix, assign, flat, matrix, vector
from zakai.filters.solvers.judgement import WORST_ERROR, Header, Stop
from zakai.filters.solvers.mixture.components import (
    MEAN,
    WEIGHT,
    Mixture,
    covariance_at,
    dims_of,
    heaviest,
    normalise,
    weight_of,
    width_for,
)
from zakai.filters.solvers.mixture.kernel import COVERED, Entry, Setup
from zakai.filters.solvers.mixture.kernel import run_segments as run_mixture

DEPTH = 200.0  # nats below the heaviest node, down to which nodes are kept: 20 deviations
LEAST_DEPTH = 25.0  # if they would be too many
MOST_NODES, MOST_HALVINGS = 4096, 40
PARITY_SHARE = 0.1  # of the tolerance, by which every other node alone may differ from them all
PRESSED = 1e-4  # the weight of the last node that was kept, from which what lay beyond it matters
STENCIL = 4  # nodes of a cubic
MOST_SEGMENTS = 64  # in one call


@kernel
def run_segments(
    setup: Setup, constant: int, ends: Vector, state: Vector, segments: Matrix, out: Matrix
) -> tuple[int, int, Vector]:
    """`constant` is its place among the states. `ends` are those of its prior, if that has any."""
    form = setup.content.plain.content
    first, width = COVERED + len(setup.content.spans), width_for(form.stored_dims)
    for done in range(min(len(segments), MOST_SEGMENTS)):
        before, parity = state, 0.0
        for _ in range(MOST_HALVINGS):
            _, stop, after = run_mixture(
                setup, math.inf, before, segments[done : done + 1], out[done:]
            )
            if stop or len(after) != len(before):
                return done, Stop.LOST.value, state.copy()
            mix = _table(after, first, width)
            parity = _parity(mix, len(form.eq.states))
            if parity < PARITY_SHARE * form.eq.tolerance:
                break
            places = _finer_places(mix)
            if not len(places):
                break
            before = _with_table(before, first, between(_table(before, first, width), places))
        if parity > form.eq.tolerance or _is_pressed(mix, constant, ends):
            after[Entry.DOUBT] = WORST_ERROR
            after[Header.CAUSES] = int(after[Header.CAUSES]) | Flag.UNDER_RESOLVED
            out[done, -1] = int(out[done, -1]) | Flag.UNDER_RESOLVED
        low, end = span_within(mix, DEPTH)
        state = _with_table(after, first, mix[low:end])
    return min(len(segments), MOST_SEGMENTS), Stop.DONE.value, state


@deferred
def _table(state: Vector, first: int, width: int) -> Mixture:
    mix: Mixture = as_matrix(state[first:], (len(state) - first) // width, width)
    return mix


@deferred
def _with_table(state: Vector, first: int, mix: Mixture) -> Vector:
    result = np.empty(first + mix.size)
    assign(result, state[:first])
    assign(result[first:], flat(mix))
    return result


@kernel
def span_within(mix: Mixture, depth: float) -> tuple[int, int]:
    """The first node within so many nats of the heaviest, and the end of those; and a margin."""
    floor, low, end = mix[heaviest(mix), WEIGHT] - depth, 0, len(mix)
    while low < end and not mix[low, WEIGHT] > floor:
        low += 1
    while low < end and not mix[end - 1, WEIGHT] > floor:
        end -= 1
    return max(low - STENCIL // 2, 0), min(end + STENCIL // 2, len(mix))


@deferred
def _finer_places(mix: Mixture) -> Vector:
    """Half as far apart, counted in the present nodes; or none, if they would be too many."""
    depth = DEPTH
    low, end = span_within(mix, depth)
    while 2 * (end - low) > MOST_NODES and depth > LEAST_DEPTH:
        depth /= 2
        low, end = span_within(mix, depth)
    places = vector(2 * (end - low) - 1 if 1 < end - low <= MOST_NODES // 2 else 0)
    for i in range(len(places)):
        places[i] = low + i / 2
    return places


@kernel
def between(mix: Mixture, places: Vector) -> Mixture:
    """The slices at these places, counted in nodes, by a cubic through the nearest four."""
    result, count, dims = matrix(len(places), mix.shape[1]), min(STENCIL, len(mix)), dims_of(mix)
    for k in range(len(places)):
        low = min(max(int(places[k]) - 1, 0), len(mix) - count)
        for j in range(low, low + count):
            share = 1.0
            for other in range(low, low + count):
                share *= (places[k] - other) / (j - other) if other != j else 1.0
            add_scaled(result[k], share, mix[j])
        for a in range(dims):
            result[k, covariance_at(dims, a, a)] = max(result[k, covariance_at(dims, a, a)], 0.0)
    normalise(result)
    return result


@deferred_leaf
def _parity(mix: Mixture, states: int) -> float:
    """How far the even nodes' mass, means and deviations are from the odd ones', in deviations."""
    if len(mix) == 1:
        return 0.0
    dims, top, worst = dims_of(mix), heaviest(mix), 0.0
    for a in range(states):
        mean = square = mass = first = second = 0.0
        for k in range(len(mix)):
            offset, weight = mix[k, MEAN + a] - mix[top, MEAN + a], weight_of(mix, k)
            spread = offset * offset + mix[k, covariance_at(dims, a, a)]
            signed = -weight if k & 1 else weight
            mean += weight * offset
            square += weight * spread
            mass += signed
            first += signed * offset
            second += signed * spread
        variance = square - mean * mean + (1e-12 * mix[top, MEAN + a]) ** 2 + 1e-300
        shift = first - mass * mean
        stretch = (second - 2 * mean * shift - mass * square) / variance / 2
        worst = max(worst, math.sqrt(mass * mass + shift * shift / variance + stretch * stretch))
    return worst


@deferred_leaf
def _is_pressed(mix: Mixture, constant: int, ends: Vector) -> bool:
    """Whether the data have pulled it to where its nodes were cut off."""
    if len(mix) == 1:
        return False
    near = (mix[1, MEAN + constant] - mix[0, MEAN + constant]) / 4
    is_low = weight_of(mix, 0) > PRESSED and mix[0, MEAN + constant] > ends[0] + near
    is_high = weight_of(mix, len(mix) - 1) > PRESSED and mix[-1, MEAN + constant] < ends[1] - near
    return bool(is_low or is_high)
