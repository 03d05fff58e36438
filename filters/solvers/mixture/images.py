"""Where a map takes one component's points, and the noise that it adds there."""

import math
from typing import NamedTuple

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.kernels.compiling import deferred, deferred_leaf, leaf
from zakai.filters.kernels.equations import NO_PROGRAM, READING
from zakai.filters.kernels.jumps import has_bit
from zakai.filters.kernels.programs import run, store_by
from zakai.filters.kernels.vectors import (
    as_matrix,
    assign,
    dot,
    duplicate,
    fill,
    flat,
    matrix,
    on_stack,
    unset,
    vector,
    weighted_dot,
    wrapped,
)
from zakai.filters.motion.base import confine
from zakai.filters.motion.flows import follow_flow
from zakai.filters.motion.walls import push_off_walls
from zakai.filters.solvers.judgement import WORST_ERROR
from zakai.filters.solvers.mixture.components import MEAN
from zakai.filters.solvers.mixture.effort import scratch, scratch_vector, zeros
from zakai.filters.solvers.mixture.form import Map, Plan, Step
from zakai.filters.solvers.mixture.maps import Share

STRAY = 0.1  # a point's error, in deviations of the whole density
SUBSTEPS = (4, 16)  # a point that strays even in the last stays where it was, and is undefined
ROUNDING = 1e-15  # of a share; the lightest point of a rule weighs more
MOST_FLOW_WORK = 3e8  # coordinates of points in one segment, a few seconds; see motion.flows
# Of a step of such a flow, as a share of the spread. A lone component may look back, and then its
# thin directions matter, which are far narrower than its marginals.
FLOW_ACCURACY, SINGLE_ACCURACY = 1e-4, 1e-6
SHARES = len(Share)


class Move(NamedTuple):
    plan: int
    time: float
    duration: float
    noise_time: float  # τ: the noise of so much time is added after the map
    step: float  # of which this is a part
    inputs: Vector
    may_refuse: bool  # a step that is too long


class Room(NamedTuple):
    """For one component at a time."""

    arguments: Vector  # the inputs, then those of maps.arguments_of
    points: Matrix  # [coordinate, point]
    images: Matrix  # as normals.regression.Images
    noise: Vector  # as normals.regression.Noise


@deferred
def room_for(step: Step, move: Move, variances: Vector) -> Room:
    """`variances` are the whole mixture's."""
    form, effort = step.form.content, step.effort
    plan, states, count = form.plans[move.plan], len(form.eq.states), len(move.inputs)
    arguments = scratch_vector(effort, count + 1 + states)
    assign(arguments, move.inputs)
    arguments[count] = move.duration
    for a in range(plan.slips):  # a state with no spread yet, such as an integral, cannot stray
        is_free = has_bit(plan.probed, a) or not variances[a] > 0
        arguments[count + 1 + a] = math.inf if is_free else STRAY * math.sqrt(variances[a])
    if plan.noise == NO_PROGRAM:
        noise = form.numbers[plan.constant_noise :]
    else:
        noise = scratch_vector(effort, plan.rates * plan.points + states * states)
    points = scratch(effort, form.dims, plan.points)
    return Room(arguments, points, scratch(effort, plan.slips + form.dims, plan.points), noise)


@deferred
def map_points(step: Step, move: Move, room: Room) -> float:
    """Fill the room's images and noise. Returns the share of the points where a formula fails."""
    form = step.form.content
    plan, points, images = form.plans[move.plan], room.points, room.images
    weights, failed = form.numbers[plan.weights : plan.weights + plan.points], 0.0
    if plan.map == Map.NOISELESS:
        failed = dot(weights, _follow(step, move, points, images))
    elif plan.map == Map.LEAP or (plan.map == Map.FLOW and move.duration > 0):
        shares = on_stack(SHARES)
        _run_map(step, plan, move.time, room, weights, shares)
        failed = 1 - shares[Share.DEFINED]
        if shares[Share.TAME] < 1 - ROUNDING:
            failed = _flow_in_substeps(step, move, room, weights)
    else:
        fill(flat(images[: plan.slips]), 0.0)
        assign(flat(images[plan.slips :]), flat(points))
    if plan.noise != NO_PROGRAM:
        at = images[plan.slips :] if plan.map == Map.FLOW else points
        failed = max(failed, _find_noise(step, move, at, weights, room.noise))
    if plan.torn or plan.map == Map.WALL or plan.map == Map.FOLD:
        _heed_boundaries(step, move, room)
    return failed if failed > ROUNDING else 0.0


