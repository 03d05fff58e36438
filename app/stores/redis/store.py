"""Sessions in Redis or Valkey, alone or as a cluster.

A session's keys share the hash tag {id}, so one script can check the writer, store and publish
atomically. The index of ids lives in another slot; it may list an id that has no session, never
the reverse.
"""

import asyncio
import struct
from collections.abc import Awaitable, Sequence
from typing import Any, TypeVar

import orjson
from redis.asyncio import BlockingConnectionPool, Redis, RedisCluster
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisClusterException, RedisError

from app.stores.protocol import Chunk, Commit, Frame, Listener, Record, StoreError
from app.stores.redis.feed import NEWS, NOTICES, Feed

Result = TypeVar("Result")

SCHEMA = 1
INDEX, MODELS, UPLOADS, SCHEMA_KEY = (
    f"zakai:{name}" for name in ("index", "models", "uploads", "schema")
)
TIMEOUT_SECONDS = 10
CONNECTIONS = 64

_FIELDS = Record._fields[1:]
_FRAME = struct.Struct("<QQ")
_CHUNK = struct.Struct("<Q")

_CLAIM = """
if redis.call('EXISTS', KEYS[1]) == 0 then
  if ARGV[2] == '0' then return false end
  redis.call('HSET', KEYS[1], unpack(ARGV, 4))
end
local stored = redis.call('HMGET', KEYS[1], 'writer', 'model', 'version', 'seq', 'rows',
  'updated', 'rate', 'latest', 'state')
if string.sub(stored[1] or '', 1, #ARGV[3]) ~= ARGV[3] then return false end
redis.call('HSET', KEYS[1], 'writer', ARGV[1])
return stored
"""
_COMMIT = """
local writer, first, chunk, frame, keep, channel, news = unpack(ARGV, 1, 7)
if redis.call('HGET', KEYS[1], 'writer') ~= writer then return 0 end
redis.call('HSET', KEYS[1], unpack(ARGV, 8))
redis.call('ZREMRANGEBYSCORE', KEYS[2], first, '+inf')
redis.call('ZREMRANGEBYSCORE', KEYS[3], first, '+inf')
redis.call('ZADD', KEYS[2], first, chunk)
if frame ~= '' then
  local row, state = unpack(redis.call('HMGET', KEYS[1], 'rows', 'state'))
  redis.call('ZADD', KEYS[3], row, frame .. state)
end
if keep ~= '0' then
  local older = redis.call('ZCOUNT', KEYS[2], '-inf', keep)
  if older > 1 then redis.call('ZREMRANGEBYRANK', KEYS[2], 0, older - 2) end
  redis.call('ZREMRANGEBYSCORE', KEYS[3], '-inf', '(' .. keep)
end
redis.call('PUBLISH', channel, news)
return 1
"""
_DELETE = """
local updated, writer = unpack(redis.call('HMGET', KEYS[1], 'updated', 'writer'))
if not updated or (ARGV[1] ~= '' and tonumber(updated) > tonumber(ARGV[1])) then return 0 end
redis.call('DEL', unpack(KEYS))
return writer
"""
_HISTORY = """
local before = redis.call('ZCOUNT', KEYS[1], '-inf', ARGV[1])
local through = redis.call('ZCOUNT', KEYS[1], '-inf', ARGV[2])
if through == 0 then return {} end
return redis.call('ZRANGE', KEYS[1], math.max(before - 1, 0), through - 1)
"""


def _keys(session: str) -> tuple[str, ...]:
    return tuple(f"zakai:{{{session}}}:{part}" for part in ("session", "history", "frames"))


def _pairs(record: Record, first: int = 0) -> list[Any]:
    return [item for pair in list(zip(_FIELDS, record[1:], strict=True))[first:] for item in pair]


def _record(session: str, fields: Sequence[Any]) -> Record:
    model, version, seq, rows, updated, rate, latest, *state = fields
    numbers = int(seq), int(rows), float(updated), float(rate)
    return Record(
        session, model.decode(), version.decode(), *numbers, latest, state[0] if state else b""
    )


async def _guarded(call: Awaitable[Result]) -> Result:
    try:
        return await call
    except (RedisError, RedisClusterException, OSError) as error:
        raise StoreError(
            f"the Redis store failed ({type(error).__name__}: {str(error)[-200:]}); the operator "
            "should check it. Reconnect, and send again all that was not acknowledged"
        ) from None


