"""Reasons to distrust an estimate. Kernels carry them as bits."""

from enum import IntEnum
from functools import cache


class Flag(IntEnum):
    """The values are stored in history, so they never change."""

    UNDER_RESOLVED = 1
    RANGE_EDGE = 2
    OUTLIER = 4
    COARSE_SPAN = 8
    UNSTABLE = 16
    FEW_PARTICLES = 32
    LONG_GAP = 64
    UNDEFINED_FORMULA = 128
    ZERO_SPAN = 256
    MODEL_MISFIT = 512
    ASSOCIATION_CUT = 1024


# Not a flag: another method took the row. The filter counts this bit, and then clears it.
SUBSTITUTED = 1 << 30

# An estimate is flagged while its doubt, the estimated error, exceeds this many posterior
# deviations. That is half of what users are promised, since the doubt is itself only an estimate.
TOLERATED_ERROR = 0.05

ADVICE = {
    "under_resolved": "The density has more detail than the method can hold. Leave solver.size "
    "and method unset; or lower solver.tolerance and raise solver.components.",
    "range_edge": "The density reaches the edge of the range. Widen the range or remove it.",
    "outlier": "The model finds a reading all but impossible. "
    "Check the sensor, or give the channel more noise or heavy tails (df).",
    "coarse_span": "The state moved too much during one increment or count. "
    "Send them more often, or send null for a span that was not observed.",
    "unstable": "The time step is too long for this method. Raise solver.substeps or use auto.",
    "few_particles": "The particles are too few for this posterior. "
    "Raise solver.particles, or leave solver.method unset.",
    "long_gap": "A gap between rows was too long to follow in full. "
    "Send empty rows during gaps, or wait for new readings.",
    "undefined_formula": "A formula is not finite, or a rate or noise is negative, where the "
    "state may be. Guard it with max(), or add a reflecting boundary.",
    "zero_span": "An increment or count covered no time and was left out. "
    "Give rows distinct times, or an earlier t0.",
    "model_misfit": "Recent readings scatter much more or much less than the model predicts. "
    "Check the noise levels and rates, or estimate them with zakai fit.",
    "association_cut": "So many targets were close together that likely ways to match them with "
    "detections were dropped. Labels there may have been swapped, and variances may be too small.",
}


@cache
def flag_names(bits: int) -> tuple[str, ...]:
    """The names of the bits that are set."""
    return tuple(flag.name.lower() for flag in Flag if bits & flag)
