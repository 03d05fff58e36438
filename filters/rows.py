"""Rows as a table."""

import math
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import Matrix, Vector

# How a table of values says "left out" and "null".
LEFT_OUT = math.nan
NULL = math.inf

LARGEST_VALUE = 1e100  # so that squares and products of a few stay finite
LARGEST_COUNT = 1e12  # well inside what a float counts exactly


class Rows(NamedTuple):
    times: Vector
    values: Matrix  # a column for each channel, then for each input

    def part(self, start: int, stop: int | None) -> "Rows":
        return Rows(self.times[start:stop], self.values[start:stop])

    def contiguous(self) -> "Rows":
        """As kernels need them."""
        if self.times.flags.carray and self.values.flags.carray:
            return self
        return Rows(*(np.array(part, np.float64, order="C") for part in self))
