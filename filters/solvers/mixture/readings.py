"""Weigh the mixture by the readings that fall at one time."""

from typing import NamedTuple

from zakai.filters.arrays import Vector
from zakai.filters.channels.likelihood import weigh_sensor
from zakai.filters.channels.readings import read_sensor
from zakai.filters.kernels.compiling import deferred, leaf, routine
from zakai.filters.solvers.mixture.clouds import cloud_of
from zakai.filters.solvers.mixture.components import Mixture
from zakai.filters.solvers.mixture.effort import scratch, zeros
from zakai.filters.solvers.mixture.form import Group, Sensor, Step
from zakai.filters.solvers.mixture.likelihoods import NO_JUMP, Factors, Task, factors_for
from zakai.filters.solvers.mixture.linear_update import weigh_linear
from zakai.filters.solvers.mixture.merging import tidy
from zakai.filters.solvers.mixture.moments import heed_pull, marginal_moments, own_circles
from zakai.filters.solvers.mixture.scans import weigh_scan
from zakai.filters.solvers.mixture.update import weigh


class Phase(NamedTuple):
    """A segment's span readings, or its others."""

    are_spans: bool
    time: float
    inputs: Vector
    roughness: Vector  # each channel's κ² (see channels.spans); NaN if it is left out


@deferred
def weigh_readings(step: Step, phase: Phase, mix: Mixture) -> Mixture:
    """Linear readings go first, to narrow the components for the rest."""
    form, effort = step.form.content, step.effort
    factors = _factors(step, phase)
    if not len(factors):
        return mix
    circles, before = own_circles(form.eq), scratch(effort, 2, len(own_circles(form.eq)))
    marginal_moments(circles, mix, 0, before)
    _write_notes(step, phase, factors, mix)
    while len(factors):
        size = _size_of_group(factors)
        task = Task(factors[0].group, factors[:size], phase.time, phase.inputs, 0.0, NO_JUMP)
        factors = factors[size:]
        if task.group == Group.LINEAR:
            earlier = step.found.surprise
            weigh_linear(step, task, mix)
            effort.linear_surprise += step.found.surprise - earlier
            continue
        if len(mix) > 2 * effort.settled + 4:
            mix = tidy(step, mix)
        if form.eq.channels[task.factors[0].lead].is_listed:
            mix = weigh_scan(step, task, _sensor_of(step, task.group), mix)
        else:
            mix = weigh(step, task, mix)
    heed_pull(circles, before, mix)
    return mix


@routine
def _factors(step: Step, phase: Phase) -> Factors:
    """In order of group."""
    form = step.form.content
    factors, size = factors_for(step.effort, len(form.sensors)), 0
    for sensor in form.sensors:
        factor, roughness = factors[size], phase.roughness[sensor.lead]
        if sensor.is_span != phase.are_spans or not roughness >= 0:
            continue
        if not read_sensor(form.eq.channels, step.segment, sensor.lead, factor.reading):
            continue
        factor.lead = sensor.lead
        factor.group = sensor.group
        factor.program = sensor.program
        factor.row = sensor.row
        factor.reading.roughness = roughness
        if form.is_integrated and form.eq.channels[sensor.lead].covers_span:
            factor.reading.extent = 1.0  # its signal is the integral itself
        size += 1
    return factors[:size]


@leaf
def _size_of_group(factors: Factors) -> int:
    """Of the first."""
    size = 1
    while size < len(factors) and factors[size].group == factors[0].group:
        size += 1
    return size


@leaf
def _sensor_of(step: Step, group: int) -> Sensor:
    sensors, place = step.form.content.sensors, 0
    while sensors[place].group != group:
        place += 1
    return sensors[place]


@routine
def _write_notes(step: Step, phase: Phase, factors: Factors, mix: Mixture) -> None:
    """For the check of fit. As in every method, each is predicted before any is weighed."""
    form, effort = step.form.content, step.effort
    while len(factors):
        size, group, used = _size_of_group(factors), factors[0].group, effort.used
        if not form.eq.channels[factors[0].lead].is_listed:
            plan = form.corners if group == Group.LINEAR else form.weighings + 2 * group
            points, masses = cloud_of(step, plan, mix)
            logs, undefined = zeros(effort, len(masses)), zeros(effort, len(masses))
            for factor in factors[:size]:
                given = (factor.lead, factor.reading, phase.time, phase.inputs, points, masses)
                factor.ordinary = weigh_sensor(form.eq, *given, logs, undefined, step.segment)
        factors = factors[size:]
        effort.used = used
