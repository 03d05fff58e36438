"""Flags that settle what a data file leaves open. In an upload they are query parameters."""

from dataclasses import dataclass, field, fields
from typing import Any, Protocol

from zakai.filters.errors import DataError, quoted

SECONDS_IN = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "y": 365.25 * 86400}


class FileError(DataError):
    code = "invalid_file"


class _Query(Protocol):
    def getlist(self, key: Any) -> list[str]: ...


def _option(
    default: Any, meaning: str, metavar: str | None = None, choices: tuple[str, ...] = ()
) -> Any:
    return field(
        default=default, metadata={"help": meaning, "metavar": metavar, "choices": choices}
    )


@dataclass(frozen=True)
class ReadOptions:
    column: tuple[str, ...] = _option(
        (), "Read a channel, an input or t from this column.", "NAME=COLUMN"
    )
    cumulative: tuple[str, ...] = _option(
        (), "This increment or count channel holds running totals.", "CHANNEL"
    )
    empty: str = _option(
        "", "What an empty increment or count cell means.", choices=("lost", "left-out")
    )
    time_unit: str = _option(
        "", "Times are ISO dates; count them in this unit from 1970.", choices=tuple(SECONDS_IN)
    )
    decimal: str = _option("", "The decimal mark.", choices=("point", "comma"))
    delimiter: str = _option("", "What separates cells: one character, or 'tab'.", "CHARACTER")
    encoding: str = _option("", "The text encoding, such as cp1252.", "NAME")

    @classmethod
    def from_query(cls, query: _Query) -> "ReadOptions":
        given: dict[str, Any] = {}
        for option in fields(cls):
            if values := query.getlist(option.name):
                choices = option.metadata["choices"]
                if choices and values[-1] not in choices:
                    raise FileError(
                        f"{option.name}: {quoted(values[-1])} is unknown; use "
                        f"{' or '.join(choices)}"
                    )
                given[option.name] = tuple(values) if option.default == () else values[-1]
        return cls(**given)
