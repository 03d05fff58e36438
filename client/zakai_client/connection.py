"""Where the server is, and how to reach it again after a failure."""

import asyncio
import json
import os
import random
import time
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, urlencode

import httpx
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus, WebSocketException

from zakai_client.errors import (
    AccessDenied,
    InvalidInput,
    NotFound,
    Unavailable,
    ZakaiError,
    error_from,
)

FIRST_DELAY, LONGEST_DELAY = 0.05, 2.0
CONNECTION_FAULTS = (OSError, WebSocketException, Unavailable)


def session_path(session: str) -> str:
    return f"/v1/sessions/{quote(session, safe='')}"


def query(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


class Endpoint:
    def __init__(self, url: str, key: str | None, timeout: float) -> None:
        scheme, _, rest = url.rstrip("/").partition("://")
        if scheme not in ("http", "https", "ws", "wss") or not rest:
            raise InvalidInput(f"url: {url!r} is not usable; write it like http://127.0.0.1:8000")
        secure = "s" if scheme in ("https", "wss") else ""
        self.http, self.ws = f"http{secure}://{rest}", f"ws{secure}://{rest}"
        self.headers = {"Authorization": f"Bearer {key}"} if key else {}
        self.timeout = timeout
        self._clients: dict[int, httpx.AsyncClient] = {}  # a fork must leave its parent's alone

    async def request(
        self, method: str, path: str, options: Mapping[str, Any] | None = None, **body: Any
    ) -> Any:
        """One REST call; `body` is httpx's `json` or `content`. Returns the parsed reply."""
        if (process := os.getpid()) not in self._clients:
            self._clients[process] = httpx.AsyncClient(headers=self.headers, timeout=self.timeout)
        try:
            reply = await self._clients[process].request(
                method, self.http + path, params=query(options or {}), **body
            )
        except httpx.TransportError as error:
            raise Unavailable(f"cannot reach {self.http} ({error!r}); check the server") from error
        is_json = "json" in reply.headers.get("content-type", "")
        if reply.is_success:
            return reply.json() if is_json and reply.content else None
        if is_json and "code" in reply.json():
            raise error_from(reply.json())
        kind = Unavailable if reply.is_server_error else ZakaiError
        raise kind(
            f"{self.http} answered with status {reply.status_code}; check the URL and any proxy"
        )

    async def history(
        self, path: str, after: int, last: int, each: bool, min_existence: float | None = None
    ) -> list[dict[str, Any]]:
        """Stored estimates after one row up to another, or without `each` only the last."""
        found: list[dict[str, Any]] = []
        following: int | None = after if each else last - 1
        while following is not None and following < last:
            page = await self.request(
                "GET", f"{path}/estimates", {"after": following, "min_existence": min_existence}
            )
            found += [estimate for estimate in page["estimates"] if estimate["row"] <= last]
            following = page["next"]
        return found

    async def close(self) -> None:
        if client := self._clients.pop(os.getpid(), None):
            await client.aclose()

    async def connect(self, path: str, options: Mapping[str, Any]) -> ClientConnection:
        try:
            return await connect(
                f"{self.ws}{path}?{urlencode(query(options), doseq=True)}",
                additional_headers=self.headers,
                compression=None,
                max_size=64 << 20,
                ping_timeout=180,  # a busy server reads a ping only after the rows before it
                close_timeout=2,
            )
        except InvalidStatus as error:
            if error.response.status_code == 403:
                problem = (
                    "the server refused the socket; check the session id, and its --allowed-hosts"
                )
                raise AccessDenied(problem, "forbidden") from None
            if error.response.status_code == 404:
                raise NotFound(
                    "no zakai server answers at this URL; check it", "not_found"
                ) from None
            raise


def parsed(text: str | bytes) -> dict[str, Any]:
    """A message, or the exception for it if it is an error."""
    message: dict[str, Any] = json.loads(text)
    if message["type"] == "error":
        raise error_from(message)
    return message


class Backoff:
    """Growing, jittered waits, for at most `patience` seconds since things last worked."""

    def __init__(self, patience: float) -> None:
        self.patience = patience
        self.reset()

    def reset(self) -> None:
        self._since: float | None = None
        self._delay = FIRST_DELAY

    async def wait(self, cause: BaseException) -> None:
        await asyncio.sleep(self.next_delay(cause))

    def next_delay(self, cause: BaseException) -> float:
        self._since = self._since or time.monotonic()
        if time.monotonic() - self._since >= self.patience:
            raise Unavailable(
                f"no luck for {self.patience:g} s ({cause}); check the server, or raise retry_for",
                cause.code if isinstance(cause, Unavailable) else "",
            ) from cause
        delay, self._delay = self._delay, min(2 * self._delay, LONGEST_DELAY)
        return delay * random.uniform(0.5, 1)
