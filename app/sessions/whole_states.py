"""Bring back the kept rows of a filter that looks back.

They are in the session's history already, so the commits of a socket leave them out of the state.
A new writer filters again from the last restore point, which is whole, and at most a few hundred
rows back. That gives the very state that was left out.
"""

from zakai.app.catalog.served import Served
from zakai.app.estimation.workers import Workers
from zakai.app.sessions.rewind import Rewind, stored_history
from zakai.app.stores.protocol import Record, Store
from zakai.filters.stepping.snapshot import lacks_past


async def made_whole(store: Store, workers: Workers, served: Served, record: Record) -> Record:
    if not lacks_past(record.state):
        return record
    history = await stored_history(store, record.id, record.rows)
    dropped, light = record.rows - len(history), served.snapshots.decode(record.state)
    if frames := await store.frames(record.id, dropped, light.settled.rows_seen, 1):
        start = served.snapshots.decode(frames[0].state)
    elif not dropped:
        start = light.at(None)
    else:  # it changed while it was read; the claim that follows reads it again
        return record
    # No time limit: these rows were accepted once.
    track = await workers.for_session(served, Rewind(start, history).on(served), False)
    return record._replace(state=served.snapshots.encode(track))
