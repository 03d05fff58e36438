"""Carry the mixture through a nonlinear map, splitting the components that it bends.

A component's error of shape is counted as often as the filter remembers it, since a drift bends the
density the same way at each step.
"""

import math
from typing import Annotated, Any, NamedTuple

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.compiler.traces import record_type
from zakai.filters.kernels.compiling import deferred, leaf
from zakai.filters.kernels.programs import call
from zakai.filters.kernels.vectors import assign, blank, decay, unset
from zakai.filters.solvers.mixture.components import (
    WEIGHT,
    Mixture,
    covariance_at,
    heaviest,
    joined,
    log_interest,
    perturb,
    weight_of,
)
from zakai.filters.solvers.mixture.effort import scratch, scratch_vector, zeros
from zakai.filters.solvers.mixture.form import Map, Step
from zakai.filters.solvers.mixture.images import Move, Room, find_carry, map_points, room_for
from zakai.filters.solvers.mixture.merging import blur_for
from zakai.filters.solvers.mixture.moments import variances_of
from zakai.filters.solvers.mixture.normals import regression
from zakai.filters.solvers.mixture.splitting import (
    CUT_EXTRAS,
    MOST_ROUNDS,
    choose_cuts,
    correlated_mass,
    split,
)
from zakai.filters.solvers.mixture.tuning import build_up, doubt_for

TOO_ROUGH = 2.0  # a step that is so many times longer than allowed is taken again
MOTION_PIECES = 3  # for each component that is kept; unlike at a reading, none of them dies
SPLIT_FLOW_WORK = 3e7  # coordinates of points, a fraction of a second
MOST_REPEATS = 100.0  # steps over which the flow's own error is taken to add up
WORST_BUILD_UP = 10.0  # χ²
# A component is dropped, and counts as undefined mass, if it is this light, has this χ², is so many
# times the whole variance, and would add this share to it.
LIGHT, BENT, FLUNG, SWAMPING = 1e-3, 0.1, 30.0, 3e-3

STRAIN = record_type(regression.Strain)
Strain = Annotated[Any, STRAIN]


class Setting(NamedTuple):
    """What is the same for every component and round."""

    variances: Vector  # of the whole mixture, before the map
    blur: Vector
    carry: Matrix
    repeats: float  # steps that the filter remembers
    top: float  # the largest log weight


class Round(NamedTuple):
    """Each has a row for each component."""

    moved: Mixture
    errors: Vector  # χ²
    pushes: Matrix  # a typical error
    excesses: Vector  # see splitting.way_for
    cuts: Matrix  # where the excess is over 1
    undefined_mass: float


@deferred
def transform(step: Step, move: Move, mix: Mixture) -> Mixture:
    form, effort = step.form.content, step.effort
    plan, variances = form.plans[move.plan], variances_of(effort, mix)
    room, main = room_for(step, move, variances), heaviest(mix)
    carry, strain = scratch(effort, form.dims, form.dims), blank(STRAIN)
    strain.slip = find_carry(step, move, mix[main], variances, room, carry)
    repeats = 1.0 if move.plan >= form.jumps else 1 + effort.memory / move.step
    setting = Setting(variances, blur_for(step, variances), carry, repeats, mix[main, WEIGHT])
    done, usual = mix[:0], variances
    for round in range(MOST_ROUNDS):
        earlier_work = effort.work
        mapped = _map_each(step, move, mix, room, setting, strain)
        if round == 0 and plan.map != Map.WALL and plan.map != Map.FOLD:
            effort.forgetting += strain.forgetting
            step.found.undefined_mass = max(step.found.undefined_mass, mapped.undefined_mass)
        if round == 0 and plan.map == Map.FLOW:
            effort.roughness = max(effort.roughness, _roughness(step, strain, repeats))
            if move.may_refuse and not effort.roughness < TOO_ROUGH:
                return mapped.moved
            usual = scratch_vector(effort, form.dims)
            for a in range(form.dims):
                usual[a] = variances[a] + mapped.moved[main, covariance_at(form.dims, a, a)]
        if round == 0:
            effort.warp += _warp(mapped.pushes[main], mapped.moved[main])
        spare = 0 if form.tuning.is_sliced else MOTION_PIECES * effort.most - len(done) - len(mix)
        if plan.map == Map.NOISELESS:  # each part must be carried over the whole time again
            cost = (effort.work - earlier_work) / len(mix)
            spare = min(spare, int((SPLIT_FLOW_WORK - effort.work) / cost))
        choice = choose_cuts(mapped.excesses, spare if round + 1 < MOST_ROUNDS else 0)
        size = _settle(step, plan.map, mapped, choice.bar, usual)
        done = joined(effort, done, mapped.moved[:size])
        if not choice.parts:
            break
        mix = split(step, mix, mapped.cuts, mapped.excesses, choice)
        top = max(
            mix[heaviest(mix), WEIGHT], done[heaviest(done), WEIGHT] if len(done) else -math.inf
        )
        setting = Setting(variances, setting.blur, carry, repeats, top)
    return done


