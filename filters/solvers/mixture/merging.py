"""Merge components that one normal can stand for. normals.pairs says what a merge loses.

Components are visited from the heaviest down, and each is tried against its nearest few.
"""

import math
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import IntVector, Matrix, Vector
from zakai.filters.compiler.traces import record_type
from zakai.filters.kernels.compiling import deferred, deferred_leaf, leaf
from zakai.filters.kernels.programs import call
from zakai.filters.kernels.vectors import (
    add_scaled,
    assign,
    decay,
    fill,
    on_stack,
    unset,
    wrapped,
)
from zakai.filters.solvers.judgement import WORST_ERROR
from zakai.filters.solvers.mixture.components import (
    MEAN,
    PERTURBED,
    WEIGHT,
    Mixture,
    heaviest,
    log_interest,
    normalise,
    perturb,
    regime_of,
    weight_of,
)
from zakai.filters.solvers.mixture.effort import scratch, scratch_vector, zeros
from zakai.filters.solvers.mixture.form import Step
from zakai.filters.solvers.mixture.moments import variances_of
from zakai.filters.solvers.mixture.normals.pairs import Loss

FINEST = 1e-8  # of the whole variance: finer detail is not worth a component
STANDS_OUT = 3.0  # nats of a light component's peak over the merged density there
MOST_REPEATS = 16.0  # steps over which the errors of merges are taken to add up
FORCED = 10.0  # times the bar: a merge that costs more was made for want of room
GROWTH = 1.2  # of the number of components, before they are merged again
BLOCK = 16  # components whose distances are found at once
NEIGHBOURS = 3
NOWHERE = 1e100  # the place of a block's empty slots
CHEAP = 1 / 8  # of the bar: no better partner is looked for

LOSS = record_type(Loss)


class Kept(NamedTuple):
    """The components so far, each after its merges."""

    mix: Mixture
    places: Matrix  # [block, (coordinate of a normals.pairs.Place, slot)]
    spent: Vector  # what each one's merges have cost


@deferred
def tidy(step: Step, mix: Mixture) -> Mixture:
    """Normalise; and merge, if the components have grown many since that was last done."""
    circles, effort = step.form.content.eq.circles, step.effort
    normalise(mix)
    for a in range(len(circles)):
        lower, period = circles[a, 0], circles[a, 1]
        if period:  # all are brought within half a turn of the heaviest
            origin = lower + (mix[heaviest(mix), MEAN + a] - lower) % period
            for k in range(len(mix)):
                mix[k, MEAN + a] = origin + wrapped(mix[k, MEAN + a] - origin, period)
    if step.form.content.tuning.is_sliced:
        return mix
    if len(mix) > min(max(GROWTH * effort.settled, 1), effort.most):
        mix = reduce(step, mix)
        normalise(mix)
        effort.settled = len(mix)
    effort.settled = min(effort.settled, len(mix))  # readings may have ruled many out
    return mix


@deferred
def blur_for(step: Step, variances: Vector) -> Vector:
    """As normals.pairs.Blur."""
    form = step.form.content
    blur = scratch_vector(step.effort, form.dims + form.blur_size)
    for a in range(form.dims):
        blur[a] = FINEST * variances[a]
    assign(blur[form.dims :], form.numbers[form.blur : form.blur + form.blur_size])
    return blur


@deferred
def reduce(step: Step, mix: Mixture) -> Mixture:
    """The weights must be shares of the whole posterior."""
    bar, most = step.form.content.tuning.merge_bar, step.effort.most
    if step.form.content.eq.regimes:  # they branch, and are merged in the same way, at every step
        bar /= min(1 + step.effort.memory / step.form.content.eq.step, MOST_REPEATS)
    blur = blur_for(step, variances_of(step.effort, mix))
    while True:
        mix = _merge_in_order(step, mix, blur, bar)
        if len(mix) <= most or bar > 1e30:  # each regime needs one
            return mix
        bar *= max(2.0, min((len(mix) / most) ** 2, 16.0))


