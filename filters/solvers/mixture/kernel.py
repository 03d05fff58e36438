"""Take segments with the mixture.

With few span channels, each one's integral is a coordinate (see model.integrals). It is used where
weighing a reading in the middle of its span would err, and for all spans of several segments.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import IntVector, Matrix, Vector
from zakai.filters.channels.likelihood import has_readings
from zakai.filters.channels.spans import assess_spans
from zakai.filters.flags import Flag
from zakai.filters.kernels.compiling import deferred, kernel, leaf, routine
from zakai.filters.kernels.reference import Reference
from zakai.filters.kernels.segments import Column, extent_of, inputs_of, is_long, stretch_of
from zakai.filters.kernels.vectors import as_matrix, assign, blank, fill, flat, total, unset
from zakai.filters.motion.transitions import Transitions, own_copy
from zakai.filters.motion.walls import clamp
from zakai.filters.solvers.judgement import (
    COVERED_ENOUGH,
    FINDINGS,
    HEADER,
    IMPOSSIBLE,
    LARGEST_MOMENT,
    UNCOVERED_DOUBT,
    WILD,
    WORST_ERROR,
    Stop,
    conclude,
    symptoms,
    verdict,
)
from zakai.filters.solvers.mixture.clouds import cloud_of
from zakai.filters.solvers.mixture.components import (
    PERTURBED,
    WEIGHT,
    Mixture,
    copy_coordinate,
    copy_rows,
    shift_at,
    width_for,
)
from zakai.filters.solvers.mixture.effort import EFFORT, scratch, scratch_vector, zeros
from zakai.filters.solvers.mixture.form import Form, Step
from zakai.filters.solvers.mixture.merging import tidy
from zakai.filters.solvers.mixture.moments import (
    own_circles,
    raise_doubt,
    write_chances,
    write_moments,
)
from zakai.filters.solvers.mixture.motion import advance
from zakai.filters.solvers.mixture.pulls import STRONG_PULL, Pull, update_pull
from zakai.filters.solvers.mixture.readings import Phase, weigh_readings
from zakai.filters.solvers.mixture.tuning import share_effort


class Entry(IntEnum):
    """After the header; see effort.EFFORT. Then come Pull, and the time that each integral
    covers."""

    DOUBT = HEADER
    MEMORY = HEADER + 1
    STRIDE = HEADER + 2
    SETTLED = HEADER + 3


PULL = HEADER + len(Entry)
COVERED = PULL + len(Pull)

MIDPOINT_SHARE = 0.05  # of the tolerance, that weighing spans in their middle may cost
# Beyond this surprise a reading lies where a sum of normals says nothing true of the density. If it
# is not linear, and weighing it leaves an error of so many deviations, it is left out.
BEYOND_THE_TAILS, UNWEIGHABLE = 2 * IMPOSSIBLE, 1.0
MOST_ABSORBED = 0.01  # of the mass, in one segment
# A run of readings that is so many nats unlikely has promoted tails that were only roughly kept.
TRUSTED_DEPTH, PULLED_ERROR = 25.0, 0.5
MOST_WARP = 0.15  # as for a reading that folds; see normals.linearisation.FOLDED
DOUBT_FADING = 0.7  # the perturbed mixture may pass close by chance, so doubt fades no faster
MERGING_PATIENCE = 0.95  # merging is tried again every few segments even if nothing was split
SKEW_COST = 0.15  # of a jump's size in deviations, which is about the skew that a diffusion lacks
MOST_WORK_IN_CALL = 1e6  # coordinates of points, so that time limits can be kept


class Problem(NamedTuple):
    plain: Reference[Form]
    integrated: Reference[Form]
    plain_transitions: Transitions
    integrated_transitions: Transitions
    spans: IntVector  # the channels whose integrals are carried
    jump_sizes: Vector  # in each state, of jumps that are taken as a diffusion
    is_exact: bool  # the model is linear and normal


Setup = Reference[Problem]


@kernel
def refer_to_form(form: Form) -> Reference[Form]:
    return Reference(form)


@kernel
def set_up(problem: Problem) -> Setup:
    return Reference(problem)


@kernel
def run_segments(
    setup: Setup, alarm: float, state: Vector, segments: Matrix, out: Matrix
) -> tuple[int, int, Vector]:
    """It stops before a segment that would take its doubt past the alarm."""
    problem, effort = setup.content, unset(EFFORT)
    form, first = problem.plain.content, COVERED + len(problem.spans)
    width = width_for(form.stored_dims)
    kept, kept_integrated = own_copy(problem.plain_transitions), problem.integrated_transitions
    if len(problem.spans):
        kept_integrated = own_copy(kept_integrated)
    done, stop, work, is_own = 0, 0, 0.0, False
    while done < len(segments) and work < MOST_WORK_IN_CALL:
        step = Step(problem.plain, segments[done], blank(FINDINGS), effort)
        begin_step(step, state)
        head, count = scratch_vector(effort, first), (len(state) - first) // width
        mix = scratch(effort, count, width_for(form.dims))
        assign(head, state[:first])
        copy_rows(as_matrix(state[first:], count, width), mix)
        roughness = zeros(effort, len(form.eq.channels))
        if _suits_midpoint(step, problem, head[COVERED:], mix, roughness):
            mix = _take(step, kept, roughness, mix)
        else:
            other = Step(problem.integrated, step.segment, step.found, effort)
            mix = _take_with_integrals(other, kept_integrated, problem.spans, head[COVERED:], mix)
        mix = tidy(step, mix)
        stop = _conclude(step, problem, mix, head, out[done])
        if not stop and alarm < math.inf:
            stop = _alarm_raised(step, alarm, head)
        if stop:
            break
        if not is_own or len(mix) != count:
            state, is_own = np.empty(first + len(mix) * width), True
        assign(state, head)
        copy_rows(mix, as_matrix(state[first:], len(mix), width))
        done += 1
        work += effort.work
        if is_long(step.segment, form.eq.step):
            break
    return done, stop, state if is_own else state.copy()


@leaf
def begin_step(step: Step, head: Vector) -> None:
    form, effort = step.form.content, step.effort
    effort.used = 0
    effort.work = effort.forgetting = effort.roughness = 0.0
    effort.warp = effort.linear_surprise = effort.absorbed = effort.shortfall = 0.0
    effort.readings = 0
    effort.is_folded = False
    effort.memory = head[Entry.MEMORY]
    effort.stride = head[Entry.STRIDE] or form.eq.step
    effort.settled = MERGING_PATIENCE * head[Entry.SETTLED]
    share_effort(form.tuning, head[Entry.SETTLED], effort)
    step.found.tolerance = form.eq.tolerance
    step.segment[Column.EXPOSURE] = 0.0


@routine
def _suits_midpoint(
    step: Step, problem: Problem, covered: Vector, mix: Mixture, roughness: Vector
) -> bool:
    """If so, the span readings' roughness and error are set."""
    form, eq, segment, spans = step.form.content, step.form.content.eq, step.segment, problem.spans
    duration = segment[Column.LEAD] + segment[Column.LAG]
    for slot in range(len(spans)):
        is_read = extent_of(segment, len(eq.channels), spans[slot]) > 0
        if covered[slot] or (duration and not is_read):
            return False
    if not has_readings(eq.channels, segment, True):
        return True
    may_integrate = len(spans) > 0 and duration > 0
    if may_integrate and problem.is_exact:
        return False
    points, masses = cloud_of(step, form.corners, mix)
    error = assess_spans(eq, segment, points, masses, roughness)
    if may_integrate and error > MIDPOINT_SHARE * eq.tolerance:
        return False
    step.found.span_error = error
    return True


