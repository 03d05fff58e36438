"""Models, for notebooks and scripts."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import tomlkit

from zakai.dates import Dating
from zakai.filters.arrays import Floats
from zakai.filters.errors import DataError, ModelError, ZakaiError, quoted, suggest
from zakai.filters.model import description
from zakai.filters.model.files import read_model
from zakai.filters.model.reader import parse_model, with_parameters
from zakai.filters.model.scan_rows import values_of
from zakai.filters.model.simulation import Simulator
from zakai.filters.model.target_simulation import TargetSimulator
from zakai.filters.posterior.smoother import smooth
from zakai.filters.rows import Rows
from zakai.filters.stepping import filter as stepping
from zakai.filters.stepping.estimates import Density
from zakai.filters.stepping.listings import checked_existence
from zakai.filters.stepping.track import Track
from zakai.learning.fitting import FitResult, fit
from zakai.live import Estimate, Filter
from zakai.precompute.artifacts import load_filter
from zakai.progress import bar, say
from zakai.results import Forecast, Result, TrackResult, html_table
from zakai.tables import rows_from, split_by

__all__ = [
    "Density",
    "Estimate",
    "Filter",
    "FitResult",
    "Forecast",
    "Model",
    "Result",
    "from_dict",
    "load",
    "loads",
]


class _ReadOnlyError(ModelError, TypeError):
    pass


def _refuse_change(*arguments: Any, **options: Any) -> NoReturn:
    raise _ReadOnlyError(
        "parameters: are read-only; model.with_parameters(NAME=...) gives a new model"
    )


class _Parameters(dict[str, float]):
    __setitem__ = __delitem__ = __ior__ = _refuse_change
    update = pop = popitem = clear = setdefault = _refuse_change

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class Model:
    """Get one from `load`, `loads` or `from_dict`. Data is a table with times, or keywords."""

    def __init__(self, described: description.Model | Mapping[str, Any]) -> None:
        self._model = (
            parse_model(_text_of(described)) if isinstance(described, Mapping) else described
        )
        self.name = self._model.name
        self.states = self._model.state_names

    @property
    def text(self) -> str:
        return self._model.text

    parameters = property(lambda self: _Parameters(self._model.parameters), _refuse_change)

    def with_parameters(
        self, values: Mapping[str, float] | None = None, /, **named: float
    ) -> "Model":
        """A new model. Parameters that are formulas over these follow them."""
        given, known = _plain({**(values or {}), **named}), self._model.parameters
        for name, value in given.items():
            if name not in known:
                raise ModelError(
                    f"{self.name}: {quoted(name)} is not in [parameters]; {suggest(name, known)}"
                )
            if type(value) not in (int, float):
                raise ModelError(
                    f"{self.name}: parameters.{name}: is {quoted(value)}; give a number"
                )
        return _with_method(with_parameters(self._model, given), self._model.solver.method)

    @cached_property
    def _filter(self) -> stepping.Filter:
        with bar(self.name) as shown:
            return load_filter(self._model, lambda text: say(shown, f"{self.name}: {text}"))

    def start(
        self,
        t0: Any = None,
        *,
        prior: Any = None,
        time_unit: str | None = None,
        min_existence: float | None = None,
    ) -> Filter:
        """A filter that takes one row at a time."""
        dating = Dating(time_unit or self._model.time_unit)
        start, least = None if t0 is None else dating.time("t0", t0), self._least(min_existence)
        return Filter(self._filter, start, dating, prior, least)

    def _least(self, min_existence: Any) -> float:
        return checked_existence(min_existence, bool(self._model.targets))

    def filter(self, data: Any = None, /, *, t0: Any = None, **columns: Any) -> Result:
        """Each row's estimate from the rows up to it.

        Options: `prior`, `time_unit`, `empty` and `min_existence`.
        """
        return self._run(False, *self._read(data, t0, columns))

    def smooth(self, data: Any = None, /, *, t0: Any = None, **columns: Any) -> Result:
        """Each row's estimate from all the rows. Its options are those of `filter`."""
        return self._run(True, *self._read(data, t0, columns))

    def filter_many(
        self,
        data: Any,
        /,
        by: str | None = None,
        *,
        t0: Any = None,
        prior: Any = None,
        smooth: bool = False,
        **options: Any,
    ) -> dict[Any, Result]:
        """Each series apart, on all cores: those that the column `by` names, or a dict of tables.

        `prior` and `t0` may each be one for all, or a dict by series.
        """
        if by is None and not (isinstance(data, Mapping) and "t" not in data):
            raise DataError("by: missing; name the column that tells the series apart")
        tables, runs = data if by is None else split_by(data, by), {}
        is_each = isinstance(prior, Mapping) and "covariance" not in prior
        priors = prior if is_each else dict.fromkeys(tables, prior)
        starts = t0 if isinstance(t0, Mapping) else dict.fromkeys(tables, t0)
        _check_series("prior", priors, tables)
        _check_series("t0", starts, tables)

        def blamed(key: Any, work: Any, *arguments: Any) -> Any:
            try:
                return work(*arguments)
            except ZakaiError as error:
                raise DataError(f"series {quoted(key)}: {error}", error.code) from None

        for key, table in tables.items():
            runs[key] = blamed(
                key, self._read, table, starts.get(key), {**options, "prior": priors.get(key)}
            )
        self._filter.start(0.0)  # built here, and not by each thread
        work, results = partial(self._run, smooth, is_watched=False), {}
        with ThreadPoolExecutor(os.cpu_count()) as pool, bar(self.name, len(runs)) as shown:
            for key, result in zip(
                runs, pool.map(lambda key: blamed(key, work, *runs[key]), runs), strict=True
            ):
                results[key] = result
                shown.update()
        return results

    def fit(
        self,
        data: Any = None,
        /,
        *,
        free: Sequence[str],
        bounds: Mapping[str, tuple[float, float]] | None = None,
        t0: Any = None,
        **columns: Any,
    ) -> FitResult:
        """Maximum likelihood; `loads(result.text)` is the fitted model."""
        if "prior" in columns and "prior" not in self._model.columns:
            raise DataError("prior: a fit starts from the model's own; set it there")
        names = free.split(",") if isinstance(free, str) else free
        _, rows, start, *_ = self._read(data, t0, columns)
        with bar(self.name) as shown:
            return fit(self._model, rows, names, bounds, start, partial(say, shown))

    def simulate(self, steps: int, seed: int = 0) -> tuple[dict[str, Floats], Floats]:
        """Columns that `filter` takes, from t = 0, and the true state at each row.

        With targets, the truth has a line for each one at each row: t, its number, its states.
        """
        if not 1 <= steps <= 10**6:
            raise DataError(f"steps: is {steps}; give 1 to 1,000,000")
        model = self._model
        rows, path = (TargetSimulator if model.targets else Simulator)(model, seed).run(steps)
        path = path[:, : 2 + len(model.states)] if model.targets else path
        columns = {"t": rows.times}
        listed = [
            values_of(model, cells) for cells in (rows.values.tolist() if model.has_scans else ())
        ]
        for channel, column in zip(model.channels, rows.values.T, strict=False):
            columns[channel.name] = np.ma.masked_invalid(column)
            if channel.is_listed:  # a list for each row
                lists = np.fromiter((row.get(channel.name) for row in listed), object)
                columns[channel.name] = np.ma.array(lists, mask=np.isnan(column))
        return columns, path

    def _read(
        self, data: Any, t0: Any, keywords: Mapping[str, Any]
    ) -> tuple[Any, Rows, float | None, Dating, float]:
        """A keyword that is one of the model's columns is that, and no option."""
        columns = dict(keywords)
        prior, unit, empty, least = (
            None if name in self._model.columns else columns.pop(name, None)
            for name in ("prior", "time_unit", "empty", "min_existence")
        )
        rows, dating = rows_from(self._model, data, columns, unit or self._model.time_unit, empty)
        if not len(rows.times):
            raise DataError("t: there are no rows; give at least one")
        return (
            prior,
            rows,
            None if t0 is None else dating.time("t0", t0),
            dating,
            self._least(least),
        )

    def _run(
        self,
        smooths: bool,
        prior: Any,
        rows: Rows,
        t0: float | None,
        dating: Dating,
        min_existence: float,
        is_watched: bool = True,
    ) -> Result:
        model_filter, label = (
            self._filter.with_prior(prior).listing_from(min_existence),
            f"{self.name}: {len(rows.times):,} rows",
        )
        with bar(label, is_wanted=is_watched) as shown:
            check = partial(shown.update, 0)
            if smooths:
                state, estimates = smooth(model_filter, rows, t0, check)
            else:
                applied = model_filter.apply(Track(t0), rows, 0, check)
                state, estimates = model_filter.current(applied.track), applied.estimates
        if self._model.targets:
            return TrackResult(estimates, model_filter, state, dating, min_existence, rows)
        return Result(estimates, model_filter, state, dating)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self.text, self.name, self._model.solver.method)

    def __repr__(self) -> str:
        parts = {
            "states": self.states,
            "regimes": self._model.regime_names,
            "columns": self._model.columns,
        }
        listed = "; ".join(f"{label} {', '.join(names)}" for label, names in parts.items() if names)
        return f"<zakai.Model {self.name}: {listed}>"

    def _repr_html_(self) -> str:
        title = f"{repr(self)[1:-1]}. {self._model.description}"
        return html_table(
            title, ["parameter", "value"] * bool(self.parameters), self.parameters.items()
        )


