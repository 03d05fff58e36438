"""The exception tree. `code` is the server's error code, where it sent one."""

# ruff: noqa: N818

from typing import Any


class ZakaiError(Exception):
    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(message)
        self.code = code


class InvalidInput(ZakaiError):
    """Rows or options were refused, and nothing has changed."""


class NotFound(ZakaiError):
    """No such model or session, or the session was deleted."""


class AccessDenied(ZakaiError):
    """The key is missing or wrong, or does not cover this."""


class LimitReached(ZakaiError):
    """One of the server's limits refused this."""


class TakenOver(ZakaiError):
    """Another writer has the session now. This one has stopped."""


class Unavailable(ZakaiError):
    """The server cannot be reached, or cannot store, and trying again did not help in time."""


class DataLost(ZakaiError):
    """The server no longer holds rows that it had acknowledged."""


_KINDS: dict[str, type[ZakaiError]] = {
    **dict.fromkeys(["not_found", "unknown_model", "unknown_session", "session_deleted"], NotFound),
    **dict.fromkeys(
        ["unauthorized", "forbidden", "forbidden_host", "forbidden_origin"], AccessDenied
    ),
    **dict.fromkeys(["not_ready", "storage_failed", "too_many_connections", "busy"], Unavailable),
    "taken_over": TakenOver,
}


def error_from(message: dict[str, Any]) -> ZakaiError:
    code = message["code"]
    kind = _KINDS.get(code, LimitReached if code.startswith("too_") else InvalidInput)
    return kind(message["message"], code)
