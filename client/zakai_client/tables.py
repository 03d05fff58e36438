"""Rows from a plain CSV or JSON Lines file. `zakai convert` makes one from a messier file."""

import codecs
import csv
import io
import json
import math
from collections.abc import Collection, Iterator
from itertools import chain
from typing import NamedTuple

from zakai_client.errors import InvalidInput
from zakai_client.messages import Values, plain_row, split_row

_NULLS = ("na", "nan", "n/a", "null")
_CONVERT = "or pipe the file through `zakai convert MODEL FILE`"


class Line(NamedTuple):
    number: int
    t: float
    values: Values


def read_rows(
    file: io.BufferedReader,
    columns: Collection[str],
    spans: Collection[str],
    empty: str | None,
    ignored: list[str],
) -> Iterator[Line]:
    """Columns that the model lacks are added to `ignored`."""
    wide = file.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = io.TextIOWrapper(file, "utf-16" if wide else "utf-8-sig", errors="replace")
    lines = ((number, line) for number, line in enumerate(text, 1) if line.strip(" \t\n,;"))
    number, first = next(lines, (0, ""))
    if first.lstrip().startswith("{"):
        for number, line in chain([(number, first)], lines):  # noqa: B020
            yield _json_row(number, line)
        return
    delimiter = max(",;\t", key=first.count)
    known = {name.casefold(): name for name in ("t", *columns)}
    header = [cell.strip() for cell in next(csv.reader([first], delimiter=delimiter), [])]
    names = [cell if cell in columns else known.get(cell.casefold()) for cell in header]
    used = [name for name in names if name]
    if "t" not in used or len(used) < 2 or len(set(used)) < len(used):
        raise InvalidInput(
            f"line {number}: the header needs t and at least one of {', '.join(columns)}, "
            f"each once; correct it, {_CONVERT}"
        )
    ignored += [cell for cell, name in zip(header, names, strict=True) if cell and not name]
    for number, line in lines:
        cells = next(csv.reader([line], delimiter=delimiter))
        if any(cells[len(names) :]) or len(cells) < len(names):
            raise InvalidInput(
                f"line {number}: {len(cells)} cells under {len(names)} "
                f"headings; correct it, {_CONVERT}"
            )
        values: dict[str, float | None] = {}
        for name, cell in zip(names, cells, strict=False):
            if name and cell.strip():
                values[name] = _number(number, name, cell.strip())
            elif name in spans and empty is None:
                raise InvalidInput(
                    f"line {number}, column {name}: an empty increment or count is "
                    "ambiguous; give --empty lost or --empty left-out"
                )
            elif name and name in spans and empty == "lost":
                values[name] = None
        if (time := values.pop("t", None)) is None:
            raise InvalidInput(f"line {number}, column t: the time is missing; give every row one")
        yield Line(number, time, values)


def _number(line: int, name: str, cell: str) -> float | None:
    if cell.lower() in _NULLS:
        return None
    try:
        if "_" not in cell and math.isfinite(value := float(cell)):
            return value
    except ValueError:
        pass
    raise InvalidInput(
        f"line {line}, column {name}: {cell!r:.60} is not a plain number; correct it, {_CONVERT}"
    )


def _json_row(number: int, line: str) -> Line:
    try:
        row = plain_row(*split_row(json.loads(line)))
    except InvalidInput as error:
        raise InvalidInput(f"line {number}: {error}", error.code) from None
    except (ValueError, RecursionError):
        raise InvalidInput(f'line {number}: not a row; write it like {{"t": 1, "z": 2}}') from None
    return Line(number, row["t"], row["values"])
