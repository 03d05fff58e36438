"""Small compiled linear algebra, and the exact transition of a linear diffusion."""

import math

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.kernels.compiling import deferred, leaf, routine
from zakai.filters.kernels.vectors import add_scaled, assign, duplicate, matrix, scale


@routine
def identity(size: int) -> Matrix:
    result = matrix(size, size)
    for i in range(size):
        result[i, i] = 1.0
    return result


@deferred
def times(a: Matrix, b: Matrix) -> Matrix:
    """a @ b."""
    result = matrix(len(a), b.shape[1])
    for i in range(len(a)):
        for k in range(len(b)):
            if a[i, k] != 0:
                add_scaled(result[i], a[i, k], b[k])
    return result


@routine
def transposed(a: Matrix) -> Matrix:
    result = matrix(a.shape[1], len(a))
    for i in range(len(a)):
        for j in range(a.shape[1]):
            result[j, i] = a[i, j]
    return result


@routine
def sandwich(a: Matrix, b: Matrix) -> Matrix:
    """a @ b @ a.T."""
    return times(times(a, b), transposed(a))


@deferred
def affine(offset: Vector, a: Matrix, points: Matrix) -> Matrix:
    """offset + a @ point, for each column."""
    result = times(a, points)
    for i in range(len(result)):
        for p in range(result.shape[1]):
            result[i, p] += offset[i]
    return result


@deferred
def cholesky(a: Matrix, least_share: float) -> Matrix:
    """The lower factor. A pivot is kept above `least_share` of its diagonal entry."""
    size = len(a)
    lower = matrix(size, size)
    for i in range(size):
        for j in range(i + 1):
            rest = a[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            if i > j:
                lower[i, j] = rest / lower[j, j] if lower[j, j] != 0 else 0.0
            else:
                floor = least_share * a[i, i]
                lower[i, i] = math.sqrt(floor if rest < floor else rest)
    return lower


@deferred
def inverse_lower(lower: Matrix) -> Matrix:
    result = identity(len(lower))
    for i in range(len(lower)):
        for k in range(i):
            add_scaled(result[i], -lower[i, k], result[k])
        scale(result[i], 1 / lower[i, i])
    return result


@leaf
def invert(a: Matrix) -> float:
    """Invert a positive definite matrix in place, and return its determinant."""
    determinant = 1.0
    for k in range(len(a)):
        pivot, a[k, k] = a[k, k], 1.0
        determinant *= pivot
        scale(a[k], 1 / pivot)
        for i in range(len(a)):
            if i != k:
                factor, a[i, k] = a[i, k], 0.0
                add_scaled(a[i], -factor, a[k])
    return determinant


@deferred
def transition(
    slope: Matrix, push: Vector, noise: Matrix, units: Vector, duration: float
) -> tuple[Matrix, Vector, Matrix]:
    """For dx = (push + slope x) dt + dV with covariance `noise`: the matrix F, shift u and
    covariance S of x' = F x + u + N(0, S). The cost is logarithmic in the duration.

    `units` holds a typical size of each state, so that the norm does not depend on them.
    """
    dims = len(slope)
    norm = 0.0
    for i in range(dims):
        for j in range(dims):
            norm += abs(slope[i, j]) * units[j] / units[i]
    doublings = 0
    while norm * duration > 0.25 and doublings < 1000:
        duration /= 2
        doublings += 1

    # F - I is carried rather than F, which would lose a slow rate beside a fast one.
    change, shift, covariance = matrix(dims, dims), matrix(dims, 1), matrix(dims, dims)
    power, pushed, spread = identity(dims), matrix(dims, 1), duplicate(noise)
    assign(pushed.ravel(), push)
    bound = 1.0
    for order in range(1, 20):
        power = times(slope, power)
        add_scaled(shift.ravel(), duration / order, pushed.ravel())
        add_scaled(covariance.ravel(), duration / order, spread.ravel())
        scale(power.ravel(), duration / order)
        add_scaled(change.ravel(), 1.0, power.ravel())
        pushed, half = times(slope, pushed), times(slope, spread)
        scale(pushed.ravel(), duration / order)
        for i in range(dims):
            for j in range(dims):
                spread[i, j] = (half[i, j] + half[j, i]) * duration / order
        bound *= 2 * norm * duration / order
        if bound < 1e-15 and order >= 2 * dims - 1:
            break
    flow = identity(dims)
    for doubling in range(doublings + 1):
        flow = identity(dims)
        add_scaled(flow.ravel(), 1.0, change.ravel())
        if doubling < doublings:
            add_scaled(shift.ravel(), 1.0, times(flow, shift).ravel())
            add_scaled(covariance.ravel(), 1.0, sandwich(flow, covariance).ravel())
            add_scaled(change.ravel(), 1.0, times(flow, change).ravel())
    return flow, shift.ravel(), covariance
