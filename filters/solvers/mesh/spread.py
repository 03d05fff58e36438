"""One step of the drift and the noise, onto nodes that suit its result.

    p(x') = Σᵢ mᵢ N(x'; meanᵢ, varianceᵢ)

The new spacing resolves the noise, so that the sum is right far into its tails. If that would take
too many nodes, they instead move and stretch with the mean, so that little is blurred.
"""

import math
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import Vector
from zakai.filters.kernels.compiling import deferred, deferred_leaf, kernel, leaf, routine
from zakai.filters.kernels.equations import Boundary, Equations
from zakai.filters.kernels.segments import inputs_of
from zakai.filters.kernels.vectors import dot, flat, largest, rough_log
from zakai.filters.solvers.mesh.bands import (
    EVEN,
    RESOLVED,
    blur_of,
    deposited,
    normal_band,
    product,
    rows_reached,
)
from zakai.filters.solvers.mesh.form import (
    MOST_NODES,
    Band,
    Mesh,
    Move,
    Moves,
    Stage,
    Step,
    record,
)
from zakai.filters.solvers.mesh.moves import moves_of
from zakai.filters.solvers.mesh.nodes import (
    cells_between,
    count_of,
    masses_in,
    regimes_in,
    trimmed,
)
from zakai.filters.solvers.mesh.spacing import most_thinning, power_of_two_below, respaced
from zakai.filters.solvers.mesh.tables import (
    ANY_TARGET,
    place_in_tables,
    tabled_band,
    tabled_moves,
)
from zakai.filters.solvers.mesh.walls import boundary_layer, reflect

BULK = 14.0  # deviations across which `Problem.least_nodes` lie
WIDEST = 1.1  # spacing, in deviations of a noise that it resolves
FINEST = 1 / 60  # spacing, in the density's deviations, that is spent on resolving a noise
SHORTEST = 1 / 16  # of the model's step; the noise of a shorter time is not worth resolving
STILL = 1e-4  # spacings: a node that moves less, noise and all, is carried exactly
IN_LAYER = 0.25  # spacing, as a share of the boundary layer at a wall
LEAST_CELLS = 16  # in a range
HEAVY = 1e-6  # of the mass: a lighter node's needs are ignored
SMOOTH_SUM = 1.4  # deviations between neighbours' normals, which leaves a ripple of 1e-4
# A source with many nodes is first pooled onto some this far apart, in its own deviations or in the
# target's spacings. That adds under 1e-3 to either variance.
MANY_NODES, POOLED = 1024, 1 / 16
# Tails are cut shorter to keep a step quick, down to the first depth; and to the second, in nats,
# to keep its terms possible.
FAIR_DEPTH = 150.0
MOST_TERMS, LEAST_DEPTH = 3e7, 17.0


class Outlook(NamedTuple):
    """The mesh's mean and variance before a step and after it, with the means of Moves."""

    mean: float
    variance: float
    new_mean: float
    new_variance: float
    slope: float  # of the new place on the old one
    noise: float  # variance
    slip: float
    skew: float
    undefined_mass: float


class Target(NamedTuple):
    origin: float
    spacing: float
    source_ratio: float  # by which the source's spacing must first be changed


@deferred
def moves_for(step: Step, mesh: Mesh, time: float, duration: float) -> Moves:
    problem = step.setup.content
    place = place_in_tables(step.setup, mesh, duration, ANY_TARGET)
    if place >= 0:
        return tabled_moves(problem.tables, place, mesh)
    inputs = inputs_of(step.segment, len(problem.eq.channels), False)
    step.effort.terms += 100 * mesh.rows.size
    return moves_of(problem.eq, mesh, time, duration, inputs)


@deferred_leaf
def outlook_of(mesh: Mesh, moves: Moves) -> Outlook:
    """The masses must sum to one."""
    index = new_mean = noise = slip = skew = undefined = 0.0
    for regime in range(len(moves)):
        masses, own = mesh.rows[regime], moves[regime]
        for i in range(len(masses)):
            index += masses[i] * i
        new_mean += dot(masses, own[Move.MEAN.value])
        noise += dot(masses, own[Move.VARIANCE.value])
        slip += dot(masses, own[Move.SLIP.value])
        skew += dot(masses, own[Move.SKEW.value])
        undefined += dot(masses, own[Move.UNDEFINED.value])
    square = new_square = both = 0.0
    for regime in range(len(moves)):
        masses, means = mesh.rows[regime], moves[regime, Move.MEAN.value]
        for i in range(len(masses)):
            offset, new_offset = (i - index) * mesh.spacing, means[i] - new_mean
            square += masses[i] * offset * offset
            new_square += masses[i] * new_offset * new_offset
            both += masses[i] * offset * new_offset
    mean, slope = mesh.start + index * mesh.spacing, both / square if square else 1.0
    return Outlook(mean, square, new_mean, new_square + noise, slope, noise, slip, skew, undefined)


