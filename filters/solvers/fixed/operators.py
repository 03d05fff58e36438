"""Everything that is computed off line for one fixed basis."""

from typing import NamedTuple

from zakai.filters.arrays import Floats, Ints
from zakai.filters.solvers.fixed.generator import Generator
from zakai.filters.solvers.fixed.grid import Grid, Quadrature

SPLITTING, CHAOS, YAU, EULER = range(4)

# After the header, a state holds these entries, the density, its error, then the scheme's own.
OWED = 5  # time by which the vectors lag the last row: half steps are merged
LIMIT = 6  # the error's mass at which the density counts as lost
UNCHECKED = 7  # how much the density has changed since the fast path last checked it
VECTORS = 8

HEADROOM = 30.0  # LIMIT over the known error, or over one if that is larger


class Ladder(NamedTuple):
    """exp(τ(L* - event rate)) = exp(logs[k]) rungs[k] for τ = base·2ᵏ. In one dimension only."""

    rungs: Floats
    logs: Floats
    base: float
    sweeps: Floats  # [axis, line, column, row]: half a step along one axis, if the layout is swept


class Scheme(NamedTuple):
    """How a regular row is taken. Without `matrices` the factors are applied one by one."""

    kind: int
    substeps: int
    modes: int  # time modes of the chaos expansion
    block: int  # rows in one chaos step
    indices: Ints  # [multi-index, increment channel * modes + mode]
    matrices: Floats  # chaos: φ_α / α!; yau: the propagators for step/2, step/4, ...


class Tables(NamedTuple):
    """Formulas at the nodes, for a model in one dimension that reads neither t nor an input."""

    half_step: int  # the ladder's rung for step/2, or -1 if there are no tables
    signals: Floats  # [channel, node]: hΔ/noise, or the expected count
    log_signals: Floats
    noise: Floats
    log_scale: Floats  # of an increment's normal density
    roughness: Floats  # [channel, node]: κ² over one step
    span_error: Floats
    event_rate: Floats
    moments: Floats  # take c to the mass and two moments of x - centre, half a step later
    centre: float


class Operators(NamedTuple):
    grid: Grid
    rule: Quadrature
    motion: Generator
    ladder: Ladder
    scheme: Scheme
    tables: Tables
