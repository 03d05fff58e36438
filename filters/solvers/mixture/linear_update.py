"""Kalman's update of every component, by readings that are linear and normal in each regime."""

import math

from zakai.filters.channels.likelihood import ALLOWANCE
from zakai.filters.channels.readings import linear_reading
from zakai.filters.compiler.traces import record_type
from zakai.filters.distributions.base import LEAST_RATE
from zakai.filters.kernels.compiling import deferred
from zakai.filters.kernels.equations import Reading
from zakai.filters.kernels.programs import call
from zakai.filters.kernels.vectors import assign, blank, unset
from zakai.filters.solvers.judgement import FINDINGS, is_foregone
from zakai.filters.solvers.mixture.components import (
    Mixture,
    add_log,
    normalise,
    regime_of,
    weight_of,
)
from zakai.filters.solvers.mixture.effort import scratch_vector
from zakai.filters.solvers.mixture.form import Step
from zakai.filters.solvers.mixture.likelihoods import Task
from zakai.filters.solvers.mixture.normals import frames
from zakai.filters.solvers.mixture.pulls import note_evidence

INNOVATION = record_type(frames.Innovation)


@deferred
def weigh_linear(step: Step, task: Task, mix: Mixture) -> None:
    """In place, one column at a time."""
    channels = step.form.content.eq.channels
    for factor in task.factors:
        for place in range(channels[factor.lead].width):
            if math.isnan(factor.reading.values[place]):
                continue
            variance = update_linearly(step, task, factor.lead + place, factor.reading, mix)
            peak = -math.log(math.tau * variance) / 2 if variance else 0.0
            note_evidence(step, normalise(mix), peak - ALLOWANCE)


@deferred
def update_linearly(step: Step, task: Task, channel: int, reading: Reading, mix: Mixture) -> float:
    """In place, and not normalised. Returns the variance of the innovation."""
    form, effort, used = step.form.content, step.effort, step.effort.used
    eq, states, innovation = form.eq, len(form.eq.states), unset(INNOVATION)
    room, spare = scratch_vector(effort, 2 * (states + 2)), scratch_vector(effort, mix.shape[1])
    coordinate = eq.regime if eq.channels[channel].reads_regime else -1
    mean = square = within = 0.0
    for regime in range(eq.regimes if coordinate >= 0 else 1):
        if not linear_reading(eq, channel, reading, regime, task.time, task.inputs, room):
            step.found.undefined_mass = 1.0
        value, noise = room[states], room[states + 1]
        for k in range(len(mix)):
            if regime_of(mix, k, coordinate) != regime:
                continue
            weight, updated = weight_of(mix, k), mix[k] if noise else spare
            call(form.code.linearly_updated, mix[k], room, value, noise, updated, innovation)
            if not noise:
                own = blank(FINDINGS)
                if is_foregone(own, value, innovation.miss, 0.0, math.sqrt(innovation.variance)):
                    add_log(mix, k, math.log(LEAST_RATE) if own.surprise else 0.0)
                    continue
                assign(mix[k], spare)
            mean += weight * innovation.miss
            square += weight * innovation.miss**2
            within += weight * innovation.variance
            effort.forgetting += weight * innovation.narrowing / form.stored_dims
    effort.used = used
    return within + (max(square - mean**2, 0.0) if len(mix) > 1 else 0.0)
