"""Make the next branches of the children: those with the same recent history become one."""

import math

import numpy as np

from zakai.filters.arrays import IntVector, Matrix, Vector
from zakai.filters.kernels.compiling import deferred, kernel, leaf
from zakai.filters.kernels.vectors import assign, blank, unset
from zakai.filters.solvers.judgement import FINDINGS
from zakai.filters.solvers.mixture.components import Mixture, add_log
from zakai.filters.solvers.mixture.effort import EFFORT, scratch
from zakai.filters.solvers.mixture.form import Step
from zakai.filters.solvers.mixture.kernel import begin_step
from zakai.filters.solvers.targets.children import Child, Children, ChildTable
from zakai.filters.solvers.targets.crowd import BRANCH, NONE, PICKS, Branch, Branches, floor_for
from zakai.filters.solvers.targets.mixtures import Shared, condensed, stored

SLIGHT = 1e-4  # a child with a smaller share of its branch adds nothing to the density


@kernel
def regrown(shared: Shared, children: Children, joints: Matrix, segment: Vector) -> Branches:
    """The picks of the joint hypotheses are changed from children to branches."""
    tools, effort, table = shared.content, unset(EFFORT), children.table
    step = Step(tools.setup.content.plain, segment, blank(FINDINGS), effort)
    branches, count = np.zeros(len(table), BRANCH), 0
    room, used = np.empty(children.components.shape), 0
    heirs, kin = np.full(len(table), NONE), np.empty(len(table), np.int64)
    is_placed, start = np.zeros(len(table), np.bool_), 0
    while start < len(table):
        end, existence = start, 0.0
        while end < len(table) and table[end].track == table[start].track:
            existence += table[end].chance * table[end].existence
            end += 1
        peak = max(table[start].peak, existence)
        for c in range(start, end):
            if is_placed[c] or not table[c].share > 0:
                continue
            size = 0
            for other in range(c, end):
                if table[other].share > 0 and _are_alike(table[c], table[other]):
                    kin[size], is_placed[other] = other, True
                    size += 1
            branch = branches[count]
            _describe(branch, table, kin[:size])
            if not branch.chance * branch.existence > floor_for(peak):
                continue
            begin_step(step, tools.fresh)
            mix = _pooled(step, children, kin[:size])
            mix = condensed(step, mix, branch.chance * branch.existence)
            branch.peak, branch.first, branch.size = peak, used, len(mix)
            room = stored(room, used, mix)
            used += len(mix)
            for other in kin[:size]:
                heirs[other] = count
            count += 1
        start = end
    for row in joints:
        for column in range(PICKS, len(row)):
            row[column] = NONE if row[column] == NONE else heirs[int(row[column])]
    return Branches(branches[:count], room[:used])


@leaf
def _are_alike(one: Child, other: Child) -> bool:
    is_alike = True
    for age in range(one.memory):
        is_alike &= one.history[age] == other.history[age]
    return is_alike


@leaf
def _describe(branch: Branch, table: ChildTable, kin: IntVector) -> None:
    chance = share = alive = 0.0
    best = table[kin[0]]
    for c in kin:
        chance += table[c].chance
        share += table[c].share
        alive += table[c].share * table[c].existence
        if table[c].share * table[c].existence > best.share * best.existence:
            best = table[c]
    branch.chance, branch.existence = chance, min(alive / share, 1.0)
    branch.track, branch.group, branch.quiet = best.track, best.group, best.quiet
    branch.fed = best.fed
    for age in range(len(branch.history)):
        branch.history[age] = best.history[age]


@deferred
def _pooled(step: Step, children: Children, kin: IntVector) -> Mixture:
    """Their components together, with weights that sum to about one."""
    whole, size = 0.0, 0
    for c in kin:
        whole += children.table[c].share * children.table[c].existence
        size += int(children.table[c].size)
    mix, size = scratch(step.effort, size, children.components.shape[1]), 0
    for c in kin:
        child = children.table[c]
        share = child.share * child.existence / whole
        for k in range(int(child.size) if share > SLIGHT else 0):
            assign(mix[size], children.components[int(child.first) + k])
            add_log(mix, size, math.log(share))
            size += 1
    return mix[:size]
