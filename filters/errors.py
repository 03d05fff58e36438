"""The exception tree. Each message names the field, the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class ZakaiError(Exception):
    """Something the user can put right. `code` is the name it has on the wire."""

    code = "error"

    def __init__(self, message: str, code: str | None = None) -> None:
        super().__init__(message)
        if code is not None:
            self.code = code


class ModelError(ZakaiError):
    """A mistake in a model file, or a model that the chosen method cannot take."""

    code = "invalid_model"


class FormulaError(ModelError):
    """A formula that cannot be read."""


class DataError(ZakaiError):
    """Rows, or a file of rows, that cannot be used."""

    code = "invalid_value"


class RowError(DataError):
    """A fault in one row of a batch; `row` counts from zero."""

    def __init__(self, row: int, problem: str, code: str | None = None) -> None:
        super().__init__(f"rows[{row}]: {problem}", code)
        self.row = row
        self.problem = problem


def quoted(text: object) -> str:
    """Show a user's text in a message: short, and with control characters escaped."""
    shown = repr(text)
    return shown if len(shown) <= 60 else shown[:57] + "..."


def suggest(name: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name."""
    names = list(known)
    if close := get_close_matches(name[:64], names, n=1):
        return f"did you mean {close[0]!r}?"
    if not names:
        return "there are none to choose from"
    return "use one of " + ", ".join(names[:24]) + (", ..." if len(names) > 24 else "")
