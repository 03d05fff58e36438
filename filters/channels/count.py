"""A count of events over a span Δ: Poisson with mean rate·Δ, taken in the span's middle."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from zakai.filters.arrays import Floats, Matrix, Vector
from zakai.filters.channels.base import (
    Channel,
    Path,
    Reading,
    Weighed,
    read_rate,
    running_total,
)
from zakai.filters.channels.densities import LEAST_RATE, add_poisson
from zakai.filters.channels.tallies import tally_count
from zakai.filters.formulas.toml_table import Table
from zakai.filters.formulas.tree import Formula, Requirement, number
from zakai.filters.kernels.bytecode import evaluate
from zakai.filters.kernels.compiling import deferred
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.vectors import dot, vector

LARGEST_MEAN = 1e11  # that is simulated; a draw then stays below rows.LARGEST_COUNT
LEAST_RISES = 5  # with no fall, before counts look like a running total


@deferred
def weigh(
    eq: Equations, reading: Reading, points: Matrix, masses: Vector, out: Weighed
) -> tuple[float, float]:
    logs, undefined, misses = out
    rate, count, span = vector(len(logs)), reading.value, reading.extent
    formula = eq.channels[reading.channel].formula
    evaluate(eq, formula, points, reading.time, reading.inputs, rate, undefined)
    add_poisson(count, span, 1.0, rate, logs, undefined)
    factorial = math.lgamma(count + 1)
    for i in range(len(logs)):
        logs[i] -= factorial
    for i in range(len(logs) if len(misses) else 0):  # the signed root of the deviance
        mean = max(rate[i], LEAST_RATE) * span
        half = mean - count + (count * math.log(count / mean) if count else 0.0)
        misses[0, i] = math.copysign(math.sqrt(2 * max(half, 0.0)), count - mean)
    return count * math.log(max(count, 1.0)) - count - factorial, dot(masses, rate) * span


@dataclass(frozen=True)
class Count(Channel):
    kind, keys, statistic = "count", ("rate",), "count_ratio"
    covers_span = is_counted = True
    weigh, tally = staticmethod(weigh), staticmethod(tally_count)

    @classmethod
    def read(
        cls, name: str, table: Table, variables: Collection[str], states: Collection[str]
    ) -> Self:
        return cls(name, read_rate(table, variables))

    def requirements(self) -> Iterator[Requirement]:
        yield Requirement("rate", self.signal, 0.0)

    def draw(self, path: Path, ends: Floats) -> Floats:
        means = np.clip(path.integral(self.signal, ends), 0, LARGEST_MEAN)
        return np.asarray(path.random.poisson(means), np.float64)

    def integrated(self, integral: Formula) -> tuple[Channel, Formula]:
        return Count(self.name, integral), number(0)

    def misuse(self, values: Floats, spans: Floats) -> str | None:
        steps = np.diff(values)
        only_rises = steps.min() >= 0 and np.count_nonzero(steps) >= LEAST_RISES
        return running_total(self) if only_rises else None
