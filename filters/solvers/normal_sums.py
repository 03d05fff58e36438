"""What is asked of a density that is a sum of normals, whichever solver holds it."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cache
from itertools import accumulate, product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from zakai.filters.arrays import Floats, Ints
from zakai.filters.kernels.equations import Equations
from zakai.filters.model.description import Model, State
from zakai.filters.motion.base import confine
from zakai.filters.solvers.mixture.rules import Detail, normal_rule
from zakai.filters.solvers.protocol import Cloud, Layout, Solver

REACH = 6.0  # deviations of a component that are drawn
VISIBLE = 1e-5  # the weight of a component that an axis must cover
NARROWEST = 0.6  # of a grid's cell: a thinner component is drawn this wide, so as not to be missed
FINE_POINTS = 1 << 16
WIDTHS = (1.1, 2.5)  # times a component's, over which even points are spread

# The filter's vector after one more segment, with whatever recovery that takes.
Follow = Callable[[Floats, Floats], Floats]
BEFORE_ALL = -(1 << 62)


def vectors_before(vector: Floats, segments: Floats, follow: Follow) -> list[Floats]:
    """The filter's state before each segment, from `vector` before the first."""
    return list(accumulate(segments[:-1], follow, initial=vector))


class NormalSum(NamedTuple):
    weights: Floats
    means: Floats  # [component, state]; if there are regimes, its own comes last
    covariances: Floats

    def over(self, states: tuple[int, ...]) -> "NormalSum":
        chosen = list(states)
        return NormalSum(
            self.weights, self.means[:, chosen], self.covariances[:, chosen][..., chosen]
        )

    def in_regimes(self, chances: Floats) -> "NormalSum":
        """The same in each regime that has a chance."""
        regimes = np.flatnonzero(chances)
        labels, count = np.repeat(regimes, len(self.weights)), len(regimes)
        return NormalSum(
            np.outer(chances[regimes], self.weights).ravel(),
            np.column_stack([np.tile(self.means, (count, 1)), labels]),
            np.pad(np.tile(self.covariances, (count, 1, 1)), ((0, 0), (0, 1), (0, 1))),
        )

    @property
    def roots(self) -> Floats:
        """Square roots of the covariances, which may be singular or in very different units."""
        sd = np.sqrt(np.einsum("kii->ki", self.covariances).clip(0))  # rounding may pass zero
        unit = np.where(sd > 0, sd, 1.0)
        values, vectors = np.linalg.eigh(self.covariances / unit[:, :, None] / unit[:, None, :])
        return np.asarray(sd[:, :, None] * vectors * np.sqrt(np.maximum(values, 0))[:, None, :])


@cache
def even_points(dims: int) -> Floats:
    """Sobol's points in the unit cube, as [coordinate, point]."""
    from scipy.stats import qmc  # slow to import, and only needed here

    return np.asarray(qmc.Sobol(dims, rng=0).random(FINE_POINTS).T)


