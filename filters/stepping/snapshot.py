"""A track as bytes, for storage.

Format 1: b"ZKS1", the length of a JSON header as four little-endian bytes, the header, then
little-endian float64 arrays. The header has the shape of each array where the array belongs, in
the order in which they follow.
"""

import math
import sys
from dataclasses import astuple
from functools import lru_cache
from typing import Any

import numpy as np
import orjson

from zakai.filters.arrays import Floats
from zakai.filters.errors import ZakaiError
from zakai.filters.rows import Rows
from zakai.filters.solvers.fixed.bases import Axis
from zakai.filters.solvers.protocol import Belief, Layout
from zakai.filters.stepping.filter import FilterState
from zakai.filters.stepping.open_spans import Checkpoint
from zakai.filters.stepping.track import Anchor, Track

MAGIC = b"ZKS1"
_IS_LITTLE_ENDIAN = sys.byteorder == "little"


def encode_track(track: Track) -> bytes:
    parts: list[bytes] = []

    def array(values: Floats) -> tuple[int, ...]:
        parts.append((values if _IS_LITTLE_ENDIAN else values.byteswap()).tobytes())
        return values.shape

    def belief(held: Belief) -> object:
        return _layout_fields(held.layout), array(held.vector)

    def state(held: FilterState) -> object:
        return (
            array(held.clock),
            belief(held.belief),
            array(held.fit),
            [
                (c.row, sorted(c.channels), belief(c.belief), array(c.segments))
                for c in held.checkpoints
            ],
        )

    header = orjson.dumps(
        {
            "t0": track.t0,
            "lateness": track.lateness,
            "state": track.state and state(track.state),
            "anchors": [(state(a.state), *map(array, (*a.rows, a.tags))) for a in track.anchors],
        }
    )
    return b"".join([MAGIC, len(header).to_bytes(4, "little"), header, *parts])


def decode_track(data: bytes) -> Track:
    if data[:4] != MAGIC:
        raise ZakaiError(
            "the stored session is in a format that this release does not know; upgrade zakai",
            "storage_failed",
        )
    offset = 8 + int.from_bytes(data[4:8], "little")
    header = orjson.loads(data[8:offset])

    def array(shape: list[int]) -> Floats:
        nonlocal offset
        values = np.frombuffer(data, "<f8", math.prod(shape), offset)
        offset += values.nbytes
        return values.astype(np.float64).reshape(shape)

    def belief(fields: Any) -> Belief:
        return Belief(layout_from(fields[0]), array(fields[1]))

    def state(fields: Any) -> FilterState:
        clock, held, fit = array(fields[0]), belief(fields[1]), array(fields[2])
        points = (Checkpoint(c[0], frozenset(c[1]), belief(c[2]), array(c[3])) for c in fields[3])
        return FilterState(clock, held, fit, tuple(points))

    now = state(header["state"]) if header["state"] else None
    anchors = (
        Anchor(state(a[0]), Rows(array(a[1]), array(a[2])), array(a[3])) for a in header["anchors"]
    )
    return Track(header["t0"], header["lateness"], now, tuple(anchors))


@lru_cache(maxsize=1024)
def _layout_fields(layout: Layout) -> orjson.Fragment:
    return orjson.Fragment(orjson.dumps(astuple(layout), option=orjson.OPT_SERIALIZE_NUMPY))


def layout_from(fields: Any) -> Layout:
    """The inverse of `astuple`."""
    method, size, axes, *rest = fields
    return Layout(method, size, tuple(Axis(*axis) for axis in axes), *rest)
