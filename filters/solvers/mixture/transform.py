"""Carry the mixture through a nonlinear map, splitting the components that it bends.

For each component, the images y of a rule's points are regressed on z:

    y = mean + S z + residual,    P' = S Sᵀ + C P_unseen Cᵀ + Cov(residual) + τ E[noise]

C is the map's constant slope in what the features do not see. The error of shape is the residual's
squared length under P'. It is multiplied by the steps that the filter remembers, since a drift
bends the density the same way at each.
"""

import math
from enum import IntEnum
from typing import Annotated, Any, NamedTuple

import numpy as np

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.kernels.compiling import deferred, deferred_leaf, leaf, routine
from zakai.filters.kernels.linear import identity
from zakai.filters.kernels.triangular import factorise
from zakai.filters.kernels.vectors import (
    add_scaled,
    blank,
    dot,
    fill,
    matrix,
    scale,
    vector,
)
from zakai.filters.motion.walls import push_off_walls
from zakai.filters.solvers.judgement import Findings
from zakai.filters.solvers.mixture.components import (
    Frames,
    Mixture,
    copy_component,
    first,
    frames_of,
    heaviest,
    log_interest,
    push_rival,
    resized,
    room_for,
    unseen,
    variances_of,
)
from zakai.filters.solvers.mixture.flow import flow, noise_at
from zakai.filters.solvers.mixture.form import Effort, Form, Group, Part, table_of
from zakai.filters.solvers.mixture.merging import Blur, add_blur, blur_of
from zakai.filters.solvers.mixture.splitting import (
    CUT,
    MOST_ROUNDS,
    choose_cuts,
    cross_ripples,
    crowd,
    split,
    worst_direction,
)
from zakai.filters.solvers.mixture.tuning import Tuning, build_up, doubt_for

TOO_ROUGH = 2.0  # a step that is so many times longer than allowed is taken again
SLIGHT_SHIFT = 0.05  # squared deviations; a drift that moves less than this may bend freely
MOTION_PIECES = 3  # for each component that is kept; unlike at a reading, none of them dies
# A component is dropped, and counts as undefined mass, if it is this light, has this χ², is so many
# times the whole variance, and would add this share to it.
LIGHT, BENT, FLUNG, SWAMPING = 1e-3, 0.1, 30.0, 3e-3
MOST_REPEATS = 100.0  # steps over which the flow's own error is taken to add up


class Map(IntEnum):
    FLOW = 0
    WALL = 1  # the last coordinate is a standard normal draw


class Move(NamedTuple):
    map: int
    time: float
    duration: float
    noise_time: float  # τ: the noise of so much time is added after the map
    step: float  # of which this is a part
    inputs: Vector
    state: int  # at a wall; and the coordinate that holds where it began
    began: int
    may_refuse: bool  # a step that is too long


class Images(NamedTuple):
    """Of all the components' points, side by side."""

    points: Matrix
    slips: Matrix
    noise: Matrix
    undefined: Vector
    carry: Matrix  # C


# Means over the mixture, for the length of the step. All are squares, in deviations.
STRAIN = np.dtype([("slip", "f8"), ("bend", "f8"), ("noise_change", "f8"), ("forgetting", "f8")])
Strain = Annotated[Any, STRAIN]


