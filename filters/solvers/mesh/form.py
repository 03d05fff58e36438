"""What the mesh's kernels are given."""

from enum import IntEnum
from typing import Annotated, Any, NamedTuple

import numpy as np

from zakai.filters.arrays import Cube, IntMatrix, Matrix, Records, Vector
from zakai.filters.kernels.compiling import deferred_leaf
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.reference import Reference
from zakai.filters.kernels.vectors import assign, flat
from zakai.filters.solvers.judgement import Findings

MOST_NODES = 1 << 16


class Mesh(NamedTuple):
    """Node i is at start + i·spacing. A node on a wall stands for half a cell.

    A mesh of one node is a state that is known exactly.
    """

    start: float
    spacing: float
    rows: Matrix  # [(each regime's masses, then their possible errors), node]


class Band(NamedTuple):
    """A matrix whose columns each have one run of weights. Its rows are nodes of a target.

    Row j is the node at origin + j·spacing. With walls or a period, the origin is the lower end.
    """

    origin: float
    spacing: float
    columns: IntMatrix  # [(regime, source node), Run]
    weights: Vector


class Run(IntEnum):
    FIRST = 0  # row
    LENGTH = 1
    PLACE = 2  # among the weights


RUN_ENTRIES = len(Run)


class Move(IntEnum):
    """What a step does to a node: it goes to a normal. The other entries are errors of that."""

    MEAN = 0
    VARIANCE = 1
    SLIP = 2  # of the mean
    SKEW = 3  # the third cumulant, which the normal lacks
    UNDEFINED = 4  # 1 if a formula fails on the way


MOVE_ENTRIES = len(Move)
Moves = Cube  # [regime, Move, node]

TABLE = np.dtype(
    [
        ("duration", "f8"),
        ("spacing", "f8"),
        ("target", "f8"),  # the spacing that its band leads to
        ("first", "i8"),  # node, counted from the origin
        ("count", "i8"),
        ("place", "i8"),  # of that node, among those of all tables
    ]
)


class Tables(NamedTuple):
    """Steps that were worked out ahead."""

    keys: Annotated[Records, TABLE, 1]
    moves: Moves
    columns: IntMatrix  # as in a Band, over the nodes of all tables
    weights: Vector


class Problem(NamedTuple):
    eq: Equations
    tables: Tables
    law_levels: Matrix  # [jump, place]: the distribution function of where it lands, if it has one
    law_ends: Matrix  # [jump, (lower, upper)] of those even places; equal, if it has none
    origin: float  # of the nodes
    unit: float  # spacings are this times a power of two
    depth: float  # nats below the peak, down to which tails are kept
    quick_terms: float  # of a step; a longer one keeps less
    least_nodes: int  # across the bulk of a predicted density
    substeps: int  # of the model's step
    is_exact: bool  # one step of any length is, between jumps
    is_steady: bool  # nothing between readings depends on t


Setup = Reference[Problem]

EFFORT = np.dtype(
    [
        ("terms", "f8"),  # of sums, so far
        ("blur", "f8"),  # variance that was added because the nodes were too far apart for a noise
        ("skew", "f8"),  # the third cumulant that the steps' normals lacked
        ("last_step", "f8"),  # its length
        ("longest_step", "f8"),  # that is allowed, if the segment is being taken again
    ]
)
Effort = Annotated[Any, EFFORT]


class Step(NamedTuple):
    """What every part of the work on a segment is given."""

    setup: Setup
    segment: Vector
    found: Findings
    effort: Effort
    tape: Vector  # see `record`; empty if none is wanted


class Stage(IntEnum):
    """What moves mass from one node or regime to another."""

    SPREAD = 0
    SWITCH = 1
    LEAP = 2  # many steps; their number stands in the place of the target's origin
    JUMP = 3  # and on, for each of `Equations.jumps`


class Recorded(IntEnum):
    """What stands before a mesh's rows on the tape."""

    STAGE = 0
    TIME = 1
    DURATION = 2
    START = 3
    SPACING = 4
    COUNT = 5
    TARGET_ORIGIN = 6
    TARGET = 7  # spacing


RECORD_HEAD = len(Recorded)


@deferred_leaf
def record(
    tape: Vector, stage: int, time: float, duration: float, mesh: Mesh, target: tuple[float, float]
) -> None:
    """Note a stage and the mesh before it. The tape's first entry is the length that it needs."""
    if not len(tape):
        return
    entry = tape[max(int(tape[0]), 1) :]
    tape[0] = max(tape[0], 1) + RECORD_HEAD + mesh.rows.size
    if tape[0] > len(tape):
        return
    entry[Recorded.STAGE] = stage
    entry[Recorded.TIME] = time
    entry[Recorded.DURATION] = duration
    entry[Recorded.START] = mesh.start
    entry[Recorded.SPACING] = mesh.spacing
    entry[Recorded.COUNT] = mesh.rows.shape[1]
    entry[Recorded.TARGET_ORIGIN] = target[0]
    entry[Recorded.TARGET] = target[1]
    assign(entry[RECORD_HEAD:], flat(mesh.rows))
