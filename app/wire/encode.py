"""From estimates to what goes on the wire, and to the records that stores keep.

A record table has one row for each estimate: its row number, seq and t, the mean, the covariance,
the log-likelihood and flag bits, then the row's values. As bytes it is the number of states and of
columns, each two little-endian bytes, and then the table in little-endian float64.
"""

import math
import struct
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import orjson

from zakai.app.wire import shapes
from zakai.filters.arrays import Floats
from zakai.filters.flags import flag_names
from zakai.filters.rows import Rows
from zakai.filters.stepping.estimates import Density
from zakai.filters.stepping.filter import Applied

ROW, SEQ, TIME, MEAN = range(4)
_HEADER = struct.Struct("<HH")
_REWOUND = struct.Struct("<HQ")  # no states, where a table has at least one; then the seq
CHUNK_ROWS = 1000


def text(content: object) -> str:
    return orjson.dumps(content).decode()


def records_of(applied: Applied, last: int) -> Floats:
    """The record table of the last rows that were applied."""
    table, (times, values) = applied.estimates.table[-last:], applied.rows
    end, width = applied.track.rows_seen, table.shape[1]
    if len(times) == 1:  # for so few numbers, lists are quicker than slices
        head = [end, applied.tags.item(), times.item()]
        return np.array([head + table.tolist()[0] + values.tolist()[0]])
    records = np.empty((len(table), MEAN + width + values.shape[1]))
    records[:, ROW] = np.arange(end - len(table) + 1, end + 1)
    records[:, SEQ], records[:, TIME] = applied.tags[-last:], times[-last:]
    records[:, MEAN : MEAN + width], records[:, MEAN + width :] = table, values[-last:]
    return records


def rows_of(dims: int, records: Floats) -> Rows:
    """The rows that gave these records."""
    return Rows(records[:, TIME].copy(), records[:, MEAN + dims * (dims + 1) + 2 :].copy())


def pack(dims: int, records: Floats) -> bytes:
    return _HEADER.pack(dims, records.shape[1]) + records.astype("<f8", copy=False).tobytes()


def unpack(data: bytes) -> tuple[int, Floats]:
    dims, width = _HEADER.unpack_from(data)
    return dims, np.frombuffer(data, "<f8", offset=_HEADER.size).reshape(-1, width)


def pack_rewound(seq: int, latest: bytes) -> bytes:
    """News that a session went back to this estimate, or to before its first row."""
    return _REWOUND.pack(0, seq) + latest


def unpack_rewound(news: bytes) -> tuple[int, bytes] | None:
    dims, seq = _REWOUND.unpack_from(news)
    return None if dims else (seq, news[_REWOUND.size :])


def estimate_of(dims: int, record: Sequence[float]) -> shapes.Estimate:
    first, end = MEAN + dims, MEAN + dims + dims * dims
    cells: Any = record
    return {
        "type": "estimate",
        "seq": int(record[SEQ]),
        "row": int(record[ROW]),
        "t": record[TIME],
        "mean": cells[MEAN:first],
        "variance": cells[first : end : dims + 1],
        "covariance": [cells[start : start + dims] for start in range(first, end, dims)],
        "log_likelihood": record[end],
        "flags": list(flag_names(int(record[end + 1]))),
    }


def estimates_of(dims: int, records: Floats) -> Iterator[shapes.Estimate]:
    for start in range(0, len(records), CHUNK_ROWS):
        for record in records[start : start + CHUNK_ROWS].tolist():
            yield estimate_of(dims, record)


def smoothed_of(dims: int, records: Floats, seq: int, row: int) -> shapes.Smoothed:
    estimates = list(estimates_of(dims, records))
    return {"type": "smoothed", "seq": seq, "row": row, "estimates": estimates}


def latest_estimate(data: bytes | None) -> shapes.Estimate | None:
    if not data:
        return None
    dims, records = unpack(data)
    return estimate_of(dims, records[-1].tolist())


def values_of(columns: Sequence[str], record: Sequence[float]) -> dict[str, float | None]:
    cells = zip(columns, record[len(record) - len(columns) :], strict=True)
    return {
        name: None if math.isinf(value) else value for name, value in cells if not math.isnan(value)
    }


def density_of(density: Density, seq: int, time: float) -> shapes.Density:
    return {
        "type": "density",
        "seq": seq,
        "t": time,
        "states": list(density.states),
        "axes": [axis.tolist() for axis in density.axes],
        "values": density.values.ravel().tolist(),
        "flags": list(density.flags),
    }


def json_pieces(name: str, items: Iterator[Any], rest: dict[str, Any]) -> list[bytes]:
    """An object with one long list under `name`, in pieces that are each quick to make and send."""
    pieces = [b'{"%s":[' % name.encode()]
    while part := list(islice(items, CHUNK_ROWS // 4)):
        pieces.append((b"," if len(pieces) > 1 else b"") + orjson.dumps(part)[1:-1])
    return [*pieces, b"]," + orjson.dumps(rest)[1:]]
