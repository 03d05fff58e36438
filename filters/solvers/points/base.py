"""What is asked of point masses, whichever solver holds them."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.flags import Flag
from zakai.filters.kernels.equations import Equations
from zakai.filters.model.description import Model
from zakai.filters.solvers.judgement import WORST_ERROR, estimate_width
from zakai.filters.solvers.normal_sums import BEFORE_ALL, Follow, vectors_before
from zakai.filters.solvers.points.nodes import (
    SPACING,
    Entry,
    Nodes,
    pack,
    pull_of,
    raise_doubt,
    unpack,
    write_moments,
)
from zakai.filters.solvers.protocol import Cloud, Fields, Layout, Solver

NUMBER_WORK = 500.0  # operations in a segment, for each number in a belief


class PointSolver(Solver):
    def __init__(self, model: Model, eq: Equations, layout: Layout) -> None:
        self.model = model
        self.eq = eq
        self.layout = layout
        self.dims = len(model.states)
        self.nbytes = 0
        self._first = SPACING + 2 * self.dims

    @staticmethod
    def fields(model: Model, layout: Layout) -> Fields:
        return {"doubt": (), "spacing": (len(model.states),), "next_spacing": (len(model.states),)}

    @staticmethod
    def component_fields(model: Model) -> Fields:
        return {"point": (len(model.with_regime.states),), "mass": (), "error": ()}

    @abstractmethod
    def carried_back(self, before: Floats, segment: Floats, after: Nodes) -> Floats:
        """The masses at the filter's nodes before the segment, given smoothed ones after it."""

    def nodes(self, vector: Floats) -> Nodes:
        return unpack(vector[self._first :].reshape(-1, len(self.eq.states) + 2))

    def spacing(self, vector: Floats) -> Floats:
        return vector[SPACING : SPACING + self.dims]

    def with_nodes(self, vector: Floats, nodes: Nodes) -> Floats:
        return pack(vector[: self._first], Nodes(*map(np.ascontiguousarray, nodes)))

    def fresh(self, points: Floats, masses: Floats, spacing: Floats, is_prior: bool) -> Floats:
        """In each regime: as at t0, or else evenly."""
        if self.model.regimes:
            chances = np.array([regime.prior if is_prior else 1.0 for regime in self.model.regimes])
            regimes = np.flatnonzero(chances)
            points = np.vstack([np.tile(points, len(regimes)), np.repeat(regimes, len(masses))])
            masses = np.outer(chances[regimes], masses).ravel()
        head = np.concatenate([np.zeros(SPACING), spacing, spacing])
        return self.with_nodes(head, Nodes(points, masses / masses.sum(), np.zeros(len(masses))))

    def cloud(self, vector: Floats) -> Cloud:
        return Cloud(*self.nodes(vector)[:2])

    def fine_rule(self, vector: Floats, states: tuple[int, ...]) -> Cloud:
        points, masses = self.cloud(vector)
        return Cloud(points[list(states)], masses)

    def work(self, vector: Floats) -> float:
        return NUMBER_WORK * len(vector)

    def holds(self, vector: Floats) -> bool:
        return True

    def doubt(self, vector: Floats) -> float:
        return float(vector[Entry.DOUBT])

    def add_doubt(self, vector: Floats, level: float) -> None:
        nodes, level = self.nodes(vector), min(level, WORST_ERROR)
        scores = write_moments(self.eq, nodes, np.empty(estimate_width(self.model)))[2]
        raise_doubt(scores, nodes, level)
        vector[Entry.DOUBT] = max(vector[Entry.DOUBT], level)
        vector[:] = self.with_nodes(vector, nodes)

    def smooth_back(
        self,
        vector: Floats,
        segments: Floats,
        later: Floats,
        out: Floats,
        follow: Follow,
        each: bool,
    ) -> Iterator[tuple[int, Floats]]:
        """As for a sum of normals. The filter's nodes are weighed anew, and keep their share of
        error."""
        befores = vectors_before(vector, segments, follow)
        for index in reversed(range(len(segments))):
            smoothed, nodes = self.nodes(later), self.nodes(befores[index])
            scores = write_moments(self.eq, smoothed, out[index])[2]
            doubt = max(pull_of(scores, smoothed.masses, smoothed.errors), self.doubt(later))
            if not doubt <= self.eq.tolerance:
                out[index, -1] = int(out[index, -1]) | Flag.UNDER_RESOLVED
            yield from [(index, later)] * each
            masses = self.carried_back(befores[index], segments[index].copy(), smoothed)
            is_carried = 0.5 < masses.sum() < np.inf  # not across a restart
            masses = masses / masses.sum() if is_carried else nodes.masses
            errors = nodes.errors * (masses / nodes.masses)
            later = self.with_nodes(befores[index], Nodes(nodes.points, masses, errors))
            later[Entry.DOUBT] = doubt / 2 if is_carried else WORST_ERROR
        yield BEFORE_ALL, later
