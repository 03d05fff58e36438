"""Refuse at once what the server would, so that one bad row cannot sink its batch."""

import math
from collections.abc import Mapping
from typing import Any

from zakai_client.errors import InvalidInput
from zakai_client.messages import Values, number


class RowChecker:
    """For the rows that follow a session as its `ready` message describes it."""

    def __init__(self, ready: Mapping[str, Any], max_gap: float | None) -> None:
        self._places = {name: place for place, name in enumerate(ready["columns"], 1)}
        self._counted = {self._places[name] for name in ready["counted"]}
        self._lateness: float = ready["lateness"]
        self._latest = -math.inf if ready["t"] is None else ready["t"]
        self._t0 = -math.inf if ready["t0"] is None else ready["t0"]
        self._max_gap = max_gap or math.inf

    def cells(self, t: float, values: Values) -> list[float]:
        """The time, then each column as a binary frame has it."""
        cells = [math.nan] * (1 + len(self._places))
        cells[0] = time = number("t", t)
        self._check_time(time)
        for name, value in values.items():
            if (place := self._places.get(name)) is None:
                problem = f"unknown channel or input {name!r}; use one of {', '.join(self._places)}"
                raise InvalidInput(problem, "unknown_channel")
            if value is None or value != value:
                cells[place] = math.inf
                continue
            cells[place] = cell = number(name, value)
            if place in self._counted and not (0 <= cell <= 1e12 and cell.is_integer()):
                problem = (
                    f"{name} is {cell:g}, but counts events; give a whole number from 0 to 1e12"
                )
                raise InvalidInput(problem, "invalid_count")
        self._latest = max(self._latest, time)
        return cells

    def _check_time(self, time: float) -> None:
        if time < self._t0:
            problem = f"t = {time!r} is earlier than t0 = {self._t0!r}; open with an earlier t0"
            raise InvalidInput(problem, "time_backwards")
        if time < (earliest := self._latest - self._lateness):
            raise InvalidInput(
                f"t = {time!r} is earlier than {earliest!r}; send rows in order, or allow "
                "lateness. If an earlier row was stamped too far ahead, close the stream and drop "
                "it with client.rewind(session, last_right_time), or zakai-send --rewind",
                "time_backwards",
            )
        if math.isfinite(self._latest) and time > self._latest + self._max_gap:
            raise InvalidInput(
                f"t = {time!r} is more than max_gap = {self._max_gap:g} after {self._latest!r}; "
                "check the sender's clock, or open with a larger max_gap",
                "gap_too_long",
            )
