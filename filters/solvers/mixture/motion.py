"""Move the mixture on in time.

Linear motion is exact, and a flow with no noise is one map. Otherwise a step h alternates noise
and flow with Simpson's weights,

    noise(h/6) · flow(h/2) · noise(2h/3) · flow(h/2) · noise(h/6)

which keeps covariances positive, and is of order four where the drift is linear and two elsewhere.
Silence is weighed, and jumps are taken, in the middle of a step; walls act at its end.
"""

import math

import numpy as np

from zakai.filters.arrays import Vector
from zakai.filters.channels.likelihood import count_detectors
from zakai.filters.kernels.compiling import deferred, leaf, routine
from zakai.filters.kernels.programs import call
from zakai.filters.kernels.segments import inputs_of
from zakai.filters.kernels.vectors import fill, on_stack
from zakai.filters.motion.maps import steps_in
from zakai.filters.motion.transitions import Transitions, transition_for
from zakai.filters.solvers.judgement import WORST_ERROR, note_silence
from zakai.filters.solvers.mixture.branching import branch
from zakai.filters.solvers.mixture.components import (
    Mixture,
    copy_of,
    covariance_at,
    regime_of,
    weight_of,
)
from zakai.filters.solvers.mixture.form import MOTION, Map, Step
from zakai.filters.solvers.mixture.images import Move, steady_noise
from zakai.filters.solvers.mixture.merging import tidy
from zakai.filters.solvers.mixture.silence import quiet_time, weigh_silence
from zakai.filters.solvers.mixture.transform import TOO_ROUGH, transform
from zakai.filters.solvers.mixture.walls import folded, mark_beginnings, pushed_off_walls

# Coordinates of points in one segment, a fraction of a second, after which it goes on with ever
# fewer components. At some times that, most of what is left of the segment is skipped.
MOST_WORK, GIVING_UP = 3e7, 2.0
HURRIED_MOST, HURRIED_LEAST = 64, 8  # components
STEP_WORK = 400  # what a step costs besides its points
SHORTEST_STEP = 1e-4  # of the model's step; one that is still too rough is flagged
LAST_STEPS = 8  # that are taken when the rest of a gap is skipped
FORGETTING = 1.5  # a third cumulant fades as this power of a variance's share


@deferred
def advance(step: Step, kept: Transitions, start: float, duration: float, mix: Mixture) -> Mixture:
    """It may change `mix`."""
    form, effort, most = step.form.content, step.effort, step.effort.most
    inputs = inputs_of(step.segment, len(form.eq.channels), False)
    whole = Move(MOTION, start, duration, 0.0, duration, inputs, False)
    if form.eq.discrete:
        mix = _take_steps(step, kept, whole, mix)
    elif form.is_linear and not (len(form.eq.jumps) or len(form.walls) or _is_listening(step)):
        if duration > 0:
            _move_linearly(step, kept, whole, mix)
            _remember(step, duration)
    else:
        mix = _integrate(step, kept, whole, mix)
    effort.most = most
    return mix


@leaf
def _is_listening(step: Step) -> bool:
    return count_detectors(step.form.content.eq.channels, step.segment, True) > 0


@leaf
def _is_noiseless(step: Step) -> bool:
    return bool(step.form.content.plans[MOTION].map == Map.NOISELESS)


@leaf
def _remember(step: Step, duration: float) -> None:
    effort = step.effort
    effort.memory = (effort.memory + duration) * math.exp(-FORGETTING * effort.forgetting)
    effort.forgetting = 0.0
    effort.work += STEP_WORK


@leaf
def _left_after_hurrying(step: Step, left: float, stride: float) -> float:
    """A long gap must end in bounded time."""
    effort = step.effort
    if effort.work > MOST_WORK:
        affordable = max(int(HURRIED_MOST * MOST_WORK / effort.work), HURRIED_LEAST)
        effort.most = min(effort.most, affordable)
    if effort.work > GIVING_UP * MOST_WORK and left > LAST_STEPS * stride:
        step.found.gap_error = WORST_ERROR
        return LAST_STEPS * stride
    return left


@deferred
def _take_steps(step: Step, kept: Transitions, whole: Move, mix: Mixture) -> Mixture:
    """In discrete time."""
    form, eq = step.form.content, step.form.content.eq
    steps = left = steps_in(eq, whole.duration)
    while left > 0:
        left = _left_after_hurrying(step, left, 1.0)
        count = left if form.is_linear and not len(eq.jumps) + len(form.walls) else 1.0
        time, length = whole.time + (steps - left) * eq.step, count * eq.step
        move = Move(MOTION, time, 0.0, 1.0, length, whole.inputs, False)
        if len(eq.jumps):
            mix = branch(step, move, mix)
        if form.is_linear:
            _move_linearly(step, kept, move, mix)
        else:
            mix = transform(step, move, mix)
        if len(form.walls):
            mix = folded(step, whole.inputs, mix)
        _remember(step, length)
        left -= count
        if left:
            mix = tidy(step, mix)
    return mix


