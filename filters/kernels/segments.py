"""Segments: what the methods are given in place of rows. The layouts that all kernels share.

A segment says: from START move on by LEAD, weigh the span readings (increments and counts), move on
by LAG, then weigh the instant readings (events and samples). It is one row of a table:

    START, LEAD, LAG, MARKS, SPAN_DOUBT, EXPOSURE | values | extents | notes | inputs | inputs after

MARKS are flag bits for the estimate. SPAN_DOUBT is the error, in deviations, that is left by spans
which end here but were weighed in an earlier segment.

Values, extents and notes have an entry for each channel. Kernels write the notes and EXPOSURE, for
the check of the model's fit: a reading's normalised innovation, a count's expected value, and minus
the log probability of the event channels' silence.

A value is NaN where there is no reading. The extent of a span reading is the time it covers, or -1
where a span begins that a later row will end. That of an event channel is the age of the session
while the detector is on, and zero while it is off.
"""

from zakai.filters.arrays import Floats
from zakai.filters.flags import TOLERATED_ERROR
from zakai.filters.kernels.compiling import inlined, routine

START, LEAD, LAG, MARKS, SPAN_DOUBT, EXPOSURE, VALUES = range(7)

# Every method's state is one vector that begins with these entries.
LOG_LIKELIHOOD = 0
CAUSES = 1  # flag bits that explain the present doubt
REJECTIONS = 2  # readings that could not be followed since the doubt was last small
AGE = 3  # counts segments; the layout is reviewed when it reaches zero
RESTING = 4  # 1 if no layout could be found to mend a fault, until the next review
HEADER = 5

# Why a kernel stopped. Except for DONE, the state is as it was before the segment.
DONE, TOO_SHARP, OFF_EDGE, LOST = range(4)

# A reading that is this many nats less likely than an ordinary one is all but impossible.
IMPOSSIBLE = 18.0


@routine
def extents_of(segment: Floats, channels: int) -> Floats:
    return segment[VALUES + channels : VALUES + 2 * channels]


@routine
def inputs_of(segment: Floats, channels: int, after: bool) -> Floats:
    first = VALUES + 3 * channels
    count = (len(segment) - first) // 2
    if after:
        first += count
    return segment[first : first + count]


@inlined
def write_estimate(
    out: Floats, mean: Floats, covariance: Floats, log_likelihood: float, flags: int
) -> None:
    """An estimate is a row: the mean, the covariance by rows, the log-likelihood, flag bits."""
    dims = len(mean)
    for i in range(dims):
        out[i] = mean[i]
        for j in range(dims):
            out[dims + i * dims + j] = covariance[i, j]
    out[dims + dims * dims] = log_likelihood
    out[dims + dims * dims + 1] = flags


@inlined
def stretch_of(segment: Floats, spans: bool, half: int) -> tuple[float, float]:
    """Start and length of the motion before (half 0) or after the span readings, if any."""
    lead = segment[LEAD] if spans else 0.0
    return (
        (segment[START] + lead, segment[LAG] + (segment[LEAD] - lead))
        if half
        else (segment[START], lead)
    )


@inlined
def is_long(segment: Floats, step: float) -> bool:
    """Kernels return after such a segment, so that the caller can keep to a time limit."""
    return bool(segment[LEAD] + segment[LAG] > 64 * step)


@inlined
def flags_of(state: Floats, doubt: float, causes: int) -> int:
    """Remember the causes of a doubt for as long as it matters, and return them."""
    if doubt <= TOLERATED_ERROR:
        state[CAUSES] = state[REJECTIONS] = 0
    else:
        state[CAUSES] = int(state[CAUSES]) | causes
    return int(state[CAUSES])
