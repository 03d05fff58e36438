"""What the mixture spends its effort on.

Errors of shape are χ² distances from a normal. A component of weight w and error χ² is worth
w^interest · χ². Later readings promote it to a weight near one with a chance of only w, which
argues for an interest of one; less keeps a margin for models that are not quite right.
"""

from typing import NamedTuple

from zakai.filters.flags import TOLERATED_ERROR
from zakai.filters.kernels.compiling import inlined

USUAL_MOST = 256  # components: a ring twenty times wider than it is thick needs half as many


class Tuning(NamedTuple):
    """The figures are for the default tolerance, and were set on the sweep's random models."""

    most: int  # components that are kept
    interest: float = 0.7
    reading_bar: float = 3e-4  # a component is split at a reading when it is worth more
    motion_bar: float = 4e-4  # and in motion
    wall_care: float = 1.0
    wall_doubt: float = 0.15
    bend_bar: float = 0.05
    noise_bar: float = 0.02
    motion_coherence: float = 2.0
    merge_bar: float = 3e-4  # two are merged when that costs less
    step_bar: float = 3e-2  # the error of one step of the flow, in deviations
    # Each error of shape χ moves the rival by so many deviations for each unit of χ.
    reading_doubt: float = 0.15
    motion_doubt: float = 0.15
    merge_doubt: float = 0.03
    keeping: float = 1.0  # the cost of absorbing a separate peak, for the root of its variance
    coherence: float = 1.0  # readings' errors add up as this power of their number, in χ²


def most_components(tolerance: float) -> int:
    return min(max(round(USUAL_MOST * TOLERATED_ERROR / tolerance), 8), 2048)


def tuning_for(most: int, tolerance: float) -> Tuning:
    usual, looser = Tuning(most), tolerance / TOLERATED_ERROR
    return usual._replace(
        reading_bar=usual.reading_bar * looser**2,
        motion_bar=usual.motion_bar * looser**2,
        merge_bar=usual.merge_bar * looser**2,
        step_bar=usual.step_bar * looser,
    )


@inlined
def hurried(tuning: Tuning, most: int) -> Tuning:
    return Tuning(max(most, 8), *tuning[1:])
