"""The fast path of splitting: regular rows of increments and counts, while all is well.

Neighbouring half steps are merged and the moment vectors absorb the last one, so a row costs one
matrix product and one vector exponential. At any symptom the row is left to the general kernel.
"""

import math

from zakai.filters.arrays import Floats
from zakai.filters.channels.likelihood import ALLOWANCE, variance_factor
from zakai.filters.flags import TOLERATED_ERROR
from zakai.filters.kernels.compiling import inlined, leaf, routine
from zakai.filters.kernels.equations import COUNT, EVENT, INCREMENT, KIND
from zakai.filters.kernels.segments import (
    AGE,
    CAUSES,
    EXPOSURE,
    IMPOSSIBLE,
    LAG,
    LEAD,
    LOG_LIKELIHOOD,
    MARKS,
    SPAN_DOUBT,
    VALUES,
)
from zakai.filters.kernels.vectors import add_scaled, assign, decay, dot, matrix
from zakai.filters.solvers.fixed.grid import Grid
from zakai.filters.solvers.fixed.health import (
    TOP_MODES,
    error_floor,
    leverage,
    needs_more_functions,
    novelty,
    touches_edge,
)
from zakai.filters.solvers.fixed.operators import (
    HEADROOM,
    LIMIT,
    OWED,
    UNCHECKED,
    VECTORS,
    Ladder,
    Tables,
)
from zakai.filters.solvers.fixed.products import product

# The costlier checks wait for the eighth row, or until the likelihoods' relative variances sum to
# this. The density changes too little in between to become wrong unseen.
CHECK_AFTER = 0.08


@routine
def cruise(
    channels: Floats,
    step: float,
    grid: Grid,
    ladder: Ladder,
    tables: Tables,
    tolerances: Floats,
    state: Floats,
    segments: Floats,
    out: Floats,
) -> int:
    """Take segments until one is irregular or doubtful; return how many were taken."""
    size = grid.size
    pair = state[VECTORS : VECTORS + 2 * size].reshape((2, size))
    if state[CAUSES] or state[LIMIT] > HEADROOM:
        return 0
    return _cruise(
        channels,
        step,
        grid,
        ladder,
        tables,
        tolerances,
        state,
        pair,
        matrix(2, size),
        matrix(3, size),
        segments,
        out,
    )


@leaf
def _cruise(
    channels: Floats,
    step: float,
    grid: Grid,
    ladder: Ladder,
    tables: Tables,
    tolerances: Floats,
    state: Floats,
    pair: Floats,
    moved: Floats,
    work: Floats,
    segments: Floats,
    out: Floats,
) -> int:
    size, count = grid.size, len(channels)
    weights, logs, masses = grid.root_weights, work[0], work[1]
    zeroth, first, second = tables.moments[0], tables.moments[1], tables.moments[2]
    density, error, new_density, new_error = pair[0], pair[1], moved[0], moved[1]
    for index in range(len(segments)):
        segment = segments[index]
        if not _is_plain(channels, step, segment):
            return index
        rung = tables.half_step + (1 if state[OWED] else 0)
        product(ladder.rungs[rung], pair, moved)
        mass = span_error = rate = 0.0
        for i in range(size):
            masses[i], logs[i] = weights[i] * new_density[i], 0.0
            mass += masses[i]
            span_error += tables.span_error[i] * masses[i]
            rate += tables.event_rate[i] * masses[i]
        per_mass = 1 / mass

        ordinary, variances, shortfall = 0.0, 1.0, 0.0
        for c in range(count):
            value, signal = segment[VALUES + c], tables.signals[c]
            if channels[c, KIND] == INCREMENT:
                factor = variance_factor(min(dot(tables.roughness[c], masses) * per_mass, 3.0))
                precision, reading = 0.5 / (step * factor), value / tables.noise[c]
                miss = square = 0.0
                for i in range(size):
                    difference = reading - signal[i]
                    logs[i] -= precision * difference * difference
                    miss += masses[i] * difference
                    square += masses[i] * difference * difference
                spread = max(square * per_mass - (miss * per_mass) ** 2, 0.0) + step * factor
                segment[VALUES + 2 * count + c] = miss * per_mass / math.sqrt(spread)
                ordinary -= tables.log_scale[c]
                variances *= factor
                shortfall += ALLOWANCE
            elif channels[c, KIND] == COUNT:
                peak = value * math.log(value) - value if value > 0 else 0.0
                log_signal, expected = tables.log_signals[c], 0.0
                for i in range(size):
                    logs[i] += value * log_signal[i] - signal[i] - peak
                    expected += masses[i] * signal[i]
                segment[VALUES + 2 * count + c] = expected * per_mass
                ordinary += peak - (math.lgamma(value + 1) if value > 1 else 0.0)
                shortfall += ALLOWANCE

        # Each term above is at most zero, and a row far below that is refused: no need to shift.
        expected = squared = total = sum_x = sum_xx = 0.0
        for i in range(size):
            logs[i] = decay(min(logs[i], 0.0))
        for i in range(size):
            value = new_density[i] * logs[i]
            expected += masses[i] * logs[i]
            squared += masses[i] * logs[i] * logs[i]
            total += zeroth[i] * value
            sum_x += first[i] * value
            sum_xx += second[i] * value
        inverse = 1 / total
        mean, variance = sum_x * inverse, sum_xx * inverse - (sum_x * inverse) ** 2
        evidence = ladder.logs[rung] + math.log(total / math.sqrt(variances))
        if not (
            variance > 0
            and span_error * per_mass < TOLERATED_ERROR / 2
            and -evidence - shortfall < IMPOSSIBLE / 2
        ):
            return index

        unchecked = state[UNCHECKED] + abs(squared * mass / expected**2 - 1) + CHECK_AFTER / 8
        if unchecked < CHECK_AFTER:
            for i in range(size):
                density[i] = new_density[i] * logs[i] * inverse
                error[i] = new_error[i] * logs[i] * inverse
        else:
            for i in range(size):
                new_density[i] *= logs[i] * inverse
                new_error[i] *= logs[i] * inverse
            centre = tables.centre + mean
            if not _is_healthy(grid, zeroth, tolerances, unchecked, centre, variance, moved, work):
                return index
            assign(density, new_density)
            assign(error, new_error)
            unchecked = 0.0
        state[OWED], state[UNCHECKED], segment[EXPOSURE] = (
            step / 2,
            unchecked,
            rate * per_mass * step,
        )
        state[AGE] += 1
        state[LOG_LIKELIHOOD] += ordinary + evidence
        out[index, 0], out[index, 1] = tables.centre + mean, variance
        out[index, 2], out[index, 3] = state[LOG_LIKELIHOOD], 0.0
    return len(segments)


