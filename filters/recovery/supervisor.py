"""Run segments under a plan: on its own layout while that holds the density, else on another."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.segments import AGE, DONE, LOST, OFF_EDGE, RESTING, TOO_SHARP
from zakai.filters.model.description import Model
from zakai.filters.recovery.conversion import convert
from zakai.filters.recovery.restart import Restart
from zakai.filters.recovery.windows import SIZES, STRICT, Windows, same_moments
from zakai.filters.solvers.adaptive.solver import SERIES_SIZES, SPARE_SERIES
from zakai.filters.solvers.protocol import Belief, Layout, Plan, Solver
from zakai.filters.solvers.segment_edits import SegmentEditor

FIRST_REVIEW = 32  # segments after a change of layout
LATER_REVIEWS = 256
FINEST = {1: 512, 2: 96, 3: 40}
SPARE_PARTICLES = 20_000


class Supervisor:
    def __init__(
        self, model: Model, eq: Equations, plan: Plan, solvers: Callable[[Layout], Solver]
    ) -> None:
        self.model = model
        self.eq = eq
        self.plan = plan
        self.solvers = solvers
        self.dims = len(model.states)
        self.windows = None
        if plan.may_move and self.dims == 1 and model.states[0].boundary != "periodic":
            self.windows = Windows(model, eq, solvers, plan.layout.substeps)
        self.restart = Restart(model, eq, solvers, self._attempt, self._place_normal)
        self._stops = STRICT if plan.may_move else plan.may_refine << TOO_SHARP
        # A window is never left pressed against its edge, where the density would stick.
        self._resting_stops = 1 << OFF_EDGE if self.windows else 0
        self._planned = solvers(plan.layout)
        self.stride = self._planned.stride

    @cached_property
    def prior(self) -> Belief:
        """The prior on the first layout that holds it, or else on the finest. Do not change it."""
        layouts = [self.plan.layout]
        state = self.model.states[0]
        if self.windows and not (state.prior.normal and self.plan.layout.method == "adaptive"):
            support = (state.prior.lower, state.prior.upper)
            layouts += [self.windows.around(support, 1.5, size) for size in SIZES]
        else:
            layouts += self._finer(self.plan.layout)
        for layout in layouts:
            solver = self.solvers(layout)
            belief = Belief(layout, solver.prior())
            if solver.holds(belief.vector):
                break
        out = np.empty((1, self.dims * (self.dims + 1) + 2))
        empty = SegmentEditor(self.model).empty()
        if solver.run(belief.vector, empty, out, 0)[1] == LOST:
            priors = [s.prior for s in self.model.states]
            mean, variances = np.array([(p.mean, p.sd**2) for p in priors]).T
            belief = Belief(layout, solver.normal(mean, np.diag(variances)))
            solver.add_doubt(belief.vector, 3.0)
        belief.vector[AGE] = -FIRST_REVIEW
        return belief

    def run(
        self, belief: Belief, segments: Floats, out: Floats, check: Callable[[], None]
    ) -> Belief:
        """Take every segment, using up the belief's vector. `check` comes before anything slow."""
        index, count = 0, len(segments)
        while True:
            vector = belief.vector
            on_plan = self.is_planned(belief.layout)
            if on_plan and belief.layout is not self.plan.layout:  # identity is quicker to test
                belief = Belief(self.plan.layout, vector)
            solver = self._planned if on_plan else self.solvers(belief.layout)
            end, stops = index + solver.stride, self._stops
            unsettled = vector[RESTING] or not on_plan
            if unsettled:
                end = min(end, index + max(1, int(-vector[AGE])))
                stops = self._resting_stops if vector[RESTING] else stops
            done, status = solver.run(vector, segments[index:end], out[index:end], stops)
            index += done
            if status != DONE:
                check()
                segment, row = segments[index], out[index]
                mended = (
                    None
                    if status == LOST and not self._is_exact
                    else self._attempt(belief, segment, row)
                )
                belief = mended or self.restart.take(belief, segment, row)
                belief.vector[AGE] = -FIRST_REVIEW
                index += 1
            elif unsettled and vector[AGE] >= 0:
                check()
                belief = self._review(belief)
            if index == count:
                return belief
            check()

    def is_planned(self, layout: Layout) -> bool:
        return layout is self.plan.layout or layout == self.plan.layout

    @cached_property
    def _is_exact(self) -> bool:
        """Whether a normal density can take over from any layout with no error at all."""
        return self.plan.may_move and self.model.is_linear_gaussian

    def _attempt(self, belief: Belief, segment: Floats, out: Floats) -> Belief | None:
        """Take one segment on whichever layout can, leaving `belief` as it is. None if it is lost."""

        def take(start: Belief, stops: int) -> tuple[Belief, int]:
            trial = start.copy()
            return trial, self.solvers(trial.layout).run(
                trial.vector, segment[None], out[None], stops
            )[1]

        stops = self._resting_stops if belief.vector[RESTING] else self._stops
        trial, status = take(belief, stops)
        if status == DONE or (status == LOST and not self._is_exact):
            return trial if status == DONE else None
        fallback = belief
        for layout in self._finer(belief.layout):
            # The given range is kept for as long as possible, since a window cuts the far tails.
            is_window = self.windows and not _same_range(layout, self.plan.layout)
            if status != TOO_SHARP or (is_window and layout.size > SIZES[-2]):
                break
            fallback = self._moved(belief, layout) or fallback
            trial, status = take(fallback, stops)
            if status == DONE:
                return trial
        for layout in self._other_methods(belief.layout):
            moved = self._moved(belief, layout)
            if moved and self.solvers(layout).holds(moved.vector):
                trial, status = take(moved, stops)
                if status == DONE and (layout.method == "adaptive" or not out[-1]):
                    return trial
        if self.windows and (taken := self.windows.take(belief, segment, out)):
            return taken
        trial, status = take(fallback, self._resting_stops)
        trial.vector[RESTING] = 1
        return trial if status == DONE else None

    def _moved(self, belief: Belief, layout: Layout) -> Belief | None:
        vector = convert(self.solvers(belief.layout), belief.vector, self.solvers(layout))
        return None if vector is None else Belief(layout, vector)

    def _finer(self, layout: Layout) -> Iterator[Layout]:
        """The same range with more functions. Only the planned layout has a scheme's matrices."""
        if self.plan.may_refine and layout.method == "adaptive" and not self._is_exact:
            yield from (replace(layout, size=n) for n in SERIES_SIZES[self.dims] if n > layout.size)
        size, finest = layout.size, FINEST.get(self.dims, 0)
        while self.plan.may_refine and layout.axes and size < finest:
            size = min(finest, 2 * size if self.dims == 1 else 8 * (3 * size // 16) + 8)
            families = ("hermite", "gaussian")
            axes = tuple(
                replace(a, size=size, family="sine" if a.family in families else a.family)
                for a in layout.axes
            )
            yield Layout(
                "splitting",
                size,
                axes,
                layout.substeps if layout.method == "splitting" else 1,
                swept=layout.swept,
            )

    def _other_methods(self, layout: Layout) -> Iterator[Layout]:
        if not self.plan.may_move:
            return
        planned = self.plan.layout
        if layout.axes and (self.windows or self._is_exact):
            spare = Layout("adaptive", 3 if self._is_exact else SPARE_SERIES, (), planned.substeps)
            yield planned if planned.method == "adaptive" else spare
        elif self.dims > 1 and layout.method != "particle":
            yield Layout("particle", self.model.solver.particles or SPARE_PARTICLES, (), 4)

    def _place_normal(self, layout: Layout, mean: Floats, covariance: Floats) -> Belief:
        if self.windows:
            reach = 8 * float(np.sqrt(covariance[0, 0]))
            layout = self.windows.around((mean[0] - reach, mean[0] + reach), 1.0, SIZES[1])
        return Belief(layout, self.solvers(layout).normal(mean, covariance))

    def _review(self, belief: Belief) -> Belief:
        """Go back to the planned layout, or to a smaller window, if that holds the density."""
        belief.vector[RESTING] = 0
        belief.vector[AGE] = -LATER_REVIEWS
        if belief.layout == self.plan.layout:
            return belief
        source = self.solvers(belief.layout)
        back = self._moved(belief, self.plan.layout)
        if (
            back
            and self._planned.holds(back.vector)
            and (
                belief.layout.method == back.layout.method == "adaptive"
                or same_moments(self.eq, source, belief.vector, self._planned, back.vector)
            )
        ):
            return back
        is_window = belief.layout.axes and not _same_range(belief.layout, self.plan.layout)
        if self.windows and is_window and belief.layout.size > SIZES[1]:
            for smaller in self.windows.fitted(belief, 2.0):
                if smaller.layout.size >= belief.layout.size:
                    break
                if self.solvers(smaller.layout).holds(smaller.vector):
                    return smaller
        return belief


def _same_range(one: Layout, other: Layout) -> bool:
    return [(a.lower, a.upper) for a in one.axes] == [(a.lower, a.upper) for a in other.axes]
