"""Join a group's hypotheses that say the same of the targets, under whatever labels.

Two that give the same recent detections to their tracks have much the same densities. If they
differ in who has which, keeping both would blur each label over several targets for good. So the
likelier takes both weights.
"""

import numpy as np

from zakai.filters.arrays import IntVector, Matrix, Vector
from zakai.filters.kernels.compiling import deferred, leaf, routine
from zakai.filters.kernels.vectors import assign, total, vector
from zakai.filters.solvers.targets.beam import least_kept
from zakai.filters.solvers.targets.children import Child, ChildTable
from zakai.filters.solvers.targets.crowd import CHANCE, NONE, PICKS, PRUNED, REMEMBERED

MOST_JOINT = 100  # hypotheses of a group
AFFORDABLE = 0.02  # the share that may be dropped; otherwise the group's memory is shortened
COASTING = 0.02  # the existence from which a track with no recent detection tells hypotheses apart
DETECTED = 0.9  # an existence that tells a track's detection from a newborn's
PRIME, MULTIPLIER = 2**31 - 1, 742_938_285  # of the hash


@deferred
def distinct(children: ChildTable, beam: Matrix) -> tuple[Matrix, int, float]:
    """The hypotheses to keep, the scans that tell them apart, and the share that is dropped."""
    memory = REMEMBERED
    while True:
        rows, weights = _classes(children, beam, memory)
        least, cut = least_kept(weights, PRUNED, MOST_JOINT)
        if cut < AFFORDABLE or memory == 1:
            break
        memory -= 1
    kept, count = np.empty((len(rows), beam.shape[1])), 0
    whole = total(weights) * (1 - cut)
    for place in range(len(rows)):
        if weights[place] > least:
            assign(kept[count], beam[rows[place]])
            kept[count, CHANCE] = weights[place] / whole
            count += 1
    return kept[:count], memory, cut


@routine
def _classes(children: ChildTable, beam: Matrix, memory: int) -> tuple[IntVector, Vector]:
    """Each one's heaviest row, and its whole weight."""
    slots, keys = np.full(4 * len(beam), NONE), np.empty(len(beam), np.int64)
    rows, weights, count = np.empty(len(beam), np.int64), vector(len(beam)), 0
    for row in range(len(beam)):
        key = 0
        for pick in beam[row, PICKS:]:
            key += 0 if pick == NONE else _hash_of(children[int(pick)], memory)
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
    return rows[:count], weights[:count]


@leaf
def _hash_of(child: Child, memory: int) -> int:
    """Of its recent detections; if there are none, of its label."""
    key = 0
    for age in range(memory):
        key = (key + int(child.history[age])) * MULTIPLIER % PRIME
    if key:
        key += child.existence > DETECTED
    elif child.existence > COASTING:
        key = int(child.track) % PRIME + 1
    key = key * MULTIPLIER % PRIME
    return key * key % PRIME * key % PRIME
