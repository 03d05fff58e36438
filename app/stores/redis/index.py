"""The sorted list of session ids, which also counts them against the limit.

In a cluster it lies in another slot than the sessions, so no script can change both. Instead an id
is noted in a journal before its session is created or deleted. Whoever then looks whether the
session exists may set the list to match, if no later note has been made. Notes that a crash or a
late request leaves behind are settled by `tidy`.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from zakai.app.stores.protocol import StoreError
from zakai.app.stores.redis import scripts
from zakai.app.stores.redis.nodes import BRIEF, FULL, Call, Nodes, Patience

INDEX = "zakai:index"
JOURNAL = scripts.beside(INDEX, "journal")
SPARE = "spare-journal"  # for notes made while the list's own node is away
IN_PROGRESS_SECONDS = 3  # a younger note is left to its maker
TIDY_PAGE = 1000


class Index:
    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes

    async def count(self) -> int:
        return int(await self._nodes.call(INDEX, "ZCARD", INDEX))

    async def page(self, prefix: str, after: str, limit: int) -> list[str]:
        first, end = f"({after}" if after >= prefix else f"[{prefix}", f"({prefix}\x7f"
        found = await self._nodes.call(INDEX, "ZRANGEBYLEX", INDEX, first, end, "LIMIT", 0, limit)
        return [each.decode() for each in found]

    @asynccontextmanager
    async def changing(self, session: str, limit: int = 0) -> AsyncIterator[bool]:
        """Around a delete, or with a limit around a creation. Gives whether there is room."""
        nodes = self._nodes
        home = nodes.owner(scripts.session_key(session))
        spare = next((key for key in nodes.spread(SPARE) if nodes.owner(key) is home), None)
        is_apart = spare is not None and home is not nodes.owner(INDEX)
        patience, is_noted = BRIEF if is_apart else FULL, True
        try:
            stamp = await self._note(session, limit, patience)
        except StoreError:
            if not (spare and is_apart):
                raise
            await nodes.all([scripts.on_keys(scripts.NOTE, [spare, spare], session, 0)], True)
            stamp, is_noted = None, False
        yield stamp is not None or not is_noted
        with suppress(StoreError):  # the note is still there for `tidy`
            while stamp and not await self._settle(session, stamp, True, patience):
                stamp = await self._note(session, 0, patience)

    async def doubt(self, session: str) -> None:
        """Have `tidy` look at an id that is listed but seems to have no session."""
        with suppress(StoreError):
            await self._nodes.call(JOURNAL, "ZADD", JOURNAL, "NX", 1, session, patience=BRIEF)

    async def tidy(self) -> None:
        nodes = self._nodes
        spares = nodes.spread(SPARE) if nodes.is_cluster else []
        reads = [Call(key, ("ZRANGE", key, 0, TIDY_PAGE - 1, "WITHSCORES")) for key in spares]
        for key, notes in zip(spares, await nodes.each(reads, patience=BRIEF), strict=True):
            if notes and not isinstance(notes, StoreError):
                for session in notes[::2]:
                    await self._note(session.decode(), 0, FULL)
                await nodes.call(key, "ZREMRANGEBYSCORE", key, "-inf", notes[-1])
        now, cursor = int((await nodes.call(JOURNAL, "TIME"))[0]), None
        while cursor != b"0":
            scan = ("ZSCAN", JOURNAL, cursor or 0, "COUNT", TIDY_PAGE)
            cursor, notes = await nodes.call(JOURNAL, *scan)
            for session, score in zip(notes[::2], map(float, notes[1::2]), strict=True):
                if (age := now - score / 1e6) >= IN_PROGRESS_SECONDS:
                    is_final = age > scripts.LATEST_ARRIVAL_SECONDS
                    with suppress(StoreError):  # its shard may be away
                        await self._settle(session.decode(), int(score), is_final, BRIEF)

    async def _note(self, session: str, limit: int, patience: Patience) -> int | None:
        call = scripts.on_keys(scripts.NOTE, [INDEX, JOURNAL], session, limit)
        stamp: int | None = (await self._nodes.all([call], True, patience))[0]
        return stamp

    async def _settle(self, session: str, stamp: int, is_final: bool, patience: Patience) -> bool:
        look = scripts.on_session(scripts.EXISTS, session)
        (exists,) = await self._nodes.all([look], patience=patience)
        call = scripts.on_keys(
            scripts.SETTLE, [INDEX, JOURNAL], session, stamp, exists, int(is_final)
        )
        return bool((await self._nodes.all([call], patience=patience))[0])
