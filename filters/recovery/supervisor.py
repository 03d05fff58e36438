"""Run segments under a plan: on its own layout while that holds the density, else on another."""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.errors import RowError
from zakai.filters.flags import SUBSTITUTED
from zakai.filters.kernels.equations import Equations
from zakai.filters.model.description import Model
from zakai.filters.model.parts import Part
from zakai.filters.recovery.conversion import moved, same_moments
from zakai.filters.recovery.gating import Gates
from zakai.filters.recovery.looking_back.control import LookBack
from zakai.filters.recovery.mending import Mender
from zakai.filters.recovery.restart import RESTART_DOUBT, Restart
from zakai.filters.solvers.coupled.solver import coupling_obstacle
from zakai.filters.solvers.judgement import Header, Stop, estimate_width
from zakai.filters.solvers.kalman.solver import suits_kalman
from zakai.filters.solvers.mesh.solver import mesh_obstacle, refuge_layout
from zakai.filters.solvers.mixture.solver import mixture_layout
from zakai.filters.solvers.protocol import Belief, Cloud, Layout, Plan, Solver, try_segment
from zakai.filters.solvers.segment_edits import SegmentEditor

# Segments after a change of layout, and between later reviews. A review costs about fifty rows.
FIRST_REVIEW, LATER_REVIEWS = 32, 256
GATED_BETWEEN_CHECKS = 16  # segments


