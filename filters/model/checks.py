"""Check a model's formulas where the state may be: on its range, or else over its prior."""

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.errors import ModelError
from zakai.filters.formulas.tree import LARGEST_RESULT, Formula
from zakai.filters.model.description import Model, State

_POINTS_PER_AXIS = {1: 1025, 2: 65, 3: 17, 4: 9, 5: 5}


def check_formulas(model: Model) -> None:
    axes = [_axis(state, _POINTS_PER_AXIS[len(model.states)]) for state in model.states]
    grid = [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]
    scope: dict[str, float | Floats] = dict(zip(model.state_names, grid, strict=True))
    scope |= model.inputs
    for key, formula, least in model.motion.requirements():
        _check(key, formula, scope, least)
    for channel in model.channels:
        for key, formula, least in channel.requirements():
            _check(f"channels.{channel.name}.{key}", formula, scope, least)


def _axis(state: State, count: int) -> Floats:
    prior = state.prior
    near_prior = (
        max(prior.lower, prior.mean - 3 * prior.sd),
        min(prior.upper, prior.mean + 3 * prior.sd),
    )
    lower, upper = state.range or near_prior
    points = np.linspace(lower, upper, count)
    if lower < 0 < upper:  # where poles and roots usually are
        points[np.argmin(np.abs(points[1:-1])) + 1] = 0.0
    if state.boundary == "reflecting":  # nothing is evaluated on a wall itself
        points[[0, -1]] += np.array([1e-9, -1e-9]) * (upper - lower)
    return points


def _check(path: str, formula: Formula, scope: dict[str, float | Floats], least: float) -> None:
    # The times that rows will have are unknown, so only a formula that fails at all of these is
    # refused. On line, `undefined_formula` flags the rest.
    times = (1.0, 0.0, 0.37, 2e3, 2e9) if "t" in formula.names() else (0.0,)
    for time in times:
        values = formula.evaluate({**scope, "t": time})
        infinite = ~(np.abs(values) < LARGEST_RESULT)
        bad = infinite if infinite.any() else values < least
        if not bad.any():
            return
    first = int(np.argmax(bad))
    place = ", ".join(
        f"{name} = {np.broadcast_to(scope[name], values.shape)[first]:.6g}"
        for name in sorted(formula.names() - {"t"})
    )
    where = f" at {place}" if place else ""
    if infinite.any():
        raise ModelError(f"{path}: is not finite{where}; correct the formula or narrow the range")
    sign, wanted = ("negative", "zero or more") if least == 0 else ("zero or negative", "positive")
    raise ModelError(
        f"{path}: is {sign} ({values[first]:.6g}){where}; make it {wanted} wherever the state "
        "may be, with max() if need be"
    )
