"""Each track's chance of having made each detection, by belief propagation.

Let ψ₀ be a track's weight for no detection and ψⱼ its weight for detection j, over that of j's
being clutter or newborn. Messages go from tracks to detections and back (Williams and Lau, 2014):

    μⱼ = ψⱼ / (ψ₀ + Σ ψₖ νₖ over its other detections)      ν = 1 / (1 + Σ μ over other tracks)

This is exact unless tracks and detections make a loop. `joints` takes up those that matter.
"""

import math
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import IntVector, Vector
from zakai.filters.kernels.compiling import kernel, routine
from zakai.filters.kernels.vectors import vector
from zakai.filters.solvers.targets.children import ChildTable
from zakai.filters.solvers.targets.crowd import NONE

MOST_ROUNDS = 100
SETTLED, UNSETTLED = 1e-3, 0.02  # changes of a chance in one round: to stop at, and to flag
IN_VIEW = 0.3  # the chance of detection from which a track counts in the check of fit


class Graph(NamedTuple):
    """Tracks are counted in order, the newborn last. An edge joins a track and a detection."""

    starts: IntVector  # each track's first child; then the end
    edges: IntVector  # each child's, or NONE
    tracks: IntVector  # each edge's
    detections: IntVector
    odds: Vector  # ψⱼ
    misses: Vector  # ψ₀, of each track that is not newborn


class Messages(NamedTuple):
    demands: Vector  # μ, for each edge
    offers: Vector  # ν
    claims: Vector  # the chance of each edge
    totals: Vector  # ψ₀ + Σ ψⱼ νⱼ, for each track that is not newborn


class Outcome(NamedTuple):
    evidence: float  # the log of the sum over associations, by Bethe's approximation
    is_settled: bool
    misses: float  # among tracks in view
    expected_misses: float


@kernel
def associate(children: ChildTable, clutter: Vector) -> tuple[Graph, Messages, Outcome]:
    """Sets each child's chance, and its weight as a share of its detection's other causes."""
    newborn, evidence = children[len(children) - len(clutter) :], 0.0
    causes = vector(len(clutter))
    for d in range(len(clutter)):
        causes[d] = clutter[d] + newborn[d].weight
        newborn[d].existence = newborn[d].peak = newborn[d].weight / causes[d]
        evidence += math.log(causes[d])
    graph = _graph_of(children, causes)
    messages, change = _propagate(graph, len(clutter))

    totals, demand = messages.totals, np.ones(len(clutter))
    for e in range(len(graph.odds)):
        demand[graph.detections[e]] += messages.demands[e]
        evidence -= math.log1p(messages.demands[e] * messages.offers[e])
    misses = expected = 0.0
    for track in range(len(totals)):
        evidence += math.log(totals[track])
        if graph.misses[track] < 1 - IN_VIEW:
            misses += graph.misses[track] / totals[track]
            expected += graph.misses[track]
        for c in range(graph.starts[track], graph.starts[track + 1]):
            offer = 1.0 if graph.edges[c] == NONE else messages.offers[graph.edges[c]]
            children[c].chance *= children[c].weight * offer / totals[track]
            children[c].share = children[c].chance
    for d in range(len(clutter)):
        evidence += math.log(demand[d])
        newborn[d].chance = newborn[d].share = 1 / demand[d]
    return graph, messages, Outcome(evidence, change < UNSETTLED, misses, expected)


@routine
def _graph_of(children: ChildTable, causes: Vector) -> Graph:
    count, old = len(children), len(children) - len(causes)
    starts, edges = np.empty(count + 1, np.int64), np.full(count, NONE)
    tracks, detections = np.empty(old, np.int64), np.empty(old, np.int64)
    odds, misses, latest = vector(old), np.ones(old), np.full(len(causes), NONE)
    track, size = -1, 0
    for c in range(count):
        child = children[c]
        if not c or child.track != children[c - 1].track:
            track += 1
            starts[track] = c
        if c >= old:
            continue
        if child.detection == NONE:
            misses[track] -= child.chance * (1 - child.weight)
            misses[track] = max(misses[track], child.chance * child.weight)  # against rounding
            continue
        edge = latest[child.detection]
        if edge == NONE or tracks[edge] != track:
            edge = latest[child.detection] = size
            tracks[edge], detections[edge] = track, child.detection
            size += 1
        child.weight /= causes[child.detection]
        odds[edge] += child.chance * child.weight
        edges[c] = edge
    starts[track + 1] = count
    held = misses[: track + 1 - len(causes)]
    return Graph(starts[: track + 2], edges, tracks[:size], detections[:size], odds[:size], held)


@routine
def _propagate(graph: Graph, detections: int) -> tuple[Messages, float]:
    """Also the most by which a claim changed in the last round."""
    count, change = len(graph.odds), 0.0
    demands, offers, claims, pulls = vector(count), np.ones(count), vector(count), vector(count)
    for _ in range(MOST_ROUNDS):
        for e in range(count):
            pulls[e] = graph.odds[e] * offers[e]
        others, change = _sums_of_others(pulls, graph.tracks, len(graph.misses)), 0.0
        for e in range(count):
            rest = graph.misses[graph.tracks[e]] + others[e]
            demands[e] = graph.odds[e] / rest
            claim = pulls[e] / (pulls[e] + rest)
            change = max(change, abs(claim - claims[e]))
            claims[e] = claim
        others = _sums_of_others(demands, graph.detections, detections)
        for e in range(count):
            offers[e] = 1 / (1 + others[e])
        if change < SETTLED:
            break
    totals = graph.misses.copy()
    for e in range(count):
        totals[graph.tracks[e]] += graph.odds[e] * offers[e]
    return Messages(demands, offers, claims, totals), change


@routine
def _sums_of_others(values: Vector, owners: IntVector, count: int) -> Vector:
    """For each value, the sum of its owner's others. The largest is kept apart, since taking it
    from the whole would leave only rounding."""
    largest, rest, sums = vector(count), vector(count), np.empty(len(values))
    for e in range(len(values)):
        rest[owners[e]] += min(values[e], largest[owners[e]])
        largest[owners[e]] = max(values[e], largest[owners[e]])
    for e in range(len(values)):
        sums[e] = rest[owners[e]] + (largest[owners[e]] - values[e])
    return sums
