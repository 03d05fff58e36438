"""How far a density on a fixed basis can be trusted.

Beside the density runs a second vector: a stand-in for its error. Each reading adds the
density's highest modes and a thin even floor to it, and each known fault adds more. It then goes
through the same linear filter as the density. So it fades exactly as fast as the filter forgets,
and it grows when data favour a region where the density is only rounding noise.
"""

import math

from zakai.filters.arrays import Floats
from zakai.filters.kernels.compiling import inlined, kernel, leaf, routine
from zakai.filters.kernels.moments import weighted_moments
from zakai.filters.kernels.vectors import add_scaled, assign, dot, matrix, multiply, vector
from zakai.filters.solvers.fixed.grid import Grid

TOP_MODES = 4


@inlined
def novelty(information: float) -> float:
    """How much of the density a reading makes anew, from its likelihood's relative variance."""
    return min(information + 1e-3, 1.0)


@inlined
def error_floor(tail: float, edge: float, information: float) -> float:
    """The mass that one step may have left anywhere at all."""
    return 1e-15 + (1e-7 * tail + 0.1 * edge) * novelty(information)


@inlined
def needs_more_functions(tail: float, ringing: float, tolerance: float) -> bool:
    """Ringing counts only beside a tail: without one it is inherited, and beyond cure."""
    return not tail < tolerance or (ringing > 3 * tolerance and tail > tolerance / 30)


@inlined
def touches_edge(contact: float, ringing: float, tolerance: float) -> bool:
    """Ringing reaches the edge too, but that is the basis's fault and not the range's."""
    return contact > tolerance and contact > 30 * ringing


@routine
def masses_of(grid: Grid, density: Floats) -> Floats:
    masses = vector(len(density))
    assign(masses, density)
    multiply(masses, grid.root_weights)
    return masses


@leaf
def spectral_tail(grid: Grid, pair: Floats, share: float) -> float:
    """Return the highest modes' part of the norm, and add `share` of them to the error."""
    dims, size, density = len(grid.points), grid.size, pair[0]
    energy = 0.0
    for axis in range(dims):
        stride = size ** (dims - 1 - axis)
        for line in range(len(density) // size):
            first = line // stride * stride * size + line % stride
            strip, error = density[first:], pair[1, first:]
            for mode in range(size - min(TOP_MODES, size // 6 + 1), size):
                coefficient, weights = 0.0, grid.modes[axis, mode]
                for k in range(size):
                    coefficient += weights[k] * strip[k * stride]
                energy += coefficient * coefficient
                for k in range(size if share else 0):
                    error[k * stride] += share * coefficient * weights[k]
    return math.sqrt(energy / dot(density, density))


@routine
def marginal_masses(grid: Grid, density: Floats) -> Floats:
    """[axis, node along it]"""
    dims, size = len(grid.points), grid.size
    result = matrix(dims, size)
    for axis in range(dims):
        stride = size ** (dims - 1 - axis)
        for run in range(len(density) // stride):
            part = slice(run * stride, (run + 1) * stride)
            result[axis, run % size] += dot(density[part], grid.root_weights[part])
    return result


@leaf
def edge_contact(grid: Grid, marginals: Floats, covariance: Floats) -> float:
    """The marginals' slope at the open ends, in deviations: about 1e-3 at four from the mean."""
    contact = 0.0
    for axis in range(len(marginals)):
        ends = grid.open_ends[axis, 0] * abs(marginals[axis, 0])
        ends += grid.open_ends[axis, 1] * abs(marginals[axis, -1])
        contact += ends * max(covariance[axis, axis] / grid.spacing[axis] ** 2, 1.0)
    return contact


@inlined
def leverage(masses: Floats, x: Floats, mean: float, variance: float) -> tuple[float, float]:
    """What masses along one axis could do to the estimate, in deviations: all of them, and the
    negative ones. Neighbours are averaged first, since a sawtooth moves no moment."""
    whole = signed = 0.0
    for i in range(len(masses) - 2):
        mass = (masses[i] + 2 * masses[i + 1] + masses[i + 2]) / 4
        weight = 0.5 + (x[i + 1] - mean) ** 2 * (0.5 / variance)
        whole += abs(mass) * weight
        signed += mass * weight
    return whole, (whole - signed) / 2


@kernel
def doubt(grid: Grid, values: Floats, mean: Floats, covariance: Floats) -> tuple[float, float]:
    """`leverage` of a vector's marginals, on the worst axis."""
    dims, size = len(mean), grid.size
    marginals, x = marginal_masses(grid, values), vector(size)
    whole = negative = 0.0
    for axis in range(dims):
        for k in range(size):
            x[k] = grid.points[axis, k * size ** (dims - 1 - axis)]
        variance = max(covariance[axis, axis], grid.spacing[axis] ** 2)
        found = leverage(marginals[axis], x, mean[axis], variance)
        whole, negative = max(whole, found[0]), max(negative, found[1])
    return whole, negative


@routine
def add_doubt(grid: Grid, pair: Floats, level: float) -> None:
    """Allow that the density is off by `level` deviations, and could be anywhere."""
    density, error = pair[0], pair[1]
    mass = dot(grid.root_weights, density)
    mean, covariance = weighted_moments(matrix(0, 0), grid.points, masses_of(grid, density))
    # Push the error further the way it already leans, so that the two cannot cancel.
    for axis in range(len(mean)):
        x, lean = grid.points[axis], 0.0
        for i in range(len(error)):
            lean += error[i] * grid.root_weights[i] * (x[i] - mean[axis])
        sd = math.sqrt(max(covariance[axis, axis], grid.spacing[axis] ** 2))
        shift = math.copysign(level / sd, lean)
        for i in range(len(error)):
            error[i] += shift * (x[i] - mean[axis]) * density[i]
    share = min(0.05, 0.5 / doubt(grid, grid.flat, mean, covariance)[0])
    add_scaled(error, share * min(level, 3.0) * mass, grid.flat)
    add_scaled(error, -dot(grid.root_weights, error) / mass, density)
