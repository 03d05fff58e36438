"""Lone rows from many sockets, filtered together once in a turn of the event loop.

A socket whose one waiting message is an ordinary row is answered here, and its task never wakes.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from zakai.app.catalog.served import Served
from zakai.app.routes.link import Link
from zakai.app.sessions.session import Session
from zakai.app.sessions.writers import Writers
from zakai.app.wire.decode import Single, read_message
from zakai.app.wire.encode import estimate_of, text
from zakai.app.wire.records import ROW
from zakai.filters.errors import RowError

LONGEST_ROW = 4096  # bytes; a longer message is probably a batch, and would be read twice


def answer_in_slab(
    writers: Writers, sessions: Sequence[Session], singles: Sequence[Single]
) -> list[bytes | None]:
    """Each row's estimate, or None if it was left. The sessions are residents of one slab."""
    served = sessions[0].served
    residents = writers.residents(served)
    assert residents
    try:
        rows = served.reader.singles(singles)
    except RowError:
        return [None] * len(singles)
    slots = np.array([session.slot for session in sessions])
    seqs = np.array([single.seq or 0 for single in singles], np.float64)
    return [
        text(estimate_of(served.outline, record)) if record[ROW] else None
        for record in residents.take(slots, seqs, rows).tolist()
    ]


class Gatherer:
    def __init__(self, writers: Writers) -> None:
        self._writers = writers
        self._arrivals: dict[Link, Session] = {}

    def note(self, link: Link, session: Session) -> None:
        if not self._arrivals:
            link.loop.call_soon(self._answer_all)
        self._arrivals[link] = session

    def _answer_all(self) -> None:
        arrivals, self._arrivals = self._arrivals, {}
        by_model: dict[Served, list[tuple[Link, Session, Single]]] = defaultdict(list)
        try:
            for link, session in arrivals.items():
                if session.host and (data := link.lone_message()) and len(data) <= LONGEST_ROW:
                    message = read_message(data, session.served.reader, 1)
                    if isinstance(message, Single):
                        by_model[session.served].append((link, session, message))
            for served, found in by_model.items():
                for start in range(0, len(found), most := int(served.quick_rows)):
                    self._answer(found[start : start + most])
        finally:
            for link in arrivals:
                link.wake()

    def _answer(self, found: list[tuple[Link, Session, Single]]) -> None:
        links, sessions, singles = zip(*found, strict=True)
        for link, estimate in zip(
            links, answer_in_slab(self._writers, sessions, singles), strict=True
        ):
            if estimate:
                link.answer_lone_message(estimate)
