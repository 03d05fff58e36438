"""What a kind of motion provides.

This is enough to read a model, check it, simulate it and run particles. A solver that needs more,
as a basis needs the generator, says which kinds it takes.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from zakai.filters.arrays import Floats, Matrix
from zakai.filters.formulas.toml_table import Table
from zakai.filters.formulas.tree import Formula, Requirement
from zakai.filters.kernels.compiling import kernel
from zakai.filters.kernels.equations import Boundary, States


@dataclass(frozen=True)
class Motion(ABC):
    states: tuple[str, ...]

    keys: ClassVar[tuple[str, ...]]  # its own, in each state's table
    # The kernel sample_step(eq, time, duration, inputs, normals, points, undefined) moves
    # points[state, i] on, given standard normal draws as normals[draw, i].
    sample_step: ClassVar[Any]

    @classmethod
    @abstractmethod
    def read(cls, tables: Mapping[str, Table], variables: Collection[str]) -> Self:
        """From each state's table in a model file."""

    @abstractmethod
    def requirements(self) -> Iterator[Requirement]:
        """Each of its formulas, in the order that its kernels number them."""

    @property
    @abstractmethod
    def sources(self) -> int:
        """Its independent noises."""

    @property
    @abstractmethod
    def has_additive_noise(self) -> bool: ...

    @property
    @abstractmethod
    def has_linear_mean(self) -> bool:
        """Whether the expected change is linear in the state."""

    def exact_path(
        self, inputs: Mapping[str, float], step: float, start: Floats, normals: Floats
    ) -> Floats | None:
        """[step, state] from normals[step, state], if linear motion has a way with no kernels."""
        return None

    @cached_property
    def formulas(self) -> tuple[Formula, ...]:
        return tuple(requirement.formula for requirement in self.requirements())

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(formula.names() for formula in self.formulas))


@kernel
def confine(states: States, points: Matrix) -> None:
    """Reflect or wrap points into the range."""
    for i in range(len(points)):
        if states[i].boundary == Boundary.OPEN:
            continue
        lower, width = states[i].lower, states[i].upper - states[i].lower
        period = width if states[i].boundary == Boundary.PERIODIC else 2 * width
        for p in range(points.shape[1]):
            offset = points[i, p] - lower
            offset -= period * np.floor(offset / period)
            points[i, p] = lower + (offset if offset <= width else period - offset)
