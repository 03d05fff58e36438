"""The papers' other ways to take one regular row. Sensors s are h/noise less a constant, and y is
the matching increment.

chaos (Lototsky, Mikulevicius and Rozovskii; Fung and Lototsky), second order in Δ:
    q ← Σ_α φ_α/α! · He_α(ξ) q,   ξ_k = ∫ m_k dy over cosines m_k
yau (Yau and Yau), second order:
    q ← exp(½Δ(L* - ½s²)) · exp(s y) · exp(½Δ(L* - ½s²)) q
euler (Frey, Schmidt and Xu, Algorithm 4.1), strong order one half:
    q ← q + L*q Δ + s q y - λ q Δ

Rates act between events as the potential -λ; each counted event multiplies by λΔ. The
log-likelihood is always that of splitting from the same density, which runs beside them as a check.
"""

import math

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.channels.likelihood import LEAST_RATE, event_rate
from zakai.filters.kernels.compiling import kernel, leaf, routine
from zakai.filters.kernels.equations import (
    COUNT,
    EVENT,
    INCREMENT,
    KIND,
    Equations,
    evaluate,
    signal_formula,
)
from zakai.filters.kernels.segments import LAG, LEAD, START, VALUES, inputs_of
from zakai.filters.kernels.vectors import (
    add_scaled,
    assign,
    exponentiate,
    largest,
    matrix,
    multiply,
    vector,
)
from zakai.filters.solvers.fixed.generator import Generator, apply_generator, assemble
from zakai.filters.solvers.fixed.grid import Grid, Quadrature
from zakai.filters.solvers.fixed.operators import CHAOS, EULER, YAU, Ladder, Scheme
from zakai.filters.solvers.fixed.products import product
from zakai.filters.solvers.fixed.propagate import propagate, rescale
from zakai.filters.solvers.fixed.splitting import normalise

YAU_TILT = 2.0  # the most that one factor exp(s y) may raise the far tail, as a log
YAU_LEVELS = 11

# A chaos step may cover a block of rows. Its memory: these entries, the ξ, the density at its
# start.
POSITION, INTEGRALS = range(2)


@leaf
def is_regular(eq: Equations, segment: Floats) -> bool:
    """Whether the segment is one step long, with every span read and every detector on."""
    channels = len(eq.channels)
    for c in range(channels):
        kind, extent = eq.channels[c, KIND], segment[VALUES + channels + c]
        if kind <= COUNT and (extent != eq.step or math.isnan(segment[VALUES + c])):
            return False
        if kind == EVENT and extent == 0:
            return False
    return bool(segment[LEAD] == segment[LAG] == eq.step / 2)


@routine
def scheme_step(
    eq: Equations,
    grid: Grid,
    rule: Quadrature,
    motion: Generator,
    ladder: Ladder,
    scheme: Scheme,
    segment: Floats,
    pair: Floats,
    memory: Floats,
) -> bool:
    """Move the density over a regular segment, or return False to leave the segment to splitting."""
    nodes, step = pair.shape[1], eq.step
    sensors, increments, count_rate, jumps = _read(eq, grid, segment)
    counted = largest(jumps[1]) != 0 or jumps[1, 0] != 0
    integrals = vector(len(increments) * scheme.modes)
    if scheme.block > 1:
        if counted:
            memory[POSITION] = 0
            return False
        if not _gather(scheme, step, increments, pair, memory):
            return False
        assign(integrals, memory[INTEGRALS : INTEGRALS + len(integrals)])
    else:
        add_scaled(integrals, 1 / math.sqrt(step * scheme.substeps), increments)

    if counted:
        exponentiate(jumps[0])
        multiply(pair[0], jumps[0])
    potential, factors = vector(nodes), vector(nodes)
    add_scaled(potential, -1.0, count_rate)
    substeps, level = scheme.substeps, 0
    dense, moved, ignored = matrix(0, 0), matrix(2, nodes), vector(nodes)
    if scheme.kind == CHAOS:
        weights = _wick_polynomials(scheme, integrals)
        if len(scheme.matrices):
            dense = matrix(nodes, nodes)
            for index in range(len(weights)):
                add_scaled(dense.ravel(), weights[index], scheme.matrices[index].ravel())
        else:
            _add_series(scheme, weights, sensors, math.sqrt(step / substeps), factors)
    else:
        for sensor in range(len(sensors)):
            add_scaled(factors, increments[sensor], sensors[sensor])
            # Euler sub-steps that share y lose Ito's term, which one whole step has by itself.
            share = 1.0 if scheme.kind == YAU else 1 - 1 / substeps
            for i in range(nodes):
                potential[i] -= share * sensors[sensor, i] ** 2 / 2
    if scheme.kind == YAU:
        while 2**level < max(substeps, largest(factors) / YAU_TILT):
            level += 1
            if level == YAU_LEVELS:
                return False
        substeps = 2**level
        for i in range(nodes):
            factors[i] = math.exp(factors[i] / substeps)
        if len(scheme.matrices):
            dense = scheme.matrices[level]

    for half in range(2 * substeps):
        start, duration = segment[START] + half * step / (2 * substeps), step / (2 * substeps)
        if scheme.kind != YAU and half % 2 and (len(dense) or scheme.kind == EULER):
            continue  # these take a sub-step whole
        if scheme.kind == EULER:
            inputs = inputs_of(segment, len(eq.channels), False)
            now = motion if len(motion.lines) else assemble(eq, grid, rule, start, inputs)
            rate = event_rate(eq, segment, grid.points, start, ignored)
            for i in range(nodes):
                rate[i] = potential[i] - rate[i] + factors[i] / step
            apply_generator(grid, rule, now, rate, pair, moved)
            add_scaled(pair[0], 2 * duration, moved[0])
            continue
        if half % 2:
            multiply(pair[0], factors)
        if len(dense):
            product(dense, pair, moved)
            rescale(moved, pair)
        else:
            propagate(
                eq,
                grid,
                rule,
                motion,
                ladder,
                1,
                segment,
                start,
                duration,
                potential,
                pair,
                ignored,
            )
    if counted:
        exponentiate(jumps[1])
        multiply(pair[0], jumps[1])
    normalise(grid, pair)
    return True


