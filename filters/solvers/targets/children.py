"""Weigh branches by a scan. Each has a child that was missed, and one for each gated detection.

With existence r, density p, chance of detection D and the reading's density g, their weights are

    missed:    1 - r + r q,  where q = ∫ (1 - D(x) · in view(x)) p(x) dx
    detected:  r ∫ D(x) g(z | x) p(x) dx
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from zakai.filters.arrays import Matrix, Records
from zakai.filters.channels.scan import ROWS_OF_COLUMN, Detail
from zakai.filters.kernels.compiling import deferred, kernel, leaf
from zakai.filters.kernels.vectors import assign, blank, unset, wrapped
from zakai.filters.solvers.judgement import FINDINGS
from zakai.filters.solvers.mixture.clouds import centres_of
from zakai.filters.solvers.mixture.components import Mixture, normalise
from zakai.filters.solvers.mixture.effort import EFFORT
from zakai.filters.solvers.mixture.form import Step
from zakai.filters.solvers.mixture.likelihoods import NO_JUMP, Task, factors_for
from zakai.filters.solvers.mixture.scans import weigh_linear_branch
from zakai.filters.solvers.mixture.update import weigh_branch
from zakai.filters.solvers.targets.crowd import (
    BRANCH,
    BRANCH_FIELDS,
    NONE,
    REMEMBERED,
    Branch,
    Branches,
)
from zakai.filters.solvers.targets.gating import BRANCH_AT, DETECTION_AT, GUESS_AT, Scan, detail_at
from zakai.filters.solvers.targets.mixtures import (
    HEAVY,
    Shared,
    absorb,
    clear,
    filled,
    flags_of,
    regime_count,
    stored,
    taken_up,
)
from zakai.filters.solvers.targets.motion import MISSES
from zakai.filters.solvers.targets.thinning import thin

FARTHEST = 6.0  # deviations of the noise, between a detection and a posterior that it gave

CHILD = np.dtype(
    [
        *BRANCH_FIELDS,  # its chance is its parent's, until the association
        ("parent", "i8"),  # a branch's place; NONE for a newborn track
        ("detection", "i8"),
        ("weight", "f8"),
        ("share", "f8"),  # how much its density counts in the branch that it joins
        ("memory", "i8"),  # scans of history by which its track's branches are told apart
    ]
)
Child = Annotated[Any, CHILD]
ChildTable = Annotated[Records, CHILD, 1]


class Children(NamedTuple):
    table: ChildTable  # in order of parent, each one's miss first
    components: Matrix


@kernel
def children_of(
    shared: Shared, branches: Branches, pairs: Matrix, scan: Scan
) -> tuple[Children, int]:
    """Also the flags of any trouble. A tile's missed child holds its number of targets left."""
    tools, effort = shared.content, unset(EFFORT)
    table, count = np.zeros(len(branches.table) + len(pairs), CHILD), 0
    room = np.empty((len(branches.components) + len(pairs), branches.components.shape[1]))
    used = pair = flags = 0
    for place in range(len(branches.table)):
        branch, detection = branches.table[place], NONE
        weight = branch.chance * branch.existence if branch.track else 0.0
        while True:
            step = Step(tools.setup.content.plain, scan.segment, blank(FINDINGS), effort)
            mix = taken_up(step, tools, branches.components, branch.first, branch.size)
            child = table[count]
            _inherit(child, branch, place, detection, scan.offset)
            if detection == NONE:
                miss = thin(step, tools, MISSES + scan.sensor, scan.time, scan.inputs, 0.0, mix)
                child.weight = 1 - branch.existence + branch.existence * miss if branch.track else 1
                child.existence = branch.existence * miss / child.weight
                flags |= flags_of(step, weight)
            else:
                is_likely = pairs[pair - 1, GUESS_AT] >= 0
                mix = _detected(step, scan, detection, weight >= HEAVY, is_likely, mix)
                child.weight = branch.existence * math.exp(normalise(mix)) if len(mix) else 0.0
            if child.weight > 0:
                child.first, child.size = used, len(mix)
                room = stored(room, used, mix)
                used += len(mix)
                count += 1
            if pair == len(pairs) or pairs[pair, BRANCH_AT] != place:
                break
            detection = int(pairs[pair, DETECTION_AT])
            pair += 1
    return Children(table[:count], room[:used]), flags


