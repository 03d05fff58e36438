"""The protocol that every method sits behind. State is explicit: one vector of floats."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.model.description import Model
from zakai.filters.solvers.bases import Axis
from zakai.filters.solvers.judgement import HEADER

Fields = dict[str, tuple[int, ...]]  # the name and shape of each part of a vector, in order

# `holds` divides its tolerances by this, so that a filter does not flit to and fro.
ROOM_TO_SPARE = 5
HEAP_BYTES = 24 << 20
STRIDE_WORK, SEGMENT_WORK = 2e7, 1e4  # operations: in a stride; and around any one segment


@dataclass(frozen=True)
class Layout:
    """A method and its sizes: all that is needed to know what a state vector means."""

    method: str
    size: int  # functions on each axis, particles, or the most components
    axes: tuple[Axis, ...] = ()  # of a fixed basis
    substeps: int = 1
    order: int = 0  # of the chaos expansion
    swept: bool = False  # regular steps move along one axis at a time
    sliced: bool = False  # a mixture's components stand at even values of a constant state
    coupled: bool = False  # a fixed basis has a density for each regime, and jumps
    replays: bool = False  # particles are first states, and keep their segments; see `starts`
    fine: bool = False  # a mixture works to a share of the model's tolerance

    @classmethod
    def from_fields(cls, fields: Any) -> "Layout":
        """The inverse of `asdict`."""
        return cls(**fields | {"axes": tuple(Axis(**axis) for axis in fields["axes"])})

    @property
    def is_normal_sum(self) -> bool:
        """Such a layout adapts by itself, and never needs another."""
        return self.method in ("kalman", "mixture")

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        return tuple((axis.lower, axis.upper) for axis in self.axes)


@dataclass(frozen=True)
class Plan:
    """The layout that a model's filters use, and what they may do when it fails them."""

    layout: Layout
    may_refine: bool = False  # take more functions on the same range
    may_move: bool = False  # leave the range, or the method
    reason: str = ""
    estimated_error: float | None = None  # in posterior deviations, on simulated data
    is_witnessed: bool = False  # the mixture runs beside it as a check
    looks_back: bool = False  # see recovery.looking_back


class Stretch(NamedTuple):
    """Segments that a mixture may take again."""

    before: Floats  # the filter's
    guide: Floats  # the same time's, given the later stretches too
    segments: Floats


class Past(NamedTuple):
    """See recovery.looking_back. None of it is ever changed in place."""

    path: tuple[Stretch, ...]  # with one component each; oldest first, and the last still grows
    recent: tuple[Stretch, ...]  # likewise, with whole mixtures
    wait: int  # segments until the next look, or a mixture's next review
    interval: int  # from the last look to the next; for a mixture, from its last review
    calm: int = 0  # segments for which a mixture has been neither pulled nor in doubt
    has_been_fine: bool = False
    doubt_at_look: float = 0.0  # what the last one left


class Belief(NamedTuple):
    layout: Layout
    vector: Floats
    parts: "tuple[Belief, ...]" = ()  # if it is their product; then its vector is only a header
    past: Past | None = None  # if it looks back

    def copy(self) -> "Belief":
        parts = tuple(part.copy() for part in self.parts) if self.parts else ()
        return Belief(self.layout, self.vector.copy(), parts, self.past)


class Cloud(NamedTuple):
    """A quadrature rule for a density. A few masses may be slightly negative."""

    points: Floats  # [state, point]
    masses: Floats


class Taken(NamedTuple):
    done: int  # segments
    stop: int
    vector: Floats  # after them: the one that was given, unless its length changes


class Solver(Protocol):
    """One method at one size. Only `run` and `add_doubt` change the vector that they are given."""

    layout: Layout
    stride: int  # segments that take a few tens of milliseconds
    nbytes: int
    carries_spans: bool = False  # it integrates over open spans itself, so they need no replay

    @staticmethod
    def fields(model: Model, layout: Layout) -> Fields:
        """What follows the header in its vector. States are stored under these names."""
        ...

    @staticmethod
    def component_fields(model: Model) -> Fields:
        """The same for each of any number of components that end the vector."""
        return {}

    def prior(self, model: Model) -> Floats:
        """Of its own model, or of one that differs in its priors alone."""
        ...

    def normal(self, mean: Floats, covariance: Floats) -> Floats: ...

    def run(self, vector: Floats, segments: Floats, out: Floats, mendable: int) -> Taken:
        """Take segments, writing an estimate for each."""
        ...

    def work(self, vector: Floats) -> float:
        """About how many operations a segment takes from this density."""
        return STRIDE_WORK / self.stride + SEGMENT_WORK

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


def keep_heap() -> None:
    """Freeing one large block makes glibc keep its heap, which spares each step's page faults."""
    np.empty(HEAP_BYTES, np.uint8)


def blank_state(fields: Fields) -> Floats:
    return np.zeros(HEADER + sum(map(math.prod, fields.values())))


def try_segment(
    solvers: Callable[[Layout], Solver], belief: Belief, segment: Floats, out: Floats, mendable: int
) -> tuple[Belief, int]:
    """On a copy, which is returned with the Stop."""
    solver = solvers(belief.layout)
    _, stop, vector = solver.run(belief.vector.copy(), segment[None], out[None], mendable)
    return Belief(belief.layout, vector), stop
