"""Scans as lists, and as flat tables with a row for each detection."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from zakai.filters.arrays import Floats, Ints
from zakai.filters.channels.scan import MAX_DETECTIONS
from zakai.filters.errors import RowError
from zakai.filters.model.description import Model
from zakai.filters.rows import LEFT_OUT, NULL, Rows, with_detections

NO_DETECTION = -math.inf  # in a flat table: a scan that saw nothing
MAX_NUMBERS_IN_ROW = 16_000  # over all its scans, so that a stored record's width fits 16 bits
MAX_DETECTIONS_OF_MANY, MAX_NUMBERS_OF_MANY = 20_000, 200_000  # the same, with [targets]


def most_detections(model: Model) -> int:
    return MAX_DETECTIONS_OF_MANY if model.targets else MAX_DETECTIONS


def most_numbers(model: Model) -> int:
    return MAX_NUMBERS_OF_MANY if model.targets else MAX_NUMBERS_IN_ROW


def scan_columns(model: Model) -> list[range]:
    return [
        range(c, c + channel.together[1])
        for c, channel in enumerate(model.channels)
        if channel.is_listed and not channel.together[0]
    ]


def with_scans(model: Model, rows: Rows, lists: Mapping[int, Mapping[int, Any]]) -> Rows:
    """The rows with lists of detections, given by column and then by row."""
    sizes = np.zeros(len(rows.times), np.int64)
    for columns in scan_columns(model):
        names, counts = (
            [model.columns[c] for c in columns],
            rows.values[:, columns.start : columns.stop],
        )
        for row, place in np.argwhere(np.isfinite(counts))[:1]:
            problem = (
                f"{names[place]}: is a scan's column; give a list, with an entry for each detection"
            )
            raise RowError(int(row), problem)
        for c in columns:
            rows.values[list(lists.get(c, ())), c] = [
                len(each) for each in lists.get(c, {}).values()
            ]
        lengths = np.where(np.isfinite(counts), counts, -1).astype(np.int64)
        for row in np.flatnonzero(np.ptp(lengths, axis=1))[:1]:
            given = ", ".join(
                f"{name} has {n if n >= 0 else 'no list'}"
                for name, n in zip(names, lengths[row], strict=True)
            )
            problem = (
                f"the lists of a scan differ in length ({given}); give each detection every column"
            )
            raise RowError(int(row), problem)
        sizes += np.maximum(lengths, 0).sum(axis=1)
        most, most_in_row = most_detections(model), most_numbers(model)
        remedy = "split the area" if model.targets else "keep those nearest the target"
        for row in np.flatnonzero((lengths[:, 0] > most) | (sizes > most_in_row))[:1]:
            raise RowError(
                int(row),
                f"{names[0]}: {lengths[row, 0]:,} detections are over the limit of "
                f"{most:,} in a scan, or {most_in_row:,} numbers in a row; {remedy}",
                "too_large",
            )
    return Rows(rows.times, with_detections(rows.values, lists))


def gathered(model: Model, flat: Rows) -> tuple[Rows, Ints]:
    """Adjacent rows of one time as one, as far as they hold detections; and where each began.

    A row with nothing but a time is a scan that saw nothing, if the model has just one scan.
    """
    scans, (times, values) = scan_columns(model), flat
    listed = [c for columns in scans for c in columns]
    others = [c for c in range(len(model.channels)) if c not in listed]
    is_bare = np.isnan(values[:, : len(model.channels)]).all(axis=1)
    if len(scans) == 1:
        values = values.copy()
        values[np.isnan(values).all(axis=1) if others else is_bare, listed[0] : listed[-1] + 1] = (
            NO_DETECTION
        )
    starts, merged, lists = [], list[Floats](), {c: dict[int, list[float]]() for c in listed}
    for row, cells in enumerate(values):
        is_given = ~np.isnan(cells)
        is_given[listed] = False
        # A second reading of another channel needs a row of its own, unless it only repeats.
        if not row or times[row] != times[row - 1] or _clashes(merged[-1], cells, is_given, listed):
            starts.append(row)
            merged.append(np.full(len(cells), LEFT_OUT))
        merged[-1][is_given] = cells[is_given]
        for columns in scans:
            own = cells[columns.start : columns.stop].tolist()
            if all(map(math.isfinite, own)) or NO_DETECTION in own:
                for c, cell in zip(columns, own, strict=True):
                    lists[c].setdefault(len(merged) - 1, []).extend([cell] * math.isfinite(cell))
            elif any(map(math.isfinite, own)):
                names = ", ".join(model.columns[c] for c in columns)
                raise RowError(row, f"a detection lacks one of {names}; give all of them, or none")
            elif NULL in own:
                merged[-1][columns.start : columns.stop] = NULL
    rows = Rows(times[starts], np.array(merged).reshape(len(starts), values.shape[1]))
    try:
        return with_scans(model, rows, lists), np.array(starts, np.int64)
    except RowError as error:
        raise RowError(starts[error.row], error.problem, error.code) from None


def _clashes(held: Floats, cells: Floats, is_given: Any, listed: list[int]) -> bool:
    twice = np.flatnonzero(is_given & ~np.isnan(held))
    is_detection = np.isfinite(cells[listed]).any()
    return bool(len(twice)) and not (is_detection and np.array_equal(held[twice], cells[twice]))


def values_of(model: Model, cells: list[float]) -> dict[str, Any]:
    """One row, by name: a number, a list of detections, or None for a lost reading."""
    values: dict[str, Any] = {}
    end = len(model.columns)
    for c, (name, cell) in enumerate(zip(model.columns, cells, strict=False)):
        if math.isfinite(cell) and c < len(model.channels) and model.channels[c].is_listed:
            values[name] = cells[end : (end := end + int(cell))]
        elif not math.isnan(cell):
            values[name] = None if math.isinf(cell) else cell
    return values


def flattened(model: Model, rows: Rows) -> tuple[Rows, Ints]:
    """The inverse of `gathered`; and the row that each came from."""
    width, tables = len(model.columns), []
    for cells in rows.values.tolist():
        scans = {n: v for n, v in values_of(model, cells).items() if isinstance(v, list)}
        table = np.full((max([1, *map(len, scans.values())]), width), LEFT_OUT)
        table[0] = cells[:width]
        for name, detections in scans.items():
            table[: len(detections) or 1, model.columns.index(name)] = detections or NO_DETECTION
        tables.append(table)
    origins = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    return Rows(rows.times[origins], np.concatenate(tables)), origins
