"""Move the mesh on in time.

A discrete step switches the regime and then takes the map. In continuous time, a step δ with
anything besides the diffusion is split as Strang's:

    spread(δ/2) · silence(δ/2) · switches and jumps(δ) · silence(δ/2) · spread(δ/2)

Steps are halved while they are too rough, and doubled again in a long gap.
"""

import math

import numpy as np

from zakai.filters.channels.likelihood import count_detectors, event_rate
from zakai.filters.kernels.compiling import deferred, deferred_leaf, leaf
from zakai.filters.kernels.jumps import rates_at
from zakai.filters.kernels.segments import inputs_of
from zakai.filters.kernels.vectors import decay, dot, multiply, vector
from zakai.filters.motion.maps import steps_in
from zakai.filters.solvers.judgement import WORST_ERROR, note_silence
from zakai.filters.solvers.mesh.form import Mesh, Step
from zakai.filters.solvers.mesh.gaps import leap
from zakai.filters.solvers.mesh.jumps import jump, switch
from zakai.filters.solvers.mesh.nodes import (
    count_of,
    errors_in,
    masses_in,
    normalise,
    points_of,
    regimes_in,
)
from zakai.filters.solvers.mesh.spread import Outlook, moves_for, outlook_of, spread

# A step is too rough past any of these. The first two are shares of the tolerance, for an error
# that adds up over the steps that the filter remembers.
SLIP_BAR, SKEW_BAR = 0.2, 1.0
JUMP_BAR = 0.25  # switches and jumps that are expected in it
SILENCE_BAR = 0.25  # the deviation of the events that are expected in it
MOST_REMEMBERED = 100.0  # steps
SHORTEST_STEP = 2.0**-12  # of the model's step; one that is still too rough is flagged
MOST_TERMS = 5e8  # in one segment, about half a second; the rest of a gap is then skipped
SETTLED = 1e-3  # deviations by which the rest of a gap may change the density, and be skipped
LONG = 16  # steps of the model, after which that is looked for
LEAPS = (64, 512, 4096)  # steps, after which the rest of a gap is tried at once
STEP_TERMS = 2e4  # what a step costs besides its sums


