"""One step of the mixture's backward pass.

A segment is taken with a copy of the state riding along, which gives a mixture over (now, before).
Within a component, `before` is linear in `now`, as in Rauch, Tung and Striebel's smoother. The
smoothed law of `now` is shared out among the components, point by point, by their shares of the
filter's density there:

    p(before | all) = ∫ p(now | all) Σᵢ ρᵢ(now) pᵢ(before | now) d now,    ρᵢ ∝ wᵢ Nᵢ(now)

So mass, mean and covariance are never lost, and each covariance stays positive.
"""

import math

import numpy as np

from zakai.filters.arrays import Cube, IntVector, Matrix, Vector
from zakai.filters.kernels.compiling import deferred_leaf, kernel, leaf
from zakai.filters.kernels.triangular import factorise, whiten
from zakai.filters.kernels.vectors import add_scaled, assign, dot, fill, matrix, vector, wrapped
from zakai.filters.solvers.mixture.components import (
    Mixture,
    copy_coordinate,
    first,
    normalise,
    resized,
    room_for,
    variances_of,
)
from zakai.filters.solvers.mixture.merging import FINEST, NEGLIGIBLE

APART = 50.0  # squared deviations beyond the nearest, from which a component has no share
LEAST_SHARE = 1e-9


@kernel
def with_copy(mix: Mixture) -> Mixture:
    count, dims = mix.means.shape
    both = resized(mix, count, 2 * dims)
    for a in range(dims):
        copy_coordinate(both, a, dims + a, 1.0)
    return both


@kernel
def step_back(circles: Matrix, rule: Matrix, joint: Mixture, later: Mixture) -> Mixture:
    count, dims = len(joint.logs), later.means.shape[1]
    roots, reciprocals = np.zeros((count, 2 * dims, 2 * dims)), matrix(count, 2 * dims)
    heights, blur, periods = vector(count), variances_of(joint), vector(dims)
    for a in range(len(circles)):
        periods[a] = circles[a, 1]
    for i in range(count):
        assign(roots[i].ravel(), joint.covariances[i].ravel())
        for a in range(dims):
            roots[i, a, a] += FINEST**2 * blur[a] + 1e-13 * roots[i, a, a]
        factorise(roots[i], reciprocals[i])
        heights[i] = joint.logs[i, 0]
        for a in range(dims):
            heights[i] += math.log(reciprocals[i, a]) if reciprocals[i, a] else 0.0
    # What each component is given, in its own whitened frame; `logs` holds plain masses.
    given, near = room_for(count, dims), np.zeros(count, np.int64)
    work, shares = matrix(count + dims + 2, dims), vector(count)
    for j in range(len(later.logs)):
        found = _find_near(periods, joint, later, j, near, shares)
        _share_out(
            periods,
            rule,
            joint,
            roots,
            reciprocals,
            heights,
            later,
            j,
            near[:found],
            given,
            work,
            shares,
        )
    earlier, size = room_for(count, dims), 0
    for i in range(count):
        if max(given.logs[i, 0], given.logs[i, 1]) > math.exp(NEGLIGIBLE) and given.logs[i, 0] > 0:
            _carry_back(joint, i, roots[i], reciprocals[i, :dims], given, earlier, size, work)
            size += 1
    earlier = first(earlier, size)
    normalise(earlier)
    return earlier


@deferred_leaf
def _find_near(
    periods: Vector, joint: Mixture, later: Mixture, j: int, near: IntVector, distances: Vector
) -> int:
    nearest, found = math.inf, 0
    for i in range(len(joint.logs)):
        distances[i] = 0.0
        for a in range(len(periods)):
            gap = later.means[j, a] - joint.means[i, a]
            gap = wrapped(gap, periods[a]) if periods[a] else gap
            variance = later.covariances[j, a, a] + joint.covariances[i, a, a] + 1e-300
            distances[i] = max(distances[i], gap * gap / variance)
        distances[i] -= 2 * joint.logs[i, 0]
        nearest = min(nearest, distances[i])
    for i in range(len(joint.logs)):
        near[found], found = i, found + (not distances[i] > nearest + APART)
    return found