@deferred
def transform(
    form: Form, tuning: Tuning, move: Move, mix: Mixture, found: Findings, effort: Effort
) -> Mixture:
    dims, group = mix.means.shape[1], Group.MOTION if move.map == Map.FLOW else Group.WALL
    features, rule = table_of(form, group, Part.FEATURES), table_of(form, group, Part.RULE)
    ripples = table_of(form, group, Part.RIPPLES)
    if move.map == Map.WALL:
        features = matrix(3, dims)
        features[0, move.state] = features[1, move.began] = features[2, dims - 1] = 1.0
    blur, repeats = blur_of(mix, form.counted, form.dims), 1 + effort.memory / move.step
    done, size, room = mix, 0, MOTION_PIECES * tuning.most
    doubt = tuning.motion_doubt if move.map == Map.FLOW else tuning.wall_doubt
    growth = build_up(repeats)
    usual, whole, top = variances_of(mix), variances_of(mix)[: len(form.eq.states)], -math.inf
    for round in range(MOST_ROUNDS):
        count, strain = len(mix.logs), blank(STRAIN)
        frames, moved = frames_of(mix, features), room_for(count, dims)
        images = _images(form, move, mix, frames, features, rule, strain, effort)
        cuts, errors = np.zeros(count, CUT), matrix(count, 1 + dims)
        directions, work = matrix(count, len(features)), _work_for(dims, rule)
        top = max(
            mix.logs[heaviest(mix), 0],
            done.logs[heaviest(first(done, size)), 0] if size else -math.inf,
        )
        for k in range(count):
            _regress(move, blur, rule, mix, k, frames, images, moved, errors[k], work, strain)
            excess = min(errors[k, 0] * growth, 10.0) / tuning.motion_bar
            rank, cuts[k].width = log_interest(mix, k) - top, 1.0
            if len(features) and excess * math.exp(tuning.interest * rank) > 1:
                worst_direction(rule, work.energies, directions[k], work.turning)
                cross_ripples(ripples, frames.axes[k], directions[k])
                shared = crowd(frames.axes[k], directions[k], whole, rank)
                weight = max(shared, math.exp(log_interest(mix, k)))
                cuts[k].excess = excess * weight**tuning.interest
        effort.work += images.points.size
        if round == 0 and move.map == Map.FLOW:
            _note_strain(tuning, rule, mix, images.undefined, repeats, strain, found, effort)
            if move.may_refuse and not effort.roughness < TOO_ROUGH:
                return moved
        if round == 0:
            _add_heaviest(moved, usual)
        parts = choose_cuts(cuts, (room - size - count) * (round + 1 < MOST_ROUNDS))
        done = moved if round == 0 else resized(first(done, size), size + count, dims)
        for k in range(count):
            if cuts[k].way < 0 and _has_run_away(moved, k, errors[k, 0], usual):
                found.undefined_mass += math.exp(moved.logs[k, 0])
            elif cuts[k].way < 0:
                push_rival(moved, k, errors[k, 1:], doubt_for(doubt, cuts[k].excess))
                copy_component(moved, k, done, size)
                size += 1
        if not parts:
            break
        mix = split(mix, frames, directions, cuts, parts)
    return first(done, size)


@leaf
def _add_heaviest(mix: Mixture, variances: Vector) -> None:
    k = heaviest(mix)
    for a in range(len(variances)):
        variances[a] += mix.covariances[k, a, a]


@leaf
def _has_run_away(mix: Mixture, k: int, error: float, usual: Vector) -> bool:
    """A normal stand-in for a skewed tail invents mass on its other side, which a steep drift may
    fling far enough to swamp the variance."""
    weight = math.exp(mix.logs[k, 0])
    for a in range(len(usual) * (weight < LIGHT and not error < BENT)):
        if not mix.covariances[k, a, a] <= usual[a] * max(FLUNG, SWAMPING / weight):
            return True
    return False


class Work(NamedTuple):
    residuals: Matrix  # [coordinate, point]
    slopes: Matrix  # Sᵀ
    square: Matrix
    carried: Matrix
    energies: Vector
    reciprocals: Vector
    turning: Matrix


@routine
def _work_for(dims: int, rule: Matrix) -> Work:
    n, points = len(rule) - 1, rule.shape[1]
    return Work(
        matrix(dims, points),
        matrix(n, dims),
        matrix(dims, dims),
        matrix(dims, dims),
        vector(points),
        vector(dims),
        matrix(n + 2, n),
    )


