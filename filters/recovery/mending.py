"""Take one segment that a layout has refused, on whichever other layout can."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from zakai.filters.arrays import Floats
from zakai.filters.model.description import Model
from zakai.filters.recovery.conversion import moved
from zakai.filters.solvers.adaptive.solver import SERIES_SIZES
from zakai.filters.solvers.judgement import MENDABLE, Header, Stop
from zakai.filters.solvers.mesh.solver import mesh_obstacle, refuge_layout
from zakai.filters.solvers.mixture.solver import mixture_layout
from zakai.filters.solvers.particle.solver import JUMPING_SUBSTEPS, LARGE_COUNT, usual_count
from zakai.filters.solvers.protocol import Belief, Layout, Plan, Solver, try_segment

FINEST = {1: 512, 2: 96, 3: 40}  # functions on an axis, by dimension: about 0.1 s to build
FOLLOWED_JUMPS = 2000  # in a step; particles take about a second over so many
NORMAL_SERIES = 3  # terms on an axis that hold a normal density exactly

Check = Callable[[], None]  # is called before each try, and may raise


class Mender:
    def __init__(self, model: Model, plan: Plan, solvers: Callable[[Layout], Solver]) -> None:
        self.model = model
        self.plan = plan
        self.solvers = solvers
        self.refuge = None  # the mesh that takes over from any other layout, if one can
        if plan.may_move and not mesh_obstacle(model):
            self.refuge = plan.layout if plan.layout.method == "mesh" else refuge_layout(model)
        self.dims = len(model.states)
        # Then a normal density can take over from any layout with no error at all.
        self.is_exact = plan.may_move and model.is_linear_gaussian
        self._may_leave_sum = self.refuge and not self.is_exact
        self.usually_mendable = MENDABLE if plan.may_move else plan.may_refine * Stop.TOO_SHARP
        # With a refuge, a density is never left pressed against an edge, where it would stick.
        self._always_mended = int(Stop.OFF_EDGE) if self.refuge else 0

    def mendable(self, belief: Belief) -> int:
        """The faults at which its solver should stop. After a failure, most await a review."""
        return self._always_mended if belief.vector[Header.UNMENDED] else self.usually_mendable

    def take(self, belief: Belief, segment: Floats, out: Floats, check: Check) -> Belief | None:
        """Leaves `belief` as it is. None if the density is lost."""
        trial, stop = self._try(belief, segment, out, check, self.mendable(belief))
        if stop == Stop.DONE:
            return trial
        if belief.layout.is_normal_sum and stop == Stop.LOST and not self._may_leave_sum:
            return None
        taken, finest = self._on_finer_layouts(belief, stop, segment, out, check)
        if not taken and self.plan.may_move:
            taken = self._by_another_method(belief, stop, segment, out, check)
        if taken or (stop == Stop.LOST and not self.is_exact):
            return taken
        return self._flagged(finest, segment, out, check)

    def finer(self, layout: Layout) -> Iterator[Layout]:
        """The same range with more functions. Only the planned layout has a scheme's matrices."""
        if self.plan.may_refine and layout.method == "adaptive" and not self.is_exact:
            yield from (replace(layout, size=n) for n in SERIES_SIZES[self.dims] if n > layout.size)
        size, finest = layout.size, FINEST.get(self.dims, 0)
        substeps = layout.substeps if layout.method == "splitting" else 1
        while self.plan.may_refine and layout.axes and size < finest:
            size = min(finest, 2 * size if self.dims == 1 else 8 * (3 * size // 16) + 8)
            axes = tuple(
                replace(
                    a, size=size, family="sine" if a.family in ("hermite", "gaussian") else a.family
                )
                for a in layout.axes
            )
            yield Layout(
                "splitting", size, axes, substeps, swept=layout.swept, coupled=layout.coupled
            )

    def _on_finer_layouts(
        self, belief: Belief, stop: int, segment: Floats, out: Floats, check: Check
    ) -> tuple[Belief | None, Belief]:
        """The result if one succeeds, and the belief on the finest that was tried."""
        finest = belief
        for layout in self.finer(belief.layout):
            if stop != Stop.TOO_SHARP:
                break
            finest = moved(self.solvers, belief, layout) or finest
            trial, stop = self._try(finest, segment, out, check, self.mendable(belief))
            if stop == Stop.DONE:
                return trial, finest
        return None, finest

    def _by_another_method(
        self, belief: Belief, stop: int, segment: Floats, out: Floats, check: Check
    ) -> Belief | None:
        if belief.layout.axes and self.is_exact:
            planned = self.plan.layout
            normal = Layout("adaptive", NORMAL_SERIES, (), planned.substeps)
            layout = planned if planned.method == "adaptive" else normal
        elif self.refuge and belief.layout.method != "mesh":
            there = moved(self.solvers, belief, self.refuge)
            return there and self.take(there, segment, out, check)
        elif belief.layout.method == "lattice" and stop != Stop.LOST and self._has_few(belief):
            layout = Layout("particle", usual_count(self.model), (), JUMPING_SUBSTEPS)
        elif stop != Stop.LOST or self.is_exact:
            layout = mixture_layout(self.model)
        else:
            return None
        there = moved(self.solvers, belief, layout)
        if not (there and self.solvers(layout).holds(there.vector)):
            return None
        trial, stop = self._try(there, segment, out, check, self.mendable(belief))
        return trial if stop == Stop.DONE else None

    def _try(
        self, belief: Belief, segment: Floats, out: Floats, check: Check, mendable: int
    ) -> tuple[Belief, int]:
        check()
        return try_segment(self.solvers, belief, segment, out, mendable)

    def _has_few(self, belief: Belief) -> bool:
        """Whether particles can afford to follow each of its jumps."""
        model, (points, masses) = self.model, self.solvers(belief.layout).cloud(belief.vector)
        scope = {**dict(zip(model.with_regime.state_names, points, strict=True)), **model.inputs}
        rates = [jump.rate.evaluate({**scope, "t": 0.0}) @ masses for jump in model.jumps]
        return bool(points.max() < LARGE_COUNT and sum(rates) * model.solver.step < FOLLOWED_JUMPS)

    def _flagged(self, belief: Belief, segment: Floats, out: Floats, check: Check) -> Belief | None:
        """The last resort: go on with the fault, which the solver then flags."""
        trial, stop = self._try(belief, segment, out, check, self._always_mended)
        trial.vector[Header.UNMENDED] = 1
        return trial if stop == Stop.DONE else None
