"""Weigh the mixture by a group of readings, splitting the components over which they bend.

Splitting goes in rounds. In each, every pending component gets its posterior (see `peak`); those
whose error is worth more than the bar, at the weight that they may come to have, are split.
"""

import math
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import Cube, IntVector, Matrix, Vector
from zakai.filters.channels.base import Reading, Weighed
from zakai.filters.channels.kinds import weigh_reading
from zakai.filters.channels.likelihood import ALLOWANCE, event_rate
from zakai.filters.kernels.bytecode import coefficients
from zakai.filters.kernels.compiling import deferred, deferred_leaf, leaf, routine
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.segments import VALUES, extent_of, note_place
from zakai.filters.kernels.triangular import factorise, solve_transposed
from zakai.filters.kernels.vectors import add_scaled, assign, dot, fill, matrix, scale, vector
from zakai.filters.motion.walls import clamp
from zakai.filters.solvers.judgement import WILD, Findings, note_readings, note_silence
from zakai.filters.solvers.mixture.components import (
    Frames,
    Mixture,
    add_log,
    copy_component,
    first,
    frames_of,
    heaviest,
    lift,
    log_interest,
    normalise,
    push_rival,
    resized,
    room_for,
    variances_of,
)
from zakai.filters.solvers.mixture.form import FEW, Effort, Form, Part, table_of
from zakai.filters.solvers.mixture.merging import NEGLIGIBLE
from zakai.filters.solvers.mixture.peak import (
    OUTCOME,
    SETTLED,
    UNEVEN,
    WORST_SHAPE,
    Guess,
    Outcomes,
    Scratch,
    reweigh,
    scratch_for,
    step_towards_peak,
)
from zakai.filters.solvers.mixture.splitting import (
    CUT,
    MOST_ROUNDS,
    PIECES,
    Cuts,
    choose_cuts,
    cross_ripples,
    crowd,
    split,
    worst_direction,
)
from zakai.filters.solvers.mixture.tuning import Tuning, build_up, doubt_for

MOST_GUESSES = 10
GOOD_ENOUGH = 0.1  # of the bar: a linearisation that errs by less needs no second look
LEAKED_INTEGRAL = 0.3  # a normal stand-in for a small positive integral has some mass below zero
FAR_WIDER = 100.0  # in variance, than the heaviest component
FORGOTTEN = 1e-6
HARDLY_NARROWED = 0.99  # of the prior's width
LARGEST_MISS = 1e60  # so that fourth powers stay finite


class Task(NamedTuple):
    group: int
    channels: IntVector  # those with readings; none for a silence
    time: float
    inputs: Vector
    silence: float  # its length
    roughness: Vector  # of span readings that are weighed in their middle; else empty


class Search(NamedTuple):
    """A Guess and an Outcome for each component."""

    centres: Matrix
    roots: Cube
    posterior_centres: Matrix
    spreads: Cube
    energies: Matrix
    outcomes: Outcomes


@deferred
def weigh(
    form: Form,
    tuning: Tuning,
    segment: Vector,
    task: Task,
    mix: Mixture,
    found: Findings,
    effort: Effort,
) -> Mixture:
    features, dims, before = table_of(form, task.group, Part.FEATURES), mix.means.shape[1], mix
    repeats = 1 + effort.memory / (task.silence or form.eq.step)
    bar = tuning.reading_bar / build_up(repeats)
    done, size, ordinary, settled = room_for(0, dims), 0, 0.0, -math.inf
    ripples, usual = table_of(form, task.group, Part.RIPPLES), vector(len(form.eq.states))
    variances = variances_of(mix)[: len(form.eq.states)]
    for round in range(MOST_ROUNDS):
        top = done.logs[heaviest(first(done, size)), 0] if size else -math.inf
        count = len(mix.logs)
        frames, rule = (
            frames_of(mix, features),
            table_of(form, task.group, Part.SEARCHING_RULE if count <= FEW else Part.RULE),
        )
        search, cuts = _search_for(count, rule), np.zeros(count, CUT)
        active, left, whole = np.arange(count), count, 0.0
        for look in range(MOST_GUESSES):
            points, masses = _points_of(form.eq, mix, frames, rule, search, active[:left])
            is_first = round == 0 and look == 0
            out, typical = _evaluate(
                form.eq, segment, task, points, masses[: is_first * masses.size]
            )
            if is_first:
                ordinary = typical
                failed = dot(masses, out.undefined)
                if failed > LEAKED_INTEGRAL or not _reads_integral(form.eq, task):
                    found.undefined_mass = max(found.undefined_mass, failed)
            effort.work += points.size + out.misses.size
            _look(rule, out, search, active[:left], look)
            whole = _rate(tuning, bar, mix, search.outcomes, settled, cuts)
            left = _guess_again(search, cuts, active, left, look)
            if not left:
                break
        directions = _aim(
            tuning, bar, rule, ripples, mix, frames, search, variances, usual, whole, top, cuts
        )
        room = (PIECES * tuning.most - size - count) * (round + 1 < MOST_ROUNDS)
        parts = choose_cuts(cuts, room)
        done = resized(first(done, size), size + count, dims)
        size, settled = _settle(
            tuning, mix, frames, search, cuts, directions, whole, done, size, settled, effort
        )
        if not parts:
            break
        mix = split(mix, frames, directions, cuts, parts)
    done = first(done, size)
    evidence = normalise(done) if size else math.nan
    if task.silence:
        note_silence(found, segment, evidence)
    elif size:
        if ordinary - evidence > WILD:  # a wide prior alone makes any reading unlikely
            ordinary += min(_log_volume(done, features) - _log_volume(before, features), 0.0)
        note_readings(found, evidence, ordinary)
    found.is_broken |= not size
    return done if size else before


