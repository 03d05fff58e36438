"""Mean and covariance of weighted points; circular for a periodic state."""

import math

from zakai.filters.arrays import Floats
from zakai.filters.kernels.compiling import kernel
from zakai.filters.kernels.equations import BOUNDARY, LOWER, PERIODIC, UPPER
from zakai.filters.kernels.vectors import dot, matrix, total, vector, wrapped


@kernel
def weighted_moments(states: Floats, points: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """`states` gives the boundaries of the first len(states) coordinates; it may be empty."""
    dims, count = points.shape
    mean, covariance = vector(dims), matrix(dims, dims)
    deviations = matrix(dims, count)
    whole = total(masses)
    for i in range(dims):
        x, deviation = points[i], deviations[i]
        if i < len(states) and states[i, BOUNDARY] == PERIODIC:
            lower, period = states[i, LOWER], states[i, UPPER] - states[i, LOWER]
            sine = cosine = 0.0
            for p in range(count):
                angle = 2 * math.pi * (x[p] - lower) / period
                sine += masses[p] * math.sin(angle)
                cosine += masses[p] * math.cos(angle)
            mean[i] = lower + period * (math.atan2(-sine, -cosine) / (2 * math.pi) + 0.5)
            for p in range(count):
                deviation[p] = wrapped(x[p] - mean[i], period)
        else:
            origin = x[count // 2]  # keeps map-sized coordinates from swamping the spread
            for p in range(count):
                deviation[p] = x[p] - origin
            offset = dot(masses, deviation) / whole
            mean[i] = origin + offset
            for p in range(count):
                deviation[p] -= offset
        for j in range(i + 1):
            product, other = 0.0, deviations[j]
            for p in range(count):
                product += masses[p] * deviation[p] * other[p]
            covariance[i, j] = covariance[j, i] = product / whole
    return mean, covariance
