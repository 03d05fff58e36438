"""Compile the thinnings of a model with targets, and the points at which they are judged."""

import numpy as np
from scipy.special import ndtri

from zakai.filters.arrays import Floats
from zakai.filters.channels.base import all_of
from zakai.filters.channels.scan import ScanColumn
from zakai.filters.compiler.programs import Program
from zakai.filters.compiler.scalars import LANES
from zakai.filters.formulas.graph import Formula, Requirement, apply, number
from zakai.filters.formulas.operations import at_least, log, nearest_turn, sqrt
from zakai.filters.model.description import Model
from zakai.filters.model.targets import Targets
from zakai.filters.solvers.targets.thinning import LEAST_CHANCE

LOGISTIC_SLOPE = 1.702  # with it the logistic curve is within 0.01 of the normal one, and quicker
WHOLE_TURN = 0.999  # a region that covers so much of an angle's period covers all
PROBE_REACH = 3.0  # deviations
CLOUD_POINTS = 64  # at least; and four for each state


def thinnings_of(model: Model, targets: Targets, scans: list[ScanColumn]) -> list[Program]:
    """In the order of `motion.SURVIVAL` and what follows it."""
    death, is_defined = targets.requirements(model.motion.is_discrete)[0].enforced()
    if model.motion.is_discrete:
        death = -log(at_least(1 - death, LEAST_CHANCE)) / model.solver.step
    survivals = [Program([factor, death], is_defined) for factor in (number(1), targets.within)]
    return survivals + [_missed(scan) for scan in scans]


def _missed(scan: ScanColumn) -> Program:
    """A reading is lost if its noise takes it outside the region."""
    chance, is_defined = Requirement.chance("", scan.detection).enforced()
    joint, checks = scan.joint, [is_defined]
    for i, (lower, upper) in enumerate(scan.region):
        period = joint.periods[i]
        if period and upper - lower >= WHOLE_TURN * period:
            continue
        signal, has_signal = Requirement("", joint.signals[i]).enforced()
        variance, has_noise = Requirement("", joint.covariance[i * (i + 3) // 2], 1e-200).enforced()
        offset = signal - (lower + upper) / 2
        offset = nearest_turn(offset, period) if period else offset
        slope, half = LOGISTIC_SLOPE / sqrt(variance), (upper - lower) / 2
        chance = chance * (_logistic(slope * (offset + half)) - _logistic(slope * (offset - half)))
        checks += [has_signal, has_noise]
    return Program([1 - chance, number(0)], all_of(checks))


def _logistic(x: Formula) -> Formula:
    return apply("logistic", x)


def probes_for(states: int) -> Floats:
    """[state, point]: far out along each axis of a standard normal, in whole vectors."""
    axes = PROBE_REACH * np.hstack([np.eye(states), -np.eye(states)])
    return np.pad(axes, ((0, 0), (0, -axes.shape[1] % LANES)))


def cloud_for(states: int) -> Floats:
    """[state, point]: of a standard normal, in opposite pairs, with exactly its covariance.

    Each coordinate takes every one of some even quantiles, in an order of its own.
    """
    half, random = max(CLOUD_POINTS, 4 * states) // 2, np.random.default_rng(0)
    levels = ndtri(0.5 + (np.arange(half) + 0.5) / (2 * half))
    points = np.array(
        [random.permutation(levels) * random.choice([-1, 1], half) for _ in range(states)]
    )
    points = np.linalg.solve(np.linalg.cholesky(points @ points.T / half), points)
    return np.ascontiguousarray(np.hstack([points, -points]))
