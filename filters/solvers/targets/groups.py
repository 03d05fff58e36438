"""Choose the tracks whose hypotheses are kept jointly: those that contest a detection."""

from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import IntVector, Vector
from zakai.filters.kernels.compiling import deferred, leaf, routine
from zakai.filters.kernels.vectors import vector
from zakai.filters.solvers.targets.children import ChildTable
from zakai.filters.solvers.targets.crowd import MOST_TOGETHER, NONE, BranchTable
from zakai.filters.solvers.targets.propagation import Graph, Messages

# Two tracks contest a detection if the product of their claims passes one of these. The strong
# contests are joined first, while groups still have room.
CONTESTS = (0.1, 0.004)
PATIENCE = 2  # scans with no contest, after which a track leaves its group
FAINT = 0.005  # an existence before a scan, below which it leaves at once


class Groups(NamedTuple):
    """Each is known by one of its tracks, its root."""

    roots: IntVector  # each track's
    sizes: IntVector  # each root's
    homes: IntVector  # the root of each detection's strongest claimant
    outside: Vector  # ν for each detection, from the tracks outside its home


@deferred
def groups_of(
    children: ChildTable, graph: Graph, messages: Messages, branches: BranchTable, old_groups: int
) -> Groups:
    """A track that leaves its old group is given none."""
    count, old = len(graph.starts) - 1, len(graph.misses)
    tracks, detections, claims = _all_claims(children, graph, messages)
    strongest = np.arange(len(claims) - (count - old), len(claims))
    for e in range(len(claims)):
        if claims[e] > claims[strongest[detections[e]]]:
            strongest[detections[e]] = e
    contests = vector(len(claims))
    for e in range(len(claims)):
        rival = strongest[detections[e]]
        if e != rival and claims[e] * claims[rival] > CONTESTS[-1]:
            contests[e] = claims[e] * claims[rival]
            _note_contest(children, graph, tracks[e])
            _note_contest(children, graph, tracks[rival])

    roots, sizes = np.arange(count), np.ones(count, np.int64)
    _keep_old_groups(children, graph, branches, old_groups, roots, sizes)
    for least in CONTESTS:
        for e in range(len(claims)):
            if contests[e] > least:
                _join(roots, sizes, tracks[e], tracks[strongest[detections[e]]])
    for track in range(count):
        roots[track] = _root_of(roots, track)

    homes, outside = np.empty(count - old, np.int64), np.ones(count - old)
    for d in range(len(homes)):
        homes[d] = roots[tracks[strongest[d]]]
    for e in range(len(graph.odds)):
        if roots[graph.tracks[e]] != homes[graph.detections[e]]:
            outside[graph.detections[e]] += messages.demands[e]
    for d in range(len(homes)):
        outside[d] = 1 / outside[d]
    return Groups(roots, sizes, homes, outside)


@routine
def _all_claims(
    children: ChildTable, graph: Graph, messages: Messages
) -> tuple[IntVector, IntVector, Vector]:
    """The tracks, detections and claims of the edges, and then of the newborn."""
    edges, old = len(graph.odds), len(graph.misses)
    count = edges + len(graph.starts) - 1 - old
    tracks, detections, claims = np.empty(count, np.int64), np.empty(count, np.int64), vector(count)
    for e in range(edges):
        tracks[e], detections[e] = graph.tracks[e], graph.detections[e]
        claims[e] = messages.claims[e]
    for d in range(count - edges):
        newborn = children[graph.starts[old + d]]
        tracks[edges + d], detections[edges + d] = old + d, d
        claims[edges + d] = newborn.chance * newborn.existence
    return tracks, detections, claims


@leaf
def _note_contest(children: ChildTable, graph: Graph, track: int) -> None:
    for c in range(graph.starts[track], graph.starts[track + 1]):
        children[c].quiet = 0


@routine
def _keep_old_groups(
    children: ChildTable,
    graph: Graph,
    branches: BranchTable,
    old_groups: int,
    roots: IntVector,
    sizes: IntVector,
) -> None:
    first_member = np.full(old_groups, NONE)
    for track in range(len(graph.misses)):
        own = children[graph.starts[track] : graph.starts[track + 1]]
        group, existence = int(own[0].group), 0.0
        if group == NONE:
            continue
        for branch in branches[own[0].parent : own[-1].parent + 1]:
            existence += branch.chance * branch.existence
        if own[0].quiet > PATIENCE or existence < FAINT:
            for child in own:
                child.group = NONE
        elif first_member[group] == NONE:
            first_member[group] = track
        else:
            _join(roots, sizes, first_member[group], track)


@leaf
def _root_of(roots: IntVector, track: int) -> int:
    while roots[track] != track:
        track = roots[track]
    return track


@leaf
def _join(roots: IntVector, sizes: IntVector, one: int, other: int) -> None:
    one, other = _root_of(roots, one), _root_of(roots, other)
    if one != other and sizes[one] + sizes[other] <= MOST_TOGETHER:
        roots[other] = one
        sizes[one] += sizes[other]
