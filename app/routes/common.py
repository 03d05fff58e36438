"""What the routes share: parameter types, bodies, responses and their OpenAPI descriptions."""

import asyncio
import re
from collections.abc import AsyncIterator, Iterator
from typing import Annotated, Any

import orjson
from fastapi import Path, Query, Request, Response
from fastapi.responses import StreamingResponse
from starlette.requests import ClientDisconnect, HTTPConnection

from zakai.app.service.keys import Grant
from zakai.app.service.parts import Service
from zakai.app.wire import shapes
from zakai.app.wire.encode import json_pieces
from zakai.filters.errors import ZakaiError

ID_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9._:@-]{0,127}$"
ID_ADVICE = "use 1 to 128 letters, digits and ._:@-, beginning with a letter or digit"

SessionId = Annotated[str, Path(pattern=ID_PATTERN, examples=["sensor-1"])]
States = Annotated[
    str | None,
    Query(max_length=200, description="One state, or two with a comma. Default: the first two."),
]
Ask = Annotated[list[str], Query(description="Questions, such as P(x > 2) or quantile(x, 0.05).")]


def service_of(connection: HTTPConnection) -> Service:
    service: Service = connection.app.state.service
    return service


def grant_of(connection: HTTPConnection) -> Grant:
    grant: Grant = connection.scope["grant"]
    return grant


def permitted(connection: HTTPConnection, scope: str, session_id: str | None = None) -> Service:
    if session_id is not None and not re.fullmatch(ID_PATTERN, session_id):
        raise ZakaiError(f"session id: not usable; {ID_ADVICE}", "invalid_request")
    grant_of(connection).require(scope, session_id)
    return service_of(connection)


def state_names(states: str | None) -> list[str] | None:
    return [name.strip() for name in states.split(",")] if states else None


def reply(content: object, status: int = 200) -> Response:
    return Response(orjson.dumps(content), status, media_type="application/json")


def long_reply(name: str, items: Iterator[Any], **rest: Any) -> Response:
    """Call it in a thread. There must be at least one field in `rest`."""
    pieces = json_pieces(name, items, rest)
    if len(pieces) <= 3:
        return Response(b"".join(pieces), media_type="application/json")

    async def one_by_one() -> AsyncIterator[bytes]:
        pieces.reverse()
        while pieces:
            yield pieces.pop()
            await asyncio.sleep(0)

    length = {"content-length": str(sum(map(len, pieces)))}
    return StreamingResponse(one_by_one(), headers=length, media_type="application/json")


async def read_body(request: Request) -> bytes:
    limit = service_of(request).settings.max_body_bytes
    declared = request.headers.get("content-length", "")
    size, parts = int(declared) if declared.isdecimal() else 0, []
    if size <= limit:
        size = 0
        try:
            async for part in request.stream():
                parts.append(part)
                if (size := size + len(part)) > limit:
                    break
        except ClientDisconnect:
            raise ZakaiError("the body was cut short; send it again", "invalid_request") from None
    if size > limit:
        raise ZakaiError(
            f"the body is over {limit:,} bytes; send less at once, or raise --max-body-bytes",
            "too_large",
        )
    return b"".join(parts)


def returns(
    shape: Any, example: object = None, status: int = 200
) -> dict[int | str, dict[str, Any]]:
    success: dict[str, Any] = {"model": shape, "description": "Done."}
    if example is not None:
        success["content"] = {"application/json": {"example": example}}
    refused = {"model": shapes.Error, "description": "Refused; nothing has changed."}
    return {status: success, 422: refused, "4XX": refused, 503: refused}


def json_body(name: str, example: object) -> dict[str, Any]:
    """Bodies are parsed off the event loop, so FastAPI must be told of them."""
    schema = {"$ref": f"#/components/schemas/{name}"}
    content = {"application/json": {"schema": schema, "example": example}}
    return {"requestBody": {"required": True, "content": content}}


EXAMPLE_ROWS = [
    {"t": 0.001, "values": {"dY": 0.012}},
    {"t": 0.002, "values": {"dY": 0.009, "dN": 1}},
]
EXAMPLE_ESTIMATE = {
    "type": "estimate",
    "seq": 2,
    "row": 2,
    "t": 0.002,
    "mean": [2.7],
    "variance": [0.7],
    "covariance": [[0.7]],
    "log_likelihood": 8.8,
    "flags": [],
}
EXAMPLE_DENSITY = {
    "type": "density",
    "seq": 2,
    "t": 0.002,
    "states": ["x"],
    "axes": [[1, 2, 3]],
    "values": [0, 1, 0],
}
