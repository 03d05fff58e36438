"""The yardstick: a bare FastAPI echo, under the same uvicorn options as the service."""

import sys

import uvicorn
from fastapi import FastAPI, WebSocket

api = FastAPI()


@api.get("/readyz")
async def ready() -> str:
    return "ready"


@api.websocket("/echo")
async def echo(socket: WebSocket) -> None:
    await socket.accept()
    async for text in socket.iter_text():
        await socket.send_text(text)


if __name__ == "__main__":
    uvicorn.run(
        api,
        port=int(sys.argv[1]),
        log_level="warning",
        ws="websockets-sansio",
        ws_per_message_deflate=False,
    )
