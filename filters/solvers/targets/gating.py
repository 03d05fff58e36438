"""Find the pairs of a branch and a detection that could matter, without trying them all."""

import math
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import IntVector, Matrix, Vector
from zakai.filters.channels.scan import RARE_MISS, ROWS_OF_COLUMN, Detail
from zakai.filters.kernels.compiling import deferred, kernel, leaf
from zakai.filters.kernels.equations import Role
from zakai.filters.kernels.programs import evaluate
from zakai.filters.kernels.vectors import blank, largest, matrix, unset, wrapped
from zakai.filters.solvers.judgement import FINDINGS
from zakai.filters.solvers.mixture.clouds import cloud_of
from zakai.filters.solvers.mixture.components import WEIGHT, Mixture
from zakai.filters.solvers.mixture.effort import EFFORT, scratch, scratch_vector, zeros
from zakai.filters.solvers.mixture.form import Step
from zakai.filters.solvers.mixture.scans import predicted_column
from zakai.filters.solvers.targets.crowd import Branches, floor_for
from zakai.filters.solvers.targets.mixtures import Shared, stored, taken_up

BRANCH_AT, DETECTION_AT, GUESS_AT = range(3)  # a pair's columns; the guess is its rough log odds
GATE_SHARE = 0.3  # of the chance at which a branch is dropped, since the guess is rough
BENT_MARGIN = 1.5  # on a predicted variance, where the reading is not linear
MINOR_SOURCE = -4.0  # the log share of a detection's likeliest tile, below which another is left


class Scan(NamedTuple):
    segment: Vector
    time: float
    inputs: Vector
    sensor: int  # its place among the scans, and in the mixture's form
    offset: int  # detections of the row's earlier scans
    detections: Matrix  # [detection, column]
    log_clutter: Vector  # at each
    log_chance: float  # of detection, if that is the same for every state
    axis: int  # a column that is no angle; or -1
    order: IntVector  # of the detections along it
    keys: Vector  # and their values there


class Predictions(NamedTuple):
    """Of each component's reading."""

    means: Matrix  # [component, column]
    variances: Matrix
    peaks: Vector  # log of weight · chance of detection · density at the mean
    chance: float  # of detection, at its highest


@kernel
def gated(shared: Shared, branches: Branches, scan: Scan, most: int) -> tuple[Matrix, bool]:
    """Pairs, in order of branch, with the likeliest `most` of each; and whether any had more."""
    tools, effort = shared.content, unset(EFFORT)
    step = Step(tools.setup.content.plain, scan.segment, blank(FINDINGS), effort)
    df = step.form.content.sensors[scan.sensor].df
    pairs, own, used, is_cut = matrix(len(branches.table), 3), matrix(len(scan.order), 3), 0, False
    least_clutter = math.inf
    for value in scan.log_clutter:
        least_clutter = min(least_clutter, value)
    for place in range(len(branches.table) if len(scan.order) else 0):
        branch = branches.table[place]
        mix = taken_up(step, tools, branches.components, branch.first, branch.size)
        predicted = _predictions(step, scan, mix)
        miss = max(1 - branch.peak * predicted.chance, RARE_MISS)
        odds = math.log(branch.chance * branch.existence / miss)
        least = math.log(GATE_SHARE * floor_for(branch.peak))
        first, end = _stretch(scan, predicted, df, odds - least_clutter - least)
        count = 0
        for detection in scan.order[first:end]:
            guess = _log_density(step, scan, predicted, df, detection)
            own[count, BRANCH_AT] = place
            own[count, DETECTION_AT] = detection
            own[count, GUESS_AT] = guess + odds - scan.log_clutter[detection]
            count += own[count, GUESS_AT] > least
        is_cut |= count > most
        kept = own[:count] if count <= most else _likeliest(own[:count], most)
        pairs = stored(pairs, used, kept)
        used += len(kept)
    return pairs[:used], is_cut


@deferred
def _likeliest(pairs: Matrix, most: int) -> Matrix:
    """It works in place."""
    for place in range(most):
        best = place
        for other in range(place + 1, len(pairs)):
            best = other if pairs[other, GUESS_AT] > pairs[best, GUESS_AT] else best
        for column in range(pairs.shape[1]):
            pairs[place, column], pairs[best, column] = pairs[best, column], pairs[place, column]
    return pairs[:most]


