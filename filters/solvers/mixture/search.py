"""Find each component's posterior: propose a normal, weigh its points, and propose again.

The first proposal is the prior. While the importance ratios are too uneven to reweight the points,
a Gauss-Newton step gives the next. All components take each look together, since how much one is
worth depends on the evidence of the others.
"""

import math
from typing import Annotated, Any, NamedTuple

from zakai.filters.arrays import Matrix, Records, Vector
from zakai.filters.compiler.traces import record_type
from zakai.filters.kernels.compiling import deferred, leaf
from zakai.filters.kernels.programs import call
from zakai.filters.kernels.vectors import as_records, decay, dot, fill, on_stack
from zakai.filters.solvers.mixture.components import (
    WEIGHT,
    Mixture,
    log_interest,
    weight_of,
)
from zakai.filters.solvers.mixture.effort import scratch, scratch_vector
from zakai.filters.solvers.mixture.form import Plan, Step
from zakai.filters.solvers.mixture.likelihoods import Task, Weighed, room_to_weigh, weigh_points
from zakai.filters.solvers.mixture.normals import reweighting

MOST_LOOKS = 10
SETTLED = 0.1  # the variance of the log ratios, below which reweighting is exact enough
UNEVEN = 1.5  # and below which it is better than one more step
GOOD_ENOUGH = 0.1  # of the bar: a linearisation that errs by less needs no second look
FORGOTTEN = 1e-6  # of the bar: below this, even one that is far too wide is left so
FOLDED_SHARE = 0.25  # of a folded component's first error, which a later look may not see

OUTCOME = record_type(reweighting.Outcome)
OUTCOME_WIDTH = len(reweighting.Outcome._fields)
Outcome = Annotated[Any, OUTCOME]
Outcomes = Annotated[Records, OUTCOME, 1]


class Search(NamedTuple):
    """Each has a row for each component. The first three are as in normals.frames."""

    frames: Matrix
    proposals: Matrix
    posteriors: Matrix
    energies: Matrix  # each point's share of the error
    outcomes: Outcomes
    excesses: Vector  # see splitting.way_for


class Found(NamedTuple):
    search: Search
    evidence: float  # as a log, with that of the components that were settled before
    undefined_mass: float
    negligible: float  # the log of the share of it, below which a component is dropped


@deferred
def find_posteriors(
    step: Step, task: Task, plan: Plan, mix: Mixture, bar: float, settled: float
) -> Found:
    """`settled` is the log evidence of the rest of the mixture."""
    form, effort, count = step.form.content, step.effort, len(mix)
    search = Search(
        scratch(effort, count, plan.n * (form.dims + 1)),
        scratch(effort, count, plan.n * (plan.n + 1)),
        scratch(effort, count, plan.n * (plan.n + 1)),
        scratch(effort, count, plan.points),
        as_records(scratch(effort, count, OUTCOME_WIDTH), OUTCOME),
        scratch_vector(effort, count),
    )
    room, ratios = room_to_weigh(step, plan), scratch_vector(effort, 2 * plan.points + 1)
    features, rule = form.numbers[plan.features :], form.numbers[plan.rule :]
    weights = form.numbers[plan.weights : plan.weights + plan.points]
    evidence, undefined_mass, is_sliced = settled, 0.0, form.tuning.is_sliced
    for look in range(MOST_LOOKS):
        looked = 0
        for k in range(count):
            frame, proposal = search.frames[k], search.proposals[k]
            if look == 0:
                call(plan.prior_points, mix[k], features, rule, frame, room.points)
                _propose_prior(plan.n, proposal, search.outcomes[k])
            elif _needs_look(search.outcomes[k], search.excesses[k]):
                posterior = search.posteriors[k]
                call(plan.posterior_points, mix[k], frame, posterior, rule, proposal, room.points)
            else:
                continue
            weigh_points(step, task, room)
            if look == 0:
                undefined_mass += weight_of(mix, k) * dot(weights, room.undefined)
            # In a slice a step is often exact, where reweighting would err alike at every row.
            _look_at(plan, rule, room, ratios, search, k, look, is_sliced and look == 0)
            looked += 1
        if not looked:
            break
        evidence = _whole_evidence(mix, search.outcomes, settled)
        for k in range(count):
            at = search.outcomes[k]
            share = min(log_interest(mix, k) + at.bound - evidence, 0.0)
            excess = decay(effort.interest * share) * at.error / bar
            search.excesses[k] = excess if excess < math.inf else 0.0
    negligible = -math.inf if is_sliced else form.tuning.negligible
    return Found(search, evidence, undefined_mass, negligible)


@leaf
def _propose_prior(n: int, proposal: Vector, at: Outcome) -> None:
    fill(proposal, 0.0)
    for i in range(n):
        proposal[n + i * (n + 1)] = 1.0
    at.error = at.is_folded = at.is_waiting = at.is_narrowing = 0.0


@leaf
def _needs_look(at: Outcome, excess: float) -> bool:
    will_be_split = at.is_folded and excess > 1 and not at.is_narrowing
    if at.is_reweighted or will_be_split:
        return False
    # However light, one that is left far too wide would swamp a sharp posterior's variance.
    return excess > (FORGOTTEN if at.is_narrowing else GOOD_ENOUGH)


@leaf
def _look_at(
    plan: Plan,
    rule: Vector,
    room: Weighed,
    ratios: Vector,
    search: Search,
    k: int,
    look: int,
    must_step: bool,
) -> None:
    at, proposal, variance = search.outcomes[k], search.proposals[k], on_stack(1)
    results = (search.posteriors[k], search.energies[k], at)
    error, was_folded = at.error, at.is_folded
    call(plan.log_ratios, rule, proposal, room.logs, ratios, variance)
    if variance[0] <= (UNEVEN if was_folded or look > 1 else SETTLED) and not must_step:
        call(plan.reweighted, rule, proposal, ratios, variance[0], *results)
        at.is_folded = was_folded
    elif was_folded and not at.is_narrowing:  # the last, cautious step stands
        at.is_reweighted = 1.0
        return
    else:
        may_fold = look == 0 or at.is_waiting > 0
        may_wait = 1.0 if may_fold and look < MOST_LOOKS // 2 else 0.0
        call(plan.gauss_newton, rule, proposal, room.logs, room.residuals, may_wait, *results)
        if was_folded or not may_fold:
            at.is_folded = was_folded
    if was_folded:
        at.error = max(at.error, error * FOLDED_SHARE)


@leaf
def _whole_evidence(mix: Mixture, outcomes: Outcomes, settled: float) -> float:
    top = settled
    for k in range(len(mix)):
        if mix[k, WEIGHT] + outcomes[k].evidence > top:
            top = mix[k, WEIGHT] + outcomes[k].evidence
    if len(mix) == 1 and settled == -math.inf:
        return top
    mass = decay(settled - top)
    for k in range(len(mix)):
        mass += decay(mix[k, WEIGHT] + outcomes[k].evidence - top)
    return top + math.log(mass)
