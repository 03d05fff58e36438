"""Exact transitions of linear motion that does not depend on t, kept from one row to the next."""

from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import Cube, Matrix, Vector
from zakai.filters.kernels.compiling import deferred, inlined, kernel
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.linear import cholesky
from zakai.filters.kernels.vectors import assign, duplicate, matrix, vector
from zakai.filters.motion.diffusion import linear_transition

KEPT = 3  # for a step, for half of one, and for the latest other duration


class Transitions(NamedTuple):
    """x' = flow x + shift + N(0, root rootᵀ)."""

    keys: Matrix  # the duration, then the inputs if the motion reads any
    flows: Cube
    shifts: Matrix
    roots: Cube


@kernel
def usual_transitions(
    eq: Equations, inputs: Vector, are_read: bool, is_linear: bool
) -> Transitions:
    dims = len(eq.states) * is_linear
    keys, shape = matrix(KEPT, 1 + are_read * len(inputs)), (KEPT, dims, dims)
    kept = Transitions(keys, np.zeros(shape), matrix(KEPT, dims), np.zeros(shape))
    for place in range(KEPT * is_linear):
        _compute(eq, kept, place, eq.step / (1 + place), inputs, vector(1))
    return kept


@deferred
def own_copy(kept: Transitions) -> Transitions:
    """For one call, since threads share the usual ones."""
    flows, roots = np.zeros(kept.flows.shape), np.zeros(kept.flows.shape)
    assign(flows.ravel(), kept.flows.ravel())
    assign(roots.ravel(), kept.roots.ravel())
    return Transitions(duplicate(kept.keys), flows, duplicate(kept.shifts), roots)


@inlined
def transition_for(
    eq: Equations, kept: Transitions, duration: float, inputs: Vector, undefined: Vector
) -> int:
    """Its place among those kept."""
    for place in range(KEPT):
        is_same = kept.keys[place, 0] == duration
        for u in range(kept.keys.shape[1] - 1):
            is_same &= kept.keys[place, 1 + u] == inputs[u]
        if is_same:
            return place
    _compute(eq, kept, KEPT - 1, duration, inputs, undefined)
    return KEPT - 1


@deferred
def _compute(
    eq: Equations, kept: Transitions, place: int, duration: float, inputs: Vector, undefined: Vector
) -> None:
    flow, shift, spread = linear_transition(eq, 0.0, duration, inputs, undefined)
    kept.keys[place, 0] = -1.0 if undefined[0] else duration  # a failure is met again each time
    assign(kept.keys[place, 1:], inputs[: kept.keys.shape[1] - 1])
    assign(kept.flows[place].ravel(), flow.ravel())
    assign(kept.shifts[place], shift)
    assign(kept.roots[place].ravel(), cholesky(spread, 0.0).ravel())
