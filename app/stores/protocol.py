"""What a store does. Stores deal in bytes and know nothing of filtering.

Every method raises StoreError if the store cannot be reached or written.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from filters.errors import ZakaiError


class StoreError(ZakaiError):
    code = "storage_failed"


class Record(NamedTuple):
    id: str
    model: str
    version: str
    seq: int
    rows: int
    updated: float  # seconds since the epoch
    rate: float
    latest: bytes  # the last estimate, as a record table; empty before any row
    state: bytes  # empty in listings


class Chunk(NamedTuple):
    """History. A chunk replaces what is stored, frames too, from its first row on."""

    first_row: int
    records: bytes


class Frame(NamedTuple):
    """A past state, kept now and then for the density's history."""

    row: int
    seq: int
    state: bytes


class Commit(NamedTuple):
    writer: str
    record: Record
    chunk: Chunk
    corrects: bool  # the chunk begins at a row that is already stored
    is_frame: bool  # keep this state as a frame too
    keep_from: int  # history before this row may go; 0 to leave it
    news: bytes  # for subscribers


class Listener(Protocol):
    def on_news(self, session: str, news: bytes) -> None: ...

    def on_claimed(self, session: str, old_writer: str) -> None: ...

    def on_deleted(self, session: str, writer: str) -> None: ...

    def on_models_changed(self) -> None: ...

    def on_reconnected(self) -> None:
        """Any of the above may have been missed."""


class Store(Protocol):
    async def open(self, listener: Listener) -> None: ...

    async def close(self) -> None: ...

    async def ping(self) -> None: ...

    async def claim(
        self, fresh: Record, writer: str, max_sessions: int, heir_of: str = ""
    ) -> Record | None:
        """Make `writer` the session's only writer, first creating it as `fresh` if need be.

        With `heir_of`, the session must exist and its last writer's name begin with that. Returns
        what is stored, or None if that is not so or it would be one session too many.
        """

    async def commit(self, commits: Sequence[Commit]) -> list[bool]:
        """Store each durably and publish its news, unless its writer has lost the session."""

    async def load(self, session: str) -> Record | None: ...

    async def delete(self, session: str, idle_since: float | None = None) -> bool:
        """With `idle_since`, only if the session has not been updated after that time."""

    async def page(self, prefix: str, after: str, limit: int) -> list[Record]:
        """In order of id."""

    async def count(self) -> int: ...

    async def history(self, session: str, first_row: int, last_row: int) -> list[Chunk]:
        """The chunks that hold these rows, in order."""

    async def frames(self, session: str, first_row: int, limit: int) -> list[Frame]:
        """The latest frames from this row on, in order."""

    async def subscribe(self, session: str) -> None: ...

    async def unsubscribe(self, session: str) -> None: ...

    async def keep_model(self, version: str, name: str, text: str) -> None: ...

    async def model_text(self, version: str) -> tuple[str, str] | None:
        """The name and text of a kept model."""

    async def set_upload(self, name: str, version: str | None) -> None: ...

    async def uploads(self) -> dict[str, str]: ...
