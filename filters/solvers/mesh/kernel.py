"""Take segments on the mesh."""

import math
from enum import IntEnum

import numpy as np

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.channels.likelihood import has_readings
from zakai.filters.flags import Flag
from zakai.filters.kernels.compiling import deferred, kernel, routine
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.reference import Reference
from zakai.filters.kernels.segments import Column, is_long, stretch_of
from zakai.filters.kernels.vectors import (
    add_scaled,
    as_matrix,
    assign,
    blank,
    fill,
    scale,
    total,
    vector,
)
from zakai.filters.solvers.judgement import (
    FINDINGS,
    HEADER,
    LARGEST_MOMENT,
    WORST_ERROR,
    conclude,
    symptoms,
    verdict,
)
from zakai.filters.solvers.mesh.form import EFFORT, Mesh, Problem, Setup, Step
from zakai.filters.solvers.mesh.motion import advance
from zakai.filters.solvers.mesh.nodes import (
    count_of,
    errors_in,
    in_all_regimes,
    is_full_circle,
    masses_in,
    moments_of,
    normalise,
    offset_from,
    regimes_in,
    turn_of,
    walls_at_ends,
    window,
)
from zakai.filters.solvers.mesh.update import weigh

FAR_READING = 3.0  # nats of surprise, or three deviations
FAR_TAIL_STEP = (
    1 / 64
)  # of the model's step, at the shortest; such a row takes tens of milliseconds
DOUBT_FADING = 0.7  # the errors' pull may pass through zero by chance, so it fades no faster
BEYOND_THE_TAILS = 500.0  # nats of surprise: next to nothing is kept where such readings point
# The errors sum to zero before a segment. Readings move that sum by up to a few times the doubt;
# by more, they have promoted mass that was in error, which may lie anywhere.
USUAL_SWAY, PROMOTED_COST = 4.0, 3.0
PRESSED = 1e-6  # of the mass, on the last node that was kept
TERMS_IN_CALL = 3e7  # so that time limits can be kept
FURTHEST_SCORE = 4.0  # deviations, beyond which an added doubt grows no more


class Entry(IntEnum):
    """After the header. Then each node has its masses and errors."""

    DOUBT = HEADER
    START = HEADER + 1
    SPACING = HEADER + 2


NODES = HEADER + len(Entry)


@kernel
def set_up(problem: Problem) -> Setup:
    return Reference(problem)


@kernel
def unpack(state: Vector, regimes: int) -> Mesh:
    count = (len(state) - NODES) // (2 * regimes)
    rows = np.empty((2 * regimes, count))
    for row in range(len(rows)):
        for i in range(count):
            rows[row, i] = state[NODES + i * len(rows) + row]
    return Mesh(state[Entry.START], state[Entry.SPACING], rows)


@kernel
def pack(head: Vector, mesh: Mesh) -> Vector:
    state = np.empty(NODES + mesh.rows.size)
    assign(state, head[:NODES])
    state[Entry.START] = mesh.start
    state[Entry.SPACING] = mesh.spacing
    for row in range(len(mesh.rows)):
        for i in range(count_of(mesh)):
            state[NODES + i * len(mesh.rows) + row] = mesh.rows[row, i]
    return state


@kernel
def run_segments(
    setup: Setup, mendable: int, state: Vector, segments: Matrix, out: Matrix, tape: Vector
) -> tuple[int, int, Vector]:
    eq, head = setup.content.eq, vector(NODES)
    assign(head, state[:NODES])
    mesh, done, stop, terms = unpack(state, max(eq.regimes, 1)), 0, 0, 0.0
    while done < len(segments) and terms < TERMS_IN_CALL:
        longest_step = 0.0
        for _ in range(2):
            step = Step(setup, segments[done], blank(FINDINGS), blank(EFFORT), tape)
            step.effort.longest_step = longest_step
            fill(tape[:1], 1.0)
            trial = _take(step, mesh)
            longest_step = _step_for_far_tail(step, trial)
            if not longest_step:
                break
        stop = _conclude(step, trial, mendable, head, out[done])
        if stop:
            break
        mesh = trial
        done += 1
        terms += step.effort.terms
        if is_long(step.segment, eq.step):
            break
    return done, stop, pack(head, mesh)


@deferred
def _take(step: Step, mesh: Mesh) -> Mesh:
    channels, is_own = step.setup.content.eq.channels, False
    step.found.tolerance = step.setup.content.eq.tolerance
    step.segment[Column.EXPOSURE] = 0.0
    has_spans = has_readings(channels, step.segment, True)
    for half in range(0 if has_spans else 1, 2):
        start, duration = stretch_of(step.segment, has_spans, half)
        if duration > 0 and not step.found.is_broken:
            mesh = advance(step, mesh, start, duration)
        if has_readings(channels, step.segment, half == 0) and not step.found.is_broken:
            mesh = weigh(step, mesh, half == 0)
            is_own = True
    return mesh if is_own else window(mesh, 0, count_of(mesh))


