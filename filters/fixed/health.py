"""How far a density on a fixed basis can be trusted.

Beside the density runs a second vector: a stand-in for its error. Each step adds a thin even
floor to it, as large as that step's truncation, and each known fault adds more. It then goes
through the same linear filter as the density. So it fades exactly as fast as the filter forgets,
and it grows when data favour a region where the density is only rounding noise.
"""

import math

from filters.arrays import Floats
from filters.fixed.grid import Grid
from filters.jit import inlined, kernel, leaf, routine
from filters.moments import weighted_moments
from filters.vectors import add_scaled, assign, dot, matrix, multiply, vector

TOP_MODES = 4


@inlined
def error_floor(tail: float, edge: float, information: float) -> float:
    """The mass that one step may have misplaced."""
    return 1e-15 + (0.03 * tail + 0.1 * edge) * min(information + 1e-3, 1.0)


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
def spectral_tail(grid: Grid, density: Floats) -> float:
    """The highest coefficients' share of the norm."""
    dims, size = len(grid.points), grid.size
    energy = 0.0
    for axis in range(dims):
        stride = size ** (dims - 1 - axis)
        for line in range(len(density) // size):
            strip = density[line // stride * stride * size + line % stride :]
            for mode in range(size - min(TOP_MODES, size // 6 + 1), size):
                coefficient, weights = 0.0, grid.modes[axis, mode]
                for k in range(size):
                    coefficient += weights[k] * strip[k * stride]
                energy += coefficient * coefficient
    return math.sqrt(energy / dot(density, density))


@leaf
def edge_contact(grid: Grid, masses: Floats, covariance: Floats) -> float:
    """The marginal's slope at the open ends, in deviations: about 1e-3 at four from the mean."""
    dims, size = len(grid.points), grid.size
    contact = 0.0
    for axis in range(dims):
        stride = size ** (dims - 1 - axis)
        for end in range(2):
            mass = 0.0
            for line in range(len(masses) // size):
                first = line // stride * stride * size + line % stride
                mass += masses[first + end * (size - 1) * stride]
            cells = max(covariance[axis, axis] / grid.spacing[axis] ** 2, 1.0)
            contact += grid.open_ends[axis, end] * abs(mass) * cells
    return contact


@kernel
def doubt(grid: Grid, error: Floats, mean: Floats, covariance: Floats) -> float:
    """What the error vector could do to the estimate, in deviations."""
    dims = len(mean)
    result = 0.0
    for axis in range(dims):
        x, inverse_sd = grid.points[axis], 1 / math.sqrt(covariance[axis, axis])
        for i in range(len(error)):
            leverage = 1 + abs(x[i] - mean[axis]) * inverse_sd
            result += abs(error[i]) * grid.root_weights[i] * leverage
    return result / (2 * dims)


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
    add_scaled(error, 0.05 * min(level, 3.0) * mass, grid.flat)
    add_scaled(error, -dot(grid.root_weights, error) / mass, density)
