"""Send commands to the primary that holds each key, and try again where that may help.

redis-py's cluster client waits for every node, and renews all its connections, when any one fails.
Here each node fails alone. A command may reach Redis twice, or late, so each must be safe that way.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from redis import exceptions
from redis.asyncio import ConnectionPool
from redis.asyncio.connection import parse_url
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from zakai.app.stores.protocol import StoreError

CONNECTIONS = 64  # to each node
PAUSE_SECONDS = 0.1  # between attempts
# A wait for replicas must end well inside an attempt, or it would look like a dead connection.
REPLICA_WAIT_SHARE = 0.5
FAULTS = (exceptions.RedisError, OSError)
# Replies that a failover, a resharding or a restart gives for a moment.
_PASSING = ("READONLY", "MASTERDOWN", "CLUSTERDOWN", "TRYAGAIN", "UNBLOCKED", "NOREPLICAS", "BUSY")
# Hash tags for keys that may live on any node. So many reach every node of a large cluster.
_SPREAD_TAGS = [str(n) for n in range(64)]


class Patience(NamedTuple):
    first_attempt: float  # seconds, doubled after each silence
    refusals: float  # how long to go on while attempts fail at once
    in_all: float


# Long enough to ride out a planned failover; a writer that is closed can still reconnect.
FULL = Patience(2.0, 4.0, 14.0)
# For probes, and for calls that have another way.
BRIEF = Patience(1.0, 0.25, 1.0)


class Call(NamedTuple):
    key: str  # any that the command touches
    words: Sequence[Any]


class Durability(NamedTuple):
    replicas: int = 0
    on_disk: bool = False


class _UnconfirmedError(exceptions.RedisError):
    pass


def failure(error: BaseException) -> StoreError:
    cause = f"{type(error).__name__}: {str(error)[:200]}" if str(error) else "it does not answer"
    return StoreError(
        f"the Redis store failed ({cause}); the operator should check it. Reconnect, and send "
        "again all that was not acknowledged"
    )


def _is_refusal(error: BaseException, *codes: str) -> bool:
    """Before Redis 7, a script's error has its code only in the text."""
    text = f"{getattr(error, 'status_code', '')} {error}"
    return any(code in text for code in codes)


def _may_pass(error: BaseException) -> bool:
    if isinstance(error, exceptions.ResponseError):
        return isinstance(error, exceptions.AskError) or _is_refusal(error, *_PASSING)
    return not isinstance(error, exceptions.AuthenticationError)


class Node:
    def __init__(self, url: str, address: tuple[str, int] | None = None) -> None:
        # The callers keep the time and do the retries.
        options: Any = parse_url(url) | {"socket_timeout": None, "health_check_interval": 0}
        options |= {"protocol": 2, "retry": Retry(NoBackoff(), 0)}
        if address:
            options |= {"host": address[0], "port": address[1]}
        self._pool: Any = ConnectionPool(**options)
        self.host: str = self._pool.connection_kwargs.get("host", "localhost")
        self.database: int = self._pool.connection_kwargs.get("db", 0)
        self.places = asyncio.Semaphore(CONNECTIONS)
        self._idle: list[Any] = []

    def connection(self) -> Any:
        return self._pool.make_connection()

    async def exchange(self, commands: Sequence[Sequence[Any]], seconds: float) -> list[Any]:
        """Each command's reply or refusal, from one connection."""
        connection, replies = self._idle.pop() if self._idle else self.connection(), []
        try:
            async with asyncio.timeout(seconds):
                await connection.send_packed_command(connection.pack_commands(commands))
                for _ in commands:
                    try:
                        replies.append(await connection.read_response())
                    except exceptions.ResponseError as refusal:
                        replies.append(refusal)
        except BaseException:
            await connection.disconnect(nowait=True)
            raise
        self._idle.append(connection)
        return replies

    async def hang_up(self) -> None:
        """After a failover the address leads elsewhere, but open connections do not."""
        idle, self._idle = self._idle, []
        for connection in idle:
            await connection.disconnect(nowait=True)


