"""Messages about a session's posterior, which routes and sockets both send."""

from collections.abc import Sequence

from zakai.app.catalog.served import Served
from zakai.app.wire import shapes
from zakai.app.wire.encode import density_of
from zakai.filters.posterior.marginals import marginal
from zakai.filters.stepping.track import FilterState


def density_message(
    served: Served, state: FilterState, seq: int, states: Sequence[str] | None
) -> shapes.Density:
    return density_of(marginal(served.filter.supervisor, state.belief, states), seq, state.time)
