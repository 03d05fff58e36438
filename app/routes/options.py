"""Options in a query: none that was meant to count may be ignored."""

from collections.abc import Collection, Mapping
from typing import Any

from fastapi.routing import APIRoute
from starlette.requests import HTTPConnection

from zakai.filters.errors import ZakaiError, quoted

SHORT_NAME = 5  # letters; up to this, one slip is a near miss, and beyond it two


async def refuse_near_misses(connection: HTTPConnection) -> None:
    """Other unknown names, such as a cache buster's, are let through. Sockets refuse them all."""
    route = connection.scope.get("route")
    if not (connection.scope["query_string"] and isinstance(route, APIRoute)):
        return
    known = [field.alias for field in route.dependant.query_params]
    known += [extra["name"] for extra in (route.openapi_extra or {}).get("parameters", ())]
    for name in connection.query_params:
        if name not in known and (meant := _near(name, known)):
            raise ZakaiError(
                f"{quoted(name)}: unknown parameter; did you mean {meant!r}?", "invalid_request"
            )


def with_query(body: Any, options: Mapping[str, Any]) -> Any:
    """A JSON body, with the options that were given in the query."""
    if not isinstance(body, dict):
        return body  # validation says so
    merged = dict(body)
    for name, value in options.items():
        if value is None or value == []:
            continue
        if body.get(name) not in (None, [], value):
            problem = f"{name}: the query and the body give different values; give only one"
            raise ZakaiError(problem, "invalid_request")
        merged[name] = value
    return merged


def _near(name: str, known: Collection[str]) -> str | None:
    plain = "".join(filter(str.isalnum, name[:64].lower()))
    slips = {option: _slips(plain, option.replace("_", "")) for option in known}
    close = [option for option in known if slips[option] <= _most_slips(option)]
    return min(close, key=slips.__getitem__, default=None)


def _most_slips(option: str) -> int:
    return min(1 + (len(option) > SHORT_NAME), len(option) - 1)


def _slips(typed: str, meant: str) -> int:
    """Letters added, dropped, changed or swapped: the restricted Damerau-Levenshtein distance."""
    table = [[i + j for j in range(len(meant) + 1)] for i in range(len(typed) + 1)]
    for i, a in enumerate(typed, 1):
        for j, b in enumerate(meant, 1):
            ways = [table[i - 1][j] + 1, table[i][j - 1] + 1, table[i - 1][j - 1] + (a != b)]
            if i > 1 and j > 1 and (a, typed[i - 2]) == (meant[j - 2], b):
                ways.append(table[i - 2][j - 2] + 1)
            table[i][j] = min(ways)
    return table[-1][-1]
