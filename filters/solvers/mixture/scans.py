"""Weigh the mixture by a scan. Each component branches: the target was missed, or is this
detection, or that one. Nothing is merged but what one normal can stand for."""

import math
from typing import NamedTuple

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.channels.likelihood import ALLOWANCE
from zakai.filters.channels.readings import read_detection
from zakai.filters.channels.scan import RARE_MISS, ROWS_OF_COLUMN, Detail
from zakai.filters.distributions.base import LEAST_RATE
from zakai.filters.kernels.compiling import deferred, leaf
from zakai.filters.kernels.equations import READING, Role
from zakai.filters.kernels.programs import evaluate
from zakai.filters.kernels.segments import VALUES, note_place
from zakai.filters.kernels.vectors import assign, decay, dot, fill, largest, unset, wrapped
from zakai.filters.solvers.mixture.clouds import cloud_of
from zakai.filters.solvers.mixture.components import (
    Mixture,
    add_log,
    copy_of,
    joined,
    log_interest,
    mass_of,
    normalise,
)
from zakai.filters.solvers.mixture.effort import scratch, zeros
from zakai.filters.solvers.mixture.form import Sensor, Step
from zakai.filters.solvers.mixture.likelihoods import Task
from zakai.filters.solvers.mixture.linear_update import update_linearly
from zakai.filters.solvers.mixture.pulls import note_evidence
from zakai.filters.solvers.mixture.update import weigh_branch

GATE = -14.0  # a branch with a smaller log share is the true one about once in a million scans
BENT_MARGIN = 3.0  # on a predicted variance, where the reading is not linear


class Gates(NamedTuple):
    """Logs of weight · density."""

    bounds: Matrix  # the most that it may be, as [detection, component]
    guesses: Vector  # at each detection's largest


class Prediction(NamedTuple):
    """Of one column, by one component."""

    mean: float
    variance: float
    least_sd: float  # of the noise, given the columns before it


@deferred
def weigh_scan(step: Step, task: Task, sensor: Sensor, mix: Mixture) -> Mixture:
    """The task has one factor, which is used for each branch in turn."""
    form, effort, segment = step.form.content, step.effort, step.segment
    eq, factor, lead = form.eq, task.factors[0], sensor.lead
    points, masses = cloud_of(step, form.corners, mix)
    undefined, program = zeros(effort, len(masses)), eq.channels[lead].programs[Role.DETAIL.value]
    detail = evaluate(eq.programs, program, points, task.time, task.inputs, undefined)
    step.found.undefined_mass = max(step.found.undefined_mass, dot(masses, undefined))
    expected = dot(masses, detail[Detail.CHANCE.value])
    chance = max(largest(detail[Detail.CHANCE.value]), LEAST_RATE)
    odds, unseen = math.log(chance / detail[Detail.CLUTTER.value, 0]), max(1 - expected, LEAST_RATE)
    bounds, guesses = _gates(step, sensor, mix, detail)
    whole = max(largest(guesses) + odds, math.log(unseen))

    if sensor.is_linear:
        result = copy_of(effort, mix)
        for k in range(len(result)):
            add_log(result, k, math.log(unseen))
    else:
        factor.program = sensor.unseen
        result = weigh_branch(step, task, unseen * decay(-whole), mix)
        factor.program = sensor.program
    missed = mass_of(result)
    for detection in range(len(bounds)):
        part = _gated(step, mix, bounds[detection], GATE + whole - odds)
        if not len(part):
            continue
        read_detection(eq.channels, segment, lead, detection, factor.reading)
        share = decay(guesses[detection] + odds - whole)
        if sensor.is_linear:
            weigh_linear_branch(step, task, share, odds, part)
        else:
            part = weigh_branch(step, task, share, part)
        result = joined(effort, result, part)
    if not len(result):
        step.found.is_broken = True
        return mix
    evidence = normalise(result)
    seen = 1 - min(missed * math.exp(-evidence), 1.0)
    for c in range(lead, lead + eq.channels[lead].width):
        segment[note_place(len(eq.channels), c)] = seen / expected if c == lead else math.nan
    note_evidence(step, evidence, math.log(max(unseen, RARE_MISS)) - ALLOWANCE)
    return result


@deferred
def _gated(step: Step, mix: Mixture, bounds: Vector, least: float) -> Mixture:
    size = 0
    for bound in bounds:
        size += bound > least
    part, size = scratch(step.effort, size, mix.shape[1]), 0
    for k in range(len(mix)):
        if bounds[k] > least:
            assign(part[size], mix[k])
            size += 1
    return part


@deferred
def weigh_linear_branch(step: Step, task: Task, share: float, odds: float, part: Mixture) -> None:
    factor, effort, forgotten = task.factors[0], step.effort, step.effort.forgetting
    for c in range(factor.lead, factor.lead + step.form.content.eq.channels[factor.lead].width):
        update_linearly(step, task, c, factor.reading, part)
    for k in range(len(part)):
        add_log(part, k, odds)
    effort.forgetting = forgotten + share * (effort.forgetting - forgotten)


@deferred
def _gates(step: Step, sensor: Sensor, mix: Mixture, detail: Matrix) -> Gates:
    """`detail` is the scan's, at the components' corners."""
    channels, effort, lead = step.form.content.eq.channels, step.effort, sensor.lead
    width, df, each = channels[lead].width, sensor.df, detail.shape[1] // len(mix)
    detections, reading = int(step.segment[VALUES + lead]), unset(READING)
    bounds, guesses = scratch(effort, detections, len(mix)), zeros(effort, detections)
    means, variances = zeros(effort, width), zeros(effort, width)
    margin = 1.0 if sensor.is_linear else BENT_MARGIN
    fill(guesses, -math.inf)
    for k in range(len(mix)):
        peak = typical = log_interest(mix, k) - width * math.log(math.tau) / 2
        for i in range(width):
            rows = detail[ROWS_OF_COLUMN * i :]
            predicted = predicted_column(rows, k * each, each, channels[lead + i].period, margin)
            means[i] = predicted.mean
            variances[i] = predicted.variance
            peak -= math.log(predicted.least_sd)
            typical -= math.log(predicted.variance) / 2
        for d in range(detections):
            read_detection(channels, step.segment, lead, d, reading)
            worst = summed = 0.0
            for i in range(width):
                miss, period = reading.values[i] - means[i], channels[lead + i].period
                square = (wrapped(miss, period) if period else miss) ** 2 / variances[i]
                worst = max(worst, square)
                summed += square
            bounds[d, k] = peak - (df * math.log1p(worst / df) if df else worst) / 2
            guess = typical - ((df + width) * math.log1p(summed / df) if df else summed) / 2
            guesses[d] = max(guesses[d], guess)
    return Gates(bounds, guesses)


@leaf
def predicted_column(
    rows: Matrix, first: int, count: int, period: float, margin: float
) -> Prediction:
    """From `count` points of equal weight."""
    signals, origin = rows[Detail.SIGNAL.value], rows[Detail.SIGNAL.value, first]
    mean = square = noise = 0.0
    least_sd = math.inf
    for p in range(first, first + count):
        offset = wrapped(signals[p] - origin, period) if period else signals[p] - origin
        mean += offset / count
        square += offset**2 / count
        noise = max(noise, rows[Detail.VARIANCE.value, p])
        least_sd = min(least_sd, rows[Detail.SD.value, p])
    return Prediction(origin + mean, margin * max(square - mean**2, 0.0) + noise, least_sd)
