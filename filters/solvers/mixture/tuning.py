"""What the mixture spends its effort on.

Errors of shape are χ² distances from a normal. A component of weight w and error χ² is worth
w^interest · χ². Later readings promote it to a weight near one with a chance of only w, which
argues for an interest of one; less keeps a margin for models that are not quite right.
"""

from typing import NamedTuple

from zakai.filters.flags import TOLERATED_ERROR
from zakai.filters.kernels.compiling import inlined
from zakai.filters.solvers.mixture.components import NEGLIGIBLE
from zakai.filters.solvers.mixture.effort import Effort

USUAL_MOST = 256  # components: a ring twenty times wider than it is thick needs half as many
MOST_COMPONENTS = 1024
MANY_STATES = 16  # beyond which components are fewer, so that a belief grows no larger
FEW_STEPS = 3.0
ONE_STATE = 3.0  # times more exact, since there components are few
PLENTY = 1 / 4  # the share of `most` that is many
FINER, DEEPER = 6, 2  # on a fine layout: the tolerance is divided, and the tails' depth multiplied
UNAFFORDABLE = 3.0  # on the doubt about a component that there was no room to split


class Tuning(NamedTuple):
    """The figures are for the default tolerance, and were set on the sweep's random models."""

    most: int  # components that are kept
    interest: float = 0.7
    least_interest: float = 0.3  # with one component; see `share_effort`
    negligible: float = NEGLIGIBLE  # a log weight
    reading_bar: float = 1e-3  # a component is split at a reading when it is worth more
    motion_bar: float = 3e-4  # and in motion
    merge_bar: float = 3e-4  # two are merged when that costs less
    keeping: float = 1.0  # the cost of absorbing a separate peak, for the root of its variance
    # A step of the motion is shortened if any of these is passed. All are in deviations.
    step_bar: float = 3e-2  # the flow's error estimate, summed over the filter's memory
    bend_bar: float = 0.05  # how far the drift bends over one step's noise, squared
    noise_bar: float = 0.02  # how far the noise changes over one step's noise, squared
    jump_bar: float = 0.3  # the jumps and switches that are expected in it
    timing_bar: float = 4.0  # how far the state moves with the time of a jump within it
    is_sliced: bool = False  # components are nodes, and are never split, merged or dropped
    # An error of shape perturbs a component by so many of its deviations for each unit of χ.
    # benchmarks/mixture_doubts.py shows what other values would do.
    reading_doubt: float = 0.12
    motion_doubt: float = 0.15
    wall_doubt: float = 0.08
    merge_doubt: float = 0.05
    weight_doubt: float = 0.05  # and its log weight by so much for each unit of χ² at a reading


def most_components(tolerance: float, states: int) -> int:
    usual = USUAL_MOST * min(MANY_STATES / states, 1.0) ** 2
    return min(max(round(usual * TOLERATED_ERROR / tolerance), 8), MOST_COMPONENTS)


def tuning_for(most: int, tolerance: float, states: int) -> Tuning:
    usual, looser = Tuning(most), tolerance / TOLERATED_ERROR / (1 if states > 1 else ONE_STATE)
    return usual._replace(
        reading_bar=usual.reading_bar * looser**2,
        motion_bar=usual.motion_bar * looser**2,
        merge_bar=usual.merge_bar * looser**2,
        step_bar=usual.step_bar * looser,
        bend_bar=usual.bend_bar * looser**0.5,
        noise_bar=usual.noise_bar * looser,
        jump_bar=usual.jump_bar * looser**0.5,
        timing_bar=usual.timing_bar * looser**0.5,
    )


def fine_tuning_for(most: int, tolerance: float, states: int) -> Tuning:
    tuning = tuning_for(most, tolerance / FINER, states)
    return tuning._replace(
        least_interest=tuning.least_interest / DEEPER, negligible=tuning.negligible * DEEPER
    )


@inlined
def build_up(steps: float) -> float:
    """How many times one step's χ² the filter holds, if it remembers so many steps.

    A few errors add in squares. Over many short steps the density hardly changes, so they add in
    full, and the effort spent does not depend on how short the steps are.
    """
    return steps * max(steps / FEW_STEPS, 1.0)


@inlined
def doubt_for(usual: float, excess: float) -> float:
    return usual * (UNAFFORDABLE if excess > 1 else 1.0)


@inlined
def share_effort(tuning: Tuning, components: float, effort: Effort) -> None:
    """While components are few, more is spent on far tails, where real data do sometimes go.

    When they are many, a reading splits fewer, since most parts would only be merged again.
    """
    fullness = components / (PLENTY * tuning.most) if components else 1.0
    effort.most = tuning.most
    least = tuning.least_interest
    effort.interest = least + min(fullness, 1.0) ** 2 * (tuning.interest - least)
    effort.reading_bar = tuning.reading_bar * max(fullness, 1.0) ** 2
    if tuning.is_sliced:  # all are treated alike, so that they stay smooth from node to node
        effort.interest = 0.0
        effort.reading_bar = tuning.reading_bar