class RedisStore:
    def __init__(self, url: str) -> None:
        self._url = url
        # One retry replaces a connection that a restart has broken. Every call is safe to repeat.
        self._options: dict[str, Any] = {
            "socket_timeout": TIMEOUT_SECONDS,
            "socket_connect_timeout": TIMEOUT_SECONDS,
            "protocol": 2,
        }
        try:
            pool = BlockingConnectionPool.from_url(
                url, max_connections=CONNECTIONS, retry=Retry(NoBackoff(), 1), **self._options
            )
        except ValueError:
            raise StoreError(
                "--store: not a Redis URL; write it like redis://host:6379/0"
            ) from None
        self._redis: Any = Redis.from_pool(pool)
        # Channels are shared by all of a server's databases, so their names hold its number.
        self._space = f"zakai:{pool.connection_kwargs.get('db', 0)}:"
        self._slots = asyncio.Semaphore(CONNECTIONS)
        self._feed: Feed | None = None

    async def open(self, listener: Listener) -> None:
        if (await _guarded(self._redis.info("cluster"))).get("cluster_enabled"):
            await self._redis.aclose()
            self._redis = RedisCluster.from_url(self._url, **self._options)
            await _guarded(self._redis.initialize())
        await self._call("SET", SCHEMA_KEY, SCHEMA, "NX")
        if int(await self._call("GET", SCHEMA_KEY)) > SCHEMA:
            raise StoreError("--store: its schema is from a later release; upgrade zakai")
        self._feed = Feed(self._redis, self._space, listener)
        await self._feed.start()

    async def close(self) -> None:
        if self._feed:
            await self._feed.stop()
        await self._redis.aclose()

    async def ping(self) -> None:
        await self._call("GET", SCHEMA_KEY)

    async def claim(
        self, fresh: Record, writer: str, max_sessions: int, heir_of: str = ""
    ) -> Record | None:
        added = await self._call("ZADD", INDEX, 0, fresh.id)
        may_create = not heir_of and (not added or await self.count() <= max_sessions)
        key = _keys(fresh.id)[0]
        stored = await self._call(
            "EVAL", _CLAIM, 1, key, writer, int(may_create), heir_of, *_pairs(fresh)
        )
        if stored is None:
            await self._unlist(fresh.id)
            return None
        if stored[0] and stored[0].decode() != writer:
            await self._notify("claimed", fresh.id, stored[0].decode())
        else:
            await self._call("ZADD", INDEX, 0, fresh.id)  # a delete may have come in between
        return _record(fresh.id, stored[1:])

    async def commit(self, commits: Sequence[Commit]) -> list[bool]:
        calls = [
            (
                *("EVAL", _COMMIT, 3, *_keys(c.record.id), c.writer, c.chunk.first_row),
                _CHUNK.pack(c.chunk.first_row) + c.chunk.records,
                _FRAME.pack(c.record.rows, c.record.seq) if c.is_frame else b"",
                *(c.keep_from, self._space + NEWS + c.record.id, c.news, *_pairs(c.record, 2)),
            )
            for c in commits
        ]
        return [bool(stored) for stored in await self._pipeline(calls)]

    async def load(self, session: str) -> Record | None:
        fields = await self._call("HMGET", _keys(session)[0], *_FIELDS)
        return _record(session, fields) if fields[0] else None

    async def delete(self, session: str, idle_since: float | None = None) -> bool:
        limit = "" if idle_since is None else idle_since
        if writer := await self._call("EVAL", _DELETE, 3, *_keys(session), limit):
            await self._unlist(session)
            await self._notify("deleted", session, writer.decode())
        return bool(writer)

    async def page(self, prefix: str, after: str, limit: int) -> list[Record]:
        records: list[Record] = []
        while len(records) < limit:
            first = f"({after}" if after >= prefix else f"[{prefix}"
            found = await self._call(
                "ZRANGEBYLEX", INDEX, first, f"({prefix}\x7f", "LIMIT", 0, limit
            )
            ids = [each.decode() for each in found]
            rows = await self._pipeline([("HMGET", _keys(i)[0], *_FIELDS[:-1]) for i in ids])
            records += [_record(i, row) for i, row in zip(ids, rows, strict=True) if row[0]]
            if len(ids) < limit:
                break
            after = ids[-1]
        return records[:limit]

    async def count(self) -> int:
        return int(await self._call("ZCARD", INDEX))

    async def history(self, session: str, first_row: int, last_row: int) -> list[Chunk]:
        members = await self._call("EVAL", _HISTORY, 1, _keys(session)[1], first_row, last_row)
        return [Chunk(_CHUNK.unpack_from(m)[0], m[_CHUNK.size :]) for m in members]

    async def frames(self, session: str, first_row: int, limit: int) -> list[Frame]:
        key = _keys(session)[2]
        members = await self._call("ZREVRANGEBYSCORE", key, "+inf", first_row, "LIMIT", 0, limit)
        return [Frame._make((*_FRAME.unpack_from(m), m[_FRAME.size :])) for m in reversed(members)]

    async def subscribe(self, session: str) -> None:
        assert self._feed
        await self._feed.subscribe(session)

    async def unsubscribe(self, session: str) -> None:
        assert self._feed
        await self._feed.unsubscribe(session)

    async def keep_model(self, version: str, name: str, text: str) -> None:
        if not await self._call("HEXISTS", MODELS, version):
            await self._call("HSET", MODELS, version, orjson.dumps([name, text]))

    async def model_text(self, version: str) -> tuple[str, str] | None:
        stored = await self._call("HGET", MODELS, version)
        return tuple(orjson.loads(stored)) if stored else None

    async def set_upload(self, name: str, version: str | None) -> None:
        await self._call(
            *(("HSET", UPLOADS, name, version) if version else ("HDEL", UPLOADS, name))
        )
        await self._notify("models")

    async def uploads(self) -> dict[str, str]:
        stored = await self._call("HGETALL", UPLOADS)
        return {name.decode(): version.decode() for name, version in stored.items()}

    async def _unlist(self, session: str) -> None:
        await self._call("ZREM", INDEX, session)
        if await self._call("EXISTS", _keys(session)[0]):  # a claim came in between
            await self._call("ZADD", INDEX, 0, session)

    async def _notify(self, *notice: str) -> None:
        # Through a script, which a cluster's client can route by its key.
        script = "return redis.call('PUBLISH', ARGV[1], ARGV[2])"
        await self._call("EVAL", script, 1, INDEX, self._space + NOTICES, orjson.dumps(notice))

    async def _call(self, *command: Any) -> Any:
        async with self._slots:
            return await _guarded(self._redis.execute_command(*command))

    async def _pipeline(self, commands: Sequence[Sequence[Any]]) -> list[Any]:
        if len(commands) <= 1:
            return [await self._call(*command) for command in commands]
        pipeline = self._redis.pipeline(transaction=False)
        for command in commands:
            pipeline.execute_command(*command)
        return list(await _guarded(pipeline.execute()))
