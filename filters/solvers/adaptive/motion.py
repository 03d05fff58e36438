"""Move the expansion between readings.

The drift is split into its best linear fit and a remainder. The linear diffusion is taken exactly,
in two halves; between them each node follows the remainder and is weighed by the silence of the
event channels. The order is two (one in a diffusion that depends on the state), and steps shrink
until their estimated error is small. A linear model takes any gap in one step.
"""

import math

from zakai.filters.arrays import Floats
from zakai.filters.channels.likelihood import event_rate, is_listening
from zakai.filters.kernels.compiling import routine
from zakai.filters.kernels.equations import Equations, covariance_at, drift_at
from zakai.filters.kernels.linear import (
    affine,
    cholesky,
    inverse_lower,
    sandwich,
    times,
    transition,
)
from zakai.filters.kernels.moments import weighted_moments
from zakai.filters.kernels.segments import inputs_of
from zakai.filters.kernels.vectors import (
    add_scaled,
    assign,
    dot,
    duplicate,
    exponentiate,
    matrix,
    multiply,
    scale,
    total,
    vector,
)
from zakai.filters.solvers.adaptive.expansion import (
    Density,
    Series,
    add_doubt,
    column,
    node_masses,
    project,
    series_mass,
    top_size,
    unheld_spread,
)

STEP_ERROR = 2e-3  # deviations
GAP_BUDGET = 2e8  # nodes times terms, summed over the steps of one gap
SKIPPED_DOUBT = 10.0
LOST_LEVERAGE = 20.0


@routine
def advance(
    eq: Equations,
    series: Series,
    substeps: int,
    segment: Floats,
    start: float,
    duration: float,
    density: Density,
) -> tuple[float, bool, float, float]:
    """Return the log probability of silence, whether part of a long gap was skipped, the
    largest mass at which a formula failed, and the largest `top_size` on the way."""
    count = len(series.weights)
    inputs, listening = inputs_of(segment, len(eq.channels), False), is_listening(eq, segment)
    exact = eq.linear and not listening
    longest = eq.step / (2 * substeps) if eq.timed else duration
    budget = 100 + 2 * substeps + GAP_BUDGET / (series.table.size + 2e4)
    # In more dimensions one step's loss is drowned by ringing; that of a long gap is not.
    leverage = LOST_LEVERAGE if len(eq.states) == 1 or duration > 20 * eq.step else 0.0
    left, step, attempts = duration, longest, 0
    evidence = undefined_mass = rate_now = top = lost = unheld = 0.0
    skipped = False
    while left > 1e-12 * duration:
        attempts += 1
        if attempts > 2 * budget or not density.root[0, 0] > 0:
            return math.nan, True, 0.0, 0.0
        if attempts > budget / 2 and left > step * budget / 2 and not skipped:
            evidence -= rate_now * (left - step * budget / 2)
            left, skipped = step * budget / 2, True
            add_doubt(density, SKIPPED_DOUBT**2)
        step = left if step > 0.99 * left else step
        time = start + (duration - left) + step / 2
        undefined = vector(count)
        masses = node_masses(series, density.coefficients)
        lacking = unheld_spread(series, masses)
        offsets = times(density.root, series.nodes)
        points = _shifted(offsets, density.mean)
        push, slope = _linearise(eq, series, density.root, points, time, inputs, undefined)
        noise, excess = _noise(eq, points, masses, time, inputs, undefined)
        part = step if exact else step / 2
        flow, shift, spread = transition(slope, push, noise, _deviations(density.root), part)
        if exact:
            _diffuse(series, flow, shift, spread, excess, part, offsets, masses, density)
            left -= step
            undefined_mass = max(undefined_mass, dot(series.weights, undefined))
            top = max(top, 2 * abs(lacking))
            continue

        middle = Density(
            vector(len(push)),
            duplicate(density.root),
            duplicate(density.doubt),
            vector(len(series.table)),
        )
        turn = _diffuse(series, flow, shift, spread, excess, part, offsets, masses, middle)
        offsets = affine(middle.mean, middle.root, series.nodes)
        masses = node_masses(series, middle.coefficients)
        whiten = inverse_lower(middle.root)
        remainder = _remainder(eq, density.mean, offsets, push, slope, time, inputs, undefined)
        nudged = duplicate(offsets)
        add_scaled(nudged.ravel(), step / 2, remainder.ravel())
        remainder = _remainder(eq, density.mean, nudged, push, slope, time, inputs, vector(count))
        points = _shifted(nudged, density.mean)
        rate = event_rate(eq, segment, points, time, undefined)
        later_noise, later_excess = _noise(eq, points, masses, time, inputs, undefined)
        error = _step_error(
            series, whiten, remainder, rate, noise, later_noise, later_excess, turn, step
        )
        tolerance = STEP_ERROR / substeps**3
        if not error < tolerance:
            step *= max(0.1, 0.7 * math.sqrt(tolerance / error)) if error < 1e100 else 0.1
            continue

        unheld += lacking + unheld_spread(series, masses)
        add_scaled(offsets.ravel(), step, remainder.ravel())
        if listening:
            rate_now = dot(masses, rate)
            scale(rate, -step)
            evidence += exponentiate(rate)
            multiply(masses, rate)
            evidence += math.log(total(masses))
        if not eq.additive:  # the noise's mean over the step is its value in the middle
            scale(noise.ravel(), -1.0)
            add_scaled(noise.ravel(), 2.0, later_noise.ravel())
            spread = transition(slope, push, noise, _deviations(density.root), part)[2]
        add_scaled(shift, -1.0, middle.mean)
        add_scaled(density.mean, 1.0, middle.mean)
        assign(density.root.ravel(), middle.root.ravel())
        assign(density.doubt.ravel(), middle.doubt.ravel())
        _diffuse(series, flow, shift, spread, later_excess, part, offsets, masses, density)
        left -= step
        undefined_mass = max(undefined_mass, dot(series.weights, undefined))
        # Mass that flows out past the nodes leaves no trace in the top terms, but weighs heavily.
        lost += 1 - series_mass(series, density.coefficients)
        lost += 1 - series_mass(series, middle.coefficients)
        top = max(top, top_size(series, density), leverage * abs(lost), 2 * abs(unheld))
        step = min(longest, step * min(3.0, 0.8 * (tolerance / (error + 1e-300)) ** (1 / 3)))
    return evidence, skipped, undefined_mass, max(top, top_size(series, density))


