"""Rows read from a file, with the lines that they came from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from zakai.app.files.options import FileError
from zakai.filters.arrays import Ints
from zakai.filters.errors import RowError
from zakai.filters.rows import Rows


class Block(NamedTuple):
    source: str
    rows: Rows
    lines: Ints

    def part(self, start: int, stop: int | None) -> "Block":
        return Block(self.source, self.rows.part(start, stop), self.lines[start:stop])

    def locate(self, error: RowError) -> FileError:
        return FileError(
            f"{self.source}: line {self.lines[error.row]}: {error.problem}", error.code
        )


def joined(blocks: Sequence[Block], source: str, width: int) -> Block:
    parts = [(np.empty(0), np.empty((0, width)), np.empty(0, np.int64))]
    parts += [(*block.rows, block.lines) for block in blocks]
    times, values, lines = (np.concatenate(part) for part in zip(*parts, strict=True))
    return Block(source, Rows(times, values), lines)
