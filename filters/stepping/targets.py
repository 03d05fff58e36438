"""The filter of a model with targets. Each of its estimates is followed by a listing."""

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from zakai.filters.arrays import Floats, Vector
from zakai.filters.channels.tallies import Tallied, remember
from zakai.filters.errors import RowError
from zakai.filters.flags import Flag
from zakai.filters.kernels.compiling import brief
from zakai.filters.recovery.supervisor import Supervisor
from zakai.filters.rows import Rows, stacked
from zakai.filters.solvers.protocol import Belief
from zakai.filters.solvers.targets.crowd import Crowd
from zakai.filters.solvers.targets.listing import COUNT
from zakai.filters.solvers.targets.solver import TargetsSolver
from zakai.filters.stepping.estimates import Estimates
from zakai.filters.stepping.filter import OVERFLOW, Check, Filter
from zakai.filters.stepping.listings import LEAST_STORED
from zakai.filters.stepping.track import FilterState

MAX_BRANCHES = 500_000  # about twenty for each of the most targets and detections
CHECKS = ("miss_ratio", "clutter_ratio")  # the rows of tallies that each scan has


class TargetsSupervisor(Supervisor):
    """There is no other layout to fall back on."""

    @cached_property
    def prior(self) -> Belief:
        return Belief(self.plan.layout, self.solvers(self.plan.layout).prior(self.model))


class TargetsFilter(Filter):
    def __init__(self, supervisor: Supervisor) -> None:
        super().__init__(supervisor)
        solver = supervisor.solvers(self.plan.layout)
        assert isinstance(solver, TargetsSolver)
        self.solver = solver
        self.least_listed = LEAST_STORED

    def listing_from(self, min_existence: float) -> Filter:
        other = copy.copy(self)
        other.least_listed = min(min_existence, LEAST_STORED)
        return other

    def start(self, t0: float) -> FilterState:
        scans = len(self.solver.targets.clutter)
        return super().start(t0)._replace(fit=np.zeros((len(CHECKS) * scans, len(Tallied))))

    def estimates_of(self, times: Floats, table: Floats) -> Estimates:
        own, listings = np.hsplit(table, [self.estimate_width])
        return Estimates(self.model.state_names, times, own, self.model.regime_names, listings)

    def crowds(
        self, check: Check, state: FilterState, rows: Rows
    ) -> Iterator[tuple[Floats, Crowd]]:
        """Each row's segment, and the crowd after it. The state's clock and tallies move on."""
        crowd = self.solver.packing.unpacked(state.belief.vector)
        for row in range(len(rows.times)):
            check()
            segment = self.segments_of(state.clock, rows.part(row, row + 1))[0][0]
            crowd, scans = self.solver.take(crowd, segment)
            if len(crowd.tracks.table) > MAX_BRANCHES:
                raise RowError(
                    row,
                    f"targets: the tracks have over {MAX_BRANCHES:,} hypotheses; check the "
                    "clutter and the noise, or give each part of the area its own session",
                    "too_large",
                )
            for seen in scans:
                of_misses, of_clutter = state.fit[len(CHECKS) * seen.sensor :][: len(CHECKS)]
                _tally(of_misses, seen.misses, seen.expected_misses)
                _tally(of_clutter, seen.false_alarms, seen.expected_false_alarms)
            yield segment, crowd

    def _take(self, check: Check, state: FilterState, rows: Rows) -> tuple[FilterState, Floats]:
        state = state._replace(clock=state.clock.copy(), fit=state.fit.copy())
        estimates, listings = np.empty((len(rows.times), self.estimate_width)), []
        for row, (_, crowd) in enumerate(self.crowds(check, state, rows)):
            listings.append(self.solver.listing(crowd, self.least_listed, estimates[row]))
            if not (np.isfinite(estimates[row]).all() and np.isfinite(listings[-1][COUNT])):
                raise RowError(row, OVERFLOW, "numerical_failure")
            if state.fit[:, Tallied.ALARM].any():
                estimates[row, -1] = int(estimates[row, -1]) | Flag.MODEL_MISFIT
        belief = Belief(state.belief.layout, self.solver.packing.packed(crowd))
        return state._replace(belief=belief), np.hstack(
            [estimates, stacked([each[None] for each in listings])]
        )


@brief
def _tally(row: Vector, seen: float, expected: float) -> None:
    if expected > 0:
        row[Tallied.NUMBER] += 1
        row[Tallied.SUM] += seen
        row[Tallied.SQUARES] += expected
        remember(row, seen, expected, False)
