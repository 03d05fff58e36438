"""The mixture as a whole: its moments, and the distance of the perturbed one."""

import math

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.kernels.compiling import deferred, deferred_leaf, inlined, kernel, routine
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.triangular import factorise
from zakai.filters.kernels.vectors import (
    as_matrix,
    decay,
    fill,
    flat,
    matrix,
    on_stack,
    scale,
    total,
    vector,
    wrapped,
)
from zakai.filters.solvers.mixture.components import (
    MEAN,
    PERTURBED,
    WEIGHT,
    Mixture,
    covariance_at,
    dims_of,
    perturb,
    regime_of,
    shift_at,
    weight_of,
)
from zakai.filters.solvers.mixture.effort import Effort, scratch

SEAM_REACH = 6.0  # deviations within which a component is cut by a periodic state's seam
NEARLY_EVEN = 0.1
ORDINARY_PULL, MOST_MAGNIFIED = 4.0, 100.0  # squared deviations; and the factor past that
LEAST_SPREAD = 1e-9  # of a mean, as a unit for a state that is known exactly
MOST_STATES = 72  # room for a model's, on the stack
MOST_MOMENTS = 2 * MOST_STATES


@routine
def own_circles(eq: Equations) -> Matrix:
    """Up to the regime, whose mean and variance mean nothing."""
    return eq.circles[: eq.regime if eq.regimes else len(eq.circles)]


@deferred_leaf
def marginal_moments(circles: Matrix, mix: Mixture, side: int, out: Matrix) -> None:
    """Write [(mean, variance), coordinate], of the mixture or, by `side`, of the perturbed one.

    They are circular where `circles` gives a period. It may have fewer rows, or none.
    """
    dims, mass = dims_of(mix), 1e-300
    fill(flat(out), 0.0)
    for k in range(len(mix)):
        weight = decay(mix[k, side]) if len(mix) > 1 else 1.0
        mass += weight
        for a in range(out.shape[1]):
            offset = _mean_of(mix, k, dims, a, side) - mix[0, MEAN + a]
            out[0, a] += weight * offset
            out[1, a] += weight * (offset * offset + mix[k, covariance_at(dims, a, a)])
    share = 1 / mass
    for a in range(out.shape[1]):
        offset = out[0, a] * share
        out[0, a] = mix[0, MEAN + a] + offset
        out[1, a] = out[1, a] * share - offset * offset
        if out[1, a] < 0:
            out[1, a] = 0.0
        if a < len(circles) and circles[a, 1]:
            _circular_moments(circles, mix, side, a, out)


@inlined
def _mean_of(mix: Mixture, k: int, dims: int, a: int, side: int) -> float:
    return float(mix[k, MEAN + a] + (mix[k, shift_at(dims, a)] if side == PERTURBED else 0.0))


@deferred_leaf
def _circular_moments(circles: Matrix, mix: Mixture, side: int, a: int, out: Matrix) -> None:
    lower, period, dims = circles[a, 0], circles[a, 1], dims_of(mix)
    turn, origin = 2 * math.pi / period, mix[0, MEAN + a]
    sine = cosine = variance = 0.0
    for k in range(len(mix)):
        length = decay(mix[k, side] - mix[k, covariance_at(dims, a, a)] * turn**2 / 2)
        angle = turn * (_mean_of(mix, k, dims, a, side) - origin)
        sine += length * math.sin(angle)
        cosine += length * math.cos(angle)
    mean = origin + math.atan2(sine, cosine) / turn
    for k in range(len(mix)):
        offset = _mean_of(mix, k, dims, a, side) - mean
        _, _, square = _wrap(offset, mix[k, covariance_at(dims, a, a)], period)
        variance += decay(mix[k, side]) * square
    out[0, a] = lower + (mean - lower) % period
    out[1, a] = variance


@deferred_leaf
def _wrap(offset: float, variance: float, period: float) -> tuple[float, float, float]:
    """For a normal brought within half a period of zero: its mean, mean slope and mean square."""
    offset, sd = wrapped(offset, period), math.sqrt(variance)
    if abs(offset) + SEAM_REACH * sd <= period / 2:
        return offset, 1.0, offset**2 + variance
    if sd > period:
        return 0.0, 0.0, period**2 / 12
    mean, slope, square = 0.0, 1.0, 0.0
    for turn in range(-7, 8):
        centre = offset + turn * period
        low, high = (-period / 2 - centre) / sd, (period / 2 - centre) / sd
        if low < SEAM_REACH and high > -SEAM_REACH:
            mass = (math.erf(high / math.sqrt(2)) - math.erf(low / math.sqrt(2))) / 2
            at_low = decay(-low * low / 2) / math.sqrt(2 * math.pi)
            at_high = decay(-high * high / 2) / math.sqrt(2 * math.pi)
            mean += centre * mass + sd * (at_low - at_high)
            square += (centre**2 + variance) * mass + 2 * centre * sd * (at_low - at_high)
            square += variance * (low * at_low - high * at_high)
            slope -= period * at_high / sd
    return mean, slope, square