@leaf
def _reads_integral(eq: Equations, task: Task) -> bool:
    return bool(
        len(task.channels) and not len(task.roughness) and eq.channels[task.channels[0]].covers_span
    )


@routine
def _search_for(count: int, rule: Matrix) -> Search:
    n = len(rule) - 1
    roots = np.zeros((count, n, n))
    for k in range(count):
        for i in range(n):
            roots[k, i, i] = 1.0
    energies, outcomes = matrix(count, rule.shape[1]), np.zeros(count, OUTCOME)
    return Search(
        matrix(count, n), roots, matrix(count, n), np.zeros(roots.shape), energies, outcomes
    )


@deferred
def _points_of(
    eq: Equations, mix: Mixture, frames: Frames, rule: Matrix, search: Search, active: IntVector
) -> tuple[Matrix, Vector]:
    points, masses = (
        matrix(len(eq.states), len(active) * rule.shape[1]),
        vector(len(active) * rule.shape[1]),
    )
    _fill_points(mix, frames, rule, search, active, points, masses)
    clamp(eq.states, points)
    return points, masses


@leaf
def _fill_points(
    mix: Mixture,
    frames: Frames,
    rule: Matrix,
    search: Search,
    active: IntVector,
    points: Matrix,
    masses: Vector,
) -> None:
    n, each = len(rule) - 1, rule.shape[1]
    for place in range(len(active)):
        k, start = active[place], place * each
        add_scaled(masses[start : start + each], math.exp(mix.logs[k, 0]), rule[n])
        for a in range(len(points)):
            x, middle = points[a, start : start + each], mix.means[k, a]
            for i in range(n):
                middle += frames.axes[k, i, a] * search.centres[k, i]
            fill(x, middle)
            for j in range(n):
                reach = 0.0
                for i in range(n):
                    reach += frames.axes[k, i, a] * search.roots[k, i, j]
                add_scaled(x, reach, rule[j])


@deferred
def _evaluate(
    eq: Equations, segment: Vector, task: Task, points: Matrix, masses: Vector
) -> tuple[Weighed, float]:
    """With the log-likelihood of ordinary readings. Unless `masses` is empty, notes are written."""
    count, size, ordinary = len(eq.channels), points.shape[1], 0.0
    logs, undefined, misses = vector(size), vector(size), matrix(len(task.channels), size)
    if task.silence:
        add_scaled(logs, -task.silence, event_rate(eq, segment, points, task.time, undefined))
    for row in range(len(task.channels)):
        c = task.channels[row]
        extent, roughness = extent_of(segment, count, c), 0.0
        if len(task.roughness):
            roughness = task.roughness[c]
        elif eq.channels[c].covers_span:
            extent = 1.0  # its signal is the integral itself
        reading = Reading(c, segment[VALUES + c], extent, roughness, task.time, task.inputs)
        out = Weighed(logs, undefined, misses[row : row + 1])
        typical, note = weigh_reading(eq.channels[c].kind, eq, reading, points, masses, out)
        ordinary += typical - ALLOWANCE
        if len(masses):
            segment[note_place(count, c)] = note
        for p in range(size):
            misses[row, p] = min(max(misses[row, p], -LARGEST_MISS), LARGEST_MISS)
    for p in range(size):
        logs[p] = max(logs[p], -(LARGEST_MISS**2))
    return Weighed(logs, undefined, misses), ordinary


@deferred
def _look(rule: Matrix, out: Weighed, search: Search, active: IntVector, look: int) -> None:
    _look_at_each(rule, out, search, active, look, scratch_for(rule, len(out.misses)))