def _check_series(name: str, given: Mapping[Any, Any], tables: Mapping[Any, Any]) -> None:
    for key in given:
        if key not in tables:
            raise DataError(
                f"{name}: {quoted(key)} is no series; {suggest(str(key), map(str, tables))}"
            )


def _rebuilt(text: str, name: str, method: str) -> Model:
    return _with_method(parse_model(text, name), method)


def _with_method(model: description.Model, method: str) -> Model:
    return Model(model if method == model.solver.method else model.with_method(method))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(inner) for key, inner in value.items()}
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value


def _text_of(described: Mapping[str, Any]) -> str:
    try:
        return tomlkit.dumps(_plain(described))
    except (TypeError, ValueError, RecursionError) as error:
        raise ModelError(f"model: {error}; use only dicts, lists, numbers and text") from None


def load(path: str | Path | Mapping[str, Any], *, method: str | None = None) -> Model:
    """A model from its file, or a bundled one by name."""
    model = from_dict(path)._model if isinstance(path, Mapping) else read_model(path)
    return Model(model.with_method(method) if method else model)


def loads(text: str | Mapping[str, Any], *, name: str = "model") -> Model:
    """A model from the text of its file."""
    return Model(parse_model(_text_of(text) if isinstance(text, Mapping) else text, name))


def from_dict(described: Mapping[str, Any], *, name: str = "model") -> Model:
    """A model from a dict with the keys of its file."""
    return loads(described, name=name)
