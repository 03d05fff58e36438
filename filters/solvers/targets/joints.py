"""Weigh each group's joint hypotheses in full, in place of belief propagation's guess.

Tracks outside a group still act on it, by their messages to its detections.
"""

import math
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import IntVector, Matrix
from zakai.filters.kernels.compiling import deferred, kernel, routine
from zakai.filters.kernels.vectors import assign, vector
from zakai.filters.solvers.targets.beam import (
    SCALE,
    Options,
    blank_rows,
    crossed,
    expanded,
    is_taken,
)
from zakai.filters.solvers.targets.children import ChildTable
from zakai.filters.solvers.targets.crowd import (
    CHANCE,
    GROUP,
    MOST_TOGETHER,
    NONE,
    PICKS,
    BranchTable,
)
from zakai.filters.solvers.targets.groups import Groups, groups_of
from zakai.filters.solvers.targets.mixtures import stored
from zakai.filters.solvers.targets.propagation import Graph, Messages
from zakai.filters.solvers.targets.relabelling import are_several, distinct


class Before(NamedTuple):
    """The scan."""

    branches: BranchTable
    joints: Matrix
    starts: IntVector  # each group's first hypothesis; then the end


@kernel
def weigh_groups(
    children: ChildTable, graph: Graph, messages: Messages, branches: BranchTable, joints: Matrix
) -> tuple[Matrix, float, float]:
    """The new joint hypotheses, whose picks are children; the most that any group dropped; and
    what this adds to the log evidence.

    It sets the chances, shares, memory and group of the members' children.
    """
    before = Before(branches, joints, _group_starts(joints))
    groups = groups_of(children, graph, messages, branches, len(before.starts) - 1)
    options = _options(children, graph, messages, groups, len(branches))
    order, ends = _by_group(groups)
    room, used, worst = blank_rows(0, MOST_TOGETHER), 0, 0.0
    evidence = -_guessed_evidence(graph, messages, groups)
    numbers, count = np.full(len(order), NONE), 0
    for root in range(len(order)):
        if groups.roots[root] != root or groups.sizes[root] == 1:
            continue
        members = order[ends[root] - groups.sizes[root] : ends[root]]
        beam, cut = _search(options, graph, before, members)
        evidence += beam[0, SCALE] + math.log(beam[:, CHANCE].sum())
        _pick_newborn(children, graph, groups, members, beam)
        kept, memory, dropped = distinct(children, beam)
        # Among several targets, the densities of other labellings would blur those kept.
        sources = kept if are_several(children, beam) else beam
        _write_chances(children, graph, members, sources, kept, memory)
        rows = blank_rows(len(kept), MOST_TOGETHER)
        for row in range(len(kept)):
            assign(rows[row], kept[row])
            rows[row, GROUP] = count
        room = stored(room, used, rows)
        used += len(rows)
        worst = max(worst, cut, dropped)
        numbers[root] = count
        count += 1
    for track in range(len(order)):
        for c in range(graph.starts[track], graph.starts[track + 1]):
            children[c].group = numbers[groups.roots[track]]
    return room[:used], worst, evidence


@routine
def _guessed_evidence(graph: Graph, messages: Messages, groups: Groups) -> float:
    """The groups' terms in Bethe's approximation, given the messages from outside them."""
    evidence, inside = 0.0, vector(len(groups.homes))
    for track in range(len(graph.misses)):
        if groups.sizes[groups.roots[track]] > 1:
            evidence += math.log(messages.totals[track])
    for e in range(len(graph.odds)):
        root, detection = groups.roots[graph.tracks[e]], graph.detections[e]
        if groups.sizes[root] > 1 and groups.homes[detection] == root:
            inside[detection] += messages.demands[e]
            evidence -= math.log1p(messages.demands[e] * messages.offers[e])
    for detection in range(len(inside)):
        evidence += math.log1p(inside[detection] * groups.outside[detection])
    return evidence


@routine
def _group_starts(joints: Matrix) -> IntVector:
    starts = np.zeros(int(joints[-1, GROUP]) + 2 if len(joints) else 1, np.int64)
    for row in range(len(joints)):
        starts[int(joints[row, GROUP]) + 1] = row + 1
    return starts


@routine
def _by_group(groups: Groups) -> tuple[IntVector, IntVector]:
    """The tracks, with each group's adjacent and in order; and where each root's group ends."""
    order, ends = np.empty(len(groups.roots), np.int64), np.zeros(len(groups.roots), np.int64)
    start = 0
    for root in range(len(order)):
        ends[root] = start
        start += groups.sizes[root] * (groups.roots[root] == root)
    for track in range(len(order)):
        order[ends[groups.roots[track]]] = track
        ends[groups.roots[track]] += 1
    return order, ends