@deferred
def variances_of(effort: Effort, mix: Mixture) -> Vector:
    """Of every coordinate, as units. They are not circular."""
    moments = scratch(effort, 2, dims_of(mix))
    marginal_moments(moments[:0], mix, WEIGHT, moments)
    for a in range(moments.shape[1]):
        moments[1, a] += (LEAST_SPREAD * moments[0, a]) ** 2
    variances: Vector = moments[1]
    return variances


@kernel
def write_moments(circles: Matrix, mix: Mixture, mean: Vector, covariance: Matrix) -> float:
    """Returns the perturbed mixture's distance, in its worst mean or deviation."""
    states, dims = len(circles), dims_of(mix)
    own = as_matrix(on_stack(MOST_MOMENTS), 2, states)
    other = as_matrix(on_stack(MOST_MOMENTS), 2, states)
    marginal_moments(circles, mix, WEIGHT, own)
    marginal_moments(circles, mix, PERTURBED, other)
    offsets, slopes = on_stack(MOST_STATES), on_stack(MOST_STATES)
    fill(flat(covariance), 0.0)
    for k in range(len(mix)):
        weight = weight_of(mix, k)
        for a in range(states):
            offset, slope = mix[k, MEAN + a] - own[0, a], 1.0
            if circles[a, 1]:
                offset, slope, _ = _wrap(offset, mix[k, covariance_at(dims, a, a)], circles[a, 1])
            offsets[a] = offset
            slopes[a] = slope
            for b in range(a):
                within = slope * slopes[b] * mix[k, covariance_at(dims, a, b)]
                covariance[a, b] += weight * (within + offset * offsets[b])

    worst = 0.0
    for a in range(states):
        mean[a] = own[0, a]
        covariance[a, a] = own[1, a]
        for b in range(a):
            covariance[b, a] = covariance[a, b]
        sd, miss = math.sqrt(own[1, a]), other[0, a] - mean[a]
        if circles[a, 1]:  # an even density has no circular mean to be wrong about
            unevenness = abs(1 - 12 * own[1, a] / circles[a, 1] ** 2)
            miss = wrapped(miss, circles[a, 1]) * min(unevenness / NEARLY_EVEN, 1.0)
        unit = sd + 1e-12 * abs(mean[a]) + 1e-150
        square = (miss**2 + (math.sqrt(other[1, a]) - sd) ** 2) / unit**2
        if not square < worst:
            worst = square
    return math.sqrt(worst)


@kernel
def write_chances(eq: Equations, mix: Mixture, out: Vector) -> float:
    """Each regime's, into an estimate. Returns the most by which the perturbed mixture differs."""
    chances, gaps = out[len(out) - 2 - eq.regimes : len(out) - 2], vector(eq.regimes)
    fill(chances, 0.0)
    for k in range(len(mix)):
        regime = regime_of(mix, k, eq.regime)
        chances[regime] += weight_of(mix, k)
        gaps[regime] += decay(mix[k, PERTURBED]) - weight_of(mix, k)
    scale(chances, 1 / total(chances))
    worst = 0.0
    for gap in gaps:
        worst = max(worst, abs(gap))
    return worst


@kernel
def raise_doubt(circles: Matrix, mix: Mixture, level: float) -> None:
    """Move the perturbed mixture by so many deviations, in a way that the correlations allow."""
    states, direction = len(circles), vector(dims_of(mix))
    root, sd = matrix(states, states), vector(states)
    write_moments(circles, mix, sd, root)
    for a in range(states):
        sd[a] = math.sqrt(root[a, a]) + 1e-300
    factorise(root, vector(states))
    longest = 1e-300
    for a in range(states):
        direction[a] = total(root[a, : a + 1])
        longest = max(longest, abs(direction[a]) / sd[a])
    for k in range(len(mix)):
        perturb(mix[k], len(direction), direction, level / longest, True)


@deferred_leaf
def heed_pull(circles: Matrix, before: Matrix, mix: Mixture) -> None:
    """After readings, given the marginal moments before them.

    A shift stands for an error of shape. Its effect is the same anywhere, but a skew's grows as the
    square of the distance by which the readings pull the mean.
    """
    after, pull = as_matrix(on_stack(MOST_MOMENTS), 2, len(circles)), ORDINARY_PULL
    marginal_moments(circles, mix, WEIGHT, after)
    for a in range(len(circles)):
        move = after[0, a] - before[0, a]
        if circles[a, 1]:
            move = wrapped(move, circles[a, 1])
        pull = max(pull, move**2 / (before[1, a] + 1e-300))
    if pull > ORDINARY_PULL:
        factor, dims = min(pull / ORDINARY_PULL, MOST_MAGNIFIED), dims_of(mix)
        for k in range(len(mix)):
            gap = min(max(mix[k, PERTURBED] - mix[k, WEIGHT], -1.0), 1.0)
            mix[k, PERTURBED] += (factor - 1) * gap
            scale(mix[k, shift_at(dims, 0) : shift_at(dims, dims)], factor)
