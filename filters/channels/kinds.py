"""Every kind of channel."""

from collections.abc import Collection

from zakai.filters.channels.base import Channel
from zakai.filters.channels.count import Count
from zakai.filters.channels.event import Event
from zakai.filters.channels.increment import Increment
from zakai.filters.channels.sample import Sample
from zakai.filters.formulas.toml_table import Table
from zakai.filters.kernels.compiling import one_of

KINDS: tuple[type[Channel], ...] = (Increment, Count, Event, Sample)

weigh_reading = one_of([kind.weigh for kind in KINDS])
tally_reading = one_of([kind.tally for kind in KINDS])


def read_channel(
    name: str, table: Table, variables: Collection[str], states: Collection[str]
) -> Channel:
    named = {kind.kind: kind for kind in KINDS}
    table.allow("kind", *dict.fromkeys(key for kind in KINDS for key in kind.keys))
    *others, last = (f'"{each}"' for each in named)
    table.require("kind", f"{', '.join(others)} or {last}")
    kind = named[table.choice("kind", tuple(named))]
    table.allow("kind", *kind.keys)
    return kind.read(name, table, variables, states)