@deferred
def _follow(step: Step, move: Move, points: Matrix, images: Matrix) -> Vector:
    """Along a flow with no noise. Returns 1 for each point at which a formula failed."""
    eq, effort, undefined = step.form.content.eq, step.effort, vector(points.shape[1])
    assign(flat(images), flat(points))
    allowed, moving = MOST_FLOW_WORK - effort.work, images[: len(eq.states)]
    accuracy = SINGLE_ACCURACY if effort.most == 1 else FLOW_ACCURACY
    given = move.time, move.duration, move.inputs, accuracy, allowed
    work = follow_flow(eq, *given, moving, undefined)
    effort.work += work
    if work > allowed:
        step.found.gap_error = WORST_ERROR
    return undefined


@leaf
def _run_map(
    step: Step, plan: Plan, time: float, room: Room, weights: Vector, shares: Vector
) -> None:
    programs, inputs, reading = step.form.content.programs, room.arguments, unset(READING)
    points, out = room.points, room.images
    run(programs, plan.images, reading, time, inputs, points, out, shares, shares, weights, shares)


@deferred
def _flow_in_substeps(step: Step, move: Move, room: Room, weights: Vector) -> float:
    """A step that suits most of the mass may be unstable in a far tail.

    The errors that are left in the room are those of one step, each cut off at a deviation.
    """
    plan, count, shares = step.form.content.plans[move.plan], len(weights), on_stack(SHARES)
    limits, states = room.arguments[len(move.inputs) + 1 :], plan.slips
    own = Room(room.arguments, duplicate(room.points), duplicate(room.images), room.noise)
    worst, failed = matrix(1, count)[0], 0.0  # each point's error, over its limit
    for substeps in SUBSTEPS:
        assign(flat(own.points), flat(room.points))
        fill(worst, 0.0)
        room.arguments[len(move.inputs)] = length = move.duration / substeps
        failed = 0.0
        for index in range(substeps):
            _run_map(step, plan, move.time + index * length, own, weights, shares)
            failed = max(failed, 1 - shares[Share.DEFINED])
            assign(flat(own.points), flat(own.images[states:]))
            _add_errors(own.images[:states], limits, worst)
        step.effort.work += substeps * own.points.size / 2
        if dot(worst, worst) < 1:
            break
    room.arguments[len(move.inputs)] = move.duration
    for p in range(count):
        is_lost = not worst[p] < 1 / STRAY
        failed += weights[p] if is_lost else 0.0
        for a in range(states):
            room.images[states + a, p] = room.points[a, p] if is_lost else own.points[a, p]
            if not abs(room.images[a, p]) < limits[a] / STRAY:
                room.images[a, p] = limits[a] / STRAY if limits[a] < math.inf else 0.0
    return min(failed, 1.0)


@leaf
def _add_errors(errors: Matrix, limits: Vector, worst: Vector) -> None:
    for p in range(len(worst)):
        largest = 0.0
        for a in range(len(errors)):
            error = abs(errors[a, p]) / limits[a]
            if not error <= largest:
                largest = error if error < math.inf else math.inf
        worst[p] += largest


@deferred
def steady_noise(step: Step, move: Move) -> Vector:
    """G Gᵀ, where it reads no state."""
    form, effort = step.form.content, step.effort
    plan, states = form.plans[move.plan], len(form.eq.states)
    if plan.noise == NO_PROGRAM:
        return form.numbers[plan.constant_noise :]
    noise, weights, origin = (
        zeros(effort, states * states),
        zeros(effort, 1),
        zeros(effort, form.dims),
    )
    weights[0] = 1.0
    failed = _find_noise(step, move, as_matrix(origin, form.dims, 1), weights, noise)
    step.found.undefined_mass = max(step.found.undefined_mass, failed)
    return noise


