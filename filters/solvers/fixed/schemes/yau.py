"""Yau and Yau's filter, of order two in Δ. See `terms` for s and y.

    q ← exp(½Δ(L* - λ - ½s²)) · exp(s y) · exp(½Δ(L* - λ - ½s²)) q

The scheme's matrices are [level, column, row]: that exponential for Δ/2, Δ/4, and so on.
"""

import math

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.kernels.compiling import deferred
from zakai.filters.kernels.vectors import (
    largest,
    multiply,
)
from zakai.filters.solvers.fixed.operators import Setup
from zakai.filters.solvers.fixed.schemes.terms import Terms, apply_factors, apply_matrix, drive_of

STEEPEST_TILT = 2.0  # the most that one factor exp(s y) may raise the far tail, as a log
LEVELS = 11  # of halving; a row that needs over 1,024 sub-steps is left to splitting


@deferred
def step(setup: Setup, segment: Vector, terms: Terms, pair: Matrix, memory: Vector) -> bool:
    scheme = setup.content.operators.scheme
    factors, level = drive_of(terms, 1.0), 0
    while 2**level < max(scheme.substeps, largest(factors) / STEEPEST_TILT):
        level += 1
        if level == LEVELS:
            return False
    for i in range(len(factors)):
        factors[i] = math.exp(factors[i] / 2**level)
    if not len(scheme.matrices):
        apply_factors(setup, segment, 2**level, terms.potential, factors, pair)
        return True
    for _ in range(2**level):
        apply_matrix(scheme.matrices[level], pair)
        multiply(pair[0], factors)
        apply_matrix(scheme.matrices[level], pair)
    return True