@deferred
def spread(step: Step, mesh: Mesh, time: float, duration: float, moves: Moves) -> Mesh:
    """`moves` are the mesh's own. The result has no nodes if it would need too many."""
    problem, found = step.setup.content, step.found
    outlook = outlook_of(mesh, moves)
    found.undefined_mass = max(found.undefined_mass, outlook.undefined_mass)
    target = _target_for(step, mesh, duration, moves, outlook)
    depth = problem.depth
    if not 0.75 < target.source_ratio < 1.5:
        while count_of(mesh) > MOST_NODES * target.source_ratio and depth > LEAST_DEPTH:
            depth /= 2
            mesh = trimmed(mesh, depth)
        ratio = max(target.source_ratio, 2 * power_of_two_below(count_of(mesh) / MOST_NODES))
        found.is_too_sharp |= ratio > 2 * target.source_ratio
        mesh = respaced(problem.eq, mesh, min(ratio, max(target.source_ratio, 1.0)))
        moves = moves_for(step, mesh, time, duration)
    elif count_of(mesh) > MANY_NODES and target.origin == problem.origin:
        widest = min(math.sqrt(outlook.variance), target.spacing / max(abs(outlook.slope), 1.0))
        pooled = problem.unit * power_of_two_below(POOLED * widest / problem.unit)
        if pooled > 1.5 * mesh.spacing:
            mesh = deposited(problem.eq, mesh, problem.origin, pooled)
            moves = moves_for(step, mesh, time, duration)

    place = place_in_tables(step.setup, mesh, duration, target.spacing)
    if place >= 0 and target.origin == problem.origin:
        band = tabled_band(step.setup, place, mesh, target.spacing)
    else:
        depth = _affordable_depth(step, mesh, moves, target.spacing, depth)
        if depth < LEAST_DEPTH:
            found.is_broken = found.is_too_sharp = True
            return Mesh(mesh.start, mesh.spacing, mesh.rows[:, :0].copy())
        band = band_of(problem.eq, mesh, moves, (target.origin, target.spacing), depth)
    first, end = rows_reached(band.columns, masses_in(mesh))
    record(step.tape, Stage.SPREAD.value, time, duration, mesh, (target.origin, target.spacing))
    step.effort.blur += _blur(mesh, moves, target)
    step.effort.terms += 30 * (mesh.rows.size + end - first)
    return trimmed(product(band, mesh, first, end), depth)


@kernel
def band_of(
    eq: Equations, mesh: Mesh, moves: Moves, target: tuple[float, float], depth: float
) -> Band:
    """To the target's origin and spacing. Each column reaches down to this depth."""
    count, masses = count_of(mesh), masses_in(mesh)
    normals, floor = np.empty((3, len(masses))), rough_log(largest(masses)) - depth
    for regime in range(len(moves)):
        for i in range(count):
            column = regime * count + i
            normals[0, column] = moves[regime, Move.MEAN, i]
            normals[1, column] = moves[regime, Move.VARIANCE, i]
            normals[2, column] = _reach(masses[column], floor)
    band = normal_band(eq, target[0], target[1], normals[0], normals[1], normals[2])
    if eq.states[0].boundary == Boundary.REFLECTING and not eq.discrete:
        reflect(eq, mesh, moves, band)
    return band


@leaf
def _reach(mass: float, floor: float) -> float:
    return math.sqrt(2 * max(rough_log(mass) - floor, 0.0))


@deferred_leaf
def _affordable_depth(step: Step, mesh: Mesh, moves: Moves, spacing: float, depth: float) -> float:
    cells = cells_between(step.setup.content.eq, spacing)
    top = rough_log(largest(flat(mesh.rows[: len(moves)])))
    while depth >= LEAST_DEPTH:
        terms, low, high = 0.0, math.inf, -math.inf
        for regime in range(len(moves)):
            masses, own = mesh.rows[regime], moves[regime]
            for i in range(len(masses)):
                reach = _reach(masses[i], top - depth)
                half = reach * math.sqrt(own[Move.VARIANCE, i])
                is_even = cells and own[Move.VARIANCE, i] >= (EVEN * cells * spacing) ** 2
                terms += cells if is_even else 2 * half / spacing
                if reach:
                    low = min(low, own[Move.MEAN, i] - half)
                    high = max(high, own[Move.MEAN, i] + half)
        nodes = min((high - low) / spacing, cells or math.inf)
        is_quick = terms + 30 * nodes < step.setup.content.quick_terms
        if nodes < MOST_NODES and (is_quick or (depth <= FAIR_DEPTH and terms < MOST_TERMS)):
            step.effort.terms += terms
            break
        depth /= 2
    return depth