def _spread_widely(dims: int, count: int) -> tuple[Floats, Floats]:
    """Points of a standard normal, and their importance weights.

    Half are spread far more widely, so that a chance of one in a million has its share of them.
    """
    half = ndtri(even_points(dims)[:, : count // 2])
    z = np.hstack([width * half for width in WIDTHS])
    squares = (z * z).sum(axis=0)
    ratios = [np.exp(np.minimum(squares * (1 - w**-2) / 2, 600)) / w**dims for w in WIDTHS]
    return z, 1 / np.sum(ratios, axis=0)


class NormalSumViews(Solver):
    """A solver whose density can be looked at as a sum of normals."""

    def __init__(self, model: Model, eq: Equations, layout: Layout) -> None:
        self.model = model
        self.eq = eq
        self.layout = layout
        self.dims = len(model.states)

    @abstractmethod
    def parts(self, vector: Floats) -> NormalSum: ...

    def holds(self, vector: Floats) -> bool:
        return True

    def cloud(self, vector: Floats) -> Cloud:
        parts, rule = self.parts(vector), normal_rule(len(self.eq.states), Detail.SMOOTH)
        points = parts.means[:, :, None] + parts.roots @ rule[:-1]
        return self._inside(np.hstack(list(points)), np.outer(parts.weights, rule[-1]).ravel())

    def _inside(self, points: Floats, masses: Floats, states: tuple[int, ...] = ()) -> Cloud:
        points = np.ascontiguousarray(points)
        if any(state.boundary != "open" for state in self.model.states):
            confine(self.eq.states[list(states)] if states else self.eq.states, points)
        return Cloud(points, masses / masses.sum())

    def fine_rule(self, vector: Floats, states: tuple[int, ...]) -> Cloud:
        """Each component gets even points in proportion to the root of its weight."""
        parts = self.parts(vector).over(states)
        shares = np.sqrt(parts.weights) / np.sqrt(parts.weights).sum()
        counts = 2 ** np.floor(np.log2(FINE_POINTS * shares + 16)).astype(int)
        points, masses = [], []
        for weight, mean, root, count in zip(*parts[:2], parts.roots, counts, strict=True):
            if len(states) == 1:
                z = REACH * ((2 * np.arange(count) + 1) / count - 1)[None]
                own = np.exp(-(z[0] ** 2) / 2)
            else:
                z, own = _spread_widely(len(states), count)
            points.append(mean[:, None] + root @ z)
            masses.append(weight * own / own.sum())
        return self._inside(np.hstack(points), np.concatenate(masses), states)

    def extent(self, vector: Floats, state: int) -> tuple[float, float, float]:
        """The ends of what can be seen of a marginal, and the deviation of a typical component."""
        weights, means, covariances = self.parts(vector).over((state,))
        sd, seen = np.sqrt(covariances.ravel()), weights > VISIBLE
        reach = sd * np.sqrt(2 * np.log(np.maximum(weights / VISIBLE, 1)))
        lower, upper = (means.ravel() - reach)[seen].min(), (means.ravel() + reach)[seen].max()
        return lower, upper, float(weights @ sd)

    def marginal(self, vector: Floats, states: tuple[int, ...], axes: list[Floats]) -> Floats:
        weights, means, covariances = self.parts(vector).over(states)
        cells = NARROWEST * np.array([axis[1] - axis[0] for axis in axes])
        values, vectors = np.linalg.eigh(covariances / np.outer(cells, cells))
        values = np.maximum(values, 1.0)
        whiten = vectors / cells[:, None] / np.sqrt(values)[:, None, :]
        heights = weights / np.sqrt(2 * np.pi * values).prod(axis=1) / cells.prod()
        sd = np.sqrt(np.einsum("kii->ki", covariances)) + cells
        density = np.zeros([len(axis) for axis in axes])
        for k in np.flatnonzero(weights > 1e-12):
            each = zip(states, axes, means[k], sd[k], strict=True)
            for images in product(*(_images(self.model.states[i], x, m, s) for i, x, m, s in each)):
                offsets = np.ix_(*(offset for _, offset in images))
                z = [sum(map(np.multiply, offsets, column)) for column in whiten[k].T]
                places = np.ix_(*(place for place, _ in images))
                density[places] += heights[k] * np.exp(-sum(map(np.square, z)) / 2)
        return density


class NormalSumSolver(NormalSumViews):
    """And whose state is no more than that sum."""

    @abstractmethod
    def from_sum(self, parts: NormalSum) -> Floats: ...

    @abstractmethod
    def smooth_back(
        self,
        vector: Floats,
        segments: Floats,
        later: Floats,
        out: Floats,
        follow: Follow,
        each: bool,
    ) -> Iterator[tuple[int, Floats]]:
        """From the filter's vector before the segments, and the smoothed one after them.

        Replaces the moments in `out`, and adds flags. With `each`, it yields every segment's
        index and smoothed vector, backwards. Last comes the smoothed vector before them all, with
        an index that no segment has.
        """

    def normal(self, mean: Floats, covariance: Floats) -> Floats:
        parts, count = NormalSum(np.ones(1), mean[None], covariance[None]), self.eq.regimes
        return self.from_sum(parts.in_regimes(np.full(count, 1 / count)) if count else parts)


def _images(state: State, axis: Floats, mean: float, sd: float) -> list[tuple[Ints, Floats]]:
    """The places on an axis that a component reaches, directly or wrapped or reflected, each with
    its offset from the mean."""
    offsets = [axis - mean]
    if state.period:
        turns = min(int(REACH * sd / state.period + 0.5), 8)
        offsets = [state.wrapped(axis - mean) + n * state.period for n in range(-turns, turns + 1)]
    elif state.range and state.boundary == "reflecting":
        offsets += [2 * wall - axis - mean for wall in state.range]
    places = [np.flatnonzero(np.abs(offset) < REACH * sd) for offset in offsets]
    return [(at, offset[at]) for at, offset in zip(places, offsets, strict=True) if len(at)]
