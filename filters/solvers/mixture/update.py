"""Weigh the mixture by a task's likelihood, splitting the components over which it bends.

Splitting goes in rounds. In each, every pending component gets its posterior (see `search`); those
whose error is worth more than the bar, at the weight that they may come to have, are split.
"""

import math
from typing import NamedTuple

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.kernels.compiling import deferred, leaf, routine
from zakai.filters.kernels.programs import call
from zakai.filters.kernels.vectors import assign, decay, dot
from zakai.filters.solvers.judgement import WILD, note_silence
from zakai.filters.solvers.mixture.components import (
    PERTURBED,
    WEIGHT,
    Mixture,
    heaviest,
    joined,
    log_interest,
    normalise,
    perturb,
)
from zakai.filters.solvers.mixture.effort import scratch, scratch_vector, zeros
from zakai.filters.solvers.mixture.form import Group, Plan, Step
from zakai.filters.solvers.mixture.likelihoods import Task
from zakai.filters.solvers.mixture.moments import variances_of
from zakai.filters.solvers.mixture.normals.reweighting import WORST_SHAPE
from zakai.filters.solvers.mixture.pulls import note_evidence
from zakai.filters.solvers.mixture.search import Found, find_posteriors
from zakai.filters.solvers.mixture.splitting import (
    CUT_EXTRAS,
    MOST_ROUNDS,
    PIECES,
    choose_cuts,
    correlated_mass,
    split,
)
from zakai.filters.solvers.mixture.tuning import build_up, doubt_for

FEW = 6  # components, up to which a finer rule searches between the usual points
LEAKED_INTEGRAL = 0.3  # a normal stand-in for a small positive integral has some mass below zero
FAR_WIDER = 100.0  # in variance, than the heaviest component
LARGEST_WEIGHT_ERROR = 4.0  # χ², beyond which a weight is doubted no more


class Round(NamedTuple):
    """Each has a row for each component; the last two are as in normals.cuts."""

    posteriors: Mixture
    cuts: Matrix
    effects: Matrix


@deferred
def weigh(step: Step, task: Task, mix: Mixture) -> Mixture:
    """Normalised. The evidence is noted."""
    done = weigh_branch(step, task, 1.0, mix)
    if not len(done):
        step.found.is_broken = True
        return mix
    evidence, ordinary = normalise(done), 0.0
    if task.group == Group.SILENCE:
        note_silence(step.found, step.segment, evidence)
        return done
    for factor in task.factors:
        ordinary += factor.ordinary
    if ordinary - evidence > WILD:  # a wide prior alone makes any reading unlikely
        ordinary += min(_log_volume(step, task, done) - _log_volume(step, task, mix), 0.0)
    note_evidence(step, evidence, ordinary)
    return done


@deferred
def weigh_branch(step: Step, task: Task, share: float, mix: Mixture) -> Mixture:
    """Not normalised, and with the effort due to about this share of the posterior."""
    form, effort = step.form.content, step.effort
    share, forgotten = min(max(share, 1e-30), 1.0), effort.forgetting
    bar = effort.reading_bar / build_up(1 + effort.memory / (task.span or form.eq.step))
    if share < 1:
        bar /= share**effort.interest
    variances = variances_of(effort, mix)[: len(form.eq.states)]
    usual = zeros(effort, len(variances))  # the posterior variances of the heaviest so far
    done, settled = mix[:0], -math.inf
    for round in range(MOST_ROUNDS):
        is_searching = len(mix) <= FEW and effort.most > 1
        plan = form.plans[form.weighings + 2 * task.group + is_searching]
        found = find_posteriors(step, task, plan, mix, bar, settled)
        if round == 0 and (
            found.undefined_mass > LEAKED_INTEGRAL or not _reads_integral(step, task)
        ):
            step.found.undefined_mass = max(step.found.undefined_mass, found.undefined_mass)
        weighed = _conditioned(step, plan, mix, found)
        _raise_excesses(step, mix, done, found, weighed, bar, variances, usual)
        is_folded = _is_any_folded(found)
        effort.is_folded |= is_folded
        may_split = round + 1 < MOST_ROUNDS and (effort.most > 1 or is_folded)
        spare = 0 if form.tuning.is_sliced else PIECES * effort.most - len(done) - len(mix)
        choice = choose_cuts(found.search.excesses, spare if may_split else 0)
        size, mass = _settle(step, mix, found, weighed, choice.bar)
        done = joined(effort, done, weighed.posteriors[:size])
        if not choice.parts:
            break
        settled = found.evidence + math.log(mass + decay(settled - found.evidence))
        mix = split(step, mix, weighed.cuts, found.search.excesses, choice)
    effort.forgetting = forgotten + share * (effort.forgetting - forgotten)
    return done