@deferred
def _images(
    form: Form,
    move: Move,
    mix: Mixture,
    frames: Frames,
    features: Matrix,
    rule: Matrix,
    strain: Strain,
    effort: Effort,
) -> Images:
    (count, dims), eq, each = mix.means.shape, form.eq, rule.shape[1]
    states = len(eq.states)
    # After the components' points come a base, and one more for each state, to find C.
    has_probes = move.map == Map.FLOW and move.duration > 0 and len(features) < states
    base = count * each
    points, carry = matrix(dims, base + has_probes * (states + 1)), identity(dims)
    _spread_points(mix, frames, rule, points)
    units, undefined = variances_of(mix), vector(points.shape[1])
    for a in range(dims):
        units[a] = math.sqrt(units[a]) + 1e-100
    for a in range(states * has_probes):
        fill(points[a, base:], mix.means[0, a])
        points[a, base + 1 + a] += units[a]
    slips = matrix(0, 0)
    if move.map == Map.FLOW and move.duration > 0:
        reach = vector(states)  # a state with no spread yet, such as an integral, cannot stray
        for a in range(states):
            reach[a] = units[a] if _is_chosen(features, a) and units[a] > 1e-99 else math.inf
        slips = flow(eq, move.time, move.duration, move.inputs, reach, points, undefined, effort)
    noise = noise_at(eq, move.time + move.duration, move.inputs, points, undefined)
    if move.map == Map.WALL:
        x, began = points[move.state], points[move.began]
        limits, own = eq.states[move.state], noise[move.state * (states + 1)]
        push_off_walls(limits.lower, limits.upper, move.duration, own, began, points[dims - 1], x)
    for b in range(states * has_probes):
        for a in range(states * (not _is_chosen(features, b))):
            carry[a, b] = (points[a, base + 1 + b] - points[a, base]) / units[b]
            size = units[a] + abs(carry[a, b]) * units[b]
            strain.slip += ((slips[a, base + 1 + b] - slips[a, base]) / size) ** 2
    return Images(points, slips, noise, undefined, carry)


@leaf
def _is_chosen(features: Matrix, state: int) -> bool:
    for i in range(len(features)):
        if features[i, state]:
            return True
    return False


@leaf
def _spread_points(mix: Mixture, frames: Frames, rule: Matrix, points: Matrix) -> None:
    each = rule.shape[1]
    for k in range(len(mix.logs)):
        for a in range(len(points)):
            x = points[a, k * each : (k + 1) * each]
            fill(x, mix.means[k, a])
            for i in range(len(rule) - 1):
                add_scaled(x, frames.axes[k, i, a], rule[i])


@deferred_leaf
def _regress(
    move: Move,
    blur: Blur,
    rule: Matrix,
    mix: Mixture,
    k: int,
    frames: Frames,
    images: Images,
    moved: Mixture,
    error: Vector,
    work: Work,
    strain: Strain,
) -> None:
    """Write the moved component; its χ², then a typical residual; and the points' energies."""
    dims, (n, each) = mix.means.shape[1], (len(rule) - 1, rule.shape[1])
    weights, start, axes, new = rule[n], k * each, frames.axes[k], moved.covariances[k]
    moved.logs[k, 0], moved.logs[k, 1] = mix.logs[k, 0], mix.logs[k, 1]
    for a in range(dims):
        residual = work.residuals[a]
        origin = images.points[a, start]
        for p in range(each):
            residual[p] = images.points[a, start + p] - origin
        offset = dot(weights, residual)
        moved.means[k, a] = origin + offset
        for p in range(each):
            residual[p] -= offset
        for i in range(n):
            slope = work.slopes[i, a] = _weighted(weights, residual, rule[i])
            add_scaled(residual, -slope, rule[i])
            moved.shifts[k, a] += slope * frames.shifts[k, i]
        for b in range(a + 1):
            new[a, b] = _weighted(weights, residual, work.residuals[b])
            for i in range(n):
                new[a, b] += work.slopes[i, a] * work.slopes[i, b]
    _carry_unseen(mix, k, frames, images.carry, moved, work)
    states = int(math.sqrt(len(images.noise)) + 0.5)
    fill(work.energies, 0.0)
    share = noise_change = forgetting = 0.0
    for a in range(states):
        for b in range(a + 1):
            rates = images.noise[a * states + b]
            rate = rates[0] if len(rates) == 1 else dot(weights, rates[start : start + each])
            new[a, b] += move.noise_time * rate
        rates, whole = images.noise[a * states + a], new[a, a] + blur.fixed[a] + 1e-300
        forgetting += move.noise_time * rate / whole / states
        own = min(move.step * rate / whole, 1.0)
        if n and _is_feature(axes, mix.covariances[k], a):
            share = max(share, own)
        for p in range(each if len(rates) > 1 and rate > 0 else 0):
            change = (rates[start + p] / rate - 1) ** 2
            work.energies[p] += change * (move.noise_time * rate / whole) ** 2 / 2
            noise_change += weights[p] * change * own / 4
    for a in range(dims):
        for b in range(a + 1):
            new[b, a] = work.square[a, b] = new[a, b]
    add_blur(blur, moved.means[k], work.square)

    slip = bent = shifted = 0.0
    for a in range(min(states, len(images.slips))):
        unit, slips = 1 / (work.square[a, a] + 1e-300), images.slips[a, start : start + each]
        slip += unit * _weighted(weights, slips, slips)
        bent += unit * _weighted(weights, work.residuals[a], work.residuals[a])
        for i in range(n):
            shifted += unit * (work.slopes[i, a] - axes[i, a]) ** 2
    weight = math.exp(mix.logs[k, 0])
    strain.slip += weight * slip
    strain.bend += weight * share * bent / (bent + shifted + SLIGHT_SHIFT)
    strain.noise_change += weight * noise_change
    strain.forgetting += weight * forgetting
    _measure_residuals(weights, states, error, work)


