"""What a kind of channel provides. docs/architecture.md has the recipe for adding one."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from zakai.filters.arrays import Floats, Matrix, Vector
from zakai.filters.formulas.toml_table import Table
from zakai.filters.formulas.tree import Formula, Requirement


class Reading(NamedTuple):
    channel: int
    value: float
    extent: float  # see kernels.segments
    roughness: float  # κ², see channels.spans
    time: float
    inputs: Vector


class Weighed(NamedTuple):
    """What a reading says at each of some points."""

    logs: Vector  # its log density is added
    undefined: Vector  # is marked where a formula fails
    # Unless there are no rows, a kind may write misses r, smooth and signed, such that the log
    # density is about a constant less r²/2. They guide a search for the likelihood's peak.
    misses: Matrix


class Path(Protocol):
    """A simulated path. Places on it count its fine steps, and may be fractions."""

    random: np.random.Generator
    steps: int  # of the model

    def at(self, formula: Formula, places: Floats) -> Floats: ...

    def integral(self, formula: Formula, ends: Floats | None = None) -> Floats:
        """Over time, between these places; by default over each fine step."""


@dataclass(frozen=True)
class Channel(ABC):
    name: str
    signal: Formula  # h, or the rate

    kind: ClassVar[str]  # its name in a model file
    keys: ClassVar[tuple[str, ...]]
    covers_span: ClassVar[bool] = False  # a value covers the time since the channel's last
    watches: ClassVar[bool] = False  # no value is evidence too: nothing happened
    is_counted: ClassVar[bool] = False  # values are whole numbers, from zero up
    statistic: ClassVar[str]  # what its tallies tell of the model's fit
    # The kernel weigh(eq, reading, points, masses, out) fills in a Weighed. It returns the log
    # density of a typical reading, and unless `masses` is empty a note for `tally`.
    weigh: ClassVar[Any]
    # The kernel tally(row, value, note) adds one reading to the channel's row of tallies.
    tally: ClassVar[Any]

    @classmethod
    @abstractmethod
    def read(
        cls, name: str, table: Table, variables: Collection[str], states: Collection[str]
    ) -> Self:
        """From its table in a model file, which has no keys but `keys`."""

    @abstractmethod
    def requirements(self) -> Iterator[Requirement]:
        """Each of its formulas, the signal first, with what it must satisfy."""

    @abstractmethod
    def draw(self, path: Path, ends: Floats) -> Floats:
        """A value at each of these places; or, if it watches, the places of its own events."""

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return tuple(requirement.formula for requirement in self.requirements())

    @property
    def constants(self) -> tuple[float, ...]:
        """Numbers for its kernel, which finds them in Equations."""
        return ()

    def is_linear_gaussian(self, states: frozenset[str]) -> bool:
        return False

    def integrated(self, integral: Formula) -> tuple["Channel", Formula]:
        """If it covers spans: as a reading of its signal's integral, and that integral's noise."""
        raise NotImplementedError

    def misuse(self, values: Floats, spans: Floats) -> str | None:
        """How a column of span readings looks to have been misunderstood, if it does."""
        return None


def read_signal(table: Table, variables: Collection[str]) -> tuple[Formula, Formula]:
    """h and noise."""
    signal = table.formula("h", table.require("h", '"x"'), variables)
    return signal, table.formula("noise", table.require("noise", "1.0"), variables)


def read_rate(table: Table, variables: Collection[str]) -> Formula:
    return table.formula("rate", table.require("rate", '"exp(x)"'), variables)


def running_total(channel: Channel) -> str:
    return f"looks like a running total; if it is one, give --cumulative {channel.name}"
