"""Notice data that keep pulling against the mixture.

Its far tails are rough, and a run of unlikely readings is what promotes them. Page's cumulative sum
follows how far the evidence falls short of its own recent level, in its recent deviations.
"""

import math
from enum import IntEnum

from zakai.filters.arrays import Vector
from zakai.filters.kernels.compiling import inlined, leaf
from zakai.filters.solvers.judgement import note_readings
from zakai.filters.solvers.mixture.form import Step

SLACK = 0.5  # deviations of shortfall in each segment that do not count
STRONG_PULL = 5.0  # which data from the model reach once in some hundreds of segments
MEMORY = 32.0  # segments
MOST_DEPTH_AT_ONCE = 6.0  # nats; a lone outlier under heavy tails moves nothing
LEARNT_REACH = 2.0  # deviations; a larger shortfall changes the usual level no more


class Pull(IntEnum):
    SUM = 0
    USUAL_SHORTFALL = 1
    SHORTFALL_VARIANCE = 2  # less one, which is about the least that readings give
    SEGMENTS_SEEN = 3
    DEPTH = 4  # the excess shortfall since the sum was last zero, in nats: how far into the tails


@inlined
def note_evidence(step: Step, evidence: float, ordinary: float) -> None:
    note_readings(step.found, evidence, ordinary)
    step.effort.shortfall += ordinary - evidence
    step.effort.readings += 1


@leaf
def update_pull(pull: Vector, shortfall: float) -> None:
    """After a segment with readings."""
    sd = math.sqrt(1 + max(pull[Pull.SHORTFALL_VARIANCE], 0.0))
    score = (shortfall - pull[Pull.USUAL_SHORTFALL]) / sd
    if not pull[Pull.SEGMENTS_SEEN]:  # a wide prior makes the first readings unlike the rest
        score = 0.0
    pull[Pull.SUM] = min(max(pull[Pull.SUM] + score - SLACK, 0.0), 2 * STRONG_PULL)
    depth = max(pull[Pull.DEPTH] + min(sd * (score - SLACK), MOST_DEPTH_AT_ONCE), 0.0)
    pull[Pull.DEPTH] = depth if pull[Pull.SUM] else 0.0
    pull[Pull.SEGMENTS_SEEN] = min(pull[Pull.SEGMENTS_SEEN] + 1, MEMORY)
    change, rate = sd * min(max(score, -LEARNT_REACH), LEARNT_REACH), 1 / pull[Pull.SEGMENTS_SEEN]
    pull[Pull.USUAL_SHORTFALL] += rate * change
    pull[Pull.SHORTFALL_VARIANCE] += rate * (change**2 - 1 - pull[Pull.SHORTFALL_VARIANCE])
