"""In one dimension, put a cosine basis wherever the density is: a window.

This is the transition step of Frey, Schmidt and Xu's Algorithm 4.9, on a basis that can hold any
shape. Widths and places come from a lattice, so that sessions share each window's matrices.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.channels.likelihood import (
    log_likelihood,
)
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.moments import weighted_moments
from zakai.filters.kernels.segments import (
    Column,
)
from zakai.filters.model.description import Model
from zakai.filters.model.priors import cell_centres
from zakai.filters.recovery.conversion import moved, same_moments
from zakai.filters.solvers.bases import Axis
from zakai.filters.solvers.fixed.solver import FixedSolver
from zakai.filters.solvers.judgement import (
    MENDABLE,
    Stop,
)
from zakai.filters.solvers.protocol import Belief, Layout, Solver, try_segment
from zakai.filters.solvers.segment_edits import SegmentEditor

SIZES = (64, 128, 256, 512)
# A window's width over the density's: about a reading, at a review, before motion, and at most.
SNUG_PADDING, REVIEW_PADDING, MOTION_PADDING, MOST_PADDING = 1.5, 2.0, 3.0, 6.0
NEGLIGIBLE = 25.0  # nats below the density's peak
MOST_MOVES = 60  # tries at one stretch of motion


class Windows:
    def __init__(
        self, model: Model, eq: Equations, solvers: Callable[[Layout], Solver], substeps: int
    ) -> None:
        self.eq = eq
        self.solvers = solvers
        self.substeps = substeps
        self.editor = SegmentEditor(model)
        state = model.states[0]
        self.walls = state.range if state.boundary == "reflecting" else None

    def around(self, support: tuple[float, float], padding: float, size: int) -> Layout:
        middle = (support[0] + support[1]) / 2
        needed = max(padding * (support[1] - support[0]), 1e-10 * abs(middle), 1e-100)
        width = 2 ** (math.ceil(2 * math.log2(needed)) / 2)
        middle = round(middle / (width / 16)) * (width / 16)
        lower, upper = middle - width / 2, middle + width / 2
        if self.walls:
            lower, upper = max(lower, self.walls[0]), min(upper, self.walls[1])
        return Layout("splitting", size, (Axis("cosine", lower, upper, size),), self.substeps)

    def take(self, belief: Belief, segment: Floats, out: Floats) -> Belief | None:
        """Take a segment piece by piece, moving the window between pieces. None if that fails."""
        flags = 0
        for part in self.editor.parts(segment):
            taken = (self._move if part[Column.LEAD] else self._weigh)(belief, part, out)
            if taken is None:
                return None
            belief, flags = taken, flags | int(out[-1])
        out[-1] = flags
        return belief

    def fitted(self, belief: Belief, padding: float) -> Iterator[Belief]:
        """The belief in a window around itself, at each size that keeps its moments."""
        if (support := self._support(belief, None)) is None:
            return
        for size in SIZES:
            there = moved(self.solvers, belief, self.around(support, padding, size))
            if there and same_moments(self.eq, self.solvers, belief, there):
                yield there

    def _weigh(self, belief: Belief, part: Floats, out: Floats) -> Belief | None:
        trial, stop = try_segment(self.solvers, belief, part, out, MENDABLE)
        if stop in (Stop.DONE, Stop.LOST):
            return trial if stop == Stop.DONE else None
        if (support := self._support(belief, part)) is None:
            return None
        padding, level = SNUG_PADDING, 0
        while True:
            if not (
                there := moved(self.solvers, belief, self.around(support, padding, SIZES[level]))
            ):
                return None
            trial, stop = try_segment(self.solvers, there, part, out, MENDABLE)
            if stop == Stop.OFF_EDGE and padding < MOST_PADDING:
                padding *= 2
            elif stop in (Stop.TOO_SHARP, Stop.OFF_EDGE) and level + 1 < len(SIZES):
                level += 1
            elif stop in (Stop.TOO_SHARP, Stop.OFF_EDGE):
                trial, stop = try_segment(self.solvers, there, part, out, Stop.OFF_EDGE)
                break
            else:
                break
        return trial if stop == Stop.DONE else None

    def _move(self, belief: Belief, part: Floats, out: Floats) -> Belief | None:
        left = step = part[Column.LEAD]
        refitted = False
        for _ in range(MOST_MOVES):
            piece = self.editor.motion_only(
                part, part[Column.START] + (part[Column.LEAD] - left), step
            )
            trial, stop = try_segment(self.solvers, belief, piece, out, MENDABLE)
            if stop != Stop.DONE and not refitted:
                refitted = True
                for belief_there in self.fitted(belief, MOTION_PADDING):
                    trial, stop = try_segment(self.solvers, belief_there, piece, out, MENDABLE)
                    belief = belief_there
                    if stop != Stop.TOO_SHARP:
                        break
                if stop == Stop.TOO_SHARP and not self.solvers(belief.layout).holds(belief.vector):
                    trial, stop = try_segment(
                        self.solvers, belief, piece, out, Stop.OFF_EDGE
                    )  # none is finer
            if stop != Stop.DONE:
                step /= 4
                continue
            belief, left, refitted = trial, left - step, False
            if left <= 0:
                return belief
            step = min(4 * step, left)
        return None

    def _support(self, belief: Belief, reading: Floats | None) -> tuple[float, float] | None:
        """Where the density, times the reading's likelihood if there is one, is not negligible."""
        solver = self.solvers(belief.layout)
        if belief.layout.axes:
            lower, upper = belief.layout.axes[0].lower, belief.layout.axes[0].upper
        else:
            mean, covariance = weighted_moments(self.eq.circles, *solver.cloud(belief.vector))
            lower, upper = mean[0] + np.array([-12, 12]) * math.sqrt(covariance[0, 0])
        if self.walls:
            lower, upper = max(lower, self.walls[0]), min(upper, self.walls[1])
        noise = None
        for _ in range(5):
            if not upper > lower:
                return None
            x = cell_centres(lower, upper, 2048)
            density = solver.marginal(belief.vector, (0,), [x])
            if noise is None:
                noise = 0.0
                if isinstance(solver, FixedSolver):
                    noise = max(-3 * density.min(), 1e-14 * density.max())
                    noise = min(noise, 1e-2 * density.max())
            logs = np.log(np.where(density > noise, density, 1e-300))
            if reading is not None:
                logs += self._peak_log_likelihood(reading, x)
            held = np.flatnonzero(logs > logs.max() - NEGLIGIBLE)
            if not len(held):
                return None
            cell = x[1] - x[0]
            lower, upper = max(x[held[0]] - cell, lower), min(x[held[-1]] + cell, upper)
            if held[-1] - held[0] > 100:
                break
        return float(lower), float(upper)

    def _peak_log_likelihood(self, reading: Floats, x: Floats) -> Floats:
        """The log-likelihood at x, with peaks that fall between points raised to their height."""
        logs, roughness = np.zeros(len(x)), np.zeros(len(self.eq.channels))
        spans = self.editor.has_spans(reading)
        log_likelihood(
            self.eq, reading, spans, roughness, x[None], np.empty(0), logs, np.zeros(len(x))
        )
        left, middle, right = logs[:-2], logs[1:-1], logs[2:]
        peaks = np.flatnonzero((middle >= left) & (middle > right))
        bend = (2 * middle - left - right)[peaks]
        heights = middle[peaks] + (right - left)[peaks] / bend * (right - left)[peaks] / 8
        if len(peaks):  # a parabola gives the height only to a small part of its own depth
            top = heights.max()
            logs[peaks + 1] = np.minimum(heights + 0.01 * bend, top)
        return logs
