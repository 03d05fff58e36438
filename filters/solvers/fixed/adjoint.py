"""The adjoint of the splitting step: it carries β, the likelihood of all later data, backwards.

β ← exp(½Δ(L - λ)) · likelihood · exp(½Δ(L - λ)) β,   L the transpose of L*
"""

import math

import numpy as np

from zakai.filters.arrays import Floats, Matrix, Vector
from zakai.filters.channels.likelihood import (
    log_likelihood,
)
from zakai.filters.channels.spans import assess_spans
from zakai.filters.flags import Flag
from zakai.filters.kernels.compiling import kernel
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.segments import (
    Column,
)
from zakai.filters.kernels.vectors import (
    vector,
)
from zakai.filters.solvers.fixed.generator import Generator, assemble
from zakai.filters.solvers.fixed.grid import Grid, Quadrature
from zakai.filters.solvers.fixed.operators import Ladder
from zakai.filters.solvers.fixed.propagate import propagate
from zakai.filters.solvers.fixed.solver import FixedSolver
from zakai.filters.solvers.judgement import (
    WORST_ERROR,
)
from zakai.filters.solvers.segment_edits import SegmentEditor

MOST_PIECES = 2000  # of one gap, when the motion depends on t


@kernel
def _propagate(
    eq: Equations,
    grid: Grid,
    rule: Quadrature,
    generator: Generator,
    ladder: Ladder,
    segment: Vector,
    pair: Matrix,
) -> bool:
    start, duration, nodes = segment[Column.START], segment[Column.LEAD], pair.shape[1]
    return propagate(
        eq,
        grid,
        rule,
        generator,
        ladder,
        1,
        segment,
        start,
        duration,
        vector(0),
        pair,
        vector(nodes),
    )[1]


def _transposed(generator: Generator) -> Generator:
    """The cross terms are symmetric, so only the lines change."""
    return generator._replace(lines=np.ascontiguousarray(generator.lines.swapaxes(2, 3)))


class Adjoint:
    """`pair` holds β and a stand-in for its error, both in nodal form and up to a factor."""

    def __init__(self, solver: FixedSolver) -> None:
        self.solver = solver
        self.editor = SegmentEditor(solver.model)
        ladder = solver.operators.ladder
        self.ladder = ladder._replace(rungs=np.ascontiguousarray(ladder.rungs.swapaxes(1, 2)))
        self.generator = _transposed(solver.operators.generator)
        self.frozen = solver.eq._replace(timed=False)
        self.pair = np.array([solver.grid.root_weights, np.zeros(solver.nodes)])
        self.causes = 0

    def distrust(self, mean: Floats, sd: Floats, causes: int) -> None:
        """Allow that what the row here says is off by a deviation."""
        z = ((self.solver.grid.points - mean[:, None]) / sd[:, None]).sum(axis=0)
        self.pair[1] = self.pair[0] * np.clip(z, -6, 6)
        self.causes = causes

    def step_back(self, segment: Floats, masses: Floats) -> None:
        """`masses` are the filter's near this segment; they set the increments' correction."""
        eq, grid = self.solver.eq, self.solver.grid
        for part in reversed(self.editor.parts(segment)):
            if part[Column.LEAD]:
                self._move_back(part)
                continue
            spans = self.editor.has_spans(part)
            roughness, (logs, ignored) = np.zeros(len(eq.channels)), np.zeros((2, len(masses)))
            if spans:
                assess_spans(eq, part, grid.points, masses, roughness)
            log_likelihood(eq, part, spans, roughness, grid.points, np.empty(0), logs, ignored)
            self.pair *= np.exp(logs - logs.max())
            self.pair /= np.abs(self.pair[0]).max()

    def _move_back(self, part: Floats) -> None:
        solver = self.solver
        eq, grid, rule = solver.eq, solver.grid, solver.operators.rule
        pieces = math.ceil(2 * part[Column.LEAD] / eq.step - 1e-9) if eq.timed else 1
        duration = part[Column.LEAD] / max(pieces, 1)
        inputs = part[self.editor.inputs][: len(solver.model.inputs)].copy()
        skipped = pieces > MOST_PIECES
        for index in reversed(range(min(max(pieces, 1), MOST_PIECES))):
            piece = self.editor.motion_only(part, part[Column.START] + index * duration, duration)
            generator = self.generator
            if not len(generator.lines):
                generator = _transposed(
                    assemble(eq, grid, rule, piece[Column.START] + duration / 2, inputs)
                )
            skipped |= _propagate(self.frozen, grid, rule, generator, self.ladder, piece, self.pair)
        if skipped:
            self.causes |= Flag.LONG_GAP
            if eq.timed:
                self.pair[1] = WORST_ERROR * self.pair[0] * np.linspace(-1, 1, solver.nodes)
