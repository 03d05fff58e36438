"""One branch's density in the hands of the mixture's kernels."""

import math
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.kernels.compiling import deferred, kernel, leaf, routine
from zakai.filters.kernels.equations import Programs
from zakai.filters.kernels.reference import Reference
from zakai.filters.kernels.vectors import assign, flat, wrapped
from zakai.filters.solvers.judgement import symptoms
from zakai.filters.solvers.mixture.components import (
    MEAN,
    PERTURBED,
    WEIGHT,
    Mixture,
    add_log,
    copy_of,
    normalise,
    regime_of,
)
from zakai.filters.solvers.mixture.effort import scratch, scratch_vector
from zakai.filters.solvers.mixture.form import Step
from zakai.filters.solvers.mixture.kernel import Setup, begin_step
from zakai.filters.solvers.mixture.merging import merge_into, tidy

# A branch that is at least this likely to hold a target keeps a mixture. A lighter one, and a
# tile, has one normal for each regime.
HEAVY = 0.1
WORTH_A_FLAG = 0.5  # likewise, for its numerical troubles to be flagged
EMPTY = -math.inf  # the log weight of a row that holds no component yet


class Tools(NamedTuple):
    setup: Setup  # the mixture's, for one target
    fresh: Vector  # its head, with nothing remembered
    thinnings: Programs  # these three are described in `thinning`
    probes: Matrix
    cloud: Matrix


Shared = Reference[Tools]


@kernel
def share(tools: Tools) -> Shared:
    return Reference(tools)


@routine
def taken_up(step: Step, tools: Tools, components: Matrix, first: float, size: float) -> Mixture:
    """A copy to work on. It frees all that the step had in its scratch memory."""
    begin_step(step, tools.fresh)
    return copy_of(step.effort, components[int(first) : int(first + size)])


@leaf
def flags_of(step: Step, weight: float) -> int:
    return symptoms(step.found, step.segment)[0] if weight > WORTH_A_FLAG else 0


@leaf
def regime_count(step: Step) -> int:
    return max(step.form.content.eq.regimes, 1)


@deferred
def stored(room: Matrix, used: int, rows: Matrix) -> Matrix:
    """Write the rows after those used. Returns the room, which may have had to grow."""
    if used + len(rows) > len(room):
        larger = np.empty((2 * (used + len(rows)), room.shape[1]))
        assign(flat(larger), flat(room[:used]))
        room = larger
    assign(flat(room[used:]), flat(rows))
    return room


@leaf
def clear(normals: Mixture) -> None:
    for k in range(len(normals)):
        normals[k, WEIGHT] = EMPTY


@deferred
def absorb(step: Step, normals: Mixture, mix: Mixture, log_weight: float) -> None:
    """Add a mixture to `normals`, which has a row for each regime, keeping two moments."""
    form, used = step.form.content, step.effort.used
    added, ignored = scratch(step.effort, 1, mix.shape[1]), scratch_vector(step.effort, form.dims)
    for k in range(len(mix)):
        if not mix[k, WEIGHT] + log_weight > EMPTY:
            continue
        held = normals[regime_of(mix, k, form.eq.regime)]
        assign(added[0], mix[k])
        add_log(added, 0, log_weight)
        added[0, PERTURBED] = added[0, WEIGHT]
        if held[WEIGHT] == EMPTY:
            assign(held, added[0])
            continue
        for a in range(len(form.eq.circles)):
            period = form.eq.circles[a, 1]
            if period:
                offset = wrapped(added[0, MEAN + a] - held[MEAN + a], period)
                added[0, MEAN + a] = held[MEAN + a] + offset
        merge_into(form.code.merged, held, added[0], ignored)
    step.effort.used = used


@routine
def filled(normals: Mixture) -> Mixture:
    """Without the empty rows. It works in place."""
    size = 0
    for k in range(len(normals)):
        if normals[k, WEIGHT] > EMPTY:
            assign(normals[size], normals[k])
            size += 1
    return normals[:size]


@deferred
def condensed(step: Step, mix: Mixture, weight: float) -> Mixture:
    """Normalised, with as many components as a branch of this weight deserves."""
    if weight >= HEAVY:
        step.effort.most = step.form.content.tuning.most
        step.effort.settled = regime_count(step)
        return tidy(step, mix)
    if len(mix) > 1:
        normals = scratch(step.effort, regime_count(step), mix.shape[1])
        clear(normals)
        absorb(step, normals, mix, 0.0)
        mix = filled(normals)
    normalise(mix)
    return mix
