"""The splitting-up method (Bensoussan, Glowinski and Rascanu; Frey, Schmidt and Xu, Algorithm 4.2).

    q ← exp(½Δ(L* - λ)) · likelihood · exp(½Δ(L* - λ)) q

With the readings in the middle, the order in Δ is two. `pair` is [2, node], as in `kernel`.
"""

import math

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.channels.likelihood import count_detectors, has_readings, log_likelihood
from zakai.filters.channels.spans import assess_spans
from zakai.filters.kernels.compiling import deferred, leaf
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.segments import Column, stretch_of
from zakai.filters.kernels.vectors import dot, duplicate, exponentiate, multiply, scale, vector
from zakai.filters.solvers.fixed.generator import Generator, truncate
from zakai.filters.solvers.fixed.grid import Grid, Quadrature
from zakai.filters.solvers.fixed.health import Signs, masses_of, novelty, spectral_tail
from zakai.filters.solvers.fixed.operators import Ladder
from zakai.filters.solvers.fixed.products import product
from zakai.filters.solvers.fixed.propagate import propagate
from zakai.filters.solvers.judgement import Findings, note_readings, note_silence


@deferred
def split_step(
    eq: Equations,
    grid: Grid,
    rule: Quadrature,
    generator: Generator,
    ladder: Ladder,
    substeps: int,
    segment: Vector,
    pair: Matrix,
    undefined: Vector,
    found: Findings,
    signs: Signs,
) -> None:
    """Take a segment up to its instant readings."""
    spans = has_readings(eq.channels, segment, True)
    segment[Column.EXPOSURE] = 0.0
    for half in range(0 if spans else 1, 2):
        start, duration = stretch_of(segment, spans, half)
        if half and spans:
            weigh(eq, grid, segment, True, pair, undefined, found, signs)
        if duration > 0:
            before = dot(grid.root_weights, pair[0])
            growth, skipped = propagate(
                eq,
                grid,
                rule,
                generator,
                ladder,
                substeps,
                segment,
                start,
                duration,
                vector(0),
                pair,
                undefined,
            )
            growth += normalise(grid.root_weights, pair) - math.log(before)
            found.has_skipped |= skipped
            if count_detectors(eq.channels, segment, True):
                note_silence(found, segment, growth)
            elif not math.isfinite(growth):
                found.evidence = math.nan
            elif not skipped:
                signs.leak = max(signs.leak, 1 - math.exp(min(growth, 0.0)))


@deferred
def weigh(
    eq: Equations,
    grid: Grid,
    segment: Vector,
    spans: bool,
    pair: Matrix,
    undefined: Vector,
    found: Findings,
    signs: Signs,
) -> None:
    masses = masses_of(grid, pair[0])
    roughness, factors = vector(len(eq.channels)), vector(len(masses))
    if spans:
        found.span_error = assess_spans(eq, segment, grid.points, masses, roughness)
    ordinary = log_likelihood(
        eq, segment, spans, roughness, grid.points, masses, factors, undefined
    )
    top, expected, squared = exponentiate(factors), 0.0, 0.0
    for i in range(len(masses)):
        expected += masses[i] * factors[i]
        squared += masses[i] * factors[i] * factors[i]
    multiply(pair[0], factors)
    multiply(pair[1], factors)
    information = abs(squared / expected**2 - 1)
    signs.information += information
    signs.tail = max(signs.tail, spectral_tail(grid, pair, novelty(information)))
    if len(grid.kept):
        signs.tail = max(signs.tail, truncate(grid, pair))
    note_readings(found, top + normalise(grid.root_weights, pair), ordinary)


@deferred
def catch_up(grid: Grid, half_step: Matrix, pair: Matrix) -> None:
    """Take the half step that the fast path has left owing."""
    product(half_step, duplicate(pair), pair)
    normalise(grid.root_weights, pair)


@leaf
def normalise(root_weights: Vector, pair: Matrix) -> float:
    """Give the density mass one and return the log of its mass: NaN if that was negative."""
    mass = dot(root_weights, pair[0])
    scale(pair[0], 1 / mass)
    scale(pair[1], 1 / abs(mass))
    return math.log(mass)
