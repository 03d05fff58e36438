"""List a group's likeliest joint hypotheses, by a search that keeps a beam of partial ones.

A row of the beam has a log scale, which all share, a weight, and a pick for each member. First the
picks are branches, and each multiplies the weight by its *outlook*, the sum of its children's. Then
each in turn gives way to one child, with no detection used twice. So a row's weight never
understates what it leads to.
"""

import math
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import IntVector, Matrix, Vector
from zakai.filters.kernels.compiling import deferred, leaf, routine
from zakai.filters.kernels.vectors import assign, fill, flat, largest, total, vector
from zakai.filters.solvers.targets.children import ChildTable
from zakai.filters.solvers.targets.crowd import CHANCE, GROUP, NONE, PICKS

SCALE = GROUP  # the column
BEAM = 600  # rows
HOPELESS = 1e-9  # of the heaviest row, whose weight may yet fall by a missed detection's odds


class Options(NamedTuple):
    """What each branch may become."""

    children: ChildTable
    starts: IntVector  # each branch's first child; then the end
    weights: Vector  # of each child, given the tracks outside its group
    outlooks: Vector  # of each branch


@leaf
def least_kept(weights: Vector, least_share: float, most: int) -> tuple[float, float]:
    """A weight that at most so many pass, and the share of the whole that is cut off."""
    top = largest(weights)
    least = top * least_share
    while True:
        count, kept = 0, 0.0
        for weight in weights:
            count += weight > least
            kept += weight * (weight > least)
        if count <= most or 2 * least >= top:
            return least, 1 - kept / total(weights)
        least *= 2


@deferred
def crossed(beam: Matrix, alternatives: Matrix) -> tuple[Matrix, float]:
    """Each row with each alternative for some other members; and the share that is cut off."""
    weights = vector(len(beam) * len(alternatives))
    for row in range(len(beam)):
        for other in range(len(alternatives)):
            weights[row * len(alternatives) + other] = (
                beam[row, CHANCE] * alternatives[other, CHANCE]
            )
    places, cut, scale = _likeliest(weights)
    result = np.empty((len(places), beam.shape[1]))
    for new in range(len(places)):
        row, other = divmod(places[new], len(alternatives))
        for column in range(PICKS, beam.shape[1]):
            result[new, column] = max(beam[row, column], alternatives[other, column])
        result[new, SCALE], result[new, CHANCE] = beam[0, SCALE] + scale, weights[places[new]]
    return result, cut


@deferred
def expanded(beam: Matrix, slot: int, options: Options) -> tuple[Matrix, float]:
    """With a child for this member's branch; and the share that is cut off."""
    most = 0
    for row in range(len(beam)):
        branch = int(beam[row, PICKS + slot])
        most += 1 if branch == NONE else options.starts[branch + 1] - options.starts[branch]
    weights, rows, picks = vector(most), np.empty(most, np.int64), np.full(most, NONE)
    count = 0
    for row in range(len(beam)):
        branch = int(beam[row, PICKS + slot])
        if branch == NONE:
            weights[count], rows[count] = beam[row, CHANCE], row
            count += 1
            continue
        for c in range(options.starts[branch], options.starts[branch + 1]):
            detection = options.children[c].detection
            if detection == NONE or not is_taken(options.children, beam[row], slot, detection):
                weights[count] = beam[row, CHANCE] * options.weights[c] / options.outlooks[branch]
                rows[count], picks[count] = row, c
                count += 1
    places, cut, scale = _likeliest(weights[:count])
    result = np.empty((len(places), beam.shape[1]))
    for new in range(len(places)):
        assign(result[new], beam[rows[places[new]]])
        result[new, SCALE] += scale
        result[new, CHANCE], result[new, PICKS + slot] = weights[places[new]], picks[places[new]]
    return result, cut


@leaf
def is_taken(children: ChildTable, row: Vector, slots: int, detection: int) -> bool:
    """By the child of one of the first members."""
    for slot in range(slots):
        pick = int(row[PICKS + slot])
        if pick != NONE and children[pick].detection == detection:
            return True
    return False


@routine
def blank_rows(count: int, members: int) -> Matrix:
    rows = np.empty((count, PICKS + members))
    fill(flat(rows), NONE)
    return rows


@routine
def _likeliest(weights: Vector) -> tuple[IntVector, float, float]:
    """Their places, the share that is cut off, and the log of what the weights are divided by."""
    top = largest(weights)
    for place in range(len(weights)):
        weights[place] /= top
    least, cut = least_kept(weights, HOPELESS, BEAM)
    places, count = np.empty(BEAM, np.int64), 0
    for place in range(len(weights)):
        if weights[place] > least and count < BEAM:
            places[count] = place
            count += 1
    return places[:count], cut, math.log(top)
