"""Take particles through segments along a motion with no noise. Points are [state, particle]."""

from zakai.filters.arrays import Matrix, Vector
from zakai.filters.channels.likelihood import log_likelihood
from zakai.filters.kernels.compiling import deferred, kernel
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.programs import evaluate
from zakai.filters.kernels.segments import inputs_of, stretch_of
from zakai.filters.kernels.vectors import assign, flat, matrix, vector
from zakai.filters.motion.base import confine
from zakai.filters.motion.flows import follow_flow
from zakai.filters.motion.maps import steps_in

BLOCK = 128  # particles that take the same steps, so that a stiff one slows few others
ACCURACY = 1e-3  # of a flow's step, as a share of the particles' spread


@kernel
def replay(
    eq: Equations,
    moves: bool,
    segments: Matrix,
    most_work: float,
    points: Matrix,
    logs: Matrix,
    undefined: Vector,
) -> float:
    """In place. Adds to logs[0] the log-likelihood of all segments but the last, and to logs[1]
    the last one's. Returns the work, which is over `most_work` if it had to stop."""
    states, count = points.shape
    roughness, work = vector(len(eq.channels)), 0.0
    for first in range(0, count, BLOCK):
        end = min(first + BLOCK, count)
        block, failed = matrix(states, end - first), undefined[first:end]
        for a in range(states):
            assign(block[a], points[a, first:end])
        for index in range(len(segments)):
            if moves:
                work += _move(eq, segments[index], most_work - work, block, failed)
            own = logs[1 if index == len(segments) - 1 else 0, first:end]
            log_likelihood(eq, segments[index], False, roughness, block, own[:0], own, failed)
            work += block.size
            if work > most_work:
                return work
        for a in range(states):
            assign(points[a, first:end], block[a])
    return work


@deferred
def _move(eq: Equations, segment: Vector, most_work: float, block: Matrix, failed: Vector) -> float:
    (time, duration), work = stretch_of(segment, False, 1), 0.0
    inputs = inputs_of(segment, len(eq.channels), False)
    if not eq.discrete:
        work = follow_flow(eq, time, duration, inputs, ACCURACY, most_work, block, failed)
    left = steps_in(eq, duration) if eq.discrete else 0.0
    while left > 0 and work <= most_work:
        assign(flat(block), flat(evaluate(eq.programs, eq.means, block, time, inputs, failed)))
        time += eq.step
        left -= 1
        work += block.size
    confine(eq.states, block)
    return work
