"""Columns of numbers to rows."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.errors import DataError, quoted, suggest
from zakai.filters.model.description import Model
from zakai.filters.model.misuse import warn_of_misuse
from zakai.filters.rows import LEFT_OUT, NULL, Rows


def rows_from(model: Model, data: Any, columns: Mapping[str, Any]) -> Rows:
    """NaN is a lost reading and a masked entry is left out. A frame may have other columns too."""
    known = ("t", *model.columns)
    for name in columns:
        if name not in known:
            raise DataError(
                f"unknown channel or input {quoted(name)}; {suggest(name, known)}",
                "unknown_channel",
            )
    names = (
        []
        if data is None
        else list(
            getattr(getattr(data, "dtype", None), "names", None) or getattr(data, "columns", data)
        )
    )
    if not all(isinstance(name, str | int) for name in names):
        raise DataError(
            "data: not a table; give a DataFrame, a dict of columns, or t=..., NAME=..."
        )
    given = {name: data[name] for name in names if name in known} | dict(columns)
    if "t" not in given and getattr(getattr(data, "index", None), "name", None) == "t":
        given["t"] = data.index
    if "t" not in given:
        raise DataError("t: missing; give the times as a column t, or as t=...")
    extra = [quoted(name) for name in names if name not in known]
    if extra and len(given) == 1:
        raise DataError(
            f"no column is a channel: found {', '.join(extra[:8])}; "
            f"{suggest(str(names[-1]), model.columns)}",
            "unknown_channel",
        )
    if extra:
        warnings.warn(f"ignoring the columns {', '.join(extra[:20])}", stacklevel=4)
    times = _column("t", given.pop("t"), None)
    values = np.full((len(times), len(model.columns)), LEFT_OUT)
    for name, column in given.items():
        values[:, model.columns.index(name)] = _column(name, column, len(times))
    rows = Rows(times, values)
    if np.isfinite(times).all():
        warn_of_misuse(
            model, rows, lambda problem: warnings.warn(problem.partition("; if")[0], stacklevel=6)
        )
    return rows


def _column(name: str, column: Any, length: int | None) -> Floats:
    if (
        np.asarray(column).dtype.kind in "Mm"
        or getattr(getattr(column, "dtype", None), "kind", "f") in "Mm"
    ):
        raise DataError(
            f"{name}: dates or durations; convert them to numbers in the model's unit of time"
        )
    try:
        values = np.array(column, dtype=np.float64)
    except (TypeError, ValueError):
        raise DataError(
            f"{name}: not all numbers; convert the column, with NaN for a lost reading"
        ) from None
    if values.ndim != 1 or length not in (None, len(values)):
        raise DataError(f"{name}: has the shape {values.shape}; give one number for each row")
    masked = (
        np.ma.getmaskarray(column) if np.ma.isMaskedArray(column) else np.zeros(len(values), bool)
    )
    if np.isinf(values[~masked]).any():
        raise DataError(f"{name}: holds infinity; use finite numbers, or NaN for a lost reading")
    return np.where(masked, LEFT_OUT, np.where(np.isnan(values), NULL, values))