@deferred
def _by_weight(mix: Mixture) -> IntVector:
    """Heaviest first, by Shell's sort; Numba's own takes seconds to compile."""
    gap = len(mix)
    order, keys = np.empty(gap, np.int64), np.empty(gap)
    for k in range(len(mix)):
        order[k] = k
        keys[k] = mix[k, WEIGHT]
    while gap > 1:
        gap = max(gap * 5 // 11, 1)
        for k in range(gap, len(mix)):
            moved, key, j = order[k], keys[k], k
            while j >= gap and keys[j - gap] < key:
                order[j] = order[j - gap]
                keys[j] = keys[j - gap]
                j -= gap
            order[j] = moved
            keys[j] = key
    return order


@deferred
def _merge_in_order(step: Step, mix: Mixture, blur: Vector, bar: float) -> Mixture:
    form, effort, (count, width) = step.form.content, step.effort, mix.shape
    code, dims, size = form.code, form.dims, 0
    average, metric = zeros(effort, width), scratch(effort, dims + 1, dims)
    for k in range(count):
        add_scaled(average, weight_of(mix, k), mix[k])
    call(code.metric_of, average, blur, metric)
    places = scratch(effort, count // BLOCK + 1, 2 * dims * BLOCK)
    kept = Kept(scratch(effort, count, width), places, zeros(effort, count))
    place, nearest = zeros(effort, 2 * dims), on_stack(NEIGHBOURS)
    for k in _by_weight(mix):
        if size and not log_interest(mix, k) > form.tuning.negligible:
            continue
        assign(kept.mix[size], mix[k])
        call(code.place_of, mix[k], metric, place)
        _find_nearest(code.distances, places[: (size + BLOCK - 1) // BLOCK], place, nearest)
        holder = _merge_if_cheap(step, kept, size, nearest, blur, bar)
        if holder < size:
            call(code.place_of, kept.mix[holder], metric, place)
        else:
            if size % BLOCK == 0:
                fill(places[size // BLOCK], NOWHERE)
            size += 1
        for a in range(2 * dims):
            places[holder // BLOCK, a * BLOCK + holder % BLOCK] = place[a]
    return kept.mix[:size]


@leaf
def _find_nearest(code: int, places: Matrix, place: Vector, nearest: Vector) -> None:
    """Their indices, nearest first, with -1 for each that is lacking."""
    distances, squares, least = on_stack(NEIGHBOURS), on_stack(BLOCK), on_stack(1)
    fill(nearest, -1.0)
    fill(distances, NOWHERE)
    for block in range(len(places)):
        call(code, places[block], place, squares, least)
        if not least[0] < distances[NEIGHBOURS - 1]:
            continue
        for slot in range(BLOCK):
            rank = NEIGHBOURS - 1
            if not squares[slot] < distances[rank]:
                continue
            while rank and squares[slot] < distances[rank - 1]:
                distances[rank] = distances[rank - 1]
                nearest[rank] = nearest[rank - 1]
                rank -= 1
            distances[rank] = squares[slot]
            nearest[rank] = block * BLOCK + slot


@deferred
def _merge_if_cheap(
    step: Step, kept: Kept, k: int, nearest: Vector, blur: Vector, bar: float
) -> int:
    """Returns the component that now holds k's mass."""
    form, mix, loss = step.form.content, kept.mix, unset(LOSS)
    partner, least, error = k, bar, 0.0
    for candidate in nearest:
        j = int(candidate)
        if j < 0 or least < CHEAP * bar:
            break
        if not _share_regime(step, mix, j, k) or not kept.spent[j] < least:
            continue
        # The light one counts with the most that it may weigh.
        share = 1 / (1 + decay(min(mix[j, WEIGHT] - log_interest(mix, k), 600.0)))
        call(form.code.merge_loss, mix[j], mix[k], blur, share, loss)
        log_weight = max(log_interest(mix, j), log_interest(mix, k)) + min(share, 1 - share)
        cost = kept.spent[j] + loss.error * decay(step.effort.interest * log_weight)
        if loss.apart > 2 * STANDS_OUT and loss.apart / 2 > STANDS_OUT - math.log(share):
            cost += form.tuning.keeping * math.sqrt(decay(log_weight) * share * loss.apart)
        if cost < least:
            partner, least, error = j, cost, loss.error
    if partner < k:
        if least > FORCED * form.tuning.merge_bar:
            step.effort.absorbed += weight_of(mix, k)
        kept.spent[partner] = least / 2  # errors of several merges partly cancel
        used, direction = step.effort.used, scratch_vector(step.effort, form.dims)
        merge_into(form.code.merged, mix[partner], mix[k], direction)
        doubt = form.tuning.merge_doubt * min(math.sqrt(error), WORST_ERROR)
        perturb(mix[partner], form.dims, direction, doubt, least > form.tuning.merge_bar)
        step.effort.used = used
    return partner


@leaf
def _share_regime(step: Step, mix: Mixture, j: int, k: int) -> bool:
    """Now, and in any copy of an earlier state."""
    form = step.form.content
    if form.eq.regimes:
        for a in range(form.eq.regime, form.stored_dims, form.own_dims):
            if regime_of(mix, j, a) != regime_of(mix, k, a):
                return False
    return True


@deferred_leaf
def merge_into(code: int, one: Vector, other: Vector, direction: Vector) -> None:
    shares, logs = on_stack(2), on_stack(2)
    for side in range(2):
        ratio = decay(-abs(one[side] - other[side]))  # the lighter weight over the heavier
        shares[side] = (ratio if other[side] < one[side] else 1.0) / (1 + ratio)
        logs[side] = max(one[side], other[side]) + math.log(1 + ratio)
    call(code, one, other, shares[WEIGHT], shares[PERTURBED], one, direction)
    assign(one, logs)
