"""The bootstrap filter: move, weigh, and resample systematically when half the weight is spent."""

import math

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.channels.likelihood import (
    assess_spans,
    event_rate,
    has_readings,
    is_listening,
    log_likelihood,
)
from zakai.filters.flags import (
    COARSE_SPAN,
    FEW_PARTICLES,
    LONG_GAP,
    OUTLIER,
    TOLERATED_ERROR,
    UNDEFINED,
)
from zakai.filters.kernels.compiling import kernel, routine
from zakai.filters.kernels.equations import BOUNDARY, OPEN, Equations
from zakai.filters.kernels.linear import cholesky, inverse_lower, sandwich, times, transposed
from zakai.filters.kernels.moments import weighted_moments
from zakai.filters.kernels.segments import (
    AGE,
    CAUSES,
    EXPOSURE,
    HEADER,
    IMPOSSIBLE,
    LOG_LIKELIHOOD,
    MARKS,
    SPAN_DOUBT,
    flags_of,
    inputs_of,
    stretch_of,
    write_estimate,
)
from zakai.filters.kernels.vectors import (
    add_scaled,
    assign,
    dot,
    duplicate,
    exponentiate,
    fill,
    matrix,
    multiply,
    scale,
    total,
    vector,
)
from zakai.filters.solvers.particle.families import FEWEST_FAMILIES, sampling_variance
from zakai.filters.solvers.particle.motion import confine, move, normals

# After the header: how many random streams have been used, the covariance of the mean's possible
# error in the state's own units, the weights, the points, then each one's family.
DRAWS = HEADER
DOUBT = DRAWS + 1

GAP_BUDGET = 3e7  # particle steps in one gap
LEAST_SURVIVORS = 4.0
SKIPPED_DOUBT = 10.0

_EVIDENCE, _SURPRISE, _SPAN_ERROR, _SKIPPED, _SURVIVORS, _SAMPLING, _FINDINGS = range(7)


@kernel
def take_segment(
    eq: Equations,
    substeps: int,
    random: np.random.Generator,
    state: Floats,
    segment: Floats,
    out: Floats,
) -> bool:
    """Return False, with the state unchanged, if the segment leaves next to no particles."""
    dims = len(eq.states)
    first = DOUBT + dims * dims
    count = (len(state) - first) // (dims + 2)
    trial = vector(len(state))
    assign(trial, state)
    doubt = trial[DOUBT:first].reshape((dims, dims))
    cloud = trial[first:].reshape((dims + 2, count))
    weights, families = cloud[0], cloud[-1]
    points = trial[first + count : len(trial) - count].reshape((dims, count))
    found, undefined = vector(_FINDINGS), vector(count)
    found[_SURVIVORS], segment[EXPOSURE] = count, 0.0
    if dot(weights, weights) * count > 2:
        _resample(eq, random, weights, points, families)
    doubtful = dot(doubt.ravel(), doubt.ravel()) > 0
    before = duplicate(points) if doubtful else matrix(0, 0)
    earlier = weighted_moments(eq.states, points, weights)[1] if doubtful else matrix(0, 0)
    spans = has_readings(eq, segment, True)
    for half in range(0 if spans else 1, 2):
        start, duration = stretch_of(segment, spans, half)
        if duration > 0:
            _advance(
                eq, substeps, random, segment, start, duration, weights, points, undefined, found
            )
        if has_readings(eq, segment, half == 0):
            logs, roughness = vector(count), vector(len(eq.channels))
            if half == 0:
                found[_SPAN_ERROR] = assess_spans(eq, segment, points, weights, roughness)
            ordinary = log_likelihood(
                eq, segment, half == 0, roughness, points, weights, logs, undefined
            )
            _reweigh(logs, ordinary, weights, found)

    mean, covariance = weighted_moments(eq.states, points, weights)
    size = total(mean) + total(covariance.ravel()) + found[_EVIDENCE]
    if not abs(size) < 1e250 or found[_SURVIVORS] < min(LEAST_SURVIVORS, 1 + count / 200):
        return False
    for i in range(dims):
        covariance[i, i] = max(covariance[i, i], 1e-24 * mean[i] ** 2 + 1e-200)
    if doubtful:
        _carry_doubt(before, earlier, weights, points, doubt)
    found[_SAMPLING], surviving = sampling_variance(eq.states, cloud, mean, covariance)
    if surviving < FEWEST_FAMILIES:  # the error so far becomes a doubt, and the count starts anew
        add_scaled(doubt.ravel(), found[_SAMPLING], covariance.ravel())
        found[_SAMPLING] = 0.0
        for p in range(count):
            families[p] = p
    found[_SPAN_ERROR] = max(found[_SPAN_ERROR], segment[SPAN_DOUBT])
    flags = _judge(found, dot(weights, undefined), covariance, trial, doubt) | int(segment[MARKS])
    trial[AGE] += 1
    trial[DRAWS] += 1
    trial[LOG_LIKELIHOOD] += found[_EVIDENCE]
    write_estimate(out, mean, covariance, trial[LOG_LIKELIHOOD], flags)
    assign(state, trial)
    return True


