"""Sessions in one SQLite file. One thread writes, with a sync at each commit; another reads."""

import asyncio
import fcntl
import sqlite3
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, compress
from pathlib import Path
from typing import Any, TypeVar

from app.stores.protocol import Chunk, Commit, Frame, Listener, Record, StoreError

Result = TypeVar("Result")

# MIGRATIONS[n] takes the schema from version n to n + 1. Released entries never change.
MIGRATIONS = (
    """
    CREATE TABLE sessions (
        id TEXT PRIMARY KEY, model TEXT NOT NULL, version TEXT NOT NULL, seq INTEGER NOT NULL,
        rows INTEGER NOT NULL, updated REAL NOT NULL, rate REAL NOT NULL, latest BLOB NOT NULL,
        writer TEXT NOT NULL, state BLOB NOT NULL);
    CREATE TABLE history (
        session TEXT, first_row INTEGER, records BLOB NOT NULL, PRIMARY KEY (session, first_row));
    CREATE TABLE frames (
        session TEXT, row INTEGER, seq INTEGER NOT NULL, state BLOB NOT NULL,
        PRIMARY KEY (session, row));
    CREATE TABLE models (version TEXT PRIMARY KEY, name TEXT NOT NULL, text TEXT NOT NULL);
    CREATE TABLE uploads (name TEXT PRIMARY KEY, version TEXT NOT NULL);
    """,
)
ROWS_IN_STATEMENT = 64
_SUMMARY = "id, model, version, seq, rows, updated, rate, latest"
_CHUNK_HOLDING = (
    "coalesce((SELECT max(first_row) FROM history WHERE session = ?1 AND first_row <= ?2), 0)"
)


class SqliteStore:
    def __init__(self, folder: Path) -> None:
        """Takes the folder at once, so that a second server fails before it listens."""
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = (folder / "lock").open("a")
        except OSError as error:
            raise StoreError(
                f"--data: cannot use {folder}: {error.strerror}; give a writable folder"
            ) from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._writer, self._reader = (_connect(folder / "sessions.db") for _ in range(2))
            _migrate(self._writer)
        except (OSError, sqlite3.Error, StoreError) as error:
            self._lock.close()
            if isinstance(error, BlockingIOError):
                problem = (
                    "another server is using it; stop that one, give another "
                    "folder, or share a Redis store"
                )
            else:
                problem = f"cannot open sessions.db: {error}; free some space, or restore a backup"
            raise StoreError(
                f"--data: {folder}: {error if isinstance(error, StoreError) else problem}"
            ) from None
        self._count: int = self._writer.execute("SELECT count(*) FROM sessions").fetchone()[0]
        self._writing, self._reading = ThreadPoolExecutor(1, "write"), ThreadPoolExecutor(1, "read")
        self._watched: set[str] = set()

    async def open(self, listener: Listener) -> None:
        self._listener = listener

    async def close(self) -> None:
        for thread, connection in ((self._reading, self._reader), (self._writing, self._writer)):
            await _in_thread(thread, connection.close)
            thread.shutdown()
        self._lock.close()

    async def ping(self) -> None:
        await self._select("SELECT 1")

    async def claim(
        self, fresh: Record, writer: str, max_sessions: int, heir_of: str = ""
    ) -> Record | None:
        def work(db: sqlite3.Connection) -> Record | None:
            query = f"SELECT writer, {_SUMMARY}, state FROM sessions WHERE id = ?"
            if stored := db.execute(query, (fresh.id,)).fetchone():
                if not stored[0].startswith(heir_of):
                    return None
                db.execute("UPDATE sessions SET writer = ? WHERE id = ?", (writer, fresh.id))
                return Record(*stored[1:])
            if heir_of or self._count >= max_sessions:
                return None
            columns = f"{_SUMMARY}, state, writer"
            db.execute(
                f"INSERT INTO sessions ({columns}) VALUES (?,?,?,?,?,?,?,?,?,?)", (*fresh, writer)
            )
            self._count += 1
            return fresh

        return await self._write(work)

    async def commit(self, commits: Sequence[Commit]) -> list[bool]:
        stored = await self._write(lambda db: _store(db, commits))
        for commit, is_stored in zip(commits, stored, strict=True):
            if is_stored and commit.record.id in self._watched:
                self._listener.on_news(commit.record.id, commit.news)
        return stored

    async def load(self, session: str) -> Record | None:
        found = await self._select(f"SELECT {_SUMMARY}, state FROM sessions WHERE id = ?", session)
        return Record(*found[0]) if found else None

    async def delete(self, session: str, idle_since: float | None = None) -> bool:
        def work(db: sqlite3.Connection) -> str | None:
            query = "SELECT writer FROM sessions WHERE id = ?1 AND (?2 IS NULL OR updated <= ?2)"
            if not (found := db.execute(query, (session, idle_since)).fetchone()):
                return None
            db.execute("DELETE FROM sessions WHERE id = ?", (session,))
            db.execute("DELETE FROM history WHERE session = ?", (session,))
            db.execute("DELETE FROM frames WHERE session = ?", (session,))
            self._count -= 1
            return str(found[0])

        if writer := await self._write(work):
            self._listener.on_deleted(session, writer)
        return bool(writer)

    async def page(self, prefix: str, after: str, limit: int) -> list[Record]:
        query = f"SELECT {_SUMMARY}, x'' FROM sessions WHERE id >= ? AND id < ? ORDER BY id LIMIT ?"
        first = max(prefix, after + " " if after else "")  # a space sorts before any id's character
        return [Record(*row) for row in await self._select(query, first, prefix + "\x7f", limit)]

    async def count(self) -> int:
        return self._count

    async def history(self, session: str, first_row: int, last_row: int) -> list[Chunk]:
        query = (
            "SELECT first_row, records FROM history WHERE session = ?1 "
            f"AND first_row BETWEEN {_CHUNK_HOLDING} AND ?3 ORDER BY first_row"
        )
        return [Chunk(*row) for row in await self._select(query, session, first_row, last_row)]

    async def frames(self, session: str, first_row: int, limit: int) -> list[Frame]:
        query = (
            "SELECT row, seq, state FROM frames WHERE session = ? AND row >= "
            "? ORDER BY row DESC LIMIT ?"
        )
        return [
            Frame(*row) for row in reversed(await self._select(query, session, first_row, limit))
        ]

    async def subscribe(self, session: str) -> None:
        self._watched.add(session)

    async def unsubscribe(self, session: str) -> None:
        self._watched.discard(session)

    async def keep_model(self, version: str, name: str, text: str) -> None:
        query = "INSERT OR IGNORE INTO models VALUES (?, ?, ?)"
        await self._write(lambda db: db.execute(query, (version, name, text)).rowcount)

    async def model_text(self, version: str) -> tuple[str, str] | None:
        found = await self._select("SELECT name, text FROM models WHERE version = ?", version)
        return (found[0][0], found[0][1]) if found else None

    async def set_upload(self, name: str, version: str | None) -> None:
        query = (
            "REPLACE INTO uploads VALUES (:name, :version)"
            if version
            else "DELETE FROM uploads WHERE name = :name"
        )
        await self._write(lambda db: db.execute(query, {"name": name, "version": version}).rowcount)

    async def uploads(self) -> dict[str, str]:
        return dict(await self._select("SELECT name, version FROM uploads"))

    async def _select(self, query: str, *values: object) -> list[Any]:
        return await _in_thread(
            self._reading, lambda: self._reader.execute(query, values).fetchall()
        )

    async def _write(self, work: Callable[[sqlite3.Connection], Result]) -> Result:
        def transaction() -> Result:
            count = self._count
            try:
                with self._writer:
                    return work(self._writer)
            except sqlite3.Error:
                self._count = count
                raise

        return await _in_thread(self._writing, transaction)