@routine
def _take(step: Step, kept: Transitions, roughness: Vector, mix: Mixture) -> Mixture:
    channels = step.form.content.eq.channels
    has_spans = has_readings(channels, step.segment, True)
    for half in range(0 if has_spans else 1, 2):
        start, duration = stretch_of(step.segment, has_spans, half)
        mix = advance(step, kept, start, duration, mix)
        inputs = inputs_of(step.segment, len(channels), half == 1)
        mix = weigh_readings(step, Phase(half == 0, start + duration, inputs, roughness), mix)
    return mix


@deferred
def _take_with_integrals(
    step: Step, kept: Transitions, spans: IntVector, covered: Vector, mix: Mixture
) -> Mixture:
    form, segment, count = step.form.content, step.segment, len(step.form.content.eq.channels)
    start, duration = stretch_of(segment, False, 1)
    mix = advance(step, kept, start, duration, mix)
    roughness, inputs = zeros(step.effort, count), inputs_of(segment, count, True)
    for slot in range(len(spans)):
        covered[slot] += duration
        if extent_of(segment, count, spans[slot]) > covered[slot] * COVERED_ENOUGH:
            roughness[spans[slot]] = math.nan
            step.found.span_error = UNCOVERED_DOUBT
    for are_spans in (True, False):
        mix = weigh_readings(step, Phase(are_spans, start + duration, inputs, roughness), mix)
    for slot in range(len(spans)):
        if extent_of(segment, count, spans[slot]) > 0:
            coordinate = form.own_dims - len(spans) + slot
            copy_coordinate(mix, coordinate, coordinate, 0.0)
            covered[slot] = 0.0
    return mix