@deferred_leaf
def _share_out(
    periods: Vector,
    rule: Matrix,
    joint: Mixture,
    roots: Cube,
    reciprocals: Matrix,
    heights: Vector,
    later: Mixture,
    j: int,
    near: IntVector,
    given: Mixture,
    work: Matrix,
    shares: Vector,
) -> None:
    dims = len(periods)
    root, x, z = work[:dims], work[dims], work[dims + 2 :]
    for a in range(dims):
        assign(root[a], later.covariances[j, a])
    factorise(root, x)
    for p in range(rule.shape[1]):
        for a in range(dims):
            x[a] = later.means[j, a]
            for b in range(a + 1):
                x[a] += root[a, b] * rule[b, p]
        top, whole, rivals = -math.inf, 0.0, 0.0
        for i in near:
            for a in range(dims):
                gap = x[a] - joint.means[i, a]
                z[i, a] = wrapped(gap, periods[a]) if periods[a] else gap
            shares[i] = heights[i] - whiten(roots[i], reciprocals[i, :dims], z[i]) / 2
            top = max(top, shares[i])
        for i in near:
            shares[i] = math.exp(shares[i] - top) if shares[i] > top + math.log(LEAST_SHARE) else 0
            if shares[i]:
                whole, rivals = whole + shares[i], rivals + shares[i] * _rival_ratio(joint, i)
        mass = math.exp(later.logs[j, 0]) * rule[dims, p] / whole
        rival_mass = math.exp(later.logs[j, 1]) * rule[dims, p] / rivals
        for i in near:
            if shares[i]:
                own = mass * shares[i]
                given.logs[i, 0] += own
                given.logs[i, 1] += rival_mass * shares[i] * _rival_ratio(joint, i)
                add_scaled(given.means[i], own, z[i])
                add_scaled(given.shifts[i], own, later.shifts[j])
                for a in range(dims):
                    add_scaled(given.covariances[i, a], own * z[i, a], z[i])


@leaf
def _rival_ratio(mix: Mixture, i: int) -> float:
    return math.exp(min(max(mix.logs[i, 1] - mix.logs[i, 0], NEGLIGIBLE), -NEGLIGIBLE))


@deferred_leaf
def _carry_back(
    joint: Mixture,
    i: int,
    root: Matrix,
    reciprocals: Vector,
    given: Mixture,
    earlier: Mixture,
    k: int,
    work: Matrix,
) -> None:
    dims, mass = len(reciprocals), given.logs[i, 0]
    mean, shift, spread, row = given.means[i], given.shifts[i], given.covariances[i], work[0]
    earlier.logs[k, 0], earlier.logs[k, 1] = math.log(mass), math.log(given.logs[i, 1] + 1e-300)
    for a in range(dims):
        mean[a], shift[a] = mean[a] / mass, shift[a] / mass - joint.shifts[i, a]
    whiten(root, reciprocals, shift)
    for a in range(dims):
        gain = root[dims + a, :dims]
        earlier.means[k, a] = joint.means[i, dims + a] + dot(gain, mean)
        earlier.shifts[k, a] = joint.shifts[i, dims + a] + dot(gain, shift)
        fill(row, 0.0)
        for b in range(dims):
            add_scaled(row, gain[b] / mass, spread[b])
        add_scaled(row, -dot(gain, mean), mean)
        for b in range(a + 1):
            entry = dot(row, root[dims + b]) + dot(
                root[dims + b, dims : dims + b + 1], root[dims + a, dims:]
            )
            earlier.covariances[k, a, b] = earlier.covariances[k, b, a] = entry
        earlier.covariances[k, a, a] = max(earlier.covariances[k, a, a], 0.0)