@routine
def _read(eq: Equations, grid: Grid, segment: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """s, y, the counts' rate, and the logs of their factors before and after the step."""
    channels, nodes, step = len(eq.channels), grid.points.shape[1], eq.step
    time, inputs = segment[START] + segment[LEAD], inputs_of(segment, channels, False)
    sensors, increments = matrix(channels, nodes), vector(channels)
    count_rate, jumps = vector(nodes), matrix(2, nodes)
    signal, noise, ignored = vector(nodes), vector(nodes), vector(nodes)
    found = 0
    for c in range(channels):
        kind, value = eq.channels[c, KIND], segment[VALUES + c]
        if kind > COUNT:
            continue
        evaluate(eq, signal_formula(eq, c), grid.points, time, inputs, signal, ignored)
        if kind == INCREMENT:
            evaluate(eq, signal_formula(eq, c) + 1, grid.points, time, inputs, noise, ignored)
            centre = sensor_centre(signal)
            for i in range(nodes):
                sensors[found, i] = (signal[i] - centre) / noise[0]
            increments[found] = (value - centre * step) / noise[0]
            found += 1
            continue
        for i in range(nodes):
            count_rate[i] += max(signal[i], 0.0)
            if value > 0:
                log_expected = math.log(max(signal[i], LEAST_RATE) * step)
                jumps[0, i] += np.floor(value / 2) * log_expected
                jumps[1, i] += np.ceil(value / 2) * log_expected
    return sensors[:found], increments[:found], count_rate, jumps


@kernel
def sensor_centre(signal: Floats) -> float:
    """The middle of h's values. Taking it out costs nothing and keeps |s| small."""
    lowest = highest = signal[0]
    for i in range(len(signal)):
        lowest, highest = min(lowest, signal[i]), max(highest, signal[i])
    return float(lowest + highest) / 2


@leaf
def _mode_average(mode: int, block: int) -> float:
    """The mean of a cosine over one row of the block, relative to its value in the row's middle."""
    angle = math.pi * mode / (2 * block)
    return math.sin(angle) / angle if mode else 1.0


@leaf
def _gather(scheme: Scheme, step: float, increments: Floats, pair: Floats, memory: Floats) -> bool:
    """Add a row to the block. If that completes it, set the pair back to the block's start."""
    count, position = len(increments) * scheme.modes, memory[POSITION]
    anchor = memory[INTEGRALS + count :]
    if position == 0:
        for i in range(INTEGRALS, INTEGRALS + count):
            memory[i] = 0.0
        assign(anchor, pair[0])
    for sensor in range(len(increments)):
        for mode in range(scheme.modes):
            height = math.sqrt((2 if mode else 1) / (scheme.block * step))
            wave = math.cos(math.pi * mode * (position + 0.5) / scheme.block)
            weight = height * wave * _mode_average(mode, scheme.block)
            memory[INTEGRALS + sensor * scheme.modes + mode] += weight * increments[sensor]
    memory[POSITION] = (position + 1) % scheme.block
    if memory[POSITION] == 0:
        assign(pair[0], anchor)
    return bool(memory[POSITION] == 0)


@routine
def _wick_polynomials(scheme: Scheme, integrals: Floats) -> Floats:
    """He_α(ξ) for each multi-index, each ξ with the variance that its finite sum really has."""
    weights = vector(len(scheme.indices))
    for index in range(len(weights)):
        weights[index] = 1.0
        for k in range(len(integrals)):
            variance = _mode_average(k % scheme.modes, scheme.block) ** 2
            previous, current = 0.0, 1.0
            for degree in range(scheme.indices[index, k]):
                previous, current = current, integrals[k] * current - degree * variance * previous
            weights[index] *= current
    return weights


@routine
def _add_series(
    scheme: Scheme, weights: Floats, sensors: Floats, root_step: float, factors: Floats
) -> None:
    """The middle of the factored chaos matrices, φ_α ≈ P(½Δ) (s√Δ)^α P(½Δ), summed."""
    term = vector(len(factors))
    for index in range(len(weights)):
        for i in range(len(term)):
            term[i] = weights[index]
        for sensor in range(len(sensors)):
            for degree in range(scheme.indices[index, sensor]):
                for i in range(len(term)):
                    term[i] *= sensors[sensor, i] * (root_step / (degree + 1))
        add_scaled(factors, 1.0, term)
