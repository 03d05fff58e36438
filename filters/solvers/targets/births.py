"""The priors as tiles: normals so narrow that each is mostly in view or out of it."""

from itertools import product

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.model.description import Model, State
from zakai.filters.solvers.mixture.components import WEIGHT, mixture_of
from zakai.filters.solvers.mixture.priors import normal_parts
from zakai.filters.solvers.normal_sums import NormalSum
from zakai.filters.solvers.targets.crowd import BRANCH, FADED, NONE, Branches, coordinates_of

MOST_TILES, MOST_ALONG = 256, 9  # in all, and along one state
GOOD_FIT = 1e-3  # of the tiles to a shaped prior, as Hellinger's distance squared
REACH = 3.0  # deviations of a normal prior, between which its tiles stand
OVERLAP = 0.6  # a tile's deviation over their spacing, which leaves a ripple of 0.2%
FAINTEST = 1e-8  # the existence below which a detection starts no track


def tiles_of(model: Model, seen: frozenset[str]) -> Branches:
    """For one target. A normal prior is split only along the `seen` states, if it ties none."""
    ties = np.count_nonzero(model.correlation or np.eye(len(model.states)), axis=1)
    is_split = [
        not state.prior.normal or (state.name in seen and tied == 1 and state.prior.sd > 0)
        for state, tied in zip(model.states, ties, strict=True)
    ]
    most = min(int(MOST_TILES ** (1 / max(sum(is_split), 1)) + 1e-9), MOST_ALONG)
    lines = map(_along, model.states, [most if each else 1 for each in is_split])
    chosen = np.array(list(product(*lines)))  # [tile, state, (log weight, mean, variance)]
    count, dims = chosen.shape[:2]
    covariances = np.tile(model.prior_moments[1], (count, 1, 1))
    covariances[:, range(dims), range(dims)] = chosen[:, :, 2]
    parts = NormalSum(np.ones(count), chosen[:, :, 1], covariances)
    if model.regimes:
        parts = parts.in_regimes(np.array([regime.prior for regime in model.regimes]))
    by_tile = np.arange(len(parts.weights)).reshape(-1, count).T.ravel()
    logs = np.log(parts.weights)[:, None]
    components = mixture_of(logs, parts.means, parts.covariances, coordinates_of(model))[by_tile]

    table, size = np.zeros(count, BRANCH), len(components) // count
    masses = np.exp(chosen[:, :, WEIGHT].sum(axis=1))
    table["chance"], table["existence"] = 1.0, masses / masses.sum()
    table["first"], table["size"] = size * np.arange(count), size
    table["peak"], table["group"] = FAINTEST / FADED, NONE
    return Branches(table, components)


def _along(state: State, count: int) -> Floats:
    """[tile, (log weight, mean, variance)]"""
    prior = state.prior
    if not prior.normal or count < 3:
        return normal_parts(prior, state.period, count, GOOD_FIT)[:, [0, 2, 3]]
    # N(0, 1) is N(0, 1 - s²) blurred by N(0, s²), and even nodes stand for the first.
    variance = min((2 * REACH * OVERLAP / count) ** 2, 0.5)
    nodes = np.sqrt(variance) / OVERLAP * (np.arange(count) - (count - 1) / 2)
    weights = np.exp(-(nodes**2) / (2 * (1 - variance)))
    weights /= weights.sum()
    nodes *= np.sqrt((1 - variance) / (weights @ nodes**2))
    variances = np.full(count, variance * prior.sd**2)
    return np.column_stack([np.log(weights), prior.mean + prior.sd * nodes, variances])
