"""The steps of a fixed basis, one at a time. `pair` is [2, node]: a density and its error."""

from typing import Annotated

from zakai.filters.arrays import Matrix, Records, Vector
from zakai.filters.channels.likelihood import event_rate
from zakai.filters.kernels.compiling import kernel
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.vectors import vector
from zakai.filters.solvers.fixed.assessment import measure, update_doubt
from zakai.filters.solvers.fixed.health import SIGNS, novelty, spectral_tail
from zakai.filters.solvers.fixed.operators import Entry, Setup
from zakai.filters.solvers.fixed.propagate import propagate
from zakai.filters.solvers.judgement import verdict
from zakai.filters.solvers.recursion import Findings

Signs = Annotated[Records, SIGNS, 1]  # one, in an array so that Python can change it


@kernel
def diffuse(
    setup: Setup, segment: Vector, start: float, duration: float, pair: Matrix, undefined: Vector
) -> float:
    """Returns the log of the factor that was taken out of the pair."""
    eq = setup.content.eq
    grid, rule, generator, ladder, _, _ = setup.content.operators
    return propagate(
        eq, grid, rule, generator, ladder, 1, segment, start, duration, vector(0), pair, undefined
    )[0]


@kernel
def detection_rate(
    eq: Equations, segment: Vector, points: Matrix, time: float, undefined: Vector
) -> Vector:
    return event_rate(eq, segment, points, time, undefined)


@kernel
def tail_after_reading(setup: Setup, information: float, pair: Matrix) -> float:
    """The spectral tail, of which the reading's own share joins the error."""
    return spectral_tail(setup.content.operators.grid, pair, novelty(information))


@kernel
def judge(
    setup: Setup,
    mendable: int,
    segment: Vector,
    state: Vector,
    pair: Matrix,
    undefined: Vector,
    found: Findings,
    signs: Signs,
) -> tuple[int, int, float]:
    """The Stop. Unless it stops, the error grows, and the causes and the doubt follow."""
    eq, tolerances = setup.content.eq, setup.content.tolerances
    grid, limit = setup.content.operators.grid, state[Entry.LIMIT]
    mean, covariance = measure(
        eq.circles, grid, tolerances, limit, pair, undefined, found[0], signs[0]
    )
    stop = verdict(found[0], mendable)
    if stop:
        return stop, 0, 0.0
    causes, doubt = update_doubt(grid, segment, mean, covariance, state, pair, found[0], signs[0])
    return stop, causes, doubt