@routine
def _shifted(offsets: Floats, origin: Floats) -> Floats:
    points = duplicate(offsets)
    for i in range(len(origin)):
        for p in range(points.shape[1]):
            points[i, p] += origin[i]
    return points


@routine
def _deviations(root: Floats) -> Floats:
    result = vector(len(root))
    for i in range(len(root)):
        result[i] = math.sqrt(dot(root[i], root[i]))
    return result


@routine
def _linearise(
    eq: Equations,
    series: Series,
    root: Floats,
    points: Floats,
    time: float,
    inputs: Floats,
    undefined: Floats,
) -> tuple[Floats, Floats]:
    """The drift's mean and mean Jacobian under the frame's normal density."""
    dims = len(root)
    drift = drift_at(eq, points, time, inputs, undefined)
    push, slope = vector(dims), matrix(dims, dims)
    for i in range(dims):
        push[i] = dot(drift[i], series.weights)
        for p in range(drift.shape[1]):
            drift[i, p] = (drift[i, p] - push[i]) * series.weights[p]
        for j in range(dims):
            slope[i, j] = dot(drift[i], series.nodes[j])
    slope = times(slope, inverse_lower(root))
    for i in range(dims):
        for j in range(dims):
            if not eq.programs[i, 3] >> j & 1:
                slope[i, j] = 0.0  # a long gap would blow up even rounding here
    return push, slope


