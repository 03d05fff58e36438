"""How a belief's past is cut into stretches, and kept within its bounds."""

from collections.abc import Sequence

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.rows import stacked
from zakai.filters.solvers.protocol import Stretch

# Of a path. More stretches would cost more to smooth, and fewer would guide less well.
MOST_STRETCHES = 16
MOST_KEPT_SEGMENTS, MOST_KEPT_NUMBERS = 2048, 1 << 15

Stretches = tuple[Stretch, ...]


def most_kept(width: int) -> int:
    """Segments of this many numbers."""
    return min(MOST_KEPT_SEGMENTS, MOST_KEPT_NUMBERS // width)


def length_of(stretches: Sequence[Stretch]) -> int:
    return sum(len(stretch.segments) for stretch in stretches)


def segments_in(stretches: Sequence[Stretch]) -> Floats:
    return stacked([stretch.segments for stretch in stretches])


def extended(stretches: Stretches, segments: Floats) -> Stretches:
    """The last one takes them, if there is one."""
    if not stretches:
        return ()
    last = stretches[-1]
    return *stretches[:-1], last._replace(segments=stacked([last.segments, segments]))


def with_one_more(stretches: Stretches, before: Floats, width: int) -> Stretches:
    """It begins at a copy of the vector, which is its own guide until later data say more.

    If they are then too many, the shortest neighbours are joined.
    """
    before = before.copy()
    if len(stretches) >= MOST_STRETCHES:
        lengths = np.array([len(stretch.segments) for stretch in stretches])
        second = 1 + int(np.argmin(lengths[:-1] + lengths[1:]))
        joined = extended(stretches[:second], stretches[second].segments)
        stretches = *joined, *stretches[second + 1 :]
    return *stretches, Stretch(before, before, np.empty((0, width)))


def room_in_last(path: Stretches) -> int:
    """Segments that it may still take. Stretches grow with the path."""
    return max(2 * length_of(path[:-1]) // MOST_STRETCHES, 1) - len(path[-1].segments)