@routine
def _options(
    children: ChildTable, graph: Graph, messages: Messages, groups: Groups, branches: int
) -> Options:
    starts, weights, outlooks = (
        np.zeros(branches + 1, np.int64),
        vector(len(children)),
        vector(branches),
    )
    for c in range(graph.starts[len(graph.misses)]):
        child, edge = children[c], graph.edges[c]
        weights[c] = child.weight
        if edge != NONE:
            is_home = groups.homes[child.detection] == groups.roots[graph.tracks[edge]]
            weights[c] *= groups.outside[child.detection] if is_home else messages.offers[edge]
        outlooks[child.parent] += weights[c]
        starts[child.parent + 1] = c + 1
    return Options(children, starts, weights, outlooks)


@deferred
def _search(
    options: Options, graph: Graph, before: Before, members: IntVector
) -> tuple[Matrix, float]:
    """Also the share that the beam had no room for. Newborn members, the last, get no pick."""
    beam, lost, old = blank_rows(1, len(members)), 0.0, 0
    beam[0, SCALE], beam[0, CHANCE] = 0.0, 1.0
    for slot in range(len(members)):
        if members[slot] >= len(graph.misses):
            break
        old += 1
        group, is_first = options.children[graph.starts[members[slot]]].group, True
        for earlier in members[:slot]:
            is_first &= group == NONE or options.children[graph.starts[earlier]].group != group
        if is_first:
            beam, cut = crossed(beam, _alternatives(options, graph, before, members, slot))
            lost = max(lost, cut)
    for slot in range(old):
        beam, cut = expanded(beam, slot, options)
        lost = max(lost, cut)
    return beam, lost


@deferred
def _alternatives(
    options: Options, graph: Graph, before: Before, members: IntVector, slot: int
) -> Matrix:
    """Rows for a member's old group. If it had none, for its branches and for its absence."""
    own = options.children[graph.starts[members[slot]] : graph.starts[members[slot] + 1]]
    group = int(own[0].group)
    if group == NONE:
        first, count = own[0].parent, own[-1].parent + 1 - own[0].parent
        rows, absent = blank_rows(count + 1, len(members)), 1.0
        for row in range(count):
            chance = before.branches[first + row].chance
            rows[row, CHANCE] = chance * options.outlooks[first + row]
            rows[row, PICKS + slot] = first + row
            absent -= chance
        rows[count, CHANCE] = max(absent, 0.0)
        return rows
    joints = before.joints[before.starts[group] : before.starts[group + 1]]
    rows = blank_rows(len(joints), len(members))
    for row in range(len(joints)):
        rows[row, CHANCE] = joints[row, CHANCE]
        for pick in joints[row, PICKS:]:
            for place in range(len(members) if pick != NONE else 0):
                child = options.children[graph.starts[members[place]]]
                if child.group == group and child.track == before.branches[int(pick)].track:
                    rows[row, PICKS + place] = pick
                    rows[row, CHANCE] *= options.outlooks[int(pick)]
    return rows


@routine
def _pick_newborn(
    children: ChildTable, graph: Graph, groups: Groups, members: IntVector, beam: Matrix
) -> None:
    """A newborn member holds wherever no other took its detection."""
    for slot in range(len(members)):
        place = graph.starts[members[slot]]
        newborn = children[place]
        if newborn.parent != NONE:
            continue
        newborn.existence *= groups.outside[newborn.detection]
        for row in range(len(beam)):
            if not is_taken(children, beam[row], slot, newborn.detection):
                beam[row, PICKS + slot] = place


@routine
def _write_chances(
    children: ChildTable,
    graph: Graph,
    members: IntVector,
    sources: Matrix,
    kept: Matrix,
    memory: int,
) -> None:
    for track in members:
        for child in children[graph.starts[track] : graph.starts[track + 1]]:
            child.chance = child.share = 0.0
            child.memory = memory
    whole = 0.0
    for row in sources:
        whole += row[CHANCE]
    for row in sources:
        for pick in row[PICKS:]:
            if pick != NONE:
                children[int(pick)].share += row[CHANCE] / whole
    for row in kept:
        for pick in row[PICKS:]:
            if pick != NONE:
                children[int(pick)].chance += row[CHANCE]
