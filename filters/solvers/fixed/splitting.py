"""The splitting-up method (Bensoussan, Glowinski and Rascanu; Frey, Schmidt and Xu, Algorithm 4.2).

    q ← exp(½Δ(L* - λ)) · likelihood · exp(½Δ(L* - λ)) q

With the readings in the middle, the order in Δ is two.
"""

import math

from zakai.filters.arrays import Floats
from zakai.filters.channels.likelihood import (
    assess_spans,
    has_readings,
    is_listening,
    log_likelihood,
)
from zakai.filters.kernels.compiling import leaf, routine
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.segments import EXPOSURE, stretch_of
from zakai.filters.kernels.vectors import dot, exponentiate, multiply, scale, vector
from zakai.filters.solvers.fixed.generator import Generator, truncate
from zakai.filters.solvers.fixed.grid import Grid, Quadrature
from zakai.filters.solvers.fixed.health import masses_of, novelty, spectral_tail
from zakai.filters.solvers.fixed.operators import Ladder
from zakai.filters.solvers.fixed.propagate import propagate

# What a segment finds out, as entries of a vector.
EVIDENCE, SURPRISE, TAIL, INFORMATION, LEAK, SPAN_ERROR, SKIPPED, FINDINGS = range(8)


@routine
def split_step(
    eq: Equations,
    grid: Grid,
    rule: Quadrature,
    motion: Generator,
    ladder: Ladder,
    substeps: int,
    segment: Floats,
    pair: Floats,
    undefined: Floats,
    found: Floats,
) -> None:
    """Take a segment up to its instant readings."""
    spans = has_readings(eq, segment, True)
    segment[EXPOSURE] = 0.0
    for half in range(0 if spans else 1, 2):
        start, duration = stretch_of(segment, spans, half)
        if half and spans:
            weigh(eq, grid, segment, True, pair, undefined, found)
        if duration > 0:
            before = dot(grid.root_weights, pair[0])
            growth, skipped = propagate(
                eq,
                grid,
                rule,
                motion,
                ladder,
                substeps,
                segment,
                start,
                duration,
                vector(0),
                pair,
                undefined,
            )
            growth += normalise(grid, pair) - math.log(before)
            found[SKIPPED] += skipped
            if is_listening(eq, segment):
                found[EVIDENCE] += growth
                found[SURPRISE] -= growth
                segment[EXPOSURE] -= growth
            elif not math.isfinite(growth):
                found[EVIDENCE] = math.nan
            elif not skipped:
                found[LEAK] = max(found[LEAK], 1 - math.exp(min(growth, 0.0)))


@routine
def weigh(
    eq: Equations,
    grid: Grid,
    segment: Floats,
    spans: bool,
    pair: Floats,
    undefined: Floats,
    found: Floats,
) -> None:
    masses = masses_of(grid, pair[0])
    roughness, factors = vector(len(eq.channels)), vector(len(masses))
    if spans:
        found[SPAN_ERROR] = assess_spans(eq, segment, grid.points, masses, roughness)
    ordinary = log_likelihood(
        eq, segment, spans, roughness, grid.points, masses, factors, undefined
    )
    top = exponentiate(factors)
    multiply(pair[0], factors)
    multiply(pair[1], factors)
    expected = dot(masses, factors)
    multiply(masses, factors)
    information = abs(dot(masses, factors) / expected**2 - 1)
    found[INFORMATION] += information
    found[TAIL] = max(found[TAIL], spectral_tail(grid, pair, novelty(information)))
    if len(grid.kept):
        found[TAIL] = max(found[TAIL], truncate(grid, pair))
    evidence = top + normalise(grid, pair)
    found[EVIDENCE] += evidence
    found[SURPRISE] += max(ordinary - evidence, 0.0)


@leaf
def normalise(grid: Grid, pair: Floats) -> float:
    """Give the density mass one and return the log of its mass: NaN if that was negative."""
    mass = dot(grid.root_weights, pair[0])
    scale(pair[0], 1 / mass)
    scale(pair[1], 1 / abs(mass))
    return math.log(mass)