@deferred
def advance(step: Step, mesh: Mesh, start: float, duration: float) -> Mesh:
    """Leaves `mesh` as it was."""
    problem, eq, found = step.setup.content, step.setup.content.eq, step.found
    is_split = not eq.discrete and (len(eq.jumps) > 0 or _is_listening(step))
    may_leap = problem.is_steady and not (is_split or eq.regimes)
    if eq.discrete:
        duration = steps_in(eq, duration) * eq.step
    length, done, taken = _first_length(step, duration, is_split), 0.0, 0
    earlier = Outlook(math.nan, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    while duration - done > 1e-6 * length and not found.is_broken:
        time, evidence = start + done, found.evidence
        if eq.discrete and eq.regimes:
            mesh = switch(step, mesh, time, length)
        part = length / 2 if is_split else length
        moves = moves_for(step, mesh, time, part)
        outlook = outlook_of(mesh, moves)
        roughness = 0.0 if eq.discrete or problem.is_exact else _roughness(eq.tolerance, outlook)
        if is_split:
            roughness = max(roughness, _busyness(step, mesh, time) * length)
        if not roughness < 1 and length > SHORTEST_STEP * eq.step:
            length /= 2
            continue
        if not roughness < 4:
            found.resolution_error = 1.0
        mesh = spread(step, mesh, time, part, moves)
        if is_split and not found.is_broken:
            mesh = _take_the_rest(step, mesh, time + part, length)
        done += length
        taken += 1
        step.effort.terms += STEP_TERMS
        step.effort.skew += outlook.skew * length / part
        step.effort.last_step = length

        left = np.rint((duration - done) / length)
        if left and _may_skip(step, earlier, outlook, left, done):
            note_silence(found, step.segment, (found.evidence - evidence) * left)
            break
        earlier = outlook
        if may_leap and taken in LEAPS and left > 4 * taken and not found.is_broken:
            leapt = leap(step, mesh, time, length, left - LONG)
            if count_of(leapt):
                mesh = leapt
                duration = done + LONG * length
        elif (
            not eq.discrete and roughness < 1 / 4 and left % 2 == 0 and 2 * length < done - eq.step
        ):
            length *= 2
    return mesh


@leaf
def _is_listening(step: Step) -> bool:
    return count_detectors(step.setup.content.eq.channels, step.segment, True) > 0


@leaf
def _first_length(step: Step, duration: float, is_split: bool) -> float:
    """It goes into the duration a power of two times, or is a discrete step."""
    problem, eq = step.setup.content, step.setup.content.eq
    if eq.discrete:
        return float(eq.step)
    length, longest = duration, step.effort.longest_step or eq.step / problem.substeps
    while (is_split or not problem.is_exact) and length > 1.001 * longest:
        length /= 2
    return length


@leaf
def _roughness(tolerance: float, outlook: Outlook) -> float:
    """The step's error over what is allowed. It goes about as the step's square."""
    variance = outlook.new_variance + 1e-300
    remembered = min(variance / (outlook.noise + 1e-300), MOST_REMEMBERED)
    slip = outlook.slip / math.sqrt(variance) / SLIP_BAR
    skew = outlook.skew / variance**1.5 / SKEW_BAR
    return float(remembered * (slip + skew) / tolerance)


@deferred
def _busyness(step: Step, mesh: Mesh, time: float) -> float:
    """One over the longest step that the jumps and the events allow."""
    eq, masses = step.setup.content.eq, masses_in(mesh)
    points, undefined, jumps = points_of(eq, mesh), vector(len(masses)), 0.0
    inputs = inputs_of(step.segment, len(eq.channels), False)
    rates = rates_at(eq, len(eq.jumps), points, time, inputs, undefined)
    for j in range(len(rates)):
        jumps += dot(masses, rates[j])
    variance = 0.0
    if _is_listening(step):
        events = event_rate(eq, step.segment, points, time, undefined)
        mean = dot(masses, events)
        for i in range(len(masses)):
            variance += masses[i] * (events[i] - mean) ** 2
    step.found.undefined_mass = max(step.found.undefined_mass, dot(masses, undefined))
    return max(jumps / JUMP_BAR, math.sqrt(variance) / SILENCE_BAR)


@deferred
def _take_the_rest(step: Step, mesh: Mesh, middle: float, length: float) -> Mesh:
    """Of a split step, after its first spread."""
    eq = step.setup.content.eq
    if len(eq.jumps):
        _weigh_silence(step, mesh, middle, length / 2)
    if eq.regimes:
        mesh = switch(step, mesh, middle, length)
    for j in range(eq.regimes, len(eq.jumps)):
        mesh = jump(step, j, mesh, middle, length)
    _weigh_silence(step, mesh, middle, length / 2 if len(eq.jumps) else length)
    if step.found.is_broken:
        return mesh
    return spread(step, mesh, middle, length / 2, moves_for(step, mesh, middle, length / 2))


@deferred
def _weigh_silence(step: Step, mesh: Mesh, time: float, duration: float) -> None:
    """In place."""
    eq, masses = step.setup.content.eq, masses_in(mesh)
    normalise(mesh)
    if not _is_listening(step):
        return
    ignored = vector(regimes_in(mesh) * count_of(mesh))
    factors = event_rate(eq, step.segment, points_of(eq, mesh), time, ignored)
    mean = dot(masses, factors)
    for i in range(len(factors)):
        factors[i] = decay(min((mean - factors[i]) * duration, 100.0))
    multiply(masses, factors)
    multiply(errors_in(mesh), factors)
    note_silence(step.found, step.segment, normalise(mesh) - mean * duration)


@deferred_leaf
def _may_skip(
    step: Step, earlier: Outlook, outlook: Outlook, steps_left: float, done: float
) -> bool:
    """The rest of a gap: if the density has settled, or else with a flag once the work is spent."""
    sd = math.sqrt(outlook.variance) + 1e-300
    change = abs(outlook.mean - earlier.mean) + abs(sd - math.sqrt(earlier.variance))
    error = change / sd * steps_left if step.setup.content.is_steady else math.inf
    if error < SETTLED and done > LONG * step.setup.content.eq.step:
        return True
    if step.effort.terms > MOST_TERMS:
        step.found.gap_error = error if error < WORST_ERROR else WORST_ERROR
    return bool(step.effort.terms > MOST_TERMS)