@routine
def _conclude(step: Step, problem: Problem, mix: Mixture, head: Vector, out: Vector) -> int:
    """Write the estimate and the head; or return why the segment cannot be taken."""
    eq, segment, found, effort = step.form.content.eq, step.segment, step.found, step.effort
    circles = own_circles(eq)
    mean, covariance = zeros(effort, len(circles)), scratch(effort, len(circles), len(circles))
    distance = write_moments(circles, mix, mean, covariance)
    size = total(mean) + total(flat(covariance)) + found.evidence
    found.is_broken |= not abs(size) < LARGEST_MOMENT
    surprise = found.surprise - segment[Column.EXPOSURE]
    if surprise > BEYOND_THE_TAILS and not problem.is_exact:
        is_linear = surprise - effort.linear_surprise < BEYOND_THE_TAILS
        found.is_hopeless = not (is_linear or distance < UNWEIGHABLE)
        if head[Entry.SETTLED] > 1 or len(mix) > 1:
            found.resolution_error = max(found.resolution_error, 1.0)
    stop = verdict(found, 0)
    if stop:
        return stop
    for a in range(len(mean)):
        if problem.jump_sizes[a] and covariance[a, a]:
            error = min(SKEW_COST * problem.jump_sizes[a] / math.sqrt(covariance[a, a]), 1.0)
            found.resolution_error = max(found.resolution_error, error)
    if effort.readings:
        update_pull(head[PULL:], effort.shortfall)
    if effort.most > 1 and head[PULL + Pull.DEPTH.value] > TRUSTED_DEPTH and not problem.is_exact:
        found.resolution_error = max(found.resolution_error, PULLED_ERROR)
    if eq.regimes:
        distance = max(distance, write_chances(eq, mix, out))
    causes, level = symptoms(found, segment)
    level = _reconcile(step, mix, level, distance)
    head[Entry.DOUBT] = max(level, DOUBT_FADING * head[Entry.DOUBT])
    found.suspect = Flag.UNDER_RESOLVED.value
    clamp(eq.states[: len(mean)], as_matrix(mean, len(mean), 1))
    conclude(found, segment, causes, head[Entry.DOUBT], mean, covariance, head, out)
    head[Entry.MEMORY] = effort.memory * math.exp(-effort.forgetting)
    head[Entry.STRIDE] = effort.stride
    head[Entry.SETTLED] = effort.settled
    return 0


@leaf
def _alarm_raised(step: Step, alarm: float, head: Vector) -> int:
    """Looking back cannot mend a lone component that may have passed over another peak."""
    effort, found = step.effort, step.found
    if effort.most == 1 and (effort.is_folded or not effort.warp < MOST_WARP):
        return Stop.TOO_SHARP.value
    is_pulled = head[PULL + Pull.SUM.value] > STRONG_PULL or effort.absorbed > MOST_ABSORBED
    if effort.most == 1:  # it looks back of its own accord
        is_pulled = found.surprise > WILD
    return Stop.PULLED.value if is_pulled or head[Entry.DOUBT] > alarm else Stop.DONE.value


@routine
def _reconcile(step: Step, mix: Mixture, level: float, distance: float) -> float:
    """Move the perturbed mixture as far off as the symptoms' level says. Returns its distance."""
    form = step.form.content
    if not distance < 2 * WORST_ERROR:  # it has run away, and starts again
        for k in range(len(mix)):
            mix[k, PERTURBED] = mix[k, WEIGHT]
            fill(mix[k, shift_at(form.dims, 0) : shift_at(form.dims, form.dims)], 0.0)
        level = WORST_ERROR
        distance = 0.0
    if level > distance:
        raise_doubt(own_circles(form.eq), mix, level - distance)
    return max(level, distance)