async def _in_thread(thread: ThreadPoolExecutor, work: Callable[[], Result]) -> Result:
    try:
        return await asyncio.get_running_loop().run_in_executor(thread, work)
    except sqlite3.Error as error:
        raise StoreError(
            f"the store failed: {error}; the operator should check the data folder's disk. "
            "Reconnect, and send again all that was not acknowledged"
        ) from None


def _connect(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(path, timeout=10, cached_statements=512, check_same_thread=False)
    # fullfsync is for macOS, whose plain fsync leaves data in the drive's cache.
    for pragma in (
        "journal_mode = WAL",
        "synchronous = FULL",
        "fullfsync = ON",
        "wal_autocheckpoint = 4000",
    ):
        connection.execute(f"PRAGMA {pragma}")
    return connection


def _migrate(db: sqlite3.Connection) -> None:
    version = db.execute("PRAGMA user_version").fetchone()[0]
    if version > len(MIGRATIONS):
        raise StoreError(f"its schema, version {version}, is from a later release; upgrade zakai")
    for reached, script in enumerate(MIGRATIONS[version:], version + 1):
        db.executescript(f"BEGIN; {script} PRAGMA user_version = {reached}; COMMIT;")


def _for_rows(db: sqlite3.Connection, statement: str, rows: Sequence[Sequence[object]]) -> None:
    """Run a statement whose {} is a VALUES list. Many rows go in each call, because every call
    gives up the interpreter's lock and must then wait for it behind the event loop."""
    for start in range(0, len(rows), ROWS_IN_STATEMENT):
        part = rows[start : start + ROWS_IN_STATEMENT]
        marks = f"({','.join('?' * len(part[0]))})"
        db.execute(statement.format(f"VALUES {','.join([marks] * len(part))}"), [*chain(*part)])


def _store(db: sqlite3.Connection, commits: Sequence[Commit]) -> list[bool]:
    changes = db.total_changes
    _for_rows(
        db,
        "UPDATE sessions SET (seq, rows, updated, rate, latest, state) = "
        "(column3, column4, column5, column6, column7, column8) "
        "FROM ({}) WHERE id = column1 AND writer = column2",
        [(c.record.id, c.writer, *c.record[3:]) for c in commits],
    )
    stored = [True] * len(commits)
    if db.total_changes - changes < len(commits):
        query = "SELECT 1 FROM sessions WHERE id = ? AND writer = ?"
        stored = [bool(db.execute(query, (c.record.id, c.writer)).fetchone()) for c in commits]
    kept = list(compress(commits, stored))
    for place in ((c.record.id, c.chunk.first_row) for c in kept if c.corrects):
        db.execute("DELETE FROM history WHERE session = ? AND first_row >= ?", place)
        db.execute("DELETE FROM frames WHERE session = ? AND row >= ?", place)
    _for_rows(db, "REPLACE INTO history {}", [(c.record.id, *c.chunk) for c in kept])
    frames = [
        (c.record.id, c.record.rows, c.record.seq, c.record.state) for c in kept if c.is_frame
    ]
    _for_rows(db, "REPLACE INTO frames {}", frames)
    for place in ((c.record.id, c.keep_from) for c in kept if c.keep_from):
        db.execute(
            f"DELETE FROM history WHERE session = ?1 AND first_row < {_CHUNK_HOLDING}", place
        )
        db.execute("DELETE FROM frames WHERE session = ? AND row < ?", place)
    return stored
