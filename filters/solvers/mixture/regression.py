"""One component after a nonlinear map.

The images y of a rule's points are regressed on z:

    y = mean + S z + residual,    P' = S Sᵀ + C P_unseen Cᵀ + Cov(residual) + τ E[noise]

C is the map's constant slope in what the features do not see. The error of shape is the residual's
squared length under P'.
"""

import math
from typing import NamedTuple

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.kernels.compiling import deferred_leaf, leaf, routine
from zakai.filters.kernels.triangular import factorise
from zakai.filters.kernels.vectors import (
    add_scaled,
    decay,
    dot,
    fill,
    matrix,
    scale,
    vector,
    weighted_dot,
)
from zakai.filters.solvers.mixture.components import (
    Frames,
    Mixture,
    unseen,
)
from zakai.filters.solvers.mixture.images import Images, Move, Strain
from zakai.filters.solvers.mixture.merging import Blur, add_blur

SLIGHT_SHIFT = 0.05  # squared deviations; a drift that moves less than this may bend freely


class Work(NamedTuple):
    residuals: Matrix  # [coordinate, point]
    slopes: Matrix  # Sᵀ
    square: Matrix
    carried: Matrix
    energies: Vector
    reciprocals: Vector
    turning: Matrix


@routine
def work_for(dims: int, rule: Matrix) -> Work:
    n, points = len(rule) - 1, rule.shape[1]
    return Work(
        matrix(dims, points),
        matrix(n, dims),
        matrix(dims, dims),
        matrix(dims, dims),
        vector(points),
        vector(dims),
        matrix(n + 2, n),
    )


@deferred_leaf
def regress(
    move: Move,
    blur: Blur,
    rule: Matrix,
    mix: Mixture,
    k: int,
    frames: Frames,
    images: Images,
    moved: Mixture,
    error: Vector,
    work: Work,
    strain: Strain,
) -> None:
    """Write the moved component; its χ², then a typical residual; and the points' energies."""
    dims, (n, each) = mix.means.shape[1], (len(rule) - 1, rule.shape[1])
    weights, start, axes, new = rule[n], k * each, frames.axes[k], moved.covariances[k]
    moved.logs[k, 0], moved.logs[k, 1] = mix.logs[k, 0], mix.logs[k, 1]
    for a in range(dims):
        residual = work.residuals[a]
        origin = images.points[a, start]
        for p in range(each):
            residual[p] = images.points[a, start + p] - origin
        offset = dot(weights, residual)
        moved.means[k, a] = origin + offset
        for p in range(each):
            residual[p] -= offset
        for i in range(n):
            slope = work.slopes[i, a] = weighted_dot(weights, residual, rule[i])
            add_scaled(residual, -slope, rule[i])
            moved.shifts[k, a] += slope * frames.shifts[k, i]
        for b in range(a + 1):
            new[a, b] = weighted_dot(weights, residual, work.residuals[b])
            for i in range(n):
                new[a, b] += work.slopes[i, a] * work.slopes[i, b]
    _carry_unseen(mix, k, frames, images.carry, moved, work)
    states = int(math.sqrt(len(images.noise)) + 0.5)
    fill(work.energies, 0.0)
    share = noise_change = forgetting = 0.0
    for a in range(states):
        for b in range(a + 1):
            rates = images.noise[a * states + b]
            rate = rates[0] if len(rates) == 1 else dot(weights, rates[start : start + each])
            new[a, b] += move.noise_time * rate
        rates, whole = images.noise[a * states + a], new[a, a] + blur.fixed[a] + 1e-300
        forgetting += move.noise_time * rate / whole / states
        own = min(move.step * rate / whole, 1.0)
        if n and _is_feature(axes, mix.covariances[k], a):
            share = max(share, own)
        for p in range(each if len(rates) > 1 and rate > 0 else 0):
            change = (rates[start + p] / rate - 1) ** 2
            work.energies[p] += change * (move.noise_time * rate / whole) ** 2 / 2
            noise_change += weights[p] * change * own / 4
    for a in range(dims):
        for b in range(a + 1):
            new[b, a] = work.square[a, b] = new[a, b]
    add_blur(blur, moved.means[k], work.square)

    slip = bent = shifted = 0.0
    for a in range(min(states, len(images.slips))):
        unit, slips = 1 / (work.square[a, a] + 1e-300), images.slips[a, start : start + each]
        slip += unit * weighted_dot(weights, slips, slips)
        bent += unit * weighted_dot(weights, work.residuals[a], work.residuals[a])
        for i in range(n):
            shifted += unit * (work.slopes[i, a] - axes[i, a]) ** 2
    weight = decay(mix.logs[k, 0])
    strain.slip += weight * slip
    strain.bend += weight * share * bent / (bent + shifted + SLIGHT_SHIFT)
    strain.noise_change += weight * noise_change
    strain.forgetting += weight * forgetting
    _measure_residuals(weights, states, error, work)


@leaf
def _is_feature(axes: Matrix, covariance: Matrix, a: int) -> bool:
    return bool(unseen(covariance, axes, a, a) <= 1e-9 * covariance[a, a])


@deferred_leaf
def _carry_unseen(
    mix: Mixture, k: int, frames: Frames, carry: Matrix, moved: Mixture, work: Work
) -> None:
    dims, axes = len(carry), frames.axes[k]
    if len(axes) == dims:
        return
    for a in range(dims):
        work.reciprocals[a] = mix.shifts[k, a]
        for i in range(len(axes)):
            work.reciprocals[a] -= axes[i, a] * frames.shifts[k, i]
        for b in range(a + 1):
            work.square[a, b] = work.square[b, a] = unseen(mix.covariances[k], axes, a, b)
    for a in range(dims):
        moved.shifts[k, a] += dot(carry[a], work.reciprocals)
        fill(work.carried[a], 0.0)
        for b in range(dims):
            if carry[a, b]:
                add_scaled(work.carried[a], carry[a, b], work.square[b])
        for b in range(a + 1):
            moved.covariances[k, a, b] += dot(work.carried[a], carry[b])


@deferred_leaf
def _measure_residuals(weights: Vector, states: int, error: Vector, work: Work) -> None:
    root, reciprocals, worst = work.square, work.reciprocals[:states], 0
    factorise(root, reciprocals)
    for a in range(states):
        residual = work.residuals[a]
        for b in range(a):
            add_scaled(residual, -root[a, b], work.residuals[b])
        scale(residual, reciprocals[a])
        for p in range(len(weights)):
            work.energies[p] += residual[p] ** 2
    for p in range(len(weights)):
        if weights[p] * work.energies[p] > weights[worst] * work.energies[worst]:
            worst = p
    error[0] = dot(weights, work.energies)
    # Under P' a residual is never longer than one, however much of the spread it is.
    factor = math.sqrt(error[0] / max(1 - error[0], 0.1) / (work.energies[worst] + 1e-300))
    for a in range(states):
        for b in range(a + 1):
            error[1 + a] += factor * root[a, b] * work.residuals[b, worst]