@deferred
def _find_noise(step: Step, move: Move, points: Matrix, weights: Vector, noise: Vector) -> float:
    """G Gᵀ, from the entries of G. Returns the share of the points where they fail."""
    form, effort, used = step.form.content, step.effort, step.effort.used
    plan, states, count = form.plans[move.plan], len(form.eq.states), len(weights)
    entries = form.noise_entries[plan.first_entry : plan.end_entry]
    values, undefined = scratch(effort, len(entries), count), zeros(effort, count)
    time = move.time + move.duration
    store_by(
        form.programs, plan.noise, unset(READING), time, move.inputs, points, values, undefined
    )
    fill(noise, 0.0)
    rates = as_matrix(noise, plan.rates, count)
    mean = as_matrix(noise[rates.size :], states, states)
    for one in range(len(entries)):
        a, source = entries[one, 0], entries[one, 1]
        if plan.rates:
            for p in range(count):
                rates[a, p] += values[one, p] ** 2
        for other in range(one, len(entries)):
            if entries[other, 1] != source:
                break
            mean[entries[other, 0], a] += weighted_dot(weights, values[one], values[other])
    effort.used = used
    return dot(weights, undefined)


@deferred_leaf
def _heed_boundaries(step: Step, move: Move, room: Room) -> None:
    form = step.form.content
    eq, plan, images = form.eq, form.plans[move.plan], room.images
    a, states, count = plan.state, len(eq.states), images.shape[1]
    if plan.map == Map.FOLD:
        confine(eq.states[a : a + 1], images[a : a + 1])
    if plan.map == Map.WALL:
        first = a * count if plan.rates else a * (states + 1)
        rates = room.noise[first : first + (count if plan.rates else 1)]
        lower, upper = eq.states[a].lower, eq.states[a].upper
        push_off_walls(
            lower, upper, move.duration, rates, images[plan.began], images[-1], images[a]
        )
    for a in range(states):
        if has_bit(plan.torn, a):  # a formula reads it wrapped, which must not tear a component
            usual = images[a, 0] - room.points[a, 0]
            for p in range(count):
                change = wrapped(images[a, p] - room.points[a, p] - usual, eq.circles[a, 1])
                images[a, p] = room.points[a, p] + usual + change


@deferred
def find_carry(
    step: Step, move: Move, component: Vector, variances: Vector, room: Room, carry: Matrix
) -> float:
    """The map's slope C in the states that it moves linearly, from a deviation's step in each.

    Returns the flow's squared error in those steps.
    """
    form, effort = step.form.content, step.effort
    plan, dims, states = form.plans[move.plan], form.dims, len(form.eq.states)
    fill(flat(carry), 0.0)
    probes = 1
    for a in range(dims):
        carry[a, a] = 1.0
        probes += has_bit(plan.probed, a)
    if probes == 1 or (plan.map == Map.FLOW and not move.duration):
        return 0.0
    points, images = scratch(effort, dims, probes), scratch(effort, plan.slips + dims, probes)
    units, probe = scratch_vector(effort, dims), 0
    for a in range(dims):
        fill(points[a], component[MEAN + a])
        units[a] = math.sqrt(variances[a]) + 1e-100
        if has_bit(plan.probed, a):
            probe += 1
            points[a, probe] += units[a]
    probed = Room(room.arguments, points, images, room.noise)
    if plan.map == Map.NOISELESS:
        _follow(step, move, points, images)
    else:
        _run_map(step, plan, move.time, probed, points[0], on_stack(SHARES))

    slip, probe = 0.0, 0
    for b in range(states):
        if not has_bit(plan.probed, b):
            continue
        probe += 1
        reciprocal = 1 / units[b]
        for a in range(states):
            change = images[plan.slips + a, probe] - images[plan.slips + a, 0]
            carry[a, b] = change * reciprocal
            if plan.slips and images[a, probe] != images[a, 0]:
                slip += ((images[a, probe] - images[a, 0]) / (units[a] + abs(change))) ** 2
    return slip
