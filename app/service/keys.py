"""API keys: their scopes, and the sessions that they may touch."""

import hashlib
import hmac
import os
import re
from pathlib import Path
from typing import NamedTuple

from zakai.filters.errors import ZakaiError

SCOPES = ("read", "write", "admin")  # each includes those before it
_KEY = re.compile(r"[A-Za-z0-9._~-]{16,256}")  # what a WebSocket subprotocol can carry


class Grant(NamedTuple):
    scope: str
    prefix: str = ""

    def require(self, scope: str, session_id: str | None = None) -> None:
        if SCOPES.index(self.scope) < SCOPES.index(scope):
            raise ZakaiError(f"this needs a key with {scope} scope; use one", "forbidden")
        if session_id is not None and not session_id.startswith(self.prefix):
            raise ZakaiError(
                f"the key is for sessions whose id begins with {self.prefix!r}; use such an id",
                "forbidden",
            )

    def require_whole(self, scope: str) -> None:
        """For what concerns all sessions at once."""
        self.require(scope)
        if self.prefix:
            raise ZakaiError("this concerns all sessions; use a key with no prefix", "forbidden")


EVERYTHING = Grant("admin")


class Keys:
    """From the keys file and the variable ZAKAI_KEYS; never from a flag, which `ps` would show."""

    def __init__(self, keys_file: str) -> None:
        sources = {"ZAKAI_KEYS": os.environ.get("ZAKAI_KEYS", "").replace(";", "\n")}
        if keys_file:
            try:
                sources[keys_file] = Path(keys_file).read_text("utf-8-sig")
            except (OSError, UnicodeError) as error:
                cause = getattr(error, "strerror", "not UTF-8")
                raise ZakaiError(
                    f"--keys-file: {keys_file}: {cause}; give a readable text file"
                ) from None
        self._grants = [
            _entry(f"{source}, entry {number}", line.split())
            for source, content in sources.items()
            for number, line in enumerate(content.splitlines(), 1)
            if line.strip() and not line.lstrip().startswith("#")
        ]
        if keys_file and not self._grants:
            raise ZakaiError(f"--keys-file: {keys_file} has no keys; add a line 'SCOPE KEY'")

    def __bool__(self) -> bool:
        return bool(self._grants)

    def grant(self, key: str) -> Grant:
        """Every digest is compared in full, so the time taken says nothing of any key."""
        if not self._grants:
            return EVERYTHING
        offered = _digest(key)
        matches = [grant for digest, grant in self._grants if hmac.compare_digest(digest, offered)]
        if not matches:
            raise ZakaiError(
                "the key is missing or wrong; send 'Authorization: Bearer KEY', or from a browser "
                "the subprotocols 'zakai.v1' and 'key.KEY'",
                "unauthorized",
            )
        return matches[0]


def _digest(key: str) -> bytes:
    return hashlib.sha256(key.encode()).digest()


def _entry(place: str, words: list[str]) -> tuple[bytes, Grant]:
    if len(words) not in (2, 3) or words[0] not in SCOPES:
        raise ZakaiError(
            f"{place}: not a key; write 'SCOPE KEY [PREFIX]', with read, write or admin"
        )
    if not _KEY.fullmatch(words[1]):
        raise ZakaiError(f"{place}: a weak or unusable key; use 16 to 256 letters, digits and ._~-")
    return _digest(words[1]), Grant(words[0], *words[2:])
