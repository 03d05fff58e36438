"""Move branches on in time; let targets die, and be born."""

import math

import numpy as np

from zakai.filters.arrays import Vector
from zakai.filters.kernels.compiling import kernel
from zakai.filters.kernels.segments import inputs_of
from zakai.filters.kernels.vectors import blank, unset
from zakai.filters.motion.transitions import own_copy
from zakai.filters.solvers.judgement import FINDINGS
from zakai.filters.solvers.mixture.components import normalise
from zakai.filters.solvers.mixture.effort import EFFORT, scratch
from zakai.filters.solvers.mixture.form import Step
from zakai.filters.solvers.mixture.motion import advance
from zakai.filters.solvers.targets.crowd import NONE, Branches
from zakai.filters.solvers.targets.mixtures import (
    HEAVY,
    Shared,
    absorb,
    clear,
    condensed,
    filled,
    flags_of,
    regime_count,
    stored,
    taken_up,
)
from zakai.filters.solvers.targets.thinning import thin

SURVIVAL, SURVIVAL_WITHIN, MISSES = range(3)  # the thinnings; each scan's miss follows in turn
LEAST_MASS = 1e-200  # of a tile, so that it keeps a shape


@kernel
def moved(
    shared: Shared, branches: Branches, segment: Vector, start: float, duration: float, death: int
) -> tuple[Branches, int]:
    """By the model's motion, and then the thinning `death`. Also the flags of any trouble."""
    tools, effort = shared.content, unset(EFFORT)
    problem, table = tools.setup.content, branches.table.copy()
    kept, channels = own_copy(problem.plain_transitions), len(problem.plain.content.eq.channels)
    inputs = inputs_of(segment, channels, death == SURVIVAL_WITHIN)
    room, used, flags = np.empty(branches.components.shape), 0, 0
    for branch in table:
        step = Step(problem.plain, segment, blank(FINDINGS), effort)
        mix = taken_up(step, tools, branches.components, branch.first, branch.size)
        weight = branch.chance * branch.existence if branch.track else 0.0
        if weight < HEAVY:
            effort.most = regime_count(step)
        mix = advance(step, kept, start, duration, mix)
        if weight < HEAVY or len(mix) > effort.most:
            mix = condensed(step, mix, weight)
        branch.existence *= thin(step, tools, death, start + duration, inputs, duration, mix)
        branch.first, branch.size, branch.fed = used, len(mix), NONE
        room = stored(room, used, mix)
        used += len(mix)
        flags |= flags_of(step, weight)
    return Branches(table, room[:used]), flags


@kernel
def with_births(
    shared: Shared, unseen: Branches, births: Branches, amount: float, segment: Vector
) -> Branches:
    """`births` has the same tiles, for one new target."""
    tools, effort, table = shared.content, unset(EFFORT), unseen.table.copy()
    step = Step(tools.setup.content.plain, segment, blank(FINDINGS), effort)
    room, used = np.empty(unseen.components.shape), 0
    for place in range(len(table)):
        tile, born = table[place], births.table[place]
        mix = taken_up(step, tools, unseen.components, tile.first, tile.size)
        normals = scratch(effort, regime_count(step), mix.shape[1])
        clear(normals)
        absorb(step, normals, mix, math.log(max(tile.existence, LEAST_MASS)))
        added = births.components[int(born.first) : int(born.first + born.size)]
        absorb(step, normals, added, math.log(amount * born.existence))
        mix = filled(normals)
        tile.existence = math.exp(normalise(mix))
        tile.first, tile.size = used, len(mix)
        room = stored(room, used, mix)
        used += len(mix)
    return Branches(table, room[:used])