@routine
def _noise(
    eq: Equations, points: Floats, masses: Floats, time: float, inputs: Floats, undefined: Floats
) -> tuple[Floats, Floats]:
    """The mean noise covariance, and each node's departure from it if there is any."""
    dims = len(points)
    noise = matrix(dims, dims)
    if eq.additive:
        anywhere, failed = matrix(dims, 1), vector(1)
        assign(noise.ravel(), covariance_at(eq, anywhere, time, inputs, failed).ravel())
        undefined[len(undefined) // 2] += failed[0]
        return noise, matrix(0, 0)
    excess = covariance_at(eq, points, time, inputs, undefined)
    for entry in range(dims * dims):
        mean = dot(excess[entry], masses)
        noise[entry // dims, entry % dims] = mean
        for p in range(len(masses)):
            excess[entry, p] -= mean
    return noise, excess


@routine
def _remainder(
    eq: Equations,
    origin: Floats,
    offsets: Floats,
    push: Floats,
    slope: Floats,
    time: float,
    inputs: Floats,
    undefined: Floats,
) -> Floats:
    remainder = drift_at(eq, _shifted(offsets, origin), time, inputs, undefined)
    add_scaled(remainder.ravel(), -1.0, affine(push, slope, offsets).ravel())
    return remainder


@routine
def _whitened(whiten: Floats, entries: Floats) -> Floats:
    """whiten @ S @ whiten.T for the matrix S in each column."""
    dims = len(whiten)
    both = matrix(dims * dims, dims * dims)
    for row in range(dims * dims):
        for entry in range(dims * dims):
            both[row, entry] = whiten[row // dims, entry // dims] * whiten[row % dims, entry % dims]
    return times(both, entries)


@routine
def _step_error(
    series: Series,
    whiten: Floats,
    remainder: Floats,
    rate: Floats,
    noise: Floats,
    later_noise: Floats,
    excess: Floats,
    turn: float,
    step: float,
) -> float:
    """Estimate a step's error from the size of what the linear part leaves out."""
    dims = len(whiten)
    bias = variance = noise_variance = 0.0
    scaled = times(whiten, remainder)
    for i in range(dims + 1):
        values = scaled[i] if i < dims else rate
        mean = dot(values, series.weights)
        bias += mean * mean if i < dims else 0.0
        for p in range(len(rate)):
            variance += series.weights[p] * (values[p] - mean) ** 2
    if len(excess):
        change = duplicate(later_noise)
        add_scaled(change.ravel(), -1.0, noise.ravel())
        change = sandwich(whiten, change)
        bias += dot(change.ravel(), change.ravel()) / 4
        scaled = _whitened(whiten, excess)
        for entry in range(len(scaled)):
            for p in range(len(rate)):
                noise_variance += series.weights[p] * scaled[entry, p] ** 2
    left_out = step * math.sqrt(variance + noise_variance)
    return (step * math.sqrt(bias) + left_out * (left_out + turn)) / 3


@routine
def _diffuse(
    series: Series,
    flow: Floats,
    shift: Floats,
    spread: Floats,
    excess: Floats,
    duration: float,
    offsets: Floats,
    masses: Floats,
    density: Density,
) -> float:
    """Send masses at `offsets` through a linear transition, add their new mean to the density's,
    and expand them anew. Returns the square of how far that changes z."""
    dims = len(flow)
    mean, covariance = weighted_moments(matrix(0, 0), offsets, masses)
    covariance = sandwich(flow, covariance)
    add_scaled(covariance.ravel(), 1.0, spread.ravel())
    for i in range(dims):
        density.mean[i] += shift[i] + dot(flow[i], mean)
        if 0 <= covariance[i, i] < 1e-24 * density.mean[i] ** 2 + 1e-200:
            covariance[i, i] = 1e-24 * density.mean[i] ** 2 + 1e-200
    root = cholesky(covariance, 1e-15)
    whiten = inverse_lower(root)
    carry = times(whiten, flow)
    blur = column(sandwich(whiten, spread))
    if len(excess):
        constant, blur = blur, _whitened(whiten, excess)
        for entry in range(len(blur)):
            for p in range(blur.shape[1]):
                blur[entry, p] = constant[entry, 0] + duration * blur[entry, p]
    scale(mean, -1.0)
    project(series, times(carry, _shifted(offsets, mean)), blur, masses, density.coefficients)

    carry = times(carry, density.root)
    assign(density.doubt.ravel(), sandwich(carry, density.doubt).ravel())
    assign(density.root.ravel(), root.ravel())
    for i in range(dims):
        carry[i, i] -= 1
    return min(dot(carry.ravel(), carry.ravel()), 1.0)
