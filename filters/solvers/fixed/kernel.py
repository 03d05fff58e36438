"""Take segments on a fixed basis, and judge each one before it is kept."""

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
    UNSTABLE,
)
from zakai.filters.kernels.compiling import kernel, routine
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.moments import weighted_moments
from zakai.filters.kernels.reference import Reference
from zakai.filters.kernels.segments import (
    AGE,
    CAUSES,
    DONE,
    IMPOSSIBLE,
    LOG_LIKELIHOOD,
    LOST,
    MARKS,
    OFF_EDGE,
    SPAN_DOUBT,
    TOO_SHARP,
    flags_of,
    is_long,
    write_estimate,
)
from zakai.filters.kernels.vectors import add_scaled, assign, dot, duplicate, matrix, vector
from zakai.filters.solvers.fixed.fast_path import cruise
from zakai.filters.solvers.fixed.grid import Grid
from zakai.filters.solvers.fixed.health import (
    add_doubt,
    doubt,
    edge_contact,
    error_floor,
    marginal_masses,
    masses_of,
    needs_more_functions,
    spectral_tail,
    touches_edge,
)
from zakai.filters.solvers.fixed.operators import (
    EULER,
    HEADROOM,
    LIMIT,
    OWED,
    SPLITTING,
    VECTORS,
    Operators,
)
from zakai.filters.solvers.fixed.products import product
from zakai.filters.solvers.fixed.schemes import POSITION, is_regular, scheme_step
from zakai.filters.solvers.fixed.splitting import (
    EVIDENCE,
    FINDINGS,
    INFORMATION,
    LEAK,
    SKIPPED,
    SPAN_ERROR,
    SURPRISE,
    TAIL,
    normalise,
    split_step,
    weigh,
)

MOTION_SHARE = 0.02  # of the highest modes that motion leaves, counted as error
SCHEME_DEPARTURE = 0.05  # from splitting in one row, past which chaos and yau give way to it


Setup = Reference[tuple[Equations, Operators, Floats]]


@kernel
def set_up(eq: Equations, operators: Operators, tolerances: Floats) -> Setup:
    """`tolerances` bound the spectral tail and the edge contact."""
    return Reference((eq, operators, tolerances))


@kernel
def run_segments(
    setup: Setup, stops: int, state: Floats, segments: Floats, out: Floats
) -> tuple[int, int]:
    """Return how many segments were taken, and why no more.

    Bit TOO_SHARP or OFF_EDGE of `stops` says that the caller can mend that fault; otherwise it
    is flagged.
    """
    eq, operators, tolerances = setup.content
    grid, rule, motion, ladder, scheme, tables = operators
    nodes = grid.points.shape[1]
    trial = vector(len(state))
    pair = trial[VECTORS : VECTORS + 2 * nodes].reshape((2, nodes))
    memory = trial[VECTORS + 2 * nodes :]
    index = 0
    while index < len(segments):
        if tables.half_step >= 0:
            index += cruise(
                eq.channels,
                eq.step,
                grid,
                ladder,
                tables,
                tolerances,
                state,
                segments[index:],
                out[index:],
            )
            if index == len(segments):
                break
        segment = segments[index]
        assign(trial, state)
        if trial[OWED]:
            product(ladder.rungs[tables.half_step], duplicate(pair), pair)
            normalise(grid, pair)
            trial[OWED] = 0.0
        found, undefined = vector(FINDINGS), vector(nodes)
        rival = duplicate(pair) if scheme.kind != SPLITTING else matrix(0, 0)
        split_step(eq, grid, rule, motion, ladder, scheme.substeps, segment, pair, undefined, found)
        departure = 0.0
        instants = has_readings(eq, segment, False)
        if scheme.kind != SPLITTING and is_regular(eq, segment):  # noqa: SIM102
            if scheme_step(eq, grid, rule, motion, ladder, scheme, segment, rival, memory):
                departure = _prefer(grid, rival, scheme.kind == EULER, pair)
        if len(memory) and (instants or not is_regular(eq, segment)):
            memory[POSITION] = 0
        if instants:
            weigh(eq, grid, segment, False, pair, undefined, found)
        status = _judge(
            eq,
            grid,
            tolerances,
            stops,
            segment,
            departure,
            found,
            undefined,
            trial,
            pair,
            out[index],
        )
        if status != DONE:
            return index, status
        assign(state, trial)
        index += 1
        if is_long(segment, eq.step):
            break
    return index, DONE