class Nodes:
    def __init__(self, url: str, durability: Durability) -> None:
        try:
            self._seed = Node(url)
        except ValueError:
            raise StoreError(
                "--store: not a Redis URL; write it like redis://host:6379/0"
            ) from None
        self._url = url
        self._durability = durability
        self.database = self._seed.database
        self.on_demoted: Callable[[Node], None] = lambda node: None
        self.primaries = [self._seed]
        self._owners: list[Node] = []  # by slot; empty unless this is a cluster
        self._known: dict[tuple[str, int], Node] = {}
        self._mapping: asyncio.Task[None] | None = None

    @property
    def is_cluster(self) -> bool:
        return bool(self._owners)

    async def open(self) -> None:
        # INFO would tell too, but is among the commands that ACLs call dangerous.
        (slots,) = await self._attempts([Call("", ("CLUSTER", "SLOTS"))], False, FULL)
        if isinstance(slots, list):
            self._adopt(slots, self._seed)
        elif not isinstance(slots, exceptions.ResponseError):
            raise failure(slots)
        if self._durability.on_disk and not await self.has_command("waitaof"):
            raise StoreError(
                "--wait-for-disk: this Redis lacks WAITAOF; use Redis 7.2 or later, or Valkey, "
                "or leave the flag out and set appendfsync always"
            )

    async def close(self) -> None:
        if self._mapping:
            self._mapping.cancel()
            await asyncio.gather(self._mapping, return_exceptions=True)
        for node in (self._seed, *self._known.values()):
            await node.hang_up()

    async def has_command(self, name: str) -> bool:
        (found,) = await self._attempts([Call("", ("COMMAND", "INFO", name))], False, FULL)
        return isinstance(found, list) and bool(found[0])

    def owner(self, key: str) -> Node:
        return self._owners[key_slot(key.encode())] if self._owners and key else self._seed

    def spread(self, part: str) -> list[str]:
        """Keys of one kind, some of which lie on each node."""
        return [f"zakai:{{{tag}}}:{part}" for tag in _SPREAD_TAGS[: None if self._owners else 1]]

    async def call(
        self, key: str, *words: Any, durable: bool = False, patience: Patience = FULL
    ) -> Any:
        return (await self.all([Call(key, words)], durable, patience))[0]

    async def all(
        self, calls: Sequence[Call], durable: bool = False, patience: Patience = FULL
    ) -> list[Any]:
        replies = await self.each(calls, durable, patience)
        if error := next((reply for reply in replies if isinstance(reply, StoreError)), None):
            raise error
        return replies

    async def each(
        self, calls: Sequence[Call], durable: bool = False, patience: Patience = FULL
    ) -> list[Any]:
        """Each call's reply, or a StoreError. `durable` waits for the replicas that were asked."""
        replies = await self._attempts(calls, durable, patience)
        return [failure(reply) if isinstance(reply, Exception) else reply for reply in replies]

    def remap(self) -> None:
        """Ask the cluster, in the background, who holds each slot now."""
        if self._owners and (self._mapping is None or self._mapping.done()):
            self._mapping = asyncio.create_task(self._ask_for_slots())

    async def _attempts(
        self, calls: Sequence[Call], durable: bool, patience: Patience
    ) -> list[Any]:
        replies: list[Any] = [TimeoutError()] * len(calls)
        started, seconds = time.monotonic(), patience.first_attempt

        async def attempt(node: Node, places: list[int]) -> None:
            found = await self._send(node, [calls[i].words for i in places], durable, seconds)
            for place, reply in zip(places, found, strict=True):
                replies[place] = reply

        pending, pause = list(range(len(calls))), 0.0  # the first retry replaces a stale connection
        with suppress(TimeoutError):
            async with asyncio.timeout(patience.in_all):
                while pending:
                    groups = defaultdict(list)
                    for place in pending:
                        groups[self.owner(calls[place].key)].append(place)
                    if len(groups) == 1:  # the usual case, which needs no task
                        await attempt(*groups.popitem())
                    else:
                        await asyncio.gather(*(attempt(*group) for group in groups.items()))
                    failed = (i for i in pending if isinstance(replies[i], Exception))
                    if not (pending := [i for i in failed if _may_pass(replies[i])]):
                        break
                    self.remap()
                    if any(isinstance(replies[i], TimeoutError) for i in pending):
                        seconds *= 2
                    elif time.monotonic() - started > patience.refusals:
                        break
                    await asyncio.sleep(pause)
                    pause = PAUSE_SECONDS
        return replies

    async def _send(
        self, node: Node, commands: list[Sequence[Any]], durable: bool, seconds: float
    ) -> list[Any]:
        replicas, on_disk = self._durability
        count, milliseconds = len(commands), int(1000 * REPLICA_WAIT_SHARE * seconds)
        if durable and (on_disk or replicas):
            commands.append((*(("WAITAOF", 1) if on_disk else ("WAIT",)), replicas, milliseconds))
        try:
            async with node.places:
                replies = await node.exchange(commands, seconds)
        except FAULTS as error:
            await node.hang_up()
            return [error] * count
        if any(isinstance(r, Exception) and _is_refusal(r, "READONLY") for r in replies):
            await node.hang_up()
            self.on_demoted(node)
        if len(replies) > count and (shortfall := self._shortfall(replies.pop())):
            return [reply if isinstance(reply, Exception) else shortfall for reply in replies]
        return replies

    def _shortfall(self, confirmed: Any) -> Exception | None:
        wanted, on_disk = self._durability
        if isinstance(confirmed, Exception):
            return confirmed
        is_synced, replicas = confirmed if on_disk else (True, confirmed)
        if replicas < wanted:
            return _UnconfirmedError(f"{replicas} replicas confirmed; --wait-replicas is {wanted}")
        return None if is_synced else _UnconfirmedError("the write was not synced to disk in time")

    async def _ask_for_slots(self) -> None:
        """Of all nodes at once, since any may be the one that is silent."""

        async def ask(node: Node) -> tuple[Any, Node]:
            (slots,) = await self._send(node, [("CLUSTER", "SLOTS")], False, FULL.first_attempt)
            return slots, node

        asking = [asyncio.create_task(ask(node)) for node in (self._seed, *self._known.values())]
        try:
            for answer in asyncio.as_completed(asking):
                slots, node = await answer
                if slots and isinstance(slots, list):
                    self._adopt(slots, node)
                    break
        finally:
            for task in asking:
                task.cancel()
        await asyncio.sleep(PAUSE_SECONDS)

    def _adopt(self, slots: list[Any], asked: Node) -> None:
        owners = self._owners or [self._seed] * REDIS_CLUSTER_HASH_SLOTS
        for first, last, *holders in slots:
            # A node that does not know its own address leaves it empty.
            addresses = [(h.decode() if h else asked.host, port) for h, port, *_ in holders]
            for address in addresses:
                if address not in self._known:
                    self._known[address] = Node(self._url, address)
            owners[first : last + 1] = [self._known[addresses[0]]] * (last + 1 - first)
        self._owners, self.primaries = owners, list(dict.fromkeys(owners))