@deferred
def _map_each(
    step: Step, move: Move, mix: Mixture, room: Room, setting: Setting, strain: Strain
) -> Round:
    """Adds the components' mean strain to `strain`."""
    form, effort, count = step.form.content, step.effort, len(mix)
    plan, dims, numbers = form.plans[move.plan], form.dims, form.numbers
    moved, pushes = scratch(effort, count, mix.shape[1]), scratch(effort, count, dims)
    errors, excesses = scratch_vector(effort, count), zeros(effort, count)
    cuts, own = scratch(effort, count, dims + CUT_EXTRAS), unset(STRAIN)
    frame, energies = scratch(effort, plan.n, dims + 1), scratch(effort, 1, plan.points)
    rule, growth, undefined_mass = numbers[plan.rule :], build_up(setting.repeats), 0.0
    for k in range(count):
        call(plan.prior_points, mix[k], numbers[plan.features :], rule, frame, room.points)
        weight = weight_of(mix, k)
        undefined_mass += weight * map_points(step, move, room)
        given = (mix[k], frame, rule, room.images, setting.carry, room.noise, setting.blur)
        call(plan.regress, *given, move.step, move.noise_time, moved[k], own, pushes[k], energies)
        strain.slip += weight * own.slip
        strain.bend += weight * own.bend
        strain.noise_change += weight * own.noise_change
        strain.forgetting += weight * own.forgetting
        errors[k] = own.error

        excess = min(own.error * growth, WORST_BUILD_UP) / form.tuning.motion_bar
        rank = log_interest(mix, k) - setting.top
        if excess > 1 and excess * decay(effort.interest * rank) > 1:
            call(plan.motion_cut, frame, rule, energies, numbers[plan.waves :], cuts[k])
            shared = correlated_mass(cuts[k], setting.variances[: len(form.eq.states)], rank)
            log_mass = max(math.log(shared), log_interest(mix, k))
            excesses[k] = excess * decay(effort.interest * log_mass)
    effort.work += count * room.points.size
    return Round(moved, errors, pushes, excesses, cuts, undefined_mass)


@leaf
def _warp(push: Vector, component: Vector) -> float:
    """A typical error, in the deviations of the state that it moves most."""
    worst = 0.0
    for a in range(len(push)):
        variance = component[covariance_at(len(push), a, a)]
        worst = max(worst, push[a] ** 2 / (variance + 1e-300))
    return math.sqrt(worst)


@leaf
def _roughness(step: Step, strain: Strain, repeats: float) -> float:
    tuning = step.form.content.tuning
    slip = math.sqrt(strain.slip) * min(repeats, MOST_REPEATS) / tuning.step_bar
    if not slip < math.inf:
        return math.inf
    bend, change = strain.bend / tuning.bend_bar, strain.noise_change / tuning.noise_bar
    return float(max(math.sqrt(math.sqrt(slip)), bend, change))


@leaf
def _settle(step: Step, kind: int, mapped: Round, bar: float, usual: Vector) -> int:
    """Bring the moved components that are not cut to the front. Returns how many they are."""
    tuning, moved, size = step.form.content.tuning, mapped.moved, 0
    doubt = tuning.wall_doubt if kind == Map.WALL or kind == Map.FOLD else tuning.motion_doubt
    for k in range(len(moved)):
        if mapped.excesses[k] > bar:
            continue
        is_bent = kind == Map.FLOW and not (mapped.errors[k] < BENT or tuning.is_sliced)
        if is_bent and _has_run_away(moved, k, usual):
            step.found.undefined_mass += weight_of(moved, k)
            continue
        perturb(moved[k], len(usual), mapped.pushes[k], doubt_for(doubt, mapped.excesses[k]), True)
        if size < k:
            assign(moved[size], moved[k])
        size += 1
    return size


@leaf
def _has_run_away(mix: Mixture, k: int, usual: Vector) -> bool:
    """A normal stand-in for a skewed tail invents mass on its other side, which a steep drift may
    fling far enough to swamp the variance."""
    weight = weight_of(mix, k)
    if weight < LIGHT:
        for a in range(len(usual)):
            if not mix[k, covariance_at(len(usual), a, a)] <= usual[a] * max(
                FLUNG, SWAMPING / weight
            ):
                return True
    return False
