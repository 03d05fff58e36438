"""One look back: linearise a kept path again, and say what the belief then is."""

import math
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.recovery.looking_back.paths import (
    NoNormalPathError,
    Normals,
    Path,
    PathSmoother,
    deviations,
    normals_of,
)
from zakai.filters.recovery.looking_back.stretches import (
    Stretches,
    length_of,
    most_kept,
    with_one_more,
)
from zakai.filters.solvers.judgement import Header, estimate_width
from zakai.filters.solvers.mixture.solver import MixtureSolver
from zakai.filters.solvers.protocol import Stretch
from zakai.filters.solvers.segment_edits import SegmentEditor

# These two are shares of the tolerance.
SETTLED = 0.25  # the change in one pass, at which no more are made
FORGETTABLE = 0.001  # a stretch's effect on the present; a pull of ten deviations makes it 0.1
LONGEST_INTERVAL = 1 / 4  # between looks, of the segments that may be kept
ROUNDING = 1e-9  # by which a correlation matrix's eigenvalue may be negative


class Look(NamedTuple):
    vector: Floats
    estimate: Floats  # as judgement.conclude writes it
    path: Stretches
    doubt: float
    change: float  # that it made to the estimate, in deviations
    pull: float  # the furthest that later data have moved an earlier estimate, likewise


class Looker:
    def __init__(self, solver: MixtureSolver) -> None:
        """The solver keeps one component."""
        self.solver = solver
        self.smoother = PathSmoother(solver)
        self.editor = SegmentEditor(solver.model)
        self.tolerance = solver.model.solver.tolerance
        self.longest_interval = int(LONGEST_INTERVAL * most_kept(self.editor.width))
        self.room = most_kept(self.editor.width) - self.longest_interval

    def look(self, stretches: Stretches, forward: Floats) -> Look | None:
        """`forward` is the filter's one normal after the stretches. None if they have no path."""
        solver, (befores, guides, tables) = self.solver, zip(*stretches, strict=True)
        accuracy, present = SETTLED * self.tolerance, slice(-1, None)
        try:
            path = self.smoother.smooth(
                befores, normals_of(solver, guides), tables, accuracy, present
            )
        except NoNormalPathError:
            return None
        messages, heads = path.filtered, [*befores, forward]
        vectors = solver.alone(heads, *messages.normals, messages.shifts)
        vectors[:, Header.LOG_LIKELIHOOD] = befores[0][Header.LOG_LIKELIHOOD]
        vectors[:, Header.LOG_LIKELIHOOD] += messages.log_likelihoods
        estimate = np.empty((1, estimate_width(solver.model)))
        _, stop, now = solver.run(vectors[-1], self.editor.empty(), estimate, 0)
        if stop:
            return None
        kept = tuple(map(Stretch, vectors, solver.alone(befores, *path.guides), tables))
        kept = with_one_more(self._still_needed(kept, path), now, self.editor.width)
        change = self.smoother.distances(normals_of(solver, [forward]), normals_of(solver, [now]))
        pull = math.sqrt(self.smoother.pulls(path).max())
        return Look(now, estimate[0], kept, solver.doubt(now), change[0], pull)

    def last_of(self, stretches: Stretches, least: int) -> Stretches:
        """With at least so many segments, if there are, and a true density to begin from."""
        for first in reversed(range(1, len(stretches))):
            if length_of(stretches[first:]) >= least and self._is_density(stretches[first].before):
                return stretches[first:]
        return stretches

    def _still_needed(self, stretches: Stretches, path: Path) -> Stretches:
        """Without the first few, if their errors no longer matter or there is no room for them."""
        normals, shifts, _, transfers = path.filtered
        sd = deviations(Normals(normals.means[-1], normals.covariances[-1]))
        slope = np.eye(len(sd))
        for first in reversed(range(1, len(stretches))):
            slope = slope @ transfers[first]
            is_forgettable = np.abs(slope @ shifts[first] / sd).max() < FORGETTABLE * self.tolerance
            is_full = length_of(stretches[first - 1 :]) > self.room
            if (is_full or is_forgettable) and self._is_density(stretches[first].before):
                return stretches[first:]
        return stretches

    def _is_density(self, vector: Floats) -> bool:
        """A message on the way need not be; see `paths`."""
        normal = normals_of(self.solver, [vector])
        units = 1 / deviations(normal)[0]
        least = np.linalg.eigvalsh(normal.covariances[0] * np.outer(units, units))[0]
        return bool(least > -ROUNDING)
