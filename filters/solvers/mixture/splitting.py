"""Replace components by narrower ones, along the direction in which the model bends most.

The parts are the component times normal windows that sum to one. The windows are laid over where
the component is expected to end up, which after a sharp reading is a small part of it. See Huber
(arXiv 1203.6750), and Kulik and LeGrand (arXiv 2412.00343).
"""

import math
from typing import Annotated

import numpy as np

from zakai.filters.arrays import Matrix, Records, Vector
from zakai.filters.kernels.compiling import deferred, deferred_leaf
from zakai.filters.kernels.vectors import (
    add_scaled,
    assign,
    decay,
    dot,
    fill,
    matrix,
    scale,
    vector,
)
from zakai.filters.solvers.mixture.components import (
    Frames,
    Mixture,
    add_log,
    copy_component,
    lift,
    room_for,
)
from zakai.filters.solvers.mixture.rules import NARROWINGS, PARTS, SPLITS

MOST_ROUNDS = 24  # of splitting in one step; each may narrow a component threefold
PIECES = 12  # that one reading may handle, for each component that is kept
SPANNED = 0.9  # radians of a ripple in a deviation

CUT = np.dtype(
    [
        ("excess", "f8"),  # what the component's error is worth, over the bar
        ("centre", "f8"),  # of the windows, along the direction
        ("width", "f8"),
        ("way", "i8"),  # its place in SPLITS, or -1 to leave the component whole
    ]
)
Cuts = Annotated[Records, CUT, 1]

# An error's worth falls as about the fifth power of the width. Past these, the next way is taken.
_EXCESSES = (6.0, 80.0)


@deferred_leaf
def choose_cuts(cuts: Cuts, room: int) -> int:
    """Split all that are over the bar; or if there is no room, the worst. Returns the parts."""
    bar = 1.0
    while True:
        parts = 0
        for k in range(len(cuts)):
            excess = cuts[k].excess / bar
            cuts[k].way = int(excess > 1) + int(excess > _EXCESSES[0]) + (excess > _EXCESSES[1]) - 1
            parts += PARTS[cuts[k].way] if cuts[k].way >= 0 else 0
        if parts <= max(room, 0):
            return parts
        bar *= 1.5


@deferred
def split(mix: Mixture, frames: Frames, directions: Matrix, cuts: Cuts, parts: int) -> Mixture:
    """The parts of those that are cut. Directions are unit vectors in z."""
    dims, j = mix.means.shape[1], 0
    result, axis, work = room_for(parts, dims), matrix(1, dims), matrix(dims, dims)
    shift, centre, spread = vector(1), vector(1), matrix(1, 1)
    for k in range(len(cuts)):
        way, middle, width = cuts[k].way, cuts[k].centre, cuts[k].width
        if way < 0:
            continue
        fill(axis[0], 0.0)
        for i in range(directions.shape[1]):
            add_scaled(axis[0], directions[k, i], frames.axes[k, i])
        shift[0], narrow = dot(directions[k], frames.shifts[k]), NARROWINGS[way] * width
        spread[0, 0] = 1 / (1 + 1 / narrow**2 - 1 / width**2)
        for part in range(PARTS[way]):
            offset = SPLITS[way, 0, part]
            pull = offset * width / narrow**2 - middle
            centre[0] = middle + spread[0, 0] * pull
            exponent = spread[0, 0] * pull**2 - (offset / NARROWINGS[way]) ** 2 - middle**2
            exponent += math.log(spread[0, 0] / NARROWINGS[way] ** 2)
            copy_component(mix, k, result, j)
            add_log(result, j, SPLITS[way, 1, part] + exponent / 2)
            lift(result, j, axis, shift, centre, spread, work)
            j += 1
    return result


@deferred_leaf
def worst_direction(rule: Matrix, energies: Vector, direction: Vector, work: Matrix) -> None:
    """The unit vector along which squared residuals vary most, from their first two Hermite terms.

    For a quadratic residual with Hessian H, that is the top eigenvector of H². `work` is
    (n + 2) × n.
    """
    n, weights = len(direction), rule[-1]
    tilt, image, worst = work[n], work[n + 1], 0
    if n == 1:
        direction[0] = 1.0
        return
    mean = dot(weights, energies)
    for p in range(len(weights)):
        energies[p] = weights[p] * (energies[p] / (mean + 1e-300) - 1)
        worst = p if energies[p] > energies[worst] else worst
    for i in range(n):
        tilt[i], direction[i] = dot(energies, rule[i]), rule[i, worst] + 0.1 / (1 + i)
        for j in range(i + 1):
            entry = 0.0
            for p in range(len(weights)):
                entry += energies[p] * rule[i, p] * rule[j, p]
            work[i, j] = work[j, i] = entry
    for _ in range(3):  # power iteration on work² + tilt tiltᵀ
        along = dot(tilt, direction)
        for i in range(n):
            image[i] = dot(work[i], direction)
        for i in range(n):
            direction[i] = dot(work[i], image) + along * tilt[i] + 1e-30 * direction[i]
        assign(image, direction)
        scale(direction, 1 / math.sqrt(dot(image, image)))


@deferred_leaf
def cross_ripples(ripples: Matrix, axes: Matrix, direction: Vector) -> None:
    """If the component spans a ripple, turn the direction across it.

    Residuals that rise and fall are no larger far out, so they do not show where they come from.
    """
    most = SPANNED**2
    for r in range(len(ripples)):
        ripple, square = ripples[r], 0.0
        for i in range(len(axes)):
            square += dot(ripple, axes[i]) ** 2
        for i in range(len(axes) * (square > most)):
            direction[i] = dot(ripple, axes[i]) / math.sqrt(square)
        most = max(most, square)


@deferred_leaf
def crowd(axes: Matrix, direction: Vector, variances: Vector, log_rank: float) -> float:
    """The mass that shares a component's error, given its weight over the heaviest one's as a log.

    Components that overlap along the direction err alike, however they differ in the others. They
    are as large a share of the mixture as the component's width is of the whole width.
    """
    share = 0.0
    for a in range(len(variances)):
        reach = 0.0
        for i in range(len(direction)):
            reach += direction[i] * axes[i, a]
        share = max(share, reach**2 / (variances[a] + 1e-300))
    return min(math.sqrt(share), 1.0) * decay(min(log_rank, 0.0))