@inlined
def _is_plain(channels: Floats, step: float, segment: Floats) -> bool:
    """One step long, with every span read, every detector on, and nothing else."""
    count = len(channels)
    for c in range(count):
        value, extent = segment[VALUES + c], segment[VALUES + count + c]
        if channels[c, KIND] <= COUNT:
            if extent != step or math.isnan(value):
                return False
        elif not math.isnan(value) or (extent == 0 and channels[c, KIND] == EVENT):
            return False
    return bool(
        segment[MARKS] == segment[SPAN_DOUBT] == 0
        and segment[LEAD] == step / 2
        and segment[LAG] == step / 2
    )


@inlined
def _is_healthy(
    grid: Grid,
    zeroth: Floats,
    tolerances: Floats,
    information: float,
    mean: float,
    variance: float,
    pair: Floats,
    work: Floats,
) -> bool:
    """Bring the error vector up to date, and look for what the general kernel would act on."""
    size, weights, x = grid.size, grid.root_weights, grid.points[0]
    density, error, masses, error_masses = pair[0], pair[1], work[1], work[2]
    tail = 0.0
    for mode in range(size - TOP_MODES, size):
        coefficient = dot(grid.modes[0, mode], density)
        tail += coefficient**2
        add_scaled(error, novelty(information) * coefficient, grid.modes[0, mode])
    tail = math.sqrt(tail / dot(density, density))
    edge = grid.open_ends[0, 0] * abs(weights[0] * density[0])
    edge += grid.open_ends[0, 1] * abs(weights[-1] * density[-1])
    edge *= max(variance / grid.spacing[0] ** 2, 1.0)
    floor = error_floor(tail, edge, information)
    shared, negative = dot(zeroth, error) + floor, 0.0
    for i in range(size):
        error[i] += floor * grid.flat[i] - shared * density[i]
        masses[i], error_masses[i] = weights[i] * density[i], weights[i] * error[i]
        negative += abs(masses[i]) - masses[i]
    ringing = leverage(masses, x, mean, variance)[1]
    return (
        leverage(error_masses, x, mean, variance)[0] < TOLERATED_ERROR
        and ringing < TOLERATED_ERROR / 4
        and not needs_more_functions(tail, ringing, tolerances[0])
        and not touches_edge(edge, negative, tolerances[1])
    )
