"""The last look at each estimate: is it finite, whose is it, and does the model fit?"""

import math

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.channels.kinds import tally_reading
from zakai.filters.channels.tallies import Tallied
from zakai.filters.flags import SUBSTITUTED, Flag
from zakai.filters.kernels.compiling import brief
from zakai.filters.kernels.equations import Channels
from zakai.filters.kernels.segments import VALUES, Column, note_place
from zakai.filters.rows import LARGEST_VALUE
from zakai.filters.stepping.track import Clock


@brief
def tally(channels: Channels, segments: Matrix, clock: Vector, fit: Matrix, out: Matrix) -> int:
    """Returns the first estimate that is not finite, or -1."""
    count = len(channels)
    for index in range(len(segments)):
        for column in range(out.shape[1]):
            if not abs(out[index, column]) < math.inf:
                return index
        events, alarms, watching = 0.0, 0.0, -1
        for c in range(count):
            value, note = segments[index, VALUES + c], segments[index, note_place(count, c)]
            if channels[c].watches:
                events, watching = events + (0.0 if math.isnan(value) else value), channels[c].kind
            elif abs(note) < LARGEST_VALUE and not math.isnan(value):
                tally_reading(channels[c].kind, fit[c], value, note)
            alarms += fit[c, Tallied.ALARM]
        exposure = segments[index, Column.EXPOSURE]
        exposure = exposure if 0 < exposure < LARGEST_VALUE else 0.0
        if watching >= 0 and (exposure or events):  # solvers give only the channels' joint silence
            tally_reading(watching, fit[count], events, exposure)
        flags = int(out[index, -1])
        clock[Clock.SUBSTITUTIONS] += flags >= SUBSTITUTED
        out[index, -1] = flags & ~SUBSTITUTED | Flag.MODEL_MISFIT * (
            alarms + fit[count, Tallied.ALARM] > 0
        )
    return -1