@kernel
def main_sources(pairs: Matrix, detections: int) -> Matrix:
    """Of tiles: those that could give much of a detection's newborn track.

    Their guesses become logs of a share of the likeliest one's.
    """
    best, kept, used = np.full(detections, -math.inf), np.empty(pairs.shape), 0
    for pair in pairs:
        best[int(pair[DETECTION_AT])] = max(best[int(pair[DETECTION_AT])], pair[GUESS_AT])
    for place in range(len(pairs)):
        pairs[place, GUESS_AT] -= best[int(pairs[place, DETECTION_AT])]
        if pairs[place, GUESS_AT] > MINOR_SOURCE:
            kept = stored(kept, used, pairs[place : place + 1])
            used += 1
    return kept[:used]


@deferred
def detail_at(step: Step, scan: Scan, points: Matrix) -> Matrix:
    """See channels.scan.Detail."""
    form = step.form.content
    program = form.eq.channels[form.sensors[scan.sensor].lead].programs[Role.DETAIL.value]
    undefined = zeros(step.effort, points.shape[1])
    return evaluate(form.eq.programs, program, points, scan.time, scan.inputs, undefined)


@deferred
def _predictions(step: Step, scan: Scan, mix: Mixture) -> Predictions:
    form, effort, width = step.form.content, step.effort, scan.detections.shape[1]
    sensor = form.sensors[scan.sensor]
    detail = detail_at(step, scan, cloud_of(step, form.corners, mix)[0])
    means, variances = scratch(effort, len(mix), width), scratch(effort, len(mix), width)
    peaks, each = scratch_vector(effort, len(mix)), detail.shape[1] // len(mix)
    margin = 1.0 if sensor.is_linear else BENT_MARGIN
    chance = max(largest(detail[Detail.CHANCE.value]), RARE_MISS)
    for k in range(len(mix)):
        volume = 1.0
        for i in range(width):
            period = form.eq.channels[sensor.lead + i].period
            column = predicted_column(detail[ROWS_OF_COLUMN * i :], k * each, each, period, margin)
            means[k, i], variances[k, i] = column.mean, column.variance
            volume *= math.sqrt(math.tau * column.variance)
        peaks[k] = mix[k, WEIGHT] + math.log(chance / volume)
    return Predictions(means, variances, peaks, chance)


@leaf
def _stretch(scan: Scan, predicted: Predictions, df: float, log_odds: float) -> tuple[int, int]:
    """Of the sorted detections, outside which density · odds is below one."""
    if scan.axis < 0:
        return 0, len(scan.order)
    lower, upper = math.inf, -math.inf
    for k in range(len(predicted.peaks)):
        depth = 2 * (predicted.peaks[k] + log_odds)
        if depth > 0:
            square = df * math.expm1(min(depth / df, 600.0)) if df else depth
            reach = math.sqrt(square * predicted.variances[k, scan.axis])
            lower = min(lower, predicted.means[k, scan.axis] - reach)
            upper = max(upper, predicted.means[k, scan.axis] + reach)
    return _count_below(scan.keys, lower), _count_below(scan.keys, upper)


@leaf
def _count_below(keys: Vector, value: float) -> int:
    low, high = 0, len(keys)
    while low < high:
        middle = (low + high) // 2
        if keys[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@leaf
def _log_density(
    step: Step, scan: Scan, predicted: Predictions, df: float, detection: int
) -> float:
    """By the worst column alone, which errs upwards however the columns are correlated."""
    form, best = step.form.content, -math.inf
    lead, channels = form.sensors[scan.sensor].lead, form.eq.channels
    for k in range(len(predicted.peaks)):
        worst = 0.0
        for i in range(scan.detections.shape[1]):
            miss = scan.detections[detection, i] - predicted.means[k, i]
            period = channels[lead + i].period
            if period:
                miss = wrapped(miss, period)
            worst = max(worst, miss * miss / predicted.variances[k, i])
        best = max(best, predicted.peaks[k] - (df * math.log1p(worst / df) if df else worst) / 2)
    return best
