"""The protocol that every method sits behind. State is explicit: one vector of floats."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from zakai.filters.arrays import Floats
from zakai.filters.solvers.fixed.bases import Axis


@dataclass(frozen=True)
class Layout:
    """A method and its sizes: all that is needed to know what a state vector means."""

    method: str
    size: int  # functions on each axis, or particles
    axes: tuple[Axis, ...] = ()  # of a fixed basis
    substeps: int = 1
    order: int = 0  # of the chaos expansion
    swept: bool = False  # regular steps move along one axis at a time


@dataclass(frozen=True)
class Plan:
    """The layout that a model's filters use, and what they may do when it fails them."""

    layout: Layout
    may_refine: bool = False  # take more functions on the same range
    may_move: bool = False  # leave the range, or the method
    reason: str = ""
    estimated_error: float | None = None  # in posterior deviations, on simulated data


class Belief(NamedTuple):
    layout: Layout
    vector: Floats

    def copy(self) -> "Belief":
        return Belief(self.layout, self.vector.copy())


class Cloud(NamedTuple):
    """A quadrature rule for a density. A few masses may be slightly negative."""

    points: Floats  # [state, point]
    masses: Floats


class Solver(Protocol):
    """One method at one size. Only `run` and `add_doubt` change the vector that they are given."""

    layout: Layout
    stride: int  # segments that take a few tens of milliseconds
    nbytes: int

    def prior(self) -> Floats: ...

    def normal(self, mean: Floats, covariance: Floats) -> Floats: ...

    def run(self, vector: Floats, segments: Floats, out: Floats, stops: int) -> tuple[int, int]:
        """Take segments, writing an estimate for each. Return how many, and why no more."""
        ...

    def holds(self, vector: Floats) -> bool:
        """Whether this layout represents the density with room to spare."""
        ...

    def doubt(self, vector: Floats) -> float:
        """The possible error, in posterior deviations."""
        ...

    def add_doubt(self, vector: Floats, level: float) -> None: ...

    def cloud(self, vector: Floats) -> Cloud: ...

    def marginal(self, vector: Floats, states: tuple[int, ...], axes: list[Floats]) -> Floats:
        """The density of one or two states on a grid."""
        ...
