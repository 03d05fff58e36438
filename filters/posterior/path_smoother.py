"""Smooth the end of a run that looks back, for as far as one normal holds its path."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.flags import Flag
from zakai.filters.recovery.looking_back.paths import NoNormalPathError, normals_of
from zakai.filters.recovery.supervisor import Supervisor
from zakai.filters.solvers.judgement import estimate_width
from zakai.filters.solvers.mixture.moments import write_moments
from zakai.filters.solvers.protocol import Belief

SETTLED = 0.25  # of the tolerance: the change in one pass, at which no more are made


class Tail(NamedTuple):
    first: int  # the segment at which it begins
    vectors: Floats  # smoothed, before that segment and after each
    estimates: Floats  # after each


def smooth_tail(
    supervisor: Supervisor, belief: Belief, segments: Floats, check: Callable[[], None]
) -> Tail | None:
    """Each segment is a stretch of its own; see recovery.looking_back.paths."""
    look_back = supervisor.look_back
    solver, smoother = look_back.solver(look_back.single), look_back.looker.smoother
    out = np.empty((len(segments), estimate_width(supervisor.model)))
    filtered, unbroken, single = [], 0, 0  # where the path began, and the last single stage
    for index in range(len(segments) + 1):
        assert belief.past is not None
        filtered.append(solver.as_one_normal(belief.vector, 0.0))
        unbroken = unbroken if belief.past.path else index + 1
        single = single if belief.layout == look_back.single else index + 1
        belief = supervisor.run(belief, segments[index:][:1].copy(), out[index:][:1], check)

    for first in sorted({unbroken, single} - {len(segments), len(segments) + 1}):
        check()
        heads, accuracy = filtered[first:], SETTLED * look_back.tolerance
        guides, stretches = normals_of(solver, heads[:-1]), segments[first:, None]
        try:
            path = smoother.smooth(heads[:-1], guides, stretches, accuracy, slice(None))
        except NoNormalPathError:
            continue
        vectors = solver.alone(heads, *path.smoothed, path.smoothed_shifts)
        dims = solver.dims
        for vector, estimate in zip(vectors[1:], out[first:], strict=True):
            covariance = estimate[dims : dims * (dims + 1)].reshape(dims, dims)
            doubt = write_moments(
                solver.circles, solver.mixture(vector), estimate[:dims], covariance
            )
            flags = int(estimate[-1]) & ~Flag.UNDER_RESOLVED
            estimate[-1] = flags if doubt <= look_back.tolerance else flags | Flag.UNDER_RESOLVED
        return Tail(first, vectors, out[first:])
    return None