@deferred_leaf
def _blur(mesh: Mesh, moves: Moves, target: Target) -> float:
    blur, unit = 0.0, 1 / target.spacing
    for regime in range(len(moves)):
        masses, own = mesh.rows[regime], moves[regime]
        for i in range(len(masses)):
            centre = (own[Move.MEAN, i] - target.origin) * unit
            blur += masses[i] * blur_of(centre, own[Move.VARIANCE, i] * unit * unit)
    return blur * target.spacing**2


@deferred
def _target_for(step: Step, mesh: Mesh, duration: float, moves: Moves, outlook: Outlook) -> Target:
    problem, eq = step.setup.content, step.setup.content.eq
    state, sd = eq.states[0], math.sqrt(outlook.new_variance)
    is_open = state.boundary == Boundary.OPEN
    widest = BULK * sd / problem.least_nodes
    if not is_open:
        widest = min(widest, (state.upper - state.lower) / max(LEAST_CELLS, problem.least_nodes))
    shortest = min(SHORTEST * eq.step, step.effort.longest_step or eq.step / problem.substeps)
    longer = 1.0 if eq.discrete else max(shortest / duration, 1.0)
    follows = (
        is_open
        and count_of(mesh) > 1
        and outlook.noise * longer < RESOLVED * (FINEST * sd) ** 2
        and abs(outlook.slope) > 0.1
    )
    stretch = abs(outlook.slope) if follows else 1.0
    needed, still_mass = _needed_spacing(mesh, moves, outlook, follows, longer)
    widest = min(widest, needed)
    if state.boundary == Boundary.REFLECTING and not eq.discrete:
        widest = min(widest, max(IN_LAYER * boundary_layer(eq, mesh, moves), FINEST * sd))
    if widest > 2 * stretch * mesh.spacing and (still_mass > 0 or follows or longer > 1):
        # Its own peaks are not widened, so they must not be thinned away.
        now = stretch * mesh.spacing
        widest = now * most_thinning(eq, mesh, widest / now)
    widest = max(widest, 1e-14 * abs(outlook.new_mean), 1e-150)
    if follows:
        ratio = power_of_two_below(widest / (stretch * mesh.spacing))
        origin = outlook.new_mean + outlook.slope * (mesh.start - outlook.mean)
        return Target(origin, stretch * ratio * mesh.spacing, ratio)
    spacing = problem.unit * power_of_two_below(widest / problem.unit)
    ratio = _source_ratio(mesh, moves, spacing)
    if spacing > 1.5 * mesh.spacing and (still_mass > 0 or outlook.noise < RESOLVED * spacing**2):
        ratio = power_of_two_below(ratio * spacing / mesh.spacing) if ratio == 1 else ratio
    return Target(problem.origin, spacing, ratio)


@deferred_leaf
def _needed_spacing(
    mesh: Mesh, moves: Moves, outlook: Outlook, follows: bool, longer: float
) -> tuple[float, float]:
    """To resolve the noise of most of the mass; and the mass that needs none, since it is still."""
    least, tiny = (FINEST / WIDEST) ** 2 * outlook.new_variance, (STILL * mesh.spacing) ** 2
    slope = outlook.slope if follows else 1.0
    start = outlook.new_mean + slope * (mesh.start - outlook.mean) if follows else mesh.start
    precision = still_mass = 0.0
    for regime in range(len(moves)):
        masses, own = mesh.rows[regime], moves[regime]
        for i in range(len(masses)):
            variance, miss = (
                own[Move.VARIANCE, i],
                own[Move.MEAN, i] - start - slope * i * mesh.spacing,
            )
            is_still = variance + miss * miss < tiny
            still_mass += masses[i] if is_still else 0.0
            precision += 0.0 if is_still else masses[i] / max(variance * longer, least)
    return WIDEST / math.sqrt(precision + 1e-300), still_mass if still_mass > HEAVY**2 else 0.0


@routine
def _source_ratio(mesh: Mesh, moves: Moves, spacing: float) -> float:
    """1, unless neighbours would land too far apart. No spacing can close a step in a map."""
    worst = 0.0
    for regime in range(regimes_in(mesh)):
        masses: Vector = mesh.rows[regime]
        means, variances = moves[regime, Move.MEAN.value], moves[regime, Move.VARIANCE.value]
        for i in range(1, len(masses) - 1):
            gap = min(abs(means[i] - means[i - 1]), abs(means[i + 1] - means[i]))
            square = gap * gap / max(variances[i], spacing * spacing)
            worst = max(worst, square if masses[i] > HEAVY else 0.0)
    return min(power_of_two_below(SMOOTH_SUM / math.sqrt(worst + 1e-9)), 1.0)
