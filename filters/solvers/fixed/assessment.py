"""After a segment on a fixed basis: what it shows of the density's health, and the doubt."""

import math

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.flags import Flag
from zakai.filters.kernels.compiling import routine
from zakai.filters.kernels.moments import weighted_moments
from zakai.filters.kernels.vectors import add_scaled, dot
from zakai.filters.solvers.fixed.grid import Grid
from zakai.filters.solvers.fixed.health import (
    CONTACT_COST,
    LEAK_CONTACT,
    RINGING_COST,
    TAIL_COST,
    Signs,
    Tolerances,
    add_doubt,
    doubt,
    edge_contact,
    error_floor,
    masses_of,
    needs_more_functions,
    spectral_tail,
    touches_edge,
)
from zakai.filters.solvers.fixed.operators import (
    HEADROOM,
    Entry,
)
from zakai.filters.solvers.judgement import (
    IMPOSSIBLE,
    WILD,
    WORST_ERROR,
    Findings,
    symptoms,
)

MOTION_SHARE = 0.02  # of the highest modes that motion leaves, counted as error
WORST_RESOLUTION_ERROR = 3.0
MOST_ABSOLUTE_MASS = 2.0  # past this, a third of the density is negative
MOSTLY_LEAKED = 0.5  # then the range is at fault, however large the error
# The error vector is a cautious guess, so without a wild reading it may grow this much further.
BENEFIT_OF_DOUBT = 1e3
NARROWEST = 1 / 4  # of the nodes' spacing: a smaller deviation is an artefact, and is flagged
SPIKE_TAIL = 0.3  # the spectral tail that such a density is taken to have
LEAST_DEPARTURE = 1e-6  # of a scheme from splitting, before it is blamed for a doubt


@routine
def measure(
    circles: Matrix,
    grid: Grid,
    tolerances: Tolerances,
    limit: float,
    pair: Matrix,
    undefined: Vector,
    found: Findings,
    signs: Signs,
) -> tuple[Vector, Matrix]:
    """The mean and covariance, and all that a verdict needs."""
    masses = masses_of(grid, pair[0])
    mean, covariance = weighted_moments(circles, grid.points, masses)
    add_scaled(pair[1], -dot(grid.root_weights, pair[1]), pair[0])
    absolute = error_mass = 0.0
    for i in range(len(masses)):
        absolute += abs(masses[i])
        error_mass += abs(pair[1, i]) * grid.root_weights[i]
        found.undefined_mass += abs(masses[i]) if undefined[i] else 0.0
    signs.tail = max(signs.tail, spectral_tail(grid, pair, MOTION_SHARE))
    signs.contact = edge_contact(grid, pair[0], covariance, LEAK_CONTACT * signs.leak)
    signs.ringing = doubt(grid, pair[0], mean, covariance)[1]
    limit *= 1.0 if found.surprise > WILD else BENEFIT_OF_DOUBT
    found.is_at_edge = touches_edge(signs.contact, absolute - 1, tolerances.contact)
    found.is_too_sharp = needs_more_functions(signs.tail, signs.ringing, tolerances.tail)
    found.is_broken = not (math.isfinite(found.evidence) and absolute < MOST_ABSOLUTE_MASS)
    found.is_swamped = not error_mass < limit and not found.has_skipped
    found.is_hopeless = found.is_swamped and not signs.leak > MOSTLY_LEAKED
    return mean, covariance


@routine
def update_doubt(
    grid: Grid,
    segment: Vector,
    mean: Vector,
    covariance: Matrix,
    state: Vector,
    pair: Matrix,
    found: Findings,
    signs: Signs,
) -> tuple[int, float]:
    """Add this segment's errors to the error vector. Returns their causes, and the doubt now."""
    for axis in range(len(mean)):
        if not covariance[axis, axis] > (NARROWEST * grid.spacing[axis]) ** 2:
            covariance[axis, axis] = (NARROWEST * grid.spacing[axis]) ** 2
            signs.tail = max(signs.tail, SPIKE_TAIL)
    floor = error_floor(signs.tail, signs.contact, signs.information)
    add_scaled(pair[1], floor, grid.flat)
    add_scaled(pair[1], -floor, pair[0])
    unresolved = (TAIL_COST * signs.tail) ** 2 + RINGING_COST * signs.ringing
    found.resolution_error = min(unresolved, WORST_RESOLUTION_ERROR)
    found.edge_error = min(CONTACT_COST * signs.contact, WORST_ERROR) if found.is_at_edge else 0.0
    if signs.departure > max(floor, LEAST_DEPARTURE):
        found.suspect = Flag.UNSTABLE.value
    elif found.surprise > IMPOSSIBLE:
        found.suspect = Flag.OUTLIER.value
    else:
        found.suspect = Flag.RANGE_EDGE.value if found.is_at_edge else Flag.UNDER_RESOLVED.value
    causes, level = symptoms(found, segment)
    present = doubt(grid, pair[1], mean, covariance)[0]
    if level > present:
        add_doubt(grid, pair, level - present)
        present = level
    known = min(HEADROOM * present, math.inf if causes else state[Entry.LIMIT])
    state[Entry.LIMIT] = max(HEADROOM, known)
    return causes, present
