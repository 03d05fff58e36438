"""Whether one normal can stand for a mixture."""

import math

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.model.description import Model
from zakai.filters.solvers.mixture.components import WEIGHT, Mixture, covariances_in, means_in
from zakai.filters.solvers.mixture.merging import STANDS_OUT

MOST_COORDINATES = 16  # the fourth cumulant has this many to the fourth power
THIN = 1e-9  # of a correlation matrix's largest eigenvalue: a direction with no spread
RIVAL_SHARE = 0.05  # of the heaviest component's weight
APART = 5.0  # deviations of a typical component
MOST_COMPARED = 256  # components
LIGHTEST_PEAK = 1e-9  # the weight of a separate peak that is worth keeping


def may_be_normal(model: Model) -> bool:
    """Whether nothing in its form makes branches, edges or heavy tails."""
    has_walls = any(state.boundary == "reflecting" for state in model.states)
    is_rough = any(c.has_heavy_tails or c.is_listed or c.is_exact for c in model.channels)
    return not (model.all_jumps or has_walls or is_rough)


def has_rival_peaks(mix: Mixture) -> bool:
    """Whether its heavier components fall into groups that do not overlap."""
    heavy = mix[mix[:, WEIGHT] > mix[:, WEIGHT].max() + math.log(RIVAL_SHARE)][:MOST_COMPARED]
    means, covariances = means_in(heavy), covariances_in(heavy)
    points = means @ _whitener(covariances.mean(axis=0)).T
    squares = np.vecdot(points, points)
    overlaps = squares[:, None] + squares - 2 * points @ points.T < APART**2
    reached = overlaps[0]
    while (further := overlaps[reached].any(axis=0)).sum() > reached.sum():
        reached = further
    return not reached.all()


def _whitener(covariance: Floats) -> Floats:
    """[direction, coordinate], for the directions that have any spread."""
    units = 1 / (np.sqrt(covariance.diagonal()) + 1e-150)
    values, vectors = np.linalg.eigh(covariance * np.outer(units, units))
    is_spread = values > THIN * values[-1]
    return np.asarray((vectors[:, is_spread] / np.sqrt(values[is_spread])).T * units)


def error_of_shape(mix: Mixture) -> float:
    """χ from the third and fourth cumulants, as for a merge; infinite if a peak stands apart.

    In the whole mixture's own frame a component is N(δ, I + D), and then

        κ₃ = Σ w (δδδ + 3 δD),        κ₄ = Σ w (δδδδ + 6 δδD + 3 DD),        each made symmetric.
    """
    weights, means, covariances = np.exp(mix[:, WEIGHT]), means_in(mix), covariances_in(mix)
    if len(mix) == 1:
        return 0.0
    if means.shape[1] > MOST_COORDINATES:
        return math.inf
    offsets = means - weights @ means
    whole = np.tensordot(weights, covariances, 1) + offsets.T * weights @ offsets
    whitener = _whitener(whole)
    offsets, dims = offsets @ whitener.T, len(whitener)
    own = whitener @ covariances @ whitener.T

    heights = mix[:, WEIGHT] - np.linalg.slogdet(own + THIN * np.eye(dims))[1] / 2
    stands_out = heights + np.vecdot(offsets, offsets) / 2 > STANDS_OUT
    if weights[stands_out].sum() > LIGHTEST_PEAK:
        return math.inf
    squares = np.einsum("ki,kj->kij", offsets, offsets).reshape(len(mix), -1)
    excesses = (own - np.eye(dims)).reshape(len(mix), -1)
    third = (offsets.T * weights @ (squares + 3 * excesses)).reshape([dims] * 3)
    fourth = squares.T * weights @ (squares + 6 * excesses) + 3 * excesses.T * weights @ excesses
    fourth = fourth.reshape([dims] * 4)
    third = (third + third.transpose(1, 0, 2) + third.transpose(1, 2, 0)) / 3
    fourth = fourth + fourth.transpose(2, 3, 0, 1)
    fourth = (fourth + fourth.transpose(0, 2, 1, 3) + fourth.transpose(0, 2, 3, 1)) / 6
    return math.sqrt((third**2).sum() / 6 + (fourth**2).sum() / 24)