class Supervisor:
    def __init__(
        self, model: Model, eq: Equations, plan: Plan, solvers: Callable[[Layout], Solver]
    ) -> None:
        self.model = model
        self.eq = eq
        self.plan = plan
        self.solvers = solvers
        self.dims = len(model.states)
        self.prior_model = model  # which differs in its priors alone, if a run has its own
        self.gates = Gates(model, eq)
        self._editor = SegmentEditor(model)
        self._mender = Mender(model, plan, solvers)
        self.refuge = self._mender.refuge
        self._restart = Restart(model, eq, solvers, self._mender)
        self.parts: tuple[tuple[Part, Supervisor], ...] = ()  # see recovery.parts

    @cached_property
    def _planned(self) -> Solver:
        return self.solvers(self.plan.layout)

    @cached_property
    def chosen(self) -> Plan:
        """The plan, as users are told it."""
        return self.plan

    @cached_property
    def stride(self) -> int:
        return self._planned.stride

    @cached_property
    def prior(self) -> Belief:
        """Do not change it."""
        belief = self._placed_prior()
        return self._with_past(belief)

    def _with_past(self, belief: Belief) -> Belief:
        if self.plan.looks_back and belief.layout == self.look_back.usual:
            return self.look_back.begun(belief.vector)
        return belief

    @cached_property
    def look_back(self) -> LookBack:
        """A stored session may need it, even if the plan no longer does."""
        return LookBack(self.model, mixture_layout(self.model), self.solvers, self._take_plainly)

    def _placed_prior(self) -> Belief:
        """On the first layout that holds it, or else on the finest."""
        model = self.prior_model
        if model is not self.model and not self._may_take(model):
            layout = self.layout_for_any_prior()
            return Belief(layout, self.solvers(layout).prior(model))
        layouts = [self.plan.layout]
        is_series = layouts[0].method == "adaptive" and model.states[0].prior.normal
        if self.refuge and not (layouts[0].is_normal_sum or is_series):
            layouts.append(self.refuge)
        else:
            layouts += self._mender.finer(self.plan.layout)
        for layout in layouts:
            solver = self.solvers(layout)
            belief = Belief(layout, solver.prior(model))
            if solver.holds(belief.vector):
                break
        else:
            if model is not self.model and self.plan.may_move:
                layout = mixture_layout(model)
                return Belief(layout, self.solvers(layout).prior(model))
        out, empty = np.empty((1, estimate_width(self.model))), SegmentEditor(self.model).empty()
        belief, stop = try_segment(self.solvers, belief, empty[0], out[0], 0)
        if stop == Stop.LOST:
            belief = Belief(layout, solver.normal(*model.prior_moments))
            solver.add_doubt(belief.vector, RESTART_DOUBT)
        belief.vector[Header.REVIEW_CLOCK] = -FIRST_REVIEW
        return belief

    def layout_for_any_prior(self) -> Layout:
        if suits_kalman(self.model):
            return Layout("kalman", 1)
        if mesh_obstacle(self.prior_model):
            return mixture_layout(self.model)
        return self.refuge or refuge_layout(self.model)

    def _may_take(self, model: Model) -> bool:
        """Whether the planned method can start from this model's prior."""
        layout = self.plan.layout
        if layout.method == "lattice":
            return True
        if layout.method == "mesh":
            return not mesh_obstacle(model)
        is_inside = all(
            state.period
            or lower
            <= state.prior.mean - 4 * state.prior.sd
            < state.prior.mean + 4 * state.prior.sd
            <= upper
            for state, (lower, upper) in zip(model.states, layout.ranges, strict=False)
        )
        obstacle = coupling_obstacle(model) if layout.coupled else model.beyond_diffusion
        return not (layout.axes or layout.method == "adaptive") or (is_inside and not obstacle)

    def starting_from(self, model: Model) -> "Supervisor":
        other = copy.copy(self)
        other.prior_model = model
        other.__dict__.pop("prior", None)
        return other

    def run(
        self, belief: Belief, segments: Floats, out: Floats, check: Callable[[], None]
    ) -> Belief:
        """Take every segment, using up the belief's vector. `check` comes before anything slow.

        Readings that a gate leaves out are taken out of the segments.
        """
        if not self.gates:
            return self._take(belief, segments, out, check)
        for index, segment in enumerate(segments):
            own = slice(index, index + 1)
            try:
                if self.gates.concern(segment):
                    self.gates.close(segment, self._predicted(belief, segment, out[own], check))
                belief = self._take(belief, segments[own], out[own], check)
            except RowError as error:
                raise RowError(index, error.problem, error.code) from None
            if index % GATED_BETWEEN_CHECKS == GATED_BETWEEN_CHECKS - 1:
                check()
        return belief

    def _predicted(
        self, belief: Belief, segment: Floats, out: Floats, check: Callable[[], None]
    ) -> Cloud:
        """Just before the segment's samples."""
        unread = segment.copy()
        unread[self._editor.instant_values] = np.nan
        layout, vector, *_ = self._take(belief.copy(), unread[None], out, check)
        return self.solvers(layout).cloud(vector)

    def _take(
        self, belief: Belief, segments: Floats, out: Floats, check: Callable[[], None]
    ) -> Belief:
        if belief.past is None:
            return self._take_plainly(belief, segments, out, check)
        belief = self.look_back.run(belief, segments, out, check)
        if self.plan.layout.method != belief.layout.method:
            _mark_substituted(out)
        return belief

    def _take_plainly(
        self, belief: Belief, segments: Floats, out: Floats, check: Callable[[], None]
    ) -> Belief:
        index, planned = 0, self.plan.layout
        while True:
            if belief.layout is not planned and belief.layout == planned:  # `is` is quicker
                belief = Belief(planned, belief.vector)
            layout, vector, *_ = belief
            solver = self._planned if layout is planned else self.solvers(layout)
            end, is_unsettled = (
                index + solver.stride,
                layout is not planned or vector[Header.UNMENDED],
            )
            if is_unsettled:
                end = min(end, index + max(1, int(-vector[Header.REVIEW_CLOCK])))
            mendable = self._mender.mendable(belief)
            done, stop, vector = solver.run(vector, segments[index:end], out[index:end], mendable)
            belief = belief if vector is belief.vector else Belief(layout, vector)
            if layout.method != planned.method:
                _mark_substituted(out[index : index + done])
            index += done
            if stop != Stop.DONE:
                check()
                self._refuse_if_too_large(belief, stop, index)
                belief = self._recover(belief, stop, segments[index], out[index], check)
                index += 1
                if layout.replays and (belief := self._with_past(belief)).past:
                    return self._take(belief, segments[index:], out[index:], check)
            elif is_unsettled and vector[Header.REVIEW_CLOCK] >= 0:
                check()
                belief = self._review(belief)
            if index == len(segments):
                return belief
            check()

    @property
    def mendable(self) -> int:
        """The faults at which a solver stops, unless an earlier one could not be mended."""
        return int(self._mender.usually_mendable)

    def _refuse_if_too_large(self, belief: Belief, stop: int, index: int) -> None:
        """No restart would help a lattice, and one that was named may not give way."""
        is_named = self.model.solver.method == belief.layout.method == "lattice"
        if is_named and stop == Stop.TOO_SHARP:
            raise RowError(
                index,
                f"solver.method: lattice would need over {belief.layout.size:,} likely counts, or "
                'too many jumps in a step; remove method, or use method = "mixture"',
                "numerical_failure",
            )

    def _recover(
        self, belief: Belief, stop: int, segment: Floats, out: Floats, check: Callable[[], None]
    ) -> Belief:
        may_mend = stop != Stop.LOST or self._mender.is_exact
        mended = self._mender.take(belief, segment, out, check) if may_mend else None
        belief = mended or self._restart.take(belief, segment, out, check)
        belief.vector[Header.REVIEW_CLOCK] = -FIRST_REVIEW
        if belief.layout.method != self.plan.layout.method:
            _mark_substituted(out[None])
        return belief

    def _review(self, belief: Belief) -> Belief:
        """Go back to the planned layout, if that holds the density."""
        belief.vector[Header.UNMENDED], belief.vector[Header.REVIEW_CLOCK] = 0, -LATER_REVIEWS
        layout, planned = belief.layout, self.plan.layout
        if layout == planned or layout.is_normal_sum or planned.method == "lattice":
            return belief
        # A session from before a change of plan keeps its method, since it may have a span open.
        back = None if planned.is_normal_sum else moved(self.solvers, belief, planned)
        if (
            back
            and self._planned.holds(back.vector)
            and (
                layout.method == planned.method == "adaptive"
                or same_moments(self.eq, self.solvers, belief, back)
            )
        ):
            return back
        return belief


def _mark_substituted(out: Floats) -> None:
    out[:, -1] = out[:, -1].astype(np.int64) | SUBSTITUTED
