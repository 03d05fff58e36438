"""A belief's marginal density, on a grid that fits it."""

from collections.abc import Sequence

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.errors import DataError, quoted, suggest
from zakai.filters.flags import Flag, flag_names
from zakai.filters.kernels.moments import weighted_moments
from zakai.filters.model.description import Model
from zakai.filters.posterior.products import factors_of
from zakai.filters.recovery.supervisor import Supervisor
from zakai.filters.solvers.judgement import Header
from zakai.filters.solvers.mesh.solver import MeshSolver
from zakai.filters.solvers.normal_sums import NormalSumViews
from zakai.filters.solvers.points.base import PointSolver
from zakai.filters.solvers.protocol import Belief
from zakai.filters.solvers.targets.solver import TargetsSolver
from zakai.filters.stepping.estimates import Density

POINTS = {1: 201, 2: 65}
LEAST_WIDTH = 1e-13  # of its value
SPIKE_REACH = 1e-6  # of its value


def state_indices(model: Model, names: Sequence[str] | None) -> tuple[int, ...]:
    """One or two states by name; by default the first two."""
    known = model.state_names
    chosen = tuple(names or known[:2])
    for name in chosen:
        if name not in known:
            problem = f"states: unknown state {quoted(name)}; {suggest(name, known)}"
            raise DataError(problem, "unknown_state")
    if len(chosen) > 2 or len(set(chosen)) < len(chosen):
        raise DataError("states: name one state, or two different ones", "unknown_state")
    return tuple(known.index(name) for name in chosen)


def marginal(supervisor: Supervisor, belief: Belief, names: Sequence[str] | None = None) -> Density:
    """Non-negative, and integrating to `mass_of` by the trapezoid rule.

    One that cannot be drawn is flat over where it lies, and flagged.
    """
    states = state_indices(supervisor.model, names)
    axes, values, flags = list[Floats](), np.ones(()), 0
    for own, held, within, _ in factors_of(supervisor, belief, states):
        grid = [axis_for(own, held, state, POINTS[len(states)]) for state in within]
        density = own.solvers(held.layout).marginal(held.vector, within, grid)
        axes += grid
        values = np.multiply.outer(values, np.maximum(density, 0.0))
        flags |= int(held.vector[Header.CAUSES])
        flags |= Flag.UNDER_RESOLVED * any(_is_lost_in_rounding(own, held, i) for i in within)
    if not (np.isfinite(values).all() and values.any()):  # such as a ridge thinner than the grid
        values, flags = np.ones(values.shape), flags | Flag.UNDER_RESOLVED
    integral = values = values / values.max()
    for axis in axes:
        integral = np.trapezoid(integral, axis, axis=0)
    labels = tuple(supervisor.model.state_names[state] for state in states)
    return Density(
        labels, axes, values * (mass_of(supervisor, belief) / integral), flag_names(flags)
    )


def _is_lost_in_rounding(supervisor: Supervisor, belief: Belief, index: int) -> bool:
    """Whether it has a width, but too little beside its mean for a grid to show."""
    solver = supervisor.solvers(belief.layout)
    if not isinstance(solver, NormalSumViews):
        return False
    lower, _, typical = solver.extent(belief.vector, index)
    return 0 < typical < LEAST_WIDTH * abs(lower)


def mass_of(supervisor: Supervisor, belief: Belief) -> float:
    """One, or the expected number of targets."""
    solver = supervisor.solvers(belief.layout) if supervisor.model.targets else None
    return solver.count(belief.vector) if isinstance(solver, TargetsSolver) else 1.0


def axis_for(
    supervisor: Supervisor, belief: Belief, index: int, count: int, deviations: float = 6.0
) -> Floats:
    state = supervisor.model.states[index]
    solver = supervisor.solvers(belief.layout)
    points, masses = solver.cloud(belief.vector)
    mean, covariance = weighted_moments(supervisor.eq.circles, points, masses)
    reach = deviations * np.sqrt(abs(covariance[index, index]))
    lower, upper = mean[index] - reach, mean[index] + reach
    if not np.isfinite(upper - lower):
        raise DataError(
            "the density is not finite; rewind past the last rows, and check them and the model's "
            "units",
            "numerical_failure",
        )
    if belief.layout.axes:
        basis = belief.layout.axes[index]
        cell = basis.width / basis.size
        held = points[index, masses > max(1e-5 * masses.max(), -3 * masses.min())]
        lower = max(min(lower, held.min(initial=mean[index]) - cell), basis.lower)
        upper = min(max(upper, held.max(initial=mean[index]) + cell), basis.upper)
        if count > basis.size / 4:  # narrow peaks far apart need the basis's own resolution
            count = max(count, min(2 * round((upper - lower) / cell) + 1, 4 * count))
    if isinstance(solver, NormalSumViews) and not state.period:
        least, most, typical = solver.extent(belief.vector, index)
        margin = (deviations - 4) * typical
        lower, upper = least - margin, most + margin
        # Narrow peaks far apart need more points: about two to a component's deviation.
        count = int(max(count, min(2 * (upper - lower) / (typical + 1e-300), 3 * count)))
    if isinstance(solver, PointSolver | MeshSolver):
        held = points[index, masses > 1e-5 * masses.max()]
        cell = solver.spacing(belief.vector)[index]
        lower, upper = held.min() - cell, held.max() + cell
    if (
        upper - lower < LEAST_WIDTH * abs(lower) + 1e-100
    ):  # it is known exactly, and drawn as a spike
        lower, upper = mean[index] + np.array([-1, 1]) * SPIKE_REACH * (abs(mean[index]) or 1.0)
    if state.range and state.boundary == "reflecting":
        lower, upper = max(lower, state.range[0]), min(upper, state.range[1])
    if state.range and state.boundary == "periodic":
        crosses = mean[index] - reach < state.range[0] or mean[index] + reach > state.range[1]
        lower, upper = state.range if crosses else (lower, upper)
    return np.linspace(lower, max(upper, lower + 1e-12 * abs(lower) + 1e-100), count)
