"""Take segments on a fixed basis, and measure each one before it is kept.

The state's `pair` is [2, node]: the density's nodal coefficients (see solvers.bases), and a
stand-in for their error (see health). Every segment is taken by splitting. If the layout names one
of the papers' other schemes, that takes a regular segment too, and its density is the one kept.
"""

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.channels.likelihood import has_readings
from zakai.filters.kernels.compiling import deferred, kernel
from zakai.filters.kernels.reference import Reference
from zakai.filters.kernels.segments import is_long
from zakai.filters.kernels.vectors import assign, blank, vector
from zakai.filters.solvers.fixed.assessment import measure, update_doubt
from zakai.filters.solvers.fixed.fast_path import take_regular_segments
from zakai.filters.solvers.fixed.health import (
    SIGNS,
)
from zakai.filters.solvers.fixed.operators import (
    PAIR,
    Entry,
    Problem,
    SchemeKind,
    Setup,
    pair_of,
)
from zakai.filters.solvers.fixed.schemes.checked import step_beside_splitting
from zakai.filters.solvers.fixed.splitting import catch_up, split_step, weigh
from zakai.filters.solvers.fixed.tabled_path import take_tabled_segment
from zakai.filters.solvers.judgement import (
    FINDINGS,
    Stop,
    conclude,
    verdict,
)


@kernel
def set_up(problem: Problem) -> Setup:
    return Reference(problem)


@kernel
def run_segments(
    setup: Setup, mendable: int, state: Vector, segments: Matrix, out: Matrix
) -> tuple[int, int]:
    """Return how many segments were taken, and why no more."""
    eq, operators = setup.content.eq, setup.content.operators
    index = 0
    while index < len(segments):
        if operators.tables.half_step >= 0:
            index += take_regular_segments(setup, state, segments[index:], out[index:])
            if index == len(segments):
                break
            if take_tabled_segment(setup, state, segments[index], out[index]):
                index += 1
                continue
        stop = _take(setup, mendable, state, segments[index], out[index])
        if stop:
            return index, stop
        index += 1
        if is_long(segments[index - 1], eq.step):
            break
    return index, Stop.DONE.value


@deferred
def _take(setup: Setup, mendable: int, state: Vector, segment: Vector, out: Vector) -> int:
    """Any segment. Returns the Stop."""
    eq, tolerances = setup.content.eq, setup.content.tolerances
    grid, rule, generator, ladder, scheme, tables = setup.content.operators
    nodes, trial, found, signs = len(grid.flat), vector(len(state)), blank(FINDINGS), blank(SIGNS)
    pair, memory, undefined = pair_of(trial, nodes), trial[PAIR + 2 * nodes :], vector(nodes)
    assign(trial, state)
    if trial[Entry.OWED]:
        catch_up(grid, ladder.rungs[tables.half_step], pair)
        trial[Entry.OWED] = 0.0
    if scheme.kind == SchemeKind.SPLITTING:
        split_step(
            eq,
            grid,
            rule,
            generator,
            ladder,
            scheme.substeps,
            segment,
            pair,
            undefined,
            found,
            signs,
        )
    else:
        step_beside_splitting(setup, segment, pair, memory, undefined, found, signs)
    if has_readings(eq.channels, segment, False):
        weigh(eq, grid, segment, False, pair, undefined, found, signs)
    mean, covariance = measure(
        eq.circles, grid, tolerances, trial[Entry.LIMIT], pair, undefined, found, signs
    )
    stop = verdict(found, mendable)
    if not stop:
        causes, present = update_doubt(grid, segment, mean, covariance, trial, pair, found, signs)
        conclude(found, segment, causes, present, mean, covariance, trial, out)
        assign(state, trial)
    return stop
