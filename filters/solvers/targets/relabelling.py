"""Join a group's hypotheses that say the same of the targets, under whatever labels.

Two that give the same recent detections to their tracks have much the same densities. If they
differ in who has which, keeping both would blur each label over several targets for good. So the
likelier takes both weights. That is done soon if the same tracks exist in both. If not, it moves
existence from one track to another, and so waits for all the scans that are remembered; except
where the labels would blur over several targets, or would split a likely one between them.
"""

import numpy as np

from zakai.filters.arrays import Matrix
from zakai.filters.kernels.compiling import deferred, leaf, routine
from zakai.filters.kernels.vectors import assign, largest, total, vector
from zakai.filters.solvers.targets.beam import least_kept
from zakai.filters.solvers.targets.children import Child, ChildTable
from zakai.filters.solvers.targets.crowd import CHANCE, NONE, PICKS, PRUNED, REMEMBERED

SOON, SOON_AMONG_SEVERAL = 2, 3  # scans; among several it takes longer to tell which were missed
SPLIT = 0.1  # what the likeliest hypothesis would gain if labels did not count
SEVERAL = 2.5  # targets that are expected in a group
MOST_JOINT = 100  # hypotheses of a group
AFFORDABLE = 0.2  # the share that may be dropped; otherwise the group's memory is shortened
COASTING = 0.02  # the existence from which a track with no recent detection tells hypotheses apart
GRADES = 10  # of existence, which tell hypotheses apart too
PRIME, MULTIPLIER = 2**31 - 1, 742_938_285  # of the hash


@deferred
def distinct(children: ChildTable, beam: Matrix) -> tuple[Matrix, int, float]:
    """The hypotheses to keep, the scans that tell them apart, and the share that is dropped."""
    beam = _joined(children, beam, REMEMBERED, False)
    has_several = are_several(children, beam)
    memory = SOON_AMONG_SEVERAL if has_several else SOON
    gain = _top_share(children, beam, False) - _top_share(children, beam, True)
    heeds_labels = gain < SPLIT and not has_several
    while True:
        joined = _joined(children, beam, memory, heeds_labels)
        weights = joined[:, CHANCE].copy()
        least, cut = least_kept(weights, PRUNED, MOST_JOINT)
        if cut < AFFORDABLE or memory == 1:
            break
        memory -= 1
    count, whole = 0, total(weights) * (1 - cut)
    for row in range(len(joined)):
        if weights[row] > least:
            assign(joined[count], joined[row])
            joined[count, CHANCE] = weights[row] / whole
            count += 1
    return joined[:count], memory, cut


@routine
def _top_share(children: ChildTable, beam: Matrix, heeds_labels: bool) -> float:
    weights = _joined(children, beam, SOON, heeds_labels)[:, CHANCE].copy()
    return largest(weights) / total(weights)


@leaf
def are_several(children: ChildTable, beam: Matrix) -> bool:
    targets = whole = 0.0
    for row in beam:
        whole += row[CHANCE]
        for pick in row[PICKS:]:
            targets += 0.0 if pick == NONE else row[CHANCE] * children[int(pick)].existence
    return targets >= SEVERAL * whole


@deferred
def _joined(children: ChildTable, beam: Matrix, memory: int, heeds_labels: bool) -> Matrix:
    """The heaviest of each set of rows that are alike, with the weight of them all."""
    slots, keys = np.full(4 * len(beam), NONE), np.empty(len(beam), np.int64)
    rows, weights, count = np.empty(len(beam), np.int64), vector(len(beam)), 0
    for row in range(len(beam)):
        key = 0
        for pick in beam[row, PICKS:]:
            if pick != NONE:
                child = children[int(pick)]
                key += _hash_of(child, memory)
                key += _mixed(int(child.track)) * (heeds_labels and child.existence > COASTING)
        slot = key % len(slots)
        while slots[slot] != NONE and keys[slots[slot]] != key:
            slot = (slot + 1) % len(slots)
        if slots[slot] == NONE:
            slots[slot], keys[count], rows[count] = count, key, row
            count += 1
        own = slots[slot]
        weights[own] += beam[row, CHANCE]
        if beam[row, CHANCE] > beam[rows[own], CHANCE]:
            rows[own] = row
    joined = np.empty((count, beam.shape[1]))
    for own in range(count):
        assign(joined[own], beam[rows[own]])
        joined[own, CHANCE] = weights[own]
    return joined


@leaf
def _hash_of(child: Child, memory: int) -> int:
    """Of its recent detections and its existence; if there are none, of its label."""
    key = 0
    for age in range(memory):
        key = (key + int(child.history[age])) * MULTIPLIER % PRIME
    if key:
        key += int(GRADES * child.existence)
    elif child.existence > COASTING:
        key = int(child.track)
    return _mixed(key)


@leaf
def _mixed(key: int) -> int:
    key = key % PRIME * MULTIPLIER % PRIME
    return key * key % PRIME * key % PRIME
