"""Take segments in the moving frame, and judge each one before it is kept."""

import math

from zakai.filters.arrays import Floats
from zakai.filters.channels.likelihood import has_readings
from zakai.filters.flags import (
    COARSE_SPAN,
    LONG_GAP,
    OUTLIER,
    RANGE_EDGE,
    TOLERATED_ERROR,
    UNDEFINED,
    UNDER_RESOLVED,
)
from zakai.filters.kernels.compiling import kernel, routine
from zakai.filters.kernels.equations import BOUNDARY, LOWER, PERIODIC, REFLECTING, UPPER, Equations
from zakai.filters.kernels.linear import times, transposed
from zakai.filters.kernels.segments import (
    AGE,
    CAUSES,
    DONE,
    EXPOSURE,
    IMPOSSIBLE,
    LOG_LIKELIHOOD,
    LOST,
    MARKS,
    SPAN_DOUBT,
    TOO_SHARP,
    flags_of,
    is_long,
    stretch_of,
    write_estimate,
)
from zakai.filters.kernels.vectors import assign, scale, total, vector
from zakai.filters.solvers.adaptive.expansion import (
    Density,
    Series,
    add_doubt,
    doubt_size,
    top_size,
    view,
)
from zakai.filters.solvers.adaptive.motion import advance
from zakai.filters.solvers.adaptive.update import (
    EVIDENCE,
    FINDINGS,
    SECOND_PEAK,
    SHAPE_ERROR,
    SKIPPED,
    SPAN_ERROR,
    SURPRISE,
    TOP,
    UNDEFINED_MASS,
    weigh,
)

WILDEST_TOP = 1.0  # beyond this the series diverges, and its top terms are damped


@kernel
def run_segments(
    eq: Equations,
    series: Series,
    substeps: int,
    tolerance: float,
    stops: int,
    state: Floats,
    segments: Floats,
    out: Floats,
) -> tuple[int, int]:
    """Return how many segments were taken, and why no more.

    With bit TOO_SHARP of `stops` set, stop where the shape's error would pass `tolerance`.
    """
    trial = vector(len(state))
    density = view(trial, len(eq.states))
    for index in range(len(segments)):
        segment = segments[index]
        assign(trial, state)
        found, segment[EXPOSURE] = vector(FINDINGS), 0.0
        spans = has_readings(eq, segment, True)
        for half in range(0 if spans else 1, 2):
            start, duration = stretch_of(segment, spans, half)
            if duration > 0:
                silence, skipped, undefined, top = advance(
                    eq, series, substeps, segment, start, duration, density
                )
                found[EVIDENCE] += silence
                found[SURPRISE] -= silence
                segment[EXPOSURE] -= silence
                found[SKIPPED] += skipped
                found[TOP] = max(found[TOP], top)
                found[UNDEFINED_MASS] = max(found[UNDEFINED_MASS], undefined)
            if has_readings(eq, segment, half == 0):
                weigh(eq, series, segment, half == 0, density, found)
        status = _judge(eq, series, tolerance, stops, segment, found, trial, density, out[index])
        if status != DONE:
            return index, status
        assign(state, trial)
        if is_long(segment, eq.step):
            return index + 1, DONE
    return len(segments), DONE


@routine
def _judge(
    eq: Equations,
    series: Series,
    tolerance: float,
    stops: int,
    segment: Floats,
    found: Floats,
    state: Floats,
    density: Density,
    out: Floats,
) -> int:
    covariance = times(density.root, transposed(density.root))
    top = top_size(series, density)
    walls = _fit_boundaries(eq, density.mean, covariance)
    shape = found[SHAPE_ERROR] / 2 + found[SECOND_PEAK]
    worst = max(top, found[TOP])
    shape += worst / 2 if series.damping else worst * worst / 4
    size = total(covariance.ravel()) + total(density.mean) + top + found[EVIDENCE]
    broken = not abs(size) < 1e250
    impossible = found[SURPRISE] > IMPOSSIBLE
    if impossible and (broken or not shape < TOLERATED_ERROR):
        return LOST
    if stops >> TOO_SHARP & 1 and (broken or not shape + walls < tolerance):
        return TOO_SHARP
    if broken:
        return LOST
    if top > WILDEST_TOP:
        scale(density.coefficients[1:], WILDEST_TOP / top)

    add_doubt(density, min(found[SHAPE_ERROR] / 2, 10.0) ** 2)
    causes, level = LONG_GAP if found[SKIPPED] else 0, 0.0
    symptoms = (
        (UNDER_RESOLVED, min(shape, 10.0)),
        (RANGE_EDGE, walls),
        (COARSE_SPAN, max(found[SPAN_ERROR], segment[SPAN_DOUBT])),
        (UNDEFINED, min(30 * found[UNDEFINED_MASS], 3.0)),
    )
    for cause, error in symptoms:
        if error > TOLERATED_ERROR:
            causes, level = causes | cause, max(level, error)
    add_doubt(density, max(level**2 - doubt_size(density) ** 2, 0.0))
    if not causes and not state[CAUSES]:
        causes = UNDER_RESOLVED
    flags = flags_of(state, doubt_size(density), causes)
    flags |= int(segment[MARKS]) | (OUTLIER if impossible else 0)
    state[AGE] += 1
    state[LOG_LIKELIHOOD] += found[EVIDENCE]
    write_estimate(out, density.mean, covariance, state[LOG_LIKELIHOOD], flags)
    return DONE


@routine
def _fit_boundaries(eq: Equations, mean: Floats, covariance: Floats) -> float:
    """Keep the mean on the range, and return the error of otherwise ignoring the boundaries."""
    error = 0.0
    for i in range(len(mean)):
        lower, width = eq.states[i, LOWER], eq.states[i, UPPER] - eq.states[i, LOWER]
        if eq.states[i, BOUNDARY] == PERIODIC:
            mean[i] = lower + (mean[i] - lower) % width
            room = width / 2
        elif eq.states[i, BOUNDARY] == REFLECTING:
            room = min(mean[i] - lower, lower + width - mean[i])
            mean[i] = min(max(mean[i], lower), lower + width)
        else:
            continue
        error += 5 * math.exp(-(max(room, 0.0) ** 2) / (2 * covariance[i, i]))
    return error