@leaf
def _is_feature(axes: Matrix, covariance: Matrix, a: int) -> bool:
    return bool(unseen(covariance, axes, a, a) <= 1e-9 * covariance[a, a])


@leaf
def _weighted(weights: Vector, one: Vector, other: Vector) -> float:
    result = 0.0
    for p in range(len(weights)):
        result += weights[p] * one[p] * other[p]
    return result


@deferred_leaf
def _carry_unseen(
    mix: Mixture, k: int, frames: Frames, carry: Matrix, moved: Mixture, work: Work
) -> None:
    dims, axes = len(carry), frames.axes[k]
    if len(axes) == dims:
        return
    for a in range(dims):
        work.reciprocals[a] = mix.shifts[k, a]
        for i in range(len(axes)):
            work.reciprocals[a] -= axes[i, a] * frames.shifts[k, i]
        for b in range(a + 1):
            work.square[a, b] = work.square[b, a] = unseen(mix.covariances[k], axes, a, b)
    for a in range(dims):
        moved.shifts[k, a] += dot(carry[a], work.reciprocals)
        fill(work.carried[a], 0.0)
        for b in range(dims):
            if carry[a, b]:
                add_scaled(work.carried[a], carry[a, b], work.square[b])
        for b in range(a + 1):
            moved.covariances[k, a, b] += dot(work.carried[a], carry[b])


@deferred_leaf
def _measure_residuals(weights: Vector, states: int, error: Vector, work: Work) -> None:
    root, reciprocals, worst = work.square, work.reciprocals[:states], 0
    factorise(root, reciprocals)
    for a in range(states):
        residual = work.residuals[a]
        for b in range(a):
            add_scaled(residual, -root[a, b], work.residuals[b])
        scale(residual, reciprocals[a])
        for p in range(len(weights)):
            work.energies[p] += residual[p] ** 2
    for p in range(len(weights)):
        if weights[p] * work.energies[p] > weights[worst] * work.energies[worst]:
            worst = p
    error[0] = dot(weights, work.energies)
    # Under P' a residual is never longer than one, however much of the spread it is.
    factor = math.sqrt(error[0] / max(1 - error[0], 0.1) / (work.energies[worst] + 1e-300))
    for a in range(states):
        for b in range(a + 1):
            error[1 + a] += factor * root[a, b] * work.residuals[b, worst]


@leaf
def _note_strain(
    tuning: Tuning,
    rule: Matrix,
    mix: Mixture,
    undefined: Vector,
    repeats: float,
    strain: Strain,
    found: Findings,
    effort: Effort,
) -> None:
    each, failed = rule.shape[1], 0.0
    for k in range(len(mix.logs)):
        failed += math.exp(mix.logs[k, 0]) * dot(rule[-1], undefined[k * each :])
    slip = math.sqrt(strain.slip) * min(repeats, MOST_REPEATS) / tuning.step_bar
    roughness = max(
        slip**0.25, strain.bend / tuning.bend_bar, strain.noise_change / tuning.noise_bar
    )
    effort.roughness = max(effort.roughness, roughness if slip < math.inf else math.inf)
    effort.forgetting += strain.forgetting
    found.undefined_mass = max(found.undefined_mass, failed)