@deferred
def _step_for_far_tail(step: Step, result: Mesh) -> float:
    """The shorter step that the segment's readings need, or zero.

    Readings z deviations out lean on the steps' far tails. A missing skewness κ moves the posterior
    there by about κ z²/2 deviations, and κ falls in proportion to the step.
    """
    eq, found, effort = step.setup.content.eq, step.found, step.effort
    if not (found.surprise > FAR_READING and effort.skew > 0) or found.is_broken:
        return 0.0
    variance = moments_of(eq, result, in_all_regimes(result, 0))[1] * result.spacing**2
    error = effort.skew / (variance + 1e-300) ** 1.5 * found.surprise
    shorter = max(effort.last_step * eq.tolerance / error, FAR_TAIL_STEP * eq.step)
    return float(shorter if shorter < 0.75 * effort.last_step else 0.0)


@deferred
def _conclude(step: Step, mesh: Mesh, mendable: int, head: Vector, out: Vector) -> int:
    """Write the estimate and the head; or return why the segment cannot be taken."""
    eq, found = step.setup.content.eq, step.found
    found.is_broken |= not count_of(mesh)
    if not found.is_broken:
        normalise(mesh)
        write_estimate(eq, mesh, out)
        found.is_broken = not abs(out[0]) + out[1] + abs(found.evidence) < LARGEST_MOMENT
        found.is_hopeless = found.surprise - step.segment[Column.EXPOSURE] > BEYOND_THE_TAILS
    stop = verdict(found, mendable)
    if stop:
        return stop
    causes, level = symptoms(found, step.segment)
    promoted = abs(total(errors_in(mesh))) - USUAL_SWAY * head[Entry.DOUBT]
    level = max(level, min(PROMOTED_COST * promoted, WORST_ERROR))
    if _is_pressed_on_an_end(eq, mesh):  # whatever lay beyond it is not forgotten
        level = max(level, head[Entry.DOUBT])
    pull = settle_errors(eq, mesh, level, step.effort.blur / (out[1] + 1e-300))
    head[Entry.DOUBT] = max(pull, DOUBT_FADING * head[Entry.DOUBT])
    found.suspect = Flag.UNDER_RESOLVED.value
    mean, covariance = out[:1], as_matrix(out[1:], 1, 1)
    conclude(found, step.segment, causes, head[Entry.DOUBT], mean, covariance, head, out)
    return 0


@routine
def _is_pressed_on_an_end(eq: Equations, mesh: Mesh) -> bool:
    masses, walls = in_all_regimes(mesh, 0), walls_at_ends(eq, mesh)
    ends = (0.0 if walls[0] else masses[0]) + (0.0 if walls[1] else masses[-1])
    return bool(ends > PRESSED and len(masses) > 1 and not is_full_circle(eq, mesh))


@kernel
def write_estimate(eq: Equations, mesh: Mesh, out: Vector) -> None:
    """Its mean, variance and regimes' chances. The masses must sum to one."""
    centre, variance = moments_of(eq, mesh, in_all_regimes(mesh, 0))
    out[0] = mesh.start + centre * mesh.spacing
    out[1] = variance * mesh.spacing**2
    lower, period = eq.circles[0, 0], eq.circles[0, 1]
    if period:
        out[0] = lower + (out[0] - lower) % period
    for regime in range(eq.regimes):
        out[2 + regime] = total(mesh.rows[regime])


@kernel
def settle_errors(eq: Equations, mesh: Mesh, level: float, blur: float) -> float:
    """Returns their pull on the mean, the deviation or a regime's chance, raised to `level`.

    They lose any part that only scales the density. `blur` is a share of the variance, which is
    added to them.
    """
    masses, errors, regimes = masses_in(mesh), errors_in(mesh), regimes_in(mesh)
    add_scaled(errors, -total(errors), masses)
    turn, scores = turn_of(eq, mesh), np.empty(count_of(mesh))
    centre, variance = moments_of(eq, mesh, in_all_regimes(mesh, 0))
    for i in range(len(scores)):
        scores[i] = offset_from(i, centre, turn) / math.sqrt(variance + 1e-300)
    shift = stretch = chance = 0.0
    for regime in range(regimes):
        own, wrong = mesh.rows[regime], mesh.rows[regimes + regime]
        for i in range(len(scores)):
            wrong[i] += blur * own[i] * (min(scores[i] ** 2, FURTHEST_SCORE**2) - 1) / 2
            shift += wrong[i] * scores[i]
            stretch += wrong[i] * scores[i] ** 2 / 2
        chance = max(chance, abs(total(wrong)))
    pull = max(math.hypot(shift, stretch), chance)
    if not pull < WORST_ERROR:
        scale(errors, WORST_ERROR / pull)
        return WORST_ERROR
    for regime in range(regimes if level > pull else 0):
        own, wrong = mesh.rows[regime], mesh.rows[regimes + regime]
        for i in range(len(scores)):
            score = min(max(scores[i], -FURTHEST_SCORE), FURTHEST_SCORE)
            wrong[i] += math.copysign(level - pull, shift) * own[i] * score
    return max(pull, level)
