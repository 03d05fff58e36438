"""What the library gives back."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from html import escape
from typing import Any

import numpy as np

from zakai.dates import Dating
from zakai.filters.arrays import Floats, Records
from zakai.filters.model.reader import parse_model
from zakai.filters.model.times import dates_of
from zakai.filters.posterior.fit_check import summarise
from zakai.filters.posterior.forecast import forecast
from zakai.filters.posterior.marginals import marginal, state_indices
from zakai.filters.posterior.questions import Answer, answer, parse_questions
from zakai.filters.rows import LEFT_OUT, Rows
from zakai.filters.stepping.estimates import Density, Estimates
from zakai.filters.stepping.filter import Filter
from zakai.filters.stepping.listings import COUNT, USUAL_EXISTENCE, ListedTrack, TrackShape
from zakai.filters.stepping.snapshot import Snapshots
from zakai.filters.stepping.track import FilterState, Track
from zakai.precompute.artifacts import load_filter
from zakai.track_plots import TrackPicture

MOST_DRAWN = 12  # states, unless they are named
SHOWN_ROWS = 5


def html_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        texts = (f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return f"<tr>{''.join(f'<{tag}>{escape(text)}</{tag}>' for text in texts)}</tr>"

    body = "".join(line("td", row) for row in rows)
    return f"<p>{escape(title)}</p><table>{line('th', headings)}{body}</table>"


@lru_cache(maxsize=8)
def _filter_of(text: str, name: str, solver: Any) -> Filter:
    return load_filter(replace(parse_model(text, name), solver=solver))


class Posterior:
    """The whole posterior at one time. It pickles as its model's text and a stored state."""

    _filter: Filter
    _dating: Dating
    _track: Track
    _min_existence = USUAL_EXISTENCE

    @property
    def _state(self) -> FilterState:
        return self._filter.current(self._track)

    @property
    def diagnostics(self) -> list[dict[str, Any]]:
        """How each channel's readings compare with their predictions."""
        return summarise(self._filter.model, self._state.fit)

    @property
    def substitutions(self) -> int:
        """How many rows another method took for the model's own."""
        return self._state.substitutions

    def density(self, *states: str) -> Density:
        return marginal(self._filter.supervisor, self._state.belief, states)

    def ask(self, question: str) -> Answer:
        """Such as "P(x > 2)" or "interval(x, 0.9)"."""
        questions = parse_questions(self._filter.model, [question])
        return answer(self._filter.supervisor, self._state, questions)[question]

    def forecast(self, horizon: Any) -> "Forecast":
        """A time ahead: a number, or a duration."""
        ahead = forecast(self._filter, self._state, [self._dating.time("horizon", horizon)])[0]
        given, model = (ahead.estimate, self._filter, ahead.state, self._dating), self._filter.model
        unread = Rows(ahead.estimate.t, np.full((1, len(model.columns)), LEFT_OUT))
        posterior = (
            TrackResult(*given, self._min_existence, unread) if model.targets else Result(*given)
        )
        return Forecast(posterior, ahead.expected_counts, ahead.probabilities_of_none)

    def __getstate__(self) -> dict[str, Any]:
        model, own = self._filter.model, self.__dict__
        return own | {
            "_filter": (model.text, model.name, model.solver),
            "_track": Snapshots(model).encode(self._track),
        }

    def __setstate__(self, own: dict[str, Any]) -> None:
        model_filter = _filter_of(*own["_filter"]).with_prior(own.get("_prior"))
        model_filter = model_filter.listing_from(own.get("_min_existence", USUAL_EXISTENCE))
        self.__dict__.update(own, _filter=model_filter)
        del self.__dict__["_track"]
        self._track = Snapshots(model_filter.model).decode(own["_track"])


