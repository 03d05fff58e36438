"""Stored states are read by the names of their fields, not by where kernels keep them."""

import numpy as np
import pytest

from tests.support import filter_of, simulate
from zakai.filters.errors import ZakaiError
from zakai.filters.stepping.snapshot import Snapshots
from zakai.filters.stepping.track import Clock, Track


def renamed(data, old, new):
    end = 8 + int.from_bytes(data[4:8], "little")
    header = data[8:end].replace(old, new)
    assert header != data[8:end]
    return data[:4] + len(header).to_bytes(4, "little") + header + data[end:]


def test_fields_are_found_by_name():
    model_filter = filter_of()
    track = model_filter.apply(Track(-1.0), simulate(model_filter, 5)[0]).track
    snapshots = Snapshots(model_filter.model)
    data = snapshots.encode(track)
    np.testing.assert_array_equal(
        snapshots.decode(data).state.belief.vector, track.state.belief.vector
    )
    swapped = snapshots.decode(renamed(data, b"origin now", b"now origin")).state.clock
    assert (swapped[Clock.ORIGIN], swapped[Clock.NOW]) == (0.05, -1.0)
    for later in (renamed(data, b"origin", b"unheard_of"), b"ZKS9" + data[4:]):
        with pytest.raises(ZakaiError, match="upgrade zakai"):
            snapshots.decode(later)