@leaf
def _reads_integral(step: Step, task: Task) -> bool:
    form = step.form.content
    if task.group < Group.READINGS or not form.is_integrated:
        return False
    return bool(form.eq.channels[task.factors[0].lead].covers_span)


@leaf
def _is_any_folded(found: Found) -> bool:
    """Then even a lone component is split for a while, or it would settle on one root."""
    folded = 0.0
    for outcome in found.search.outcomes:
        folded += outcome.is_folded
    return folded > 0


@leaf
def _matters(mix: Mixture, k: int, found: Found) -> bool:
    return bool(
        log_interest(mix, k) + found.search.outcomes[k].bound - found.evidence > found.negligible
    )


@routine
def _conditioned(step: Step, plan: Plan, mix: Mixture, found: Found) -> Round:
    """Only the rows of components that matter are set."""
    form, effort, search, count = step.form.content, step.effort, found.search, len(mix)
    posteriors = scratch(effort, count, mix.shape[1])
    cuts = scratch(effort, count, form.dims + CUT_EXTRAS)
    effects = scratch(effort, count, 2 * form.dims + 1)
    rule, waves = form.numbers[plan.rule :], form.numbers[plan.waves :]
    for k in range(count):
        if not _matters(mix, k, found):
            search.excesses[k] = 0.0
            continue
        at = search.outcomes[k]
        is_located = 0.0 if at.is_folded else at.is_reweighted
        given = (mix[k], search.frames[k], search.proposals[k], search.posteriors[k], rule)
        results = (posteriors[k], cuts[k], effects[k])
        call(
            plan.after_reading, *given, search.energies[k], waves, at.evidence, is_located, *results
        )
    return Round(posteriors, cuts, effects)


@leaf
def _raise_excesses(
    step: Step,
    mix: Mixture,
    done: Mixture,
    found: Found,
    weighed: Round,
    bar: float,
    variances: Vector,
    usual: Vector,
) -> None:
    """To what each error is worth in all the mass that shares it."""
    dims, search = step.form.content.dims, found.search
    top = done[heaviest(done), WEIGHT] if len(done) else -math.inf
    for k in range(len(mix)):
        if _matters(mix, k, found) and weighed.posteriors[k, WEIGHT] > top:
            top = weighed.posteriors[k, WEIGHT]
            assign(usual, weighed.effects[k, dims : dims + len(usual)])
    for k in range(len(mix)):
        at = search.outcomes[k]
        if not _matters(mix, k, found) or not at.error > bar:
            continue
        bound = log_interest(mix, k) + at.bound
        shared = correlated_mass(weighed.cuts[k], variances, bound - top)
        if at.error >= WORST_SHAPE:  # its width is only ignorance, and may swamp a sharp posterior
            for a in range(len(usual)):
                own = weighed.effects[k, dims + a]
                if own > FAR_WIDER * usual[a] > 0:
                    swamping = math.exp(bound - found.evidence) * own / (FAR_WIDER * usual[a])
                    shared = max(shared, min(swamping, 1.0))
        search.excesses[k] = max(search.excesses[k], shared**step.effort.interest * at.error / bar)


@leaf
def _settle(
    step: Step, mix: Mixture, found: Found, weighed: Round, bar: float
) -> tuple[int, float]:
    """Bring the posteriors that matter and are not cut to the front.

    Returns how many they are, and their share of the evidence.
    """
    form, posteriors = step.form.content, weighed.posteriors
    size, mass = 0, 0.0
    for k in range(len(mix)):
        excess, error = found.search.excesses[k], found.search.outcomes[k].error
        if excess > bar or not _matters(mix, k, found):
            continue
        effect, weight = weighed.effects[k], decay(posteriors[k, WEIGHT] - found.evidence)
        step.effort.forgetting += weight * effect[2 * form.dims] / form.stored_dims
        distance = doubt_for(form.tuning.reading_doubt, excess) * math.sqrt(error)
        perturb(posteriors[k], form.dims, effect, distance, excess > 1)
        posteriors[k, PERTURBED] += form.tuning.weight_doubt * min(error, LARGEST_WEIGHT_ERROR)
        if size < k:
            assign(posteriors[size], posteriors[k])
        size += 1
        mass += weight
    return size, mass


@deferred
def _log_volume(step: Step, task: Task, mix: Mixture) -> float:
    """Of the heaviest component, in the task's features."""
    form, effort = step.form.content, step.effort
    plan, dims = form.plans[form.weighings + 2 * task.group], form.dims
    features, rule = form.numbers[plan.features :], form.numbers[plan.rule :]
    axes, points = scratch_vector(effort, plan.n * (dims + 1)), scratch(effort, dims, plan.points)
    call(plan.prior_points, mix[heaviest(mix)], features, rule, axes, points)
    volume = 0.0
    for first in range(0, plan.n * dims, dims):
        volume += math.log(abs(dot(features[first : first + dims], axes[first:])) + 1e-300)
    return volume
