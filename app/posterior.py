"""Messages about a session's posterior, which routes and sockets both send."""

from collections.abc import Sequence

from zakai.app import wire
from zakai.app.catalog import Served
from zakai.app.encode import density_of
from zakai.filters.marginals import marginal
from zakai.filters.tracker import FilterState


def density_message(
    served: Served, state: FilterState, seq: int, states: Sequence[str] | None
) -> wire.Density:
    return density_of(marginal(served.tracker.method, state.belief, states), seq, state.time)
