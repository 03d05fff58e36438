"""The one judgement of a step, which every solver makes before it keeps the step.

A solver measures what it can into Findings. `verdict` says whether the step may stand. `symptoms`
says which of its errors are worth a flag, and the solver raises its doubt, the running estimate of
its own error, to their level. `conclude` then writes the estimate. All errors are in posterior
deviations.
"""

from enum import IntEnum
from typing import Annotated, Any

import numpy as np

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.flags import SUBSTITUTED, TOLERATED_ERROR, Flag
from zakai.filters.kernels.compiling import inlined, leaf
from zakai.filters.kernels.segments import Column
from zakai.filters.model.description import Model


class Header(IntEnum):
    """The entries that begin every solver's state vector."""

    LOG_LIKELIHOOD = 0
    CAUSES = 1  # flag bits that explain the present doubt
    REJECTIONS = 2  # readings that could not be followed since the doubt was last small
    REVIEW_CLOCK = 3  # counts segments; the layout is reviewed when it reaches zero
    UNMENDED = 4  # 1 if no layout could be found to mend a fault, until the next review


HEADER = len(Header)


class Stop(IntEnum):
    """Why a solver stopped. Unless DONE, its state is as it was before the segment.

    As bits, the faults that the caller can mend. A solver flags the others and goes on.
    """

    DONE = 0
    TOO_SHARP = 1
    OFF_EDGE = 2
    LOST = 4
    PULLED = 8  # a mixture's doubt has passed the alarm that it was given


MENDABLE = Stop.TOO_SHARP | Stop.OFF_EDGE

# A reading this many nats less likely than an ordinary one is an outlier: six normal deviations.
IMPOSSIBLE = 18.0
# At half of that a reading is wild: rare enough to explain a fault, if there is one.
WILD = IMPOSSIBLE / 2
# An error this large says that nothing is known. More would only take longer to forget.
WORST_ERROR = 10.0
# A formula that fails on 0.2% of the mass is flagged, since tails weigh heavily in a variance.
UNDEFINED_COST, WORST_UNDEFINED_ERROR = 30.0, 3.0
# A span may be so much longer than the time that its integral covers, by rounding. Otherwise its
# start was lost in a restart or a change of method, and it is left out with this doubt.
COVERED_ENOUGH, UNCOVERED_DOUBT = 1.001, 1.0
EXACTLY = 1e-12  # of a value: less is rounding
LARGEST_MOMENT = 1e250  # beyond this a step has overflowed, or soon would

FINDINGS = np.dtype(
    [
        ("tolerance", "f8"),  # the error that the user accepts, if the solver heeds that
        ("evidence", "f8"),  # the log-likelihood of the segment's readings and silence
        ("surprise", "f8"),  # how far that falls short of an ordinary one
        ("undefined_mass", "f8"),  # where a formula failed
        ("span_error", "f8"),
        ("resolution_error", "f8"),
        ("edge_error", "f8"),
        ("sampling_error", "f8"),
        ("gap_error", "f8"),
        ("suspect", "i8"),  # the flag for a doubt that has grown with no symptom
        ("has_skipped", "?"),  # part of a long gap
        ("is_hopeless", "?"),  # no other layout could take the step either
        ("is_at_edge", "?"),
        ("is_too_sharp", "?"),
        ("is_broken", "?"),  # the result is no density
        ("is_swamped", "?"),  # by its own error
        ("is_substitute", "?"),  # for the method that was named
    ],
    align=True,
)
Findings = Annotated[Any, FINDINGS]


@inlined
def note_silence(found: Findings, segment: Vector, log_probability: float) -> None:
    found.evidence += log_probability
    found.surprise -= log_probability
    segment[Column.EXPOSURE] -= log_probability


@inlined
def note_readings(found: Findings, evidence: float, ordinary: float) -> None:
    found.evidence += evidence
    found.surprise += max(ordinary - evidence, 0.0)


@inlined
def is_foregone(found: Findings, value: float, miss: float, noise: float, sd: float) -> bool:
    """Whether an exact reading is of what is known exactly. It is an outlier if it differs."""
    if noise or sd > EXACTLY * abs(value) + 1e-100:
        return False
    found.surprise += (IMPOSSIBLE + 1) * (abs(miss) > 1e3 * EXACTLY * abs(value) + 1e-90)
    return True


@leaf
def verdict(found: Findings, mendable: int) -> int:
    if found.is_hopeless:
        return Stop.LOST.value
    if found.is_at_edge and mendable & Stop.OFF_EDGE:
        return Stop.OFF_EDGE.value
    if (found.is_broken or found.is_too_sharp) and mendable & Stop.TOO_SHARP:
        return Stop.TOO_SHARP.value
    return Stop.LOST.value if found.is_broken or found.is_swamped else Stop.DONE.value


@leaf
def symptoms(found: Findings, segment: Vector) -> tuple[int, float]:
    """The flags of the errors that matter, and the largest of those."""
    causes, level = Flag.LONG_GAP.value if found.has_skipped else 0, 0.0
    undefined_error = min(UNDEFINED_COST * found.undefined_mass, WORST_UNDEFINED_ERROR)
    for cause, error in (
        (Flag.UNDER_RESOLVED, found.resolution_error),
        (Flag.RANGE_EDGE, found.edge_error),
        (Flag.FEW_PARTICLES, found.sampling_error),
        (Flag.LONG_GAP, found.gap_error),
        (Flag.COARSE_SPAN, max(found.span_error, segment[Column.SPAN_DOUBT])),
        (Flag.UNDEFINED_FORMULA, undefined_error),
    ):
        if error > (found.tolerance or TOLERATED_ERROR):
            causes, level = causes | cause, max(level, error)
    return causes, level


@leaf
def conclude(
    found: Findings,
    segment: Vector,
    causes: int,
    doubt: float,
    mean: Vector,
    covariance: Matrix,
    state: Vector,
    out: Vector,
) -> None:
    """Keep the causes for as long as the doubt matters, and write the estimate.

    An estimate is a row: the mean, the covariance by rows, each regime's probability, which the
    solver writes, the log-likelihood, then flag bits.
    """
    if doubt <= (found.tolerance or TOLERATED_ERROR):
        state[Header.CAUSES] = state[Header.REJECTIONS] = 0
    else:
        state[Header.CAUSES] = int(state[Header.CAUSES]) | causes or found.suspect
    state[Header.REVIEW_CLOCK] += 1
    state[Header.LOG_LIKELIHOOD] += found.evidence
    flags = int(state[Header.CAUSES]) | int(segment[Column.MARKS])
    flags |= Flag.OUTLIER * (found.surprise > IMPOSSIBLE) | SUBSTITUTED * found.is_substitute
    dims = len(mean)
    for i in range(dims):
        out[i] = mean[i]
        for j in range(dims):
            out[dims + i * dims + j] = covariance[i, j]
    out[-2], out[-1] = state[Header.LOG_LIKELIHOOD], flags


def estimate_width(model: Model) -> int:
    return len(model.states) * (len(model.states) + 1) + len(model.regimes) + 2
