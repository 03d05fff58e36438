"""The adjoint of the splitting step: it carries β, the likelihood of all later data, backwards."""

import math

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.channels.likelihood import assess_spans, log_likelihood
from zakai.filters.flags import LONG_GAP
from zakai.filters.kernels.compiling import kernel
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.segments import LEAD, START
from zakai.filters.kernels.vectors import vector
from zakai.filters.solvers.fixed.generator import Generator, assemble
from zakai.filters.solvers.fixed.grid import Grid, Quadrature
from zakai.filters.solvers.fixed.operators import Ladder
from zakai.filters.solvers.fixed.propagate import propagate
from zakai.filters.solvers.fixed.solver import FixedSolver
from zakai.filters.solvers.segment_edits import SegmentEditor

MOST_PIECES = 2000  # of one gap, when the motion depends on t


@kernel
def _propagate(
    eq: Equations,
    grid: Grid,
    rule: Quadrature,
    motion: Generator,
    ladder: Ladder,
    segment: Floats,
    pair: Floats,
) -> bool:
    start, duration, nodes = segment[START], segment[LEAD], pair.shape[1]
    return propagate(
        eq, grid, rule, motion, ladder, 1, segment, start, duration, vector(0), pair, vector(nodes)
    )[1]


def _transposed(motion: Generator) -> Generator:
    """The cross terms are symmetric, so only the lines change."""
    return motion._replace(lines=np.ascontiguousarray(motion.lines.swapaxes(2, 3)))


class Adjoint:
    """`pair` holds β and a stand-in for its error, both in nodal form and up to a factor."""

    def __init__(self, solver: FixedSolver) -> None:
        self.solver = solver
        self.editor = SegmentEditor(solver.model)
        ladder = solver.operators.ladder
        self.ladder = ladder._replace(rungs=np.ascontiguousarray(ladder.rungs.swapaxes(1, 2)))
        self.motion = _transposed(solver.operators.motion)
        self.frozen = solver.eq._replace(timed=False)
        self.pair = np.array([solver.grid.root_weights, np.zeros(solver.nodes)])
        self.causes = 0

    def distrust(self, mean: Floats, sd: Floats, causes: int) -> None:
        """Allow that what the row here says is off by a deviation."""
        z = ((self.solver.grid.points - mean[:, None]) / sd[:, None]).sum(axis=0)
        self.pair[1] = self.pair[0] * np.clip(z, -6, 6)
        self.causes = causes

    def step_back(self, segment: Floats, masses: Floats) -> None:
        """`masses` are the filter's near this segment; they set the increments' small correction."""
        eq, grid = self.solver.eq, self.solver.grid
        for part in reversed(self.editor.parts(segment)):
            if part[LEAD]:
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
        pieces = math.ceil(2 * part[LEAD] / eq.step - 1e-9) if eq.timed else 1
        duration = part[LEAD] / max(pieces, 1)
        inputs = part[self.editor.inputs][: len(solver.model.inputs)].copy()
        skipped = pieces > MOST_PIECES
        for index in reversed(range(min(max(pieces, 1), MOST_PIECES))):
            piece = self.editor.motion_only(part, part[START] + index * duration, duration)
            motion = self.motion
            if not len(motion.lines):
                motion = _transposed(assemble(eq, grid, rule, piece[START] + duration / 2, inputs))
            skipped |= _propagate(self.frozen, grid, rule, motion, self.ladder, piece, self.pair)
        if skipped:
            self.causes |= LONG_GAP
            if eq.timed:
                self.pair[1] = 10 * self.pair[0] * np.linspace(-1, 1, solver.nodes)