@leaf
def _look_at_each(
    rule: Matrix, out: Weighed, search: Search, active: IntVector, look: int, scratch: Scratch
) -> None:
    each = rule.shape[1]
    for place in range(len(active)):
        k, logs = active[place], out.logs[place * each : (place + 1) * each]
        at, error, was_folded = (
            search.outcomes[k],
            search.outcomes[k].error,
            search.outcomes[k].is_folded,
        )
        guess = Guess(
            search.centres[k],
            search.roots[k],
            search.posterior_centres[k],
            search.spreads[k],
            search.energies[k],
        )
        is_last = was_folded or look > 1
        if not reweigh(rule, logs, guess, UNEVEN if is_last else SETTLED, at, scratch):
            if was_folded and not at.is_narrowing:  # the last, cautious step stands
                at.is_reweighted = True
                continue
            may_fold = look == 0 or at.is_waiting
            may_wait = may_fold and look < MOST_GUESSES // 2
            step_towards_peak(rule, logs, out.misses, place * each, may_wait, guess, at, scratch)
            at.is_folded = was_folded or (at.is_folded and may_fold)
        if was_folded:
            at.error = max(at.error, error / 4)


@deferred_leaf
def _rate(
    tuning: Tuning, bar: float, mix: Mixture, outcomes: Outcomes, settled: float, cuts: Cuts
) -> float:
    """Set each one's excess. Returns the log of the whole evidence, as far as it is known."""
    top = settled
    for k in range(len(cuts)):
        if mix.logs[k, 0] + outcomes[k].evidence > top:
            top = mix.logs[k, 0] + outcomes[k].evidence
    mass = math.exp(settled - top)
    for k in range(len(cuts)):
        if mix.logs[k, 0] + outcomes[k].evidence > -math.inf:
            mass += math.exp(mix.logs[k, 0] + outcomes[k].evidence - top)
    whole = top + math.log(mass)
    for k in range(len(cuts)):
        interest = min(log_interest(mix, k) + outcomes[k].hope - whole, 0.0)
        excess = math.exp(tuning.interest * interest) * outcomes[k].error / bar
        cuts[k].excess = excess if excess < math.inf else 0.0
    return whole


@deferred_leaf
def _guess_again(search: Search, cuts: Cuts, active: IntVector, count: int, look: int) -> int:
    """Keep in `active` those that need another look, at their latest posteriors."""
    left, n = 0, search.centres.shape[1]
    for place in range(count * (look + 1 < MOST_GUESSES)):
        k = active[place]
        at, root = search.outcomes[k], search.roots[k]
        # However light, one that is left far too wide would swamp a sharp posterior's variance.
        is_wanted = cuts[k].excess > (FORGOTTEN if at.is_narrowing else GOOD_ENOUGH)
        if at.is_reweighted or not is_wanted or (at.is_folded and cuts[k].excess > 1):
            continue
        for i in range(n):
            assign(root[i], search.spreads[k, i])
            root[i, i] *= 1 + 1e-12
        factorise(root, search.centres[k])
        for i in range(n):
            fill(root[i, i + 1 :], 0.0)
        assign(search.centres[k], search.posterior_centres[k])
        active[left], left = k, left + 1
    return left


@deferred
def _aim(
    tuning: Tuning,
    bar: float,
    rule: Matrix,
    ripples: Matrix,
    mix: Mixture,
    frames: Frames,
    search: Search,
    variances: Vector,
    usual: Vector,
    whole: float,
    top: float,
    cuts: Cuts,
) -> Matrix:
    """Each one's worst direction and windows; and its excess, now that its crowd can be told.

    `usual` is kept as the variances that the features leave to the heaviest component so far.
    """
    n = len(rule) - 1
    own = vector(len(variances))
    directions, turning, reciprocals = matrix(len(cuts), n), matrix(n + 2, n), vector(n)
    for k in range(len(cuts)):
        if mix.logs[k, 0] + search.outcomes[k].evidence > top:
            top = mix.logs[k, 0] + search.outcomes[k].evidence
            _posterior_variances(frames.axes[k], search.spreads[k], usual)
    for k in range(len(cuts) * (n > 0)):
        at, direction = search.outcomes[k], directions[k]
        hope = log_interest(mix, k) + at.hope
        if not hope - whole > NEGLIGIBLE:
            cuts[k].excess = 0.0
            continue
        worst_direction(rule, search.energies[k], direction, turning)
        for i in range(n):
            reciprocals[i] = 1 / search.roots[k, i, i]
        solve_transposed(search.roots[k], reciprocals, direction)
        width = 1 / math.sqrt(dot(direction, direction) + 1e-300)
        scale(direction, width)
        is_found = at.is_reweighted and not at.is_folded and width < HARDLY_NARROWED
        if not is_found:
            cross_ripples(ripples, frames.axes[k], direction)
        cuts[k].width = width if is_found else 1.0
        cuts[k].centre = dot(direction, search.centres[k]) if is_found else 0.0
        shared = crowd(frames.axes[k], direction, variances, hope - top)
        if at.error >= WORST_SHAPE:  # its width is only ignorance, and may swamp a sharp posterior
            _posterior_variances(frames.axes[k], search.spreads[k], own)
            for a in range(len(own)):
                if own[a] > FAR_WIDER * usual[a] > 0:
                    swamping = math.exp(hope - whole) * own[a] / (FAR_WIDER * usual[a])
                    shared = max(shared, min(swamping, 1.0))
        cuts[k].excess = max(cuts[k].excess, shared**tuning.interest * at.error / bar)
    return directions