@routine
def _advance(
    eq: Equations,
    substeps: int,
    random: np.random.Generator,
    segment: Floats,
    start: float,
    duration: float,
    weights: Floats,
    points: Floats,
    undefined: Floats,
    found: Floats,
) -> None:
    inputs, listening = inputs_of(segment, len(eq.channels), False), is_listening(eq, segment)
    exact = eq.linear and not eq.timed and not listening
    steps = 1.0 if exact else max(np.ceil(duration / eq.step * substeps - 1e-9), 1.0)
    taken = min(steps, 2 * substeps + np.floor(GAP_BUDGET / (len(weights) + 200)))
    found[_SKIPPED] += steps > taken
    step = duration / steps
    exposure = vector(len(weights))
    for index in range(int(taken) + 1):
        time = start + (steps - taken + index) * step
        if listening:  # the trapezoid rule
            share = 0.5 if index == 0 or index == taken else 1.0
            add_scaled(exposure, -share * step, event_rate(eq, segment, points, time, undefined))
        if index < taken:
            move(eq, random, time, step, inputs, points, undefined)
    if listening:
        segment[EXPOSURE] -= _reweigh(exposure, 0.0, weights, found)


@routine
def _reweigh(logs: Floats, ordinary: float, weights: Floats, found: Floats) -> float:
    evidence = exponentiate(logs)
    multiply(weights, logs)
    mass = total(weights)
    scale(weights, 1 / mass)
    evidence += math.log(mass)
    found[_EVIDENCE] += evidence
    found[_SURPRISE] += max(ordinary - evidence, 0.0)
    found[_SURVIVORS] = min(found[_SURVIVORS], 1 / dot(weights, weights))
    return evidence


@routine
def _resample(
    eq: Equations, random: np.random.Generator, weights: Floats, points: Floats, families: Floats
) -> None:
    """Copies are then jittered, keeping mean and covariance, so that a state with little noise
    of its own does not collapse onto a few values."""
    dims, count = points.shape
    survivors = 1 / dot(weights, weights)
    mean, covariance = weighted_moments(eq.states, points, weights)
    old, old_families, offset = duplicate(points), vector(count), random.random()
    assign(old_families, families)
    parent, passed = 0, weights[0]
    for p in range(count):
        while passed < (p + offset) / count and parent < count - 1:
            parent += 1
            passed += weights[parent]
        for i in range(dims):
            points[i, p] = old[i, parent]
        families[p] = old_families[parent]
    fill(weights, 1 / count)
    jitter = min(0.5, 1 / math.sqrt(survivors))
    kicks = times(cholesky(covariance, 1e-14), normals(random, dims, count))
    for i in range(dims):
        pull = 1 - math.sqrt(1 - jitter**2) if eq.states[i, BOUNDARY] == OPEN else 0.0
        for p in range(count):
            points[i, p] += jitter * kicks[i, p] + pull * (mean[i] - points[i, p])
    confine(eq, points)


@routine
def _carry_doubt(
    before: Floats, earlier: Floats, weights: Floats, points: Floats, doubt: Floats
) -> None:
    """A shift d of the earlier density moves the mean by Cov(now, before) earlier⁻¹ d."""
    dims, count = points.shape
    both = matrix(2 * dims, count)
    for i in range(dims):
        assign(both[i], points[i])
        assign(both[dims + i], before[i])
    joint = weighted_moments(matrix(0, 0), both, weights)[1]
    cross = matrix(dims, dims)
    for i in range(dims):
        assign(cross[i], joint[i, dims:])
        earlier[i, i] += 1e-200
    whiten = inverse_lower(cholesky(earlier, 1e-14))
    response = times(cross, times(transposed(whiten), whiten))
    assign(doubt.ravel(), sandwich(response, doubt).ravel())


@routine
def _judge(
    found: Floats, undefined_mass: float, covariance: Floats, state: Floats, doubt: Floats
) -> int:
    dims = len(doubt)
    present = 0.0
    for i in range(dims):
        present += doubt[i, i] / covariance[i, i] / dims
    if not 1e-6 < present < 1e20:
        fill(doubt.ravel(), 0.0)
        add_scaled(doubt.ravel(), 0.0 if present <= 1e-6 else 1e18, covariance.ravel())
        present = 0.0 if present <= 1e-6 else 1e18
    causes, level = 0, 0.0
    symptoms = (
        (FEW_PARTICLES, 0.7 / math.sqrt(found[_SURVIVORS])),
        (LONG_GAP, SKIPPED_DOUBT if found[_SKIPPED] else 0.0),
        (COARSE_SPAN, found[_SPAN_ERROR]),
        (UNDEFINED, min(30 * undefined_mass, 3.0)),
    )
    for cause, error in symptoms:
        if error > TOLERATED_ERROR:
            causes, level = causes | cause, max(level, error)
    add_scaled(doubt.ravel(), max(level**2 - present, 0.0), covariance.ravel())
    if found[_SAMPLING] > TOLERATED_ERROR**2 or not (causes or state[CAUSES]):
        causes |= FEW_PARTICLES
    flags = flags_of(state, max(level, math.sqrt(present + found[_SAMPLING])), causes)
    return flags | (OUTLIER if found[_SURPRISE] > IMPOSSIBLE else 0)