@routine
def _prefer(grid: Grid, rival: Floats, always: bool, pair: Floats) -> float:
    """Take a scheme's density in place of splitting's; their difference joins the error."""
    departure = 0.0
    for i in range(pair.shape[1]):
        departure += abs(rival[0, i] - pair[0, i]) * grid.root_weights[i]
    if not (always or departure < SCHEME_DEPARTURE):
        return 0.0
    add_scaled(pair[1], 1.0, pair[0])
    add_scaled(pair[1], -1.0, rival[0])
    assign(pair[0], rival[0])
    return departure


@routine
def _judge(
    eq: Equations,
    grid: Grid,
    tolerances: Floats,
    stops: int,
    segment: Floats,
    departure: float,
    found: Floats,
    undefined: Floats,
    state: Floats,
    pair: Floats,
    out: Floats,
) -> int:
    masses = masses_of(grid, pair[0])
    mean, covariance = weighted_moments(eq.states, grid.points, masses)
    add_scaled(pair[1], -dot(grid.root_weights, pair[1]), pair[0])
    absolute = error_mass = undefined_mass = 0.0
    for i in range(len(masses)):
        absolute += abs(masses[i])
        error_mass += abs(pair[1, i]) * grid.root_weights[i]
        undefined_mass += abs(masses[i]) if undefined[i] else 0.0
    tail = max(found[TAIL], spectral_tail(grid, pair, MOTION_SHARE))
    edge = edge_contact(grid, marginal_masses(grid, pair[0]), covariance)
    ringing = doubt(grid, pair[0], mean, covariance)[1]
    if dot(grid.open_ends.ravel(), grid.open_ends.ravel()):
        edge = max(edge, 3 * found[LEAK])
    at_edge = touches_edge(edge, absolute - 1, tolerances[1])
    broken = not (math.isfinite(found[EVIDENCE]) and absolute < 2)
    # The error is a cautious guess, so the density is given up early only for a wild reading.
    limit = state[LIMIT] * (1.0 if found[SURPRISE] > IMPOSSIBLE / 2 else 1e3)
    swamped = not error_mass < limit and not found[SKIPPED]
    if swamped and not found[LEAK] > 0.5:
        return LOST
    if at_edge and stops >> OFF_EDGE & 1:
        return OFF_EDGE
    if (broken or needs_more_functions(tail, ringing, tolerances[0])) and stops >> TOO_SHARP & 1:
        return TOO_SHARP
    if broken or swamped:
        return LOST

    for axis in range(len(mean)):
        if not covariance[axis, axis] > grid.spacing[axis] ** 2 / 16:
            covariance[axis, axis] = grid.spacing[axis] ** 2 / 16
            tail = max(tail, 0.3)
    floor = error_floor(tail, edge, found[INFORMATION])
    add_scaled(pair[1], floor, grid.flat)
    add_scaled(pair[1], -floor, pair[0])
    causes, level = LONG_GAP if found[SKIPPED] else 0, 0.0
    symptoms = (
        (UNDER_RESOLVED, min((3 * tail) ** 2 + 4 * ringing, 3.0)),
        (RANGE_EDGE, min(4 * edge, 10.0) if at_edge else 0.0),
        (COARSE_SPAN, max(found[SPAN_ERROR], segment[SPAN_DOUBT])),
        (UNDEFINED, min(30 * undefined_mass, 3.0)),
    )
    for cause, size in symptoms:
        if size > TOLERATED_ERROR:
            causes, level = causes | cause, max(level, size)
    present = doubt(grid, pair[1], mean, covariance)[0]
    if level > present:
        add_doubt(grid, pair, level - present)
        present = level
    state[LIMIT] = max(HEADROOM, min(HEADROOM * present, math.inf if causes else state[LIMIT]))

    impossible = found[SURPRISE] > IMPOSSIBLE
    if not causes and not state[CAUSES]:  # the error grew by itself: name the likeliest source
        if departure > max(floor, 1e-6):
            causes = UNSTABLE
        else:
            causes = OUTLIER if impossible else RANGE_EDGE if at_edge else UNDER_RESOLVED
    flags = flags_of(state, present, causes) | int(segment[MARKS]) | (OUTLIER if impossible else 0)
    state[AGE] += 1
    state[LOG_LIKELIHOOD] += found[EVIDENCE]
    write_estimate(out, mean, covariance, state[LOG_LIKELIHOOD], flags)
    return DONE


@kernel
def raise_doubt(grid: Grid, state: Floats, level: float) -> None:
    nodes = grid.points.shape[1]
    add_doubt(grid, state[VECTORS : VECTORS + 2 * nodes].reshape((2, nodes)), level)
    state[LIMIT] = max(state[LIMIT], HEADROOM * level)
