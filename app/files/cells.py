"""Cells to numbers and times. Whatever could mean two things is refused."""

import math
import re
from datetime import UTC, datetime

from zakai.app.files.options import SECONDS_IN, ReadOptions
from zakai.filters.errors import quoted
from zakai.filters.rows import LEFT_OUT, NULL

NULL_WORDS = frozenset(["na", "nan", "n/a", "#n/a", "null", "none", "<na>"])

_PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?"),
    ",": re.compile(r"[-+]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?"),
}
_SPACED = re.compile(r"[-+]?[1-9][0-9]{0,2}([ '’\u00a0\u202f][0-9]{3})+([.,][0-9]*)?")
_DATE = re.compile(r"[0-9]{1,4}[-/.][0-9]{1,2}([-/.][0-9]{1,4}|$)|[0-9]{1,2}:[0-9]{2}")
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


class CellError(ValueError):
    """What is wrong with one cell, and the remedy."""


def _tidy(cell: str) -> str:
    text = cell.strip().replace("−", "-")
    return re.sub(r"[ '’\u00a0\u202f]", "", text) if _SPACED.fullmatch(text) else text


def _read_with(text: str, mark: str) -> float | None:
    if _GROUPED[mark].fullmatch(text):
        text = text.replace("," if mark == "." else ".", "")
    elif mark == "," and "." in text:
        return None
    text = text.replace(",", ".") if mark == "," else text
    return float(text) if _PLAIN.fullmatch(text) else None


def decimal_mark_of(cell: str) -> str:
    """The one mark under which the cell is a number, or "" if it does not tell."""
    text = _tidy(cell)
    marks = [mark for mark in ".," if _read_with(text, mark) is not None]
    return marks[0] if len(marks) == 1 else ""


class CellReader:
    def __init__(self, options: ReadOptions) -> None:
        self.mark = {"point": ".", "comma": ","}.get(options.decimal, "")
        self.unit = SECONDS_IN.get(options.time_unit, 0.0)
        self._zoned: bool | None = None

    def value(self, cell: str, remedy: str = "correct it, or write NA for a lost reading") -> float:
        text = _tidy(cell)
        if not text:
            return LEFT_OUT
        if text.lower() in NULL_WORDS:
            return NULL
        self.mark = self.mark or decimal_mark_of(text)
        readings = {_read_with(text, mark) for mark in self.mark or ".,"}
        if len(readings) > 1:
            raise CellError(
                f"{quoted(cell)} could be a decimal or thousands; give --decimal point or comma"
            )
        number = readings.pop()
        if number is None and decimal_mark_of(text):
            raise CellError(
                f"{quoted(cell)} has another decimal mark than the rest; use one throughout, "
                "and name it with --decimal"
            )
        if number is None or not math.isfinite(number):
            raise CellError(f"{quoted(cell)} is not a finite number; {remedy}")
        return number

    def time(self, cell: str) -> float:
        text = cell.strip()
        if self.unit:
            return self._date(text)
        if _DATE.match(text) and not decimal_mark_of(text):
            raise CellError(
                f"{quoted(cell)} looks like a date; write dates as 2024-01-31T12:00:00, and give "
                "--time-unit with the model's unit of time"
            )
        time = self.value(text, "correct the time, or remove the line")
        if not math.isfinite(time):
            raise CellError("the time is missing; give every row one")
        return time

    def _date(self, text: str) -> float:
        try:
            moment = datetime.fromisoformat(text.replace("/", "-"))
        except ValueError:
            raise CellError(
                f"{quoted(text)} is not an ISO date; write it as 2024-01-31T12:00:00, or drop "
                "--time-unit if times are plain numbers"
            ) from None
        zoned = moment.tzinfo is not None
        if self._zoned is not None and zoned != self._zoned:
            raise CellError("some times have a zone and some do not; give all of them one")
        self._zoned = zoned
        return (moment if zoned else moment.replace(tzinfo=UTC)).timestamp() / self.unit
