"""The fast path of splitting: regular rows of increments and counts, while all is well.

Neighbouring half steps are merged and the moment vectors absorb the last one, so a row costs one
matrix product and one vector exponential. At any symptom the row is left to the general kernel.
"""

import math

from filters.arrays import Floats
from filters.equations import COUNT, EVENT, INCREMENT, KIND
from filters.evidence import ALLOWANCE, LOG_TWO_PI, variance_factor
from filters.fixed.grid import Grid
from filters.fixed.health import TOP_MODES, error_floor, leverage, novelty, touches_edge
from filters.fixed.operators import HEADROOM, LIMIT, OWED, VECTORS, Ladder, Tables
from filters.fixed.products import product
from filters.flags import TOLERATED_ERROR
from filters.jit import kernel, leaf
from filters.legs import AGE, CAUSES, EXPOSURE, IMPOSSIBLE, LAG, LEAD, LOG_LIKELIHOOD, MARKS, VALUES
from filters.vectors import add_scaled, decay, dot, fill, matrix


@kernel
def cruise(
    channels: Floats,
    step: float,
    grid: Grid,
    ladder: Ladder,
    tables: Tables,
    tolerances: Floats,
    state: Floats,
    legs: Floats,
    out: Floats,
) -> int:
    """Take legs until one is irregular or doubtful; return how many were taken."""
    size = grid.size
    pair = state[VECTORS : VECTORS + 2 * size].reshape((2, size))
    if state[CAUSES] or state[LIMIT] > HEADROOM:
        return 0
    return _cruise(
        channels, step, grid, ladder, tables, tolerances, state, pair, matrix(2, size), matrix(3, size), legs, out
    )  # fmt: skip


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
    legs: Floats,
    out: Floats,
) -> int:
    size, count = grid.size, len(channels)
    weights, x, flat = grid.root_weights, grid.points[0], grid.flat
    zeroth, first, second = tables.moments[0], tables.moments[1], tables.moments[2]
    density, error, new_density, new_error = pair[0], pair[1], moved[0], moved[1]
    logs, masses, error_masses = work[0], work[1], work[2]
    normal_constant = (LOG_TWO_PI + math.log(step)) / 2
    for index in range(len(legs)):
        leg = legs[index]
        if leg[MARKS] or leg[LEAD] != step / 2 or leg[LAG] != step / 2:
            return index
        for c in range(count):
            value, extent = leg[VALUES + c], leg[VALUES + count + c]
            if channels[c, KIND] <= COUNT:
                if extent != step or math.isnan(value):
                    return index
            elif not math.isnan(value) or (extent == 0 and channels[c, KIND] == EVENT):
                return index

        rung = tables.half_step + (1 if state[OWED] else 0)
        product(ladder.rungs[rung], pair, moved)
        mass = 0.0
        for i in range(size):
            masses[i] = weights[i] * new_density[i]
            mass += masses[i]
        fill(logs, 0.0)
        ordinary = shortfall = 0.0
        for c in range(count):
            value, signal = leg[VALUES + c], tables.signals[c]
            if channels[c, KIND] == INCREMENT:
                roughness = min(dot(tables.roughness[c], new_density) / mass, 3.0)
                factor = variance_factor(roughness)
                precision, reading = 0.5 / (step * factor), value / tables.noise[c]
                miss = square = 0.0
                for i in range(size):
                    difference = reading - signal[i]
                    logs[i] -= precision * difference * difference
                    miss += masses[i] * difference
                    square += masses[i] * difference * difference
                spread = max(square / mass - (miss / mass) ** 2, 0.0) + step * factor
                leg[VALUES + 2 * count + c] = miss / mass / math.sqrt(spread)
                ordinary -= normal_constant + math.log(tables.noise[c] ** 2 * factor) / 2
                shortfall += ALLOWANCE
            elif channels[c, KIND] == COUNT:
                peak = value * math.log(value) - value if value > 0 else 0.0
                log_signal = tables.log_signals[c]
                for i in range(size):
                    logs[i] += value * log_signal[i] - signal[i] - peak
                leg[VALUES + 2 * count + c] = dot(masses, signal) / mass
                ordinary += peak - (math.lgamma(value + 1) if value > 1 else 0.0)
                shortfall += ALLOWANCE
        exposure = dot(tables.event_rate, masses) / mass * step
        span_error = dot(tables.span_error, new_density) / mass

        # Each term above is at most zero, and a row far below that is refused: no need to shift.
        expected = squared = norm = total = sum_x = sum_xx = 0.0
        for i in range(size):
            likelihood = decay(min(logs[i], 0.0))
            value = new_density[i] * likelihood
            new_density[i] = value
            new_error[i] *= likelihood
            expected += weights[i] * value
            squared += weights[i] * value * likelihood
            norm += value * value
            total += zeroth[i] * value
            sum_x += first[i] * value
            sum_xx += second[i] * value
        information, tail = abs(squared * mass / expected**2 - 1), 0.0
        for mode in range(size - TOP_MODES, size):
            coefficient = dot(grid.modes[0, mode], new_density)
            tail += coefficient**2
            add_scaled(new_error, novelty(information) * coefficient, grid.modes[0, mode])
        tail = math.sqrt(tail / norm)
        offset = sum_x / total
        variance = sum_xx / total - offset * offset
        edge = grid.open_ends[0, 0] * abs(weights[0] * new_density[0])
        edge += grid.open_ends[0, 1] * abs(weights[-1] * new_density[-1])
        edge *= max(variance / grid.spacing[0] ** 2, 1.0) / total
        evidence = ladder.logs[rung] + math.log(total)

        floor = error_floor(tail, edge, information)
        shared = dot(zeroth, new_error) / total + floor
        mean, inverse, negative = tables.centre + offset, 1 / total, 0.0
        for i in range(size):
            new_density[i] *= inverse
            new_error[i] = new_error[i] * inverse + floor * flat[i] - shared * new_density[i]
            masses[i], error_masses[i] = weights[i] * new_density[i], weights[i] * new_error[i]
            negative += abs(masses[i]) - masses[i]
        if not (
            variance > 0
            and leverage(error_masses, x, mean, variance)[0] < TOLERATED_ERROR
            and leverage(masses, x, mean, variance)[1] < 3 * tolerances[0]
            and span_error < TOLERATED_ERROR / 2
            and tail < tolerances[0]
            and not touches_edge(edge, negative, tolerances[1])
            and -evidence - shortfall < IMPOSSIBLE / 2
        ):
            return index

        for i in range(size):
            density[i], error[i] = new_density[i], new_error[i]
        leg[EXPOSURE] = exposure
        state[OWED] = step / 2
        state[AGE] += 1
        state[LOG_LIKELIHOOD] += ordinary + evidence
        out[index, 0], out[index, 1] = mean, variance
        out[index, 2], out[index, 3] = state[LOG_LIKELIHOOD], 0.0
    return len(legs)