@leaf
def _posterior_variances(axes: Matrix, spread: Matrix, variances: Vector) -> None:
    for a in range(len(variances)):
        variances[a] = 0.0
        for i in range(len(axes)):
            for j in range(len(axes)):
                variances[a] += axes[i, a] * spread[i, j] * axes[j, a]


@deferred
def _settle(
    tuning: Tuning,
    mix: Mixture,
    frames: Frames,
    search: Search,
    cuts: Cuts,
    directions: Matrix,
    whole: float,
    done: Mixture,
    size: int,
    settled: float,
    effort: Effort,
) -> tuple[int, float]:
    """Add the posteriors of the components that are not cut to `done`.

    Returns its size, and the log of its mass.
    """
    n, dims = directions.shape[1], mix.means.shape[1]
    work = matrix(dims, dims)
    mass, push = math.exp(settled - whole), vector(dims)
    for k in range(len(cuts)):
        at, direction, spread = search.outcomes[k], directions[k], search.spreads[k]
        if cuts[k].way >= 0 or not log_interest(mix, k) + at.hope - whole > NEGLIGIBLE:
            continue
        copy_component(mix, k, done, size)
        add_log(done, size, at.evidence)
        lift(
            done, size, frames.axes[k], frames.shifts[k], search.posterior_centres[k], spread, work
        )
        weight, variance = math.exp(done.logs[size, 0] - whole), 0.0
        fill(push, 0.0)
        for i in range(n):
            add_scaled(push, dot(spread[i], direction), frames.axes[k, i])
            variance += direction[i] * dot(spread[i], direction)
            effort.forgetting += weight * max(1 - spread[i, i], 0.0) / dims
        if variance > 0:
            doubt = doubt_for(tuning.reading_doubt, cuts[k].excess)
            push_rival(done, size, push, doubt * math.sqrt(at.error / variance))
        done.logs[size, 1] += tuning.weight_doubt * min(at.error, 4.0)
        mass, size = mass + weight, size + 1
    return size, whole + math.log(mass)


@deferred
def _log_volume(mix: Mixture, features: Matrix) -> float:
    """Of the heaviest component, in these features."""
    axes, volume = frames_of(mix, features).axes[heaviest(mix)], 0.0
    for i in range(len(features)):
        volume += math.log(abs(dot(features[i], axes[i])) + 1e-300)
    return volume


@deferred
def weigh_linear(
    eq: Equations, segment: Vector, task: Task, mix: Mixture, found: Findings, effort: Effort
) -> None:
    """Kalman's update of every component, in place, by samples that are linear and normal."""
    dims, count = mix.means.shape[1], len(mix.logs)
    features, undefined, work = matrix(1, len(eq.states)), vector(1), matrix(dims, dims)
    centre, spread = vector(1), matrix(1, 1)
    for c in task.channels:
        formula, slope = eq.channels[c].formula, features[0]
        noise = coefficients(eq, formula + 1, task.time, task.inputs, slope, undefined)
        value = segment[VALUES + c] - coefficients(
            eq, formula, task.time, task.inputs, slope, undefined
        )
        frames, mean, square = frames_of(mix, features), 0.0, 0.0
        for k in range(count):
            sd, miss = dot(slope, frames.axes[k, 0]), value - dot(slope, mix.means[k])
            variance, weight = sd**2 + noise**2 + 1e-300, math.exp(mix.logs[k, 0])
            mean, square = mean + weight * miss, square + weight * (miss**2 + variance)
            centre[0], spread[0, 0] = sd * miss / variance, noise**2 / variance
            add_log(mix, k, -(math.log(2 * math.pi * variance) + miss**2 / variance) / 2)
            lift(mix, k, frames.axes[k], frames.shifts[k], centre, spread, work)
            effort.forgetting += weight * (1 - spread[0, 0]) / dims
        variance = max(square - mean**2, variance if count == 1 else noise**2 + 1e-300)
        segment[note_place(len(eq.channels), c)] = mean / math.sqrt(variance)
        note_readings(found, normalise(mix), -math.log(2 * math.pi * variance) / 2 - ALLOWANCE)
        found.undefined_mass = max(found.undefined_mass, undefined[0], 1.0 * (noise < 0))
