"""Tell a file's rows that a session already holds from those that it lacks."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence

from zakai_client.errors import InvalidInput
from zakai_client.messages import Estimate, Values
from zakai_client.tables import Line


def _content(t: float, values: Values) -> Hashable:
    return t, frozenset(values.items())


class Resumption:
    """Rows are compared with the session's history. Any from before that are taken to be held."""

    def __init__(self, history: Sequence[Estimate], lateness: float) -> None:
        self.matched = self.assumed = 0
        self._held = Counter(_content(each.t, each.values) for each in history)
        self._rows = history[-1].row if history else 0
        self._open_from = history[-1].t - lateness if history else -math.inf
        self._forgotten_until = history[0].t if history and history[0].row > 1 else -math.inf

    def lacking(self, lines: Iterable[Line]) -> Iterator[Line]:
        doubted = None  # a line that history is too short to judge
        for index, line in enumerate(lines):
            content = _content(line.t, line.values)
            if self._held[content]:
                self._held[content] -= 1
                self.matched += 1
            elif line.t < self._open_from and line.t <= self._forgotten_until:
                self.assumed += 1
            elif line.t <= self._forgotten_until and index < self._rows:
                doubted, self.assumed = doubted or line, self.assumed + 1
            elif line.t < self._open_from:
                raise InvalidInput(
                    f"line {line.number}: the session has passed t = {line.t!r}, but does not hold "
                    "this row; check that this is the session's file, or go back with --rewind"
                )
            else:
                self._settle(doubted)
                doubted = None
                yield line
        self._settle(doubted)

    def _settle(self, doubted: Line | None) -> None:
        """All is well if the file began with exactly the session's rows."""
        if doubted and (self._held.total() or self.matched + self.assumed != self._rows):
            raise InvalidInput(
                f"line {doubted.number}: the server keeps too little history to tell whether it "
                "holds this row; give the file from the session's first row, or only the new rows"
            )
