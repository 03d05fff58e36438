"""Running totals as increments, and a warning when increments do not look like increments."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from zakai.app.files.blocks import Block
from zakai.app.files.options import FileError
from zakai.filters.arrays import Floats
from zakai.filters.errors import quoted, suggest
from zakai.filters.model.description import Channel, Model
from zakai.filters.rows import NULL, Rows

SAMPLE_ROWS = 500
LEAST_ROWS = 20


class Differences:
    """The first total only sets the origin. A lost total loses nothing: the next one covers it."""

    def __init__(self, model: Model, names: Sequence[str]) -> None:
        spans = {c.name: place for place, c in enumerate(model.channels) if c.has_span}
        for name in names:
            if name not in spans:
                raise FileError(
                    f"--cumulative: {quoted(name)} is no increment or count "
                    f"channel; {suggest(name, spans)}"
                )
        self._last = {spans[name]: math.nan for name in names}

    def apply(self, block: Block) -> None:
        for place, last in self._last.items():
            column = block.rows.values[:, place]
            given = np.isfinite(column)
            totals = np.concatenate([[last], column[given]])
            column[:] = np.nan
            column[given] = np.nan_to_num(np.diff(totals), nan=NULL)
            self._last[place] = totals[-1]


def warn_of_misuse(model: Model, rows: Rows, notify: Callable[[str], None]) -> None:
    """Successive increments differ by their noise, whatever the state does. Rates differ by far
    more or less, and running totals by far less than they spread."""
    for place, channel in enumerate(model.channels):
        column = rows.values[:SAMPLE_ROWS, place]
        closes = ~np.isnan(column)
        spans, values = np.diff(rows.times[:SAMPLE_ROWS][closes]), column[closes][1:]
        usable = np.isfinite(values) & (spans > 0)
        if not channel.has_span or usable.sum() < LEAST_ROWS:
            continue
        if problem := _misuse(channel, values[usable], spans[usable]):
            notify(f"{channel.name} {problem}")


def _misuse(channel: Channel, values: Floats, spans: Floats) -> str | None:
    totals = f"looks like a running total; if it is one, give --cumulative {channel.name}"
    steps = np.diff(values)
    if channel.kind == "count":
        return totals if steps.min() >= 0 and np.count_nonzero(steps) >= 5 else None
    if not channel.noise.is_number:
        return None
    span = float(np.median(spans))
    expected = channel.noise.value * math.sqrt(span)
    scatter = float(np.median(np.abs(steps))) / (0.6745 * math.sqrt(2))
    # The differences of true increments have a correlation of -1/2; those of totals do not.
    centred = steps - steps.mean()
    correlation = float(centred[1:] @ centred[:-1] / (centred @ centred + 1e-300))
    if correlation > -0.2 and values.std() > 2.5 * scatter and scatter > expected / 4:
        return totals
    if not 1 / 3 < span < 3 and 0.5 < scatter * span / expected < 2:
        return (
            f"looks like a rate: it scatters by {scatter:.3g} where the "
            f"model expects {expected:.3g}; "
            'if it is one, multiply it by the time step, or use kind = "sample"'
        )
    return None
