"""Drop a session's last rows, by filtering its history again from a state that was kept."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from zakai.app.catalog.served import Served
from zakai.app.estimation.steps import merge_history
from zakai.app.estimation.workers import Check
from zakai.app.sessions.session import Session
from zakai.app.stores.protocol import Store
from zakai.app.wire.records import ROW, SEQ, TIME, rows_of, unpack
from zakai.app.wire.shapes import LARGEST_SEQ
from zakai.filters.arrays import Floats
from zakai.filters.errors import ZakaiError
from zakai.filters.stepping.track import Track


class Rewind(NamedTuple):
    start: Track
    history: Floats  # the records that stay, as far back as they are kept

    def on(self, served: Served) -> Callable[[Check], Track]:
        """The work that gives the track after the history."""

        def work(check: Check) -> Track:
            again = self.history[self.history[:, ROW] > self.start.rows_seen]
            if not len(again):
                return self.start
            rows = rows_of(served.outline, again)
            return served.filter.apply(self.start, rows, again[:, SEQ], check).track

        return work


async def stored_history(store: Store, session_id: str, rows: int) -> Floats:
    """The records that are kept, up to this row."""
    tables = [unpack(chunk.records)[1] for chunk in await store.history(session_id, 1, rows)]
    history = merge_history(tables, LARGEST_SEQ) if tables else np.empty((0, TIME + 1))
    return history[history[:, ROW] <= rows]


async def plan_rewind(store: Store, session: Session, time: float) -> Rewind | None:
    """None if no row lies after that time. The session must have nothing left to store."""
    track = session.track
    if not track.state or track.state.time <= time:
        return None
    history = await stored_history(store, session.id, session.rows)
    dropped = session.rows - len(history)  # from the history, long ago
    kept = history[history[:, TIME] <= time]
    lasts = [dropped + len(kept)]
    if track.lateness and len(kept):  # from further back, so that the whole window opens again
        lasts.insert(0, dropped + int(np.sum(kept[:, TIME] <= kept[-1, TIME] - track.lateness)))
    for last in lasts:
        if len(kept) and (frames := await store.frames(session.id, dropped, last, 1)):
            return Rewind(session.served.snapshots.decode(frames[0].state), kept)
        if not dropped:
            return Rewind(track.at(None), kept)
    raise ZakaiError(
        f"t: {time!r} lies further back than the store has kept, which is the last "
        f"{session.settings.history_rows:,} rows (--history-rows); give a later time, or delete "
        "the session and send its rows again",
        "cannot_rewind",
    )