class Result(Estimates, Posterior):
    """An estimate for each row, and the whole posterior after the last."""

    def __init__(
        self, estimates: Estimates, model_filter: Filter, state: FilterState, dating: Dating
    ) -> None:
        super().__init__(
            estimates.states,
            estimates.t,
            estimates.table,
            estimates.regime_names,
            estimates.listings,
        )
        self._filter = model_filter
        self._track = Track(state=state)
        self._dating = dating

    @property
    def time(self) -> Records | None:
        """Each row's date in UTC, if dates were given."""
        return dates_of(self.t, self._dating.unit) if self._dating.is_dated else None

    def _columns(self) -> dict[str, Any]:
        columns: dict[str, Any] = {"t": self.t}
        columns |= {f"mean_{name}": self.mean[:, i] for i, name in enumerate(self.states)}
        columns |= {f"var_{name}": self.variance[:, i] for i, name in enumerate(self.states)}
        columns |= {f"p_{name}": chances for name, chances in self.regimes.items()}
        return columns | {
            "log_likelihood": self.log_likelihood,
            "flags": [" ".join(f) for f in self.flags],
        }

    def to_frame(self) -> Any:
        """A pandas DataFrame with the columns that `zakai filter` writes."""
        import pandas  # optional: only this method needs it

        frame, dating = pandas.DataFrame(self._columns()), self._dating
        if dating.is_dated:
            frame["time"] = dates = dating.series(frame["t"].to_numpy())
            if dating.index_name is not None:  # a name shared with a column would be ambiguous
                frame.index = dates.rename(
                    None if dating.index_name in (*frame, "") else dating.index_name
                )
        return frame

    def plot(self, *states: str) -> Any:
        """A matplotlib Figure of each state's mean, with a band of 1.96 deviations."""
        from matplotlib import pyplot  # slow to import
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        model, x = self._filter.model, self.t if self.time is None else self.time
        places = [state_indices(model, [name])[0] for name in states or self.states[:MOST_DRAWN]]
        count, is_flagged = len(places) + bool(self.regimes), self.table[:, -1] > 0
        figure, panels = pyplot.subplots(
            count, squeeze=False, sharex=True, figsize=(9, 0.8 + 2.2 * count), layout="constrained"
        )
        for place, panel in zip(places, panels[:, 0], strict=False):
            mean, reach = self.mean[:, place], 1.96 * np.sqrt(self.variance[:, place])
            panel.fill_between(
                x, mean - reach, mean + reach, alpha=0.3, linewidth=0, label="±1.96 sd"
            )
            panel.plot(x, mean, linewidth=1.2, label="mean")
            if is_flagged.any():
                panel.plot(x[is_flagged], mean[is_flagged], "|", color="#c2410c", label="flagged")
            panel.set_ylabel(self.states[place])
        last = panels[-1, 0]
        if self.regimes:
            last.stackplot(x, list(self.regimes.values()), labels=self.regime_names)
            last.set(ylabel="probability", ylim=(0, 1))
            last.legend(loc="upper left", bbox_to_anchor=(1, 1))
        if self.time is None:
            last.set_xlabel("t")
        else:
            last.xaxis.set_major_locator(ticks := AutoDateLocator(self._dating.zone))
            last.xaxis.set_major_formatter(ConciseDateFormatter(ticks, self._dating.zone))
        panels[0, 0].legend(ncols=3)
        panels[0, 0].set_title(model.name, parse_math=False)
        return figure

    def __repr__(self) -> str:
        first, last = (
            (f"{t:g}" for t in self.t[[0, -1]])
            if self.time is None
            else self.time[[0, -1]].astype("M8[s]")
        )
        return (
            f"<zakai.Result of {self._filter.model.name}: {len(self):,} rows from {first} to "
            f"{last}, "
            f"{np.count_nonzero(self.table[:, -1]):,} flagged; log-likelihood "
            f"{self.log_likelihood[-1]:.6g}; states {', '.join(self.states)}>"
        )

    def _repr_html_(self) -> str:
        columns = self._columns()
        if self.time is not None:
            columns["t"] = dates_of(columns["t"], self._dating.unit).astype("M8[s]")
        rows = zip(*(column[-SHOWN_ROWS:] for column in columns.values()), strict=True)
        return html_table(f"{repr(self)[1:-1]}. The last rows:", list(columns), rows)


class TrackResult(Result):
    """Of a model with targets. Its `mean` and `variance` are those of one drawn from them all."""

    listings: Floats

    def __init__(
        self,
        estimates: Estimates,
        model_filter: Filter,
        state: FilterState,
        dating: Dating,
        min_existence: float,
        rows: Rows,
    ) -> None:
        super().__init__(estimates, model_filter, state, dating)
        self._min_existence = min_existence
        self._rows = rows
        self._shape = TrackShape(len(self.states), self.regime_names)

    @property
    def count(self) -> Floats:
        """The expected number of targets at each row."""
        return self.listings[:, COUNT]

    @cached_property
    def tracks(self) -> list[list[ListedTrack]]:
        """Those of each row."""
        return [self._shape.tracks(listing, self._min_existence) for listing in self.listings]

    def _columns(self) -> dict[str, Any]:
        rows, table = self._shape.lines(self.listings, self._min_existence)
        columns = {name: np.asarray(cells)[rows] for name, cells in super()._columns().items()}
        names = ["track", "existence", *list(columns)[1:-2]]
        return (
            {"t": columns["t"], "track": None, "existence": None}
            | columns
            | dict(zip(names, table.T, strict=True))
        )

    def to_frame(self) -> Any:
        return super().to_frame().astype({"track": "Int64"})

    def plot(self, *states: str) -> Any:
        """A matplotlib Figure of the tracks in the plane of two states, and of their number."""
        from matplotlib import pyplot  # slow to import

        model, figure = self._filter.model, pyplot.figure(layout="constrained")
        picture = TrackPicture(model, self._min_existence, state_indices(model, states))
        picture.add(self._rows, self.listings, self.table[:, -1])
        picture.draw(figure, model.name, None if self.time is None else lambda times: self.time)
        return figure


@dataclass(frozen=True)
class Forecast:
    posterior: Result  # of one row
    expected_count: dict[str, float | None]
    probability_of_none: dict[str, float]
