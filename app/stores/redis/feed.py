"""One replica's subscription to Redis: news of the sessions watched here, and notices for all."""

import asyncio
import logging
import random
from contextlib import suppress
from typing import Any

import orjson
from redis.asyncio import ConnectionPool, Redis, RedisCluster
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisError

from app.stores.protocol import Listener, StoreError

NEWS, NOTICES = "news:", "notices"
QUIET_SECONDS = 5  # after which the connection is tested
WAIT_SECONDS = 10

log = logging.getLogger("zakai")


class Feed:
    def __init__(self, redis: Any, space: str, listener: Listener) -> None:
        self._redis = redis
        self._space = space
        self._listener = listener
        self._confirmed = {space + NOTICES: asyncio.Event()}
        self._pubsub: Any = None
        self._task: asyncio.Task[None] | None = None

    async def start(self) -> None:
        self._task = asyncio.create_task(self._run())
        await self._wait_for(self._space + NOTICES)

    async def stop(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)

    async def subscribe(self, session: str) -> None:
        """Returns once Redis has confirmed, so that nothing stored later is missed."""
        channel = self._space + NEWS + session
        self._confirmed[channel] = asyncio.Event()
        await self._send("subscribe", channel)
        await self._wait_for(channel)

    async def unsubscribe(self, session: str) -> None:
        channel = self._space + NEWS + session
        self._confirmed.pop(channel, None)
        await self._send("unsubscribe", channel)

    async def _send(self, command: str, channel: str) -> None:
        with suppress(RedisError, OSError):  # the reader reconnects and subscribes afresh
            if self._pubsub:
                await getattr(self._pubsub, command)(channel)

    async def _wait_for(self, channel: str) -> None:
        try:
            await asyncio.wait_for(self._confirmed[channel].wait(), WAIT_SECONDS)
        except TimeoutError:
            raise StoreError(
                "Redis does not confirm a subscription; the operator should check it"
            ) from None

    def _client(self) -> Any:
        """A cluster sends plain PUBLISH to every node, so any one will do."""
        if not isinstance(self._redis, RedisCluster):
            pool = self._redis.connection_pool
            kind, options = pool.connection_class, pool.connection_kwargs
        else:
            node = random.choice(self._redis.get_nodes())
            kind, options = node.connection_class, node.connection_kwargs
        wanted = (
            "host",
            "port",
            "path",
            "username",
            "password",
            "protocol",
            "socket_connect_timeout",
        )
        options = {k: v for k, v in options.items() if k in wanted or k.startswith("ssl_")}
        # No retries: a silent reconnection would hide that news was missed.
        return Redis.from_pool(ConnectionPool(kind, retry=Retry(NoBackoff(), 0), **options))

    async def _run(self) -> None:
        first = True
        while True:
            client = self._client()
            pubsub = client.pubsub()
            try:
                await pubsub.subscribe(self._space + NOTICES)
                self._pubsub = pubsub
                await pubsub.subscribe(*self._confirmed)
                if not first:
                    await pubsub.ping("resumed")
                await self._listen(pubsub)
            except (RedisError, OSError) as error:
                if self._pubsub:
                    log.warning(
                        "lost the Redis subscription", extra={"cause": type(error).__name__}
                    )
            finally:
                self._pubsub, first = None, False
                with suppress(RedisError, OSError):
                    await pubsub.aclose()
                    await client.aclose()
            await asyncio.sleep(0.2)

    async def _listen(self, pubsub: Any) -> None:
        silences = 0
        while silences < 2:
            message = await pubsub.get_message(timeout=QUIET_SECONDS)
            silences = 0 if message else silences + 1
            if not message:
                await pubsub.ping("alive")
            elif message["type"] == "pong" and message["data"] == b"resumed":
                self._listener.on_reconnected()
            elif message["type"] == "subscribe":
                if confirmed := self._confirmed.get(message["channel"].decode()):
                    confirmed.set()
            elif message["type"] == "message":
                self._deliver(
                    message["channel"].decode().removeprefix(self._space), message["data"]
                )

    def _deliver(self, channel: str, data: bytes) -> None:
        if channel.startswith(NEWS):
            self._listener.on_news(channel.removeprefix(NEWS), data)
            return
        kind, *details = orjson.loads(data)
        if kind == "claimed":
            self._listener.on_claimed(*details)
        elif kind == "deleted":
            self._listener.on_deleted(*details)
        elif kind == "models":
            self._listener.on_models_changed()