@leaf
def _inherit(child: Child, branch: Branch, place: int, detection: int, offset: int) -> None:
    child.track, child.chance, child.peak = branch.track, branch.chance, branch.peak
    child.group, child.quiet = branch.group, branch.quiet + 1
    child.parent, child.detection, child.memory = place, detection, 1
    child.existence = 1.0
    child.fed = branch.fed if detection == NONE else offset + detection
    child.history[0] = detection + 1
    for age in range(1, REMEMBERED):
        child.history[age] = branch.history[age - 1]


@deferred
def _detected(
    step: Step, scan: Scan, detection: int, is_heavy: bool, is_likely: bool, mix: Mixture
) -> Mixture:
    """Times D(x) g(z | x). A light branch is split only if a likely pair cannot do without."""
    sensor, factors = step.form.content.sensors[scan.sensor], factors_for(step.effort, 1)
    factor = factors[0]
    factor.lead, factor.group = sensor.lead, sensor.group
    factor.program, factor.row = sensor.program, sensor.row
    factor.reading.extent = factor.reading.roughness = factor.reading.peak = 0.0
    for i in range(scan.detections.shape[1]):
        factor.reading.values[i] = scan.detections[detection, i]
    task = Task(sensor.group, factors, scan.time, scan.inputs, 0.0, NO_JUMP)
    if sensor.is_linear:
        weigh_linear_branch(step, task, 1.0, scan.log_chance, mix)
        return mix
    step.effort.most = step.form.content.tuning.most if is_heavy else 1
    weighed = _explaining(step, scan, detection, weigh_branch(step, task, 1.0, mix))
    if is_likely and not (is_heavy or len(weighed)):
        step.effort.most = step.form.content.tuning.most
        weighed = _explaining(step, scan, detection, weigh_branch(step, task, 1.0, mix))
    return weighed


@deferred
def _explaining(step: Step, scan: Scan, detection: int, mix: Mixture) -> Mixture:
    """Only the components whose centres would give the detection. It works in place.

    The search may fail in one that lies over a singular point, such as a radar's own place. It
    then stays wide, with a mere bound for its weight, and would live on as a ghost.
    """
    form, size = step.form.content, 0
    if form.sensors[scan.sensor].df or not len(mix):  # with heavy tails it may rightly be far
        return mix
    detail = detail_at(step, scan, centres_of(step, mix))
    for k in range(len(mix)):
        is_near = True
        for i in range(scan.detections.shape[1]):
            rows = detail[ROWS_OF_COLUMN * i :]
            miss = scan.detections[detection, i] - rows[Detail.SIGNAL.value, k]
            period = form.eq.channels[form.sensors[scan.sensor].lead + i].period
            miss = wrapped(miss, period) if period else miss
            is_near &= miss**2 < FARTHEST**2 * rows[Detail.VARIANCE.value, k]
        if is_near:
            assign(mix[size], mix[k])
            size += 1
    return mix[:size]


@kernel
def still_unseen(of_tiles: Children, unseen: Branches) -> Branches:
    table = unseen.table.copy()
    room, used = np.empty(unseen.components.shape), 0
    for child in of_tiles.table:
        if child.detection == NONE:
            tile, size = table[child.parent], int(child.size)
            tile.existence, tile.first, tile.size = child.existence, used, size
            room = stored(room, used, of_tiles.components[int(child.first) :][:size])
            used += size
    return Branches(table, room[:used])


@kernel
def with_newborn(
    shared: Shared, children: Children, of_tiles: Children, scan: Scan, first_label: float
) -> Children:
    """A last child for each detection: the track that it starts, if no other takes it.

    Its weight is the density of detections of targets that were never seen before.
    """
    tools, effort = shared.content, unset(EFFORT)
    step = Step(tools.setup.content.plain, scan.segment, blank(FINDINGS), effort)
    count, each, old = len(scan.detections), regime_count(step), len(children.table)
    normals = np.empty((count * each, children.components.shape[1]))
    clear(normals)
    for child in of_tiles.table:
        if child.detection != NONE:
            mix = taken_up(step, tools, of_tiles.components, child.first, child.size)
            absorb(step, normals[child.detection * each :], mix, math.log(child.weight))

    table, used = np.zeros(old + count, CHILD), len(children.components)
    for place in range(old):
        table[place] = children.table[place]
    room = stored(np.empty((used + len(normals), normals.shape[1])), 0, children.components)
    for detection in range(count):
        child, mix = table[old + detection], filled(normals[detection * each :][:each])
        _inherit(child, blank(BRANCH), NONE, detection, scan.offset)
        child.track, child.group = first_label + detection, NONE
        child.weight = math.exp(normalise(mix)) if len(mix) else 0.0
        child.first, child.size = used, len(mix)
        room = stored(room, used, mix)
        used += len(mix)
    return Children(table, room[:used])
