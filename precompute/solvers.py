"""Make a model's solvers on demand, within a memory limit, and keep the recent ones."""

import os
import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from zakai.filters.channels.increment import Increment
from zakai.filters.errors import ModelError
from zakai.filters.model.description import Model
from zakai.filters.model.encoding import encode
from zakai.filters.model.parts import Part
from zakai.filters.recovery.parts import PartsSupervisor
from zakai.filters.recovery.supervisor import Supervisor
from zakai.filters.solvers.adaptive.expansion import node_count
from zakai.filters.solvers.coupled.solver import CoupledSolver, diffusion_in
from zakai.filters.solvers.fixed.operators import Operators
from zakai.filters.solvers.fixed.solver import FixedSolver
from zakai.filters.solvers.kinds import solver_kind
from zakai.filters.solvers.mixture.splitting import PIECES
from zakai.filters.solvers.protocol import Layout, Plan, Solver
from zakai.filters.stepping.filter import Filter
from zakai.filters.stepping.parts import PartsFilter
from zakai.filters.stepping.targets import TargetsFilter, TargetsSupervisor
from zakai.precompute.budget import Budget
from zakai.precompute.chaos import index_count
from zakai.precompute.matrices import Progress, build_operators, is_dense, silent

KEPT_BYTES = 256 << 20
KEPT_SOLVERS = 256
MESH_BYTES = 100 << 20  # of its tables at most; a step on the most nodes may briefly take more
BUILD_WORK = 6.0  # operations for each entry of a grid line's matrix, and each of its functions


def memory_limit() -> int:
    """Bytes that one model's matrices may take."""
    text = os.environ.get("ZAKAI_MODEL_MEMORY_MB", "1024")
    if not text.isdecimal():
        raise ModelError("ZAKAI_MODEL_MEMORY_MB: not a whole number; give megabytes, as in 1024")
    return int(text) << 20


def memory_needed(model: Model, layout: Layout) -> int:
    """About how many bytes building and running the layout takes."""
    dims, size = len(model.states), layout.size
    if layout.is_normal_sum or layout.method == "targets":
        return 8 * PIECES * size * (dims + 2) * (4 * dims + 600)
    if layout.method == "mesh":
        return MESH_BYTES
    if layout.method in ("grid", "lattice"):
        return 8 * size * (dims + 4) * (len(model.all_jumps) + 6)
    if layout.method == "particle":
        return 8 * size * (8 * dims + 12)
    if layout.method == "adaptive":
        return (
            8
            * int(node_count(dims, size) ** dims)
            * (3 * index_count(dims, size - 1) + 4 * dims**2)
        )
    nodes: int = size**dims
    floats = 3 * dims * nodes * size + 30 * nodes + (24 * size**2 if dims == 1 else 0)
    if layout.coupled:
        floats = max(len(model.regimes), 1) * (floats + 2 * len(model.jumps) * nodes * size)
    if layout.method == "chaos":
        variables = model.solver.modes * sum(isinstance(c, Increment) for c in model.channels)
        indices = index_count(variables, layout.order)
        floats += 30 * indices * variables
        if is_dense(model, layout):
            floats += (
                8 * indices * nodes**2 * (2**dims if model.solver.construction == "spectral" else 1)
            )
    return 8 * floats


def check_memory(model: Model, layout: Layout) -> None:
    needed, limit = memory_needed(model, layout), memory_limit()
    if needed > limit:
        key = {"particle": "particles", "mixture": "components"}.get(layout.method, "size")
        lower = "size, order or modes" if layout.method == "chaos" else key
        other = "auto" if layout.method in ("adaptive", "particle") else "adaptive"
        raise ModelError(
            f"{model.name}: solver.{key}: {layout.method} at {layout.size:,} needs about "
            f"{needed >> 20:,} MB, over the limit of {limit >> 20:,} MB; lower the {lower}, use "
            f'method = "{other}", or raise ZAKAI_MODEL_MEMORY_MB'
        )


class Solvers:
    """Callable: a layout's solver."""

    def __init__(
        self, model: Model, movable: bool, progress: Progress = silent, budget: Budget | None = None
    ) -> None:
        """Building matrices is charged to the `budget`."""
        self.budget = budget or Budget()
        self.model = model
        self.eq = encode(model)
        self.movable = movable
        self.progress = progress
        self._kept: OrderedDict[Layout, Solver] = OrderedDict()
        self._lock = threading.Lock()

    def __call__(self, layout: Layout) -> Solver:
        with self._lock:
            if layout in self._kept:
                self._kept.move_to_end(layout)
                return self._kept[layout]
        return self.add(layout)

    def add(self, layout: Layout, operators: Operators | None = None) -> Solver:
        kind: Any = solver_kind(layout)
        solver: Solver
        if layout.coupled:
            solver = CoupledSolver(self.model, self.eq, layout, self._diffusions(layout))
        elif layout.axes:
            self.budget.spend(BUILD_WORK * layout.size ** (len(layout.axes) + 2))
            operators = operators or build_operators(self.model, self.eq, layout, self.progress)
            solver = kind(self.model, self.eq, layout, operators, self.movable)
        else:
            solver = kind(self.model, self.eq, layout)
        with self._lock:
            self._kept[layout] = solver
            while len(self._kept) > 4 and (
                len(self._kept) > KEPT_SOLVERS
                or sum(kept.nbytes for kept in self._kept.values()) > KEPT_BYTES
            ):
                self._kept.popitem(last=False)
        return solver

    def _diffusions(self, layout: Layout) -> list[FixedSolver]:
        """For each regime of a coupled layout."""
        plain, found = replace(layout, substeps=1, coupled=False), []
        for regime in range(max(len(self.model.regimes), 1)):
            model = diffusion_in(self.model, regime, layout.substeps)
            solver = Solvers(model, self.movable, self.progress, self.budget)(plain)
            assert isinstance(solver, FixedSolver)
            found.append(solver)
        return found

    def forget_all_but(self, layout: Layout) -> None:
        with self._lock:
            self._kept = OrderedDict((kept, s) for kept, s in self._kept.items() if kept == layout)
        self.progress = silent

    def filter(self, plan: Plan) -> Filter:
        check_memory(self.model, plan.layout)
        if self.model.targets:
            return TargetsFilter(TargetsSupervisor(self.model, self.eq, plan, self))
        return Filter(Supervisor(self.model, self.eq, plan, self))


def filter_of_parts(model: Model, parts: Sequence[Part], filters: Sequence[Filter]) -> Filter:
    solvers = Solvers(model, movable=True)
    supervised = [(part, own.supervisor) for part, own in zip(parts, filters, strict=True)]
    return PartsFilter(PartsSupervisor(model, solvers.eq, solvers, supervised))
