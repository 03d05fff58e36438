"""Maximum-likelihood estimates of a model's parameters.

Each trial rebuilds the matrices for a layout that is held fixed, so that the likelihood is smooth.
The layout is then chosen afresh at the optimum, and the search repeated if it has changed.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from zakai.filters.arrays import Floats
from zakai.filters.errors import ModelError, RowError, quoted, suggest
from zakai.filters.flags import Flag, flag_names
from zakai.filters.model.description import Model, with_values
from zakai.filters.model.parts import independent_parts
from zakai.filters.model.reader import with_parameters
from zakai.filters.rows import Rows
from zakai.filters.solvers.mixture.solver import mixture_layout
from zakai.filters.solvers.protocol import Plan
from zakai.filters.stepping.filter import Filter, unlimited
from zakai.filters.stepping.track import Track
from zakai.learning.false_alarms import FalseAlarms
from zakai.precompute.choice import choose_plan, may_move
from zakai.precompute.matrices import Progress, silent
from zakai.precompute.solvers import Solvers, filter_of_parts

MOST_FREE = 12
MOST_ROUNDS = 3
TRIALS_PER_PARAMETER = 400

Bounds = Mapping[str, tuple[float, float]]
ROUGHNESS_REACH = 0.05  # as a share of each parameter
MOST_ROUGHNESS = 0.1  # of the log-likelihood; more would mislead a search for its curvature


@dataclass(frozen=True)
class FitResult:
    values: dict[str, float]
    standard_errors: dict[str, float | None]  # None where the data do not give one
    intervals: dict[str, tuple[float, float] | None]  # 95%
    log_likelihood: float
    converged: bool
    warnings: tuple[str, ...]
    text: str  # the model file with the fitted values, and its comments intact

    def __repr__(self) -> str:
        each = (
            f"{n} = {v:.6g}" + (f" ± {e:.3g}" if (e := self.standard_errors[n]) else "")
            for n, v in self.values.items()
        )
        parts = [
            ", ".join(each),
            f"log-likelihood {self.log_likelihood:.6g}",
            "converged" if self.converged else "NOT converged",
        ]
        return f"<zakai.FitResult: {'; '.join([*parts, *self.warnings])}>"


@dataclass(frozen=True)
class _Parameter:
    """Searched by its logarithm if it must be positive, and else in units of its start."""

    name: str
    start: float
    lower: float
    upper: float
    logarithmic: bool

    def value(self, u: float) -> float:
        if self.logarithmic:
            return self.start * math.exp(min(u, 200))
        return self.start + u * (abs(self.start) or 1.0)

    def coordinate(self, value: float) -> float:
        if self.logarithmic:
            return math.log(value / self.start) if value > 0 else -math.inf
        return (value - self.start) / (abs(self.start) or 1.0)


def fit(
    model: Model,
    rows: Rows | list[Rows],
    free: Sequence[str],
    bounds: Bounds | None = None,
    t0: float | None = None,
    progress: Progress = silent,
    check: Callable[[], None] = unlimited,
    most_trials: int | None = None,
) -> FitResult:
    """Several series are independent runs; a RowError counts their rows one after another."""
    parameters = _parameters(model, list(dict.fromkeys(free)), bounds or {})
    runs = [each for each in (rows if isinstance(rows, list) else [rows]) if len(each.times)]
    if not runs:
        raise ModelError("there are no rows to fit; give some data", "invalid_value")
    search = _Search(model, runs, t0, parameters, progress, check)
    limits = [(p.coordinate(p.lower), p.coordinate(p.upper)) for p in parameters]
    point, budget = np.zeros(len(parameters)), most_trials or TRIALS_PER_PARAMETER * len(parameters)
    search.choose_layout(point)
    search.cost(point, strict=True)
    for attempt in range(MOST_ROUNDS):
        reach = 0.5 if attempt == 0 else 0.1
        steps = [
            reach if u + reach <= high else -min(reach, u - low)
            for u, (low, high) in zip(point, limits, strict=True)
        ]
        steps = [step or high - u for step, u, (_, high) in zip(steps, point, limits, strict=True)]
        options = {
            "initial_simplex": np.vstack([point, point + np.diag(steps)]),
            "xatol": 1e-3,
            "fatol": 1e-4,
            "maxfev": max(budget - search.trials, 1),
            "adaptive": len(point) > 3,
        }
        before = search.cost(point)
        found = minimize(search.cost, point, method="Nelder-Mead", bounds=limits, options=options)  # type: ignore[call-overload]
        point = found.x
        # A simplex can collapse short of the optimum, so one that moved far is started again.
        if not found.success or (not search.choose_layout(point) and before - found.fun < 5):
            break
    return _conclude(search, point, limits, bool(found.success))


def _parameters(model: Model, free: list[str], bounds: Bounds) -> list[_Parameter]:
    if not 1 <= len(free) <= MOST_FREE:
        raise ModelError(f"free: there are {len(free)} parameters; name 1 to {MOST_FREE}")
    for name in bounds:
        if name not in free:
            raise ModelError(
                f"bounds: {quoted(name)} is not a free parameter; {suggest(name, free)}"
            )
    parameters = []
    for name in free:
        if name not in model.parameters:
            raise ModelError(
                f"free: {quoted(name)} is not in [parameters]; {suggest(name, model.parameters)}"
            )
        start = model.parameters[name]
        lower, upper = bounds.get(name, (-math.inf, math.inf))
        if not (lower <= start <= upper and lower < upper):
            raise ModelError(
                f"bounds: {name} starts at {start:g}, not between {lower:g} "
                f"and {upper:g}; change one"
            )
        try:
            with_parameters(model, {name: -start})
            positive = lower >= 0
        except ModelError:
            positive = True
        parameters.append(_Parameter(name, start, lower, upper, positive and start > 0))
    return parameters


class _Search:
    def __init__(
        self,
        model: Model,
        runs: list[Rows],
        t0: float | None,
        parameters: list[_Parameter],
        progress: Progress,
        check: Callable[[], None],
    ) -> None:
        self.model = model
        self.runs = runs
        self.t0 = t0
        self.parameters = parameters
        self.progress = progress
        self.check = check
        self.plans: dict[tuple[str, ...], Plan] = {}  # by the states of each independent part
        self.trials = self.flags = 0
        self.best = math.inf
        self.false_alarms = FalseAlarms(model, self._nudged(), runs)

    def _nudged(self) -> Model:
        """With each free parameter changed a little, where that is valid."""
        values: dict[str, float] = {}
        for p in self.parameters if self.model.has_scans else ():
            with suppress(ModelError):
                trial = values | {p.name: p.value(-1e-3 * (1 + len(values)))}
                with_parameters(self.model, trial)
                values = trial
        return with_parameters(self.model, values) if values else self.model

    def values(self, point: Floats) -> dict[str, float]:
        return {p.name: p.value(float(u)) for p, u in zip(self.parameters, point, strict=True)}

    def model_at(self, point: Floats) -> Model:
        model = with_parameters(self.model, self.values(point))
        return replace(model, solver=self.model.solver)

    def choose_layout(self, point: Floats) -> bool:
        """Whether it has changed."""
        model, old = self.model_at(point), [plan.layout for plan in self.plans.values()]
        models = [part.model for part in independent_parts(model)] or [model]
        self.plans = {each.state_names: choose_plan(each, self.progress)[0] for each in models}
        return old != [plan.layout for plan in self.plans.values()]

    def _filter(self, model: Model) -> Filter:
        """A parameter that leaves zero may join parts, which then have no plan but the mixture."""
        if model.state_names not in self.plans and (parts := independent_parts(model)):
            return filter_of_parts(model, parts, [self._filter(part.model) for part in parts])
        plan = self.plans.get(model.state_names) or Plan(mixture_layout(model))
        ranges = [state.range or (0.0, 1.0) for state in model.states]
        axes = tuple(
            replace(axis, lower=lower, upper=upper)
            for axis, (lower, upper) in zip(plan.layout.axes, ranges, strict=False)
        )
        plan = replace(plan, layout=replace(plan.layout, axes=axes), is_witnessed=False)
        return Solvers(model, may_move(model)).filter(plan)

    def cost(self, point: Floats, strict: bool = False) -> float:
        """Minus the log-likelihood, or a huge number where the model is not valid."""
        self.trials += 1
        self.check()
        try:
            model = self.model_at(point)
            model_filter = self._filter(model)
            tables: list[Floats] = []
            for rows in self.runs:
                try:
                    tables.append(
                        model_filter.apply(Track(self.t0), rows, 0, self.check).estimates.table
                    )
                except RowError as error:
                    raise RowError(
                        sum(map(len, tables)) + error.row, error.problem, error.code
                    ) from None
        except (ModelError, RowError):
            if strict:
                raise
            return 1e300
        self.flags = int(np.bitwise_or.reduce(np.concatenate(tables)[:, -1].astype(np.int64)))
        cost = -sum(float(table[-1, -2]) for table in tables) - self.false_alarms.log_density(model)
        self.best = min(self.best, cost)
        self.progress(f"trial {self.trials}, best log-likelihood {-self.best:.3f}")
        return cost

    def roughness(self, point: Floats) -> float:
        """The scatter of the cost about a parabola, along a short line through the point."""
        offsets = ROUGHNESS_REACH * np.linspace(-1, 1, 9)
        costs = np.array([self.cost(point + offset) for offset in offsets])
        is_valid = costs < 1e200
        if np.count_nonzero(is_valid) < 5:
            return 0.0
        parabola = np.polynomial.Polynomial.fit(offsets[is_valid], costs[is_valid], 2)
        return float(np.std(costs[is_valid] - parabola(offsets[is_valid])))

    def curvature(
        self, point: Floats, free: list[int], limits: list[tuple[float, float]]
    ) -> Floats:
        """The Hessian, by steps of about half a standard error, well above numerical noise.

        The likelihood of many targets has small jumps, where hypotheses are dropped, so it gets
        longer ones.
        """
        wanted, first_step = (2.0, 0.2) if self.model.targets else (0.5, 0.02)
        centre, unit = self.cost(point), np.eye(len(point))

        def rise(move: Floats) -> float:
            return self.cost(point + move) + self.cost(point - move) - 2 * centre

        steps = {}
        for i in free:
            room, step = min(point[i] - limits[i][0], limits[i][1] - point[i], 1.0), first_step
            for _ in range(3):
                step = min(
                    step
                    * float(
                        np.clip(
                            wanted / math.sqrt(max(rise(unit[i] * min(step, room)), 1e-12)),
                            0.03,
                            10,
                        )
                    ),
                    room,
                )
            steps[i] = step
        own = {i: rise(unit[i] * steps[i]) for i in free}
        hessian = np.diag([own[i] / steps[i] ** 2 for i in free])
        for a, i in enumerate(free):
            for b, j in enumerate(free[:a]):
                along, across = unit[i] * steps[i], unit[j] * steps[j]
                mixed = rise((along + across) / 2) - rise((along - across) / 2)
                hessian[a, b] = hessian[b, a] = mixed / (steps[i] * steps[j])
        return hessian


def _conclude(
    search: _Search, point: Floats, limits: list[tuple[float, float]], converged: bool
) -> FitResult:
    log_likelihood, values = -search.cost(point, strict=True), search.values(point)
    warnings = (
        []
        if converged
        else [
            f"the search did not converge in {search.trials} trials; start "
            "nearer, or free fewer parameters"
        ]
    )
    warnings += search.false_alarms.warnings
    if search.model.targets and (roughness := search.roughness(point)) > MOST_ROUGHNESS:
        warnings.append(
            f"close targets make the likelihood jump by about {roughness:.1f}, so the standard "
            "errors may be far too small; compare fits from several starts"
        )
    if flags := search.flags & ~(Flag.OUTLIER | Flag.MODEL_MISFIT):
        warnings.append(
            f"the filter raised {', '.join(flag_names(flags))}, so the likelihood "
            "may be wrong; see zakai filter"
        )
    if (held := [name for name in search.model.parameters if name not in values]) and (
        not converged or search.flags & Flag.MODEL_MISFIT
    ):
        warnings.append(
            f"{', '.join(held[:8])} stayed as given; if the data disagree, free them too"
        )
    if search.flags & (Flag.OUTLIER | Flag.MODEL_MISFIT):
        warnings.append("even the fitted model finds some readings very unlikely; check its form")
    free = []
    for i, parameter in enumerate(search.parameters):
        if min(point[i] - limits[i][0], limits[i][1] - point[i]) < 2e-3:
            warnings.append(
                f"{parameter.name} is at its bound, so it has no standard error; widen the bound"
            )
        else:
            free.append(i)
    errors: dict[str, float | None] = dict.fromkeys(values)
    intervals: dict[str, tuple[float, float] | None] = dict.fromkeys(values)
    hessian = search.curvature(point, free, limits) if free else np.empty((0, 0))
    if flat := [i for a, i in enumerate(free) if not 1e-3 < hessian[a, a] < 1e200]:
        names = ", ".join(search.parameters[i].name for i in flat)
        warnings.append(f"the likelihood has no peak in {names}; fix it, or get more data")
        kept = [a for a, i in enumerate(free) if i not in flat]
        hessian, free, converged = hessian[np.ix_(kept, kept)], [free[a] for a in kept], False
    scales = np.sqrt(np.diag(hessian))
    if free and not np.linalg.eigvalsh(hessian / np.outer(scales, scales))[0] > 2e-3:
        warnings.append("the data cannot tell the free parameters apart; fix one of them")
        free, converged = [], False
    for i, variance in zip(free, np.diag(np.linalg.inv(hessian)) if free else (), strict=True):
        parameter, sd = search.parameters[i], math.sqrt(variance)
        slope = values[parameter.name] if parameter.logarithmic else abs(parameter.start) or 1.0
        low, high = (parameter.value(float(point[i]) + side * 1.96 * sd) for side in (-1, 1))
        errors[parameter.name] = slope * sd
        intervals[parameter.name] = max(low, parameter.lower), min(high, parameter.upper)
    text = with_values(search.model.text, {k: float(f"{v:.7g}") for k, v in values.items()})
    return FitResult(values, errors, intervals, log_likelihood, converged, tuple(warnings), text)
