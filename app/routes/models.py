"""What is served, and uploads."""

from typing import Annotated

from fastapi import APIRouter, Path, Request, Response

from zakai.app.routes.common import (
    ID_PATTERN,
    grant_of,
    permitted,
    read_body,
    reply,
    returns,
    service_of,
)
from zakai.app.wire import shapes
from zakai.filters.errors import ModelError
from zakai.filters.model.files import decode_model
from zakai.filters.model.reader import MAX_CHARACTERS

router = APIRouter(prefix="/v1/models", tags=["models"])

Name = Annotated[str, Path(max_length=256, examples=["ou"])]
_EXAMPLE = """[states.x]
drift = "-x"
diffusion = 1
prior = { mean = 0, sd = 1 }

[channels.z]
kind = "sample"
h = "x"
noise = 0.5

[solver]
step = 0.1
"""
_BODY = {
    "required": True,
    "content": {"text/plain": {"schema": {"type": "string"}, "example": _EXAMPLE}},
}


@router.get("", responses=returns(shapes.ModelList))
async def list_models(request: Request) -> Response:
    catalog = permitted(request, "read").catalog
    return reply(
        {
            "models": [served.info() for _, served in sorted(catalog.current.items())],
            "failed": [
                {"name": n, "message": fault} for n, fault in sorted(catalog.faults.items())
            ],
        }
    )


@router.get("/{name}", responses=returns(shapes.ModelInfo))
async def get_model(request: Request, name: Name) -> Response:
    return reply((await permitted(request, "read").catalog.named(name)).info())


@router.put(
    "/{name}",
    responses=returns(shapes.ModelInfo) | returns(shapes.ModelInfo, status=201),
    openapi_extra={"requestBody": _BODY},
)
async def put_model(request: Request, name: Annotated[str, Path(pattern=ID_PATTERN)]) -> Response:
    """Add or replace a model; the body is its file. Open sessions keep the version they have."""
    grant_of(request).require_whole("admin")
    text = decode_model(await read_body(request), name)
    if len(text) > MAX_CHARACTERS:
        raise ModelError(f"{name}: the file is over {MAX_CHARACTERS:,} characters; shorten it")
    served, is_new = await service_of(request).catalog.upload(name, text)
    return reply(served.info(), 201 if is_new else 200)


@router.delete("/{name}", status_code=204, responses=returns(None, status=204))
async def delete_model(request: Request, name: Name) -> None:
    """Withdraw an uploaded model. Its sessions keep working."""
    grant_of(request).require_whole("admin")
    await service_of(request).catalog.withdraw(name)