@deferred
def _integrate(step: Step, kept: Transitions, whole: Move, mix: Mixture) -> Mixture:
    """In steps whose length follows their roughness."""
    eq, effort, found = step.form.content.eq, step.effort, step.found
    left, shortest = whole.duration, SHORTEST_STEP * min(eq.step, whole.duration)
    while left > 0:
        longest = max(_longest_step(step, whole, left, mix), shortest)
        left = _left_after_hurrying(step, left, longest)
        length = left / max(np.ceil(left / longest - 1e-9), 1.0)
        time = whole.time + (whole.duration - left)
        may_refuse = length > 2 * shortest and not found.gap_error
        forgotten, undefined_mass, evidence = (
            effort.forgetting,
            found.undefined_mass,
            found.evidence,
        )
        effort.roughness = 0.0
        move = Move(MOTION, time, length, 0.0, length, whole.inputs, may_refuse)
        trial, is_taken = _try_step(step, kept, move, mix)
        if not is_taken:
            effort.stride = length / min(1.2 * effort.roughness, 8.0)
            effort.work += STEP_WORK
            effort.forgetting = forgotten
            found.undefined_mass = undefined_mass
            note_silence(found, step.segment, evidence - found.evidence)
            continue
        if not effort.roughness < 2 * TOO_ROUGH:
            found.resolution_error = 1.0
        allowed = length / max(1.1 * effort.roughness, 1e-3)
        effort.stride = min(allowed, max(3 * length, effort.stride))
        _remember(step, length)
        left = left - length if length < left * (1 - 1e-9) else 0.0
        mix = tidy(step, trial) if left else trial
    return mix


@routine
def _longest_step(step: Step, whole: Move, left: float, mix: Mixture) -> float:
    form, eq, elapsed = step.form.content, step.form.content.eq, whole.duration - left
    longest = left
    if len(eq.jumps) or not (form.is_linear or _is_noiseless(step)):
        longest = min(step.effort.stride, max(eq.step, elapsed))
    if _is_listening(step):
        longest = min(longest, quiet_time(step, whole.time + elapsed, mix))
    if len(form.walls):  # what happens at a wall is soon forgotten, so only the end is slow
        longest = min(longest, max(eq.step / 2, left / 4))
    return longest


@leaf
def _is_refused(step: Step, move: Move) -> bool:
    return move.may_refuse and not step.effort.roughness < TOO_ROUGH


@routine
def _try_step(step: Step, kept: Transitions, move: Move, mix: Mixture) -> tuple[Mixture, bool]:
    """Also whether it stands. `mix` is left as it was."""
    form, is_listening = step.form.content, _is_listening(step)
    has_jumps = len(form.eq.jumps) > 0
    if not (is_listening or has_jumps):
        return _move(step, kept, move, mix), not _is_refused(step, move)

    half, middle, inputs = move.step / 2, move.time + move.step / 2, move.inputs
    mix = _move(step, kept, Move(MOTION, move.time, half, 0.0, half, inputs, move.may_refuse), mix)
    if has_jumps and not _is_refused(step, move):
        if is_listening:
            mix = weigh_silence(step, middle, half, mix)
        mix = branch(step, Move(MOTION, middle, 0.0, 0.0, move.step, inputs, False), mix)
    if _is_refused(step, move):
        return mix, False
    if is_listening:
        mix = weigh_silence(step, middle, half if has_jumps else move.step, mix)
    if has_jumps and not form.is_linear:
        mix = tidy(step, mix)
    return _move(step, kept, Move(MOTION, middle, half, 0.0, half, inputs, False), mix), True


@deferred
def _move(step: Step, kept: Transitions, move: Move, mix: Mixture) -> Mixture:
    """By the drift, the noise and the walls alone. `mix` is left as it was."""
    form = step.form.content
    mix = copy_of(step.effort, mix)
    if len(form.walls):
        mark_beginnings(step, mix)
    if form.is_linear:
        _move_linearly(step, kept, move, mix)
    elif _is_noiseless(step):
        mix = transform(step, move, mix)
    else:
        mix = _alternate(step, move, mix)
    if len(form.walls) and not _is_refused(step, move):
        mix = pushed_off_walls(step, move, mix)
    return mix


@deferred
def _alternate(step: Step, move: Move, mix: Mixture) -> Mixture:
    form, h = step.form.content, move.step
    for part in range(3):
        time = move.time + (h / 2 if part == 2 else 0.0)
        duration, noise_time = (h / 2 if part else 0.0), (2 * h / 3 if part == 1 else h / 6)
        piece = Move(MOTION, time, duration, noise_time, h, move.inputs, move.may_refuse)
        if part == 0 and not form.plans[MOTION].rates:
            _add_noise(step, steady_noise(step, piece), noise_time, mix)
            continue
        mix = transform(step, piece, mix)
        if _is_refused(step, move):
            break
        if len(mix) > 1.5 * step.effort.most:
            mix = tidy(step, mix)
    return mix


@leaf
def _add_noise(step: Step, rates: Vector, duration: float, mix: Mixture) -> None:
    states, dims = len(step.form.content.eq.states), step.form.content.dims
    for k in range(len(mix)):
        for a in range(states):
            for b in range(states):
                mix[k, covariance_at(dims, a, b)] += duration * rates[a * states + b]


@deferred
def _move_linearly(step: Step, kept: Transitions, move: Move, mix: Mixture) -> None:
    """In place."""
    form, eq, effort = step.form.content, step.form.content.eq, step.effort
    undefined, forgetting = on_stack(1), on_stack(1)
    fill(undefined, 0.0)
    for regime in range(max(eq.regimes, 1)):
        at = transition_for(eq, kept, regime, move.time, move.step, move.inputs, undefined)
        flow, shift, noise = kept.flows[at], kept.shifts[at], kept.noises[at]
        for k in range(len(mix)):
            if regime_of(mix, k, eq.regime) == regime:
                call(form.code.linearly_moved, mix[k], flow, shift, noise, mix[k], forgetting)
                effort.forgetting += weight_of(mix, k) * forgetting[0]
    step.found.undefined_mass = max(step.found.undefined_mass, undefined[0])
    effort.work += mix.size
