"""Look for mass that a moving frame would never see, such as another well that fills slowly.

Every size of series misses it alike, so comparing sizes cannot show it. Particles can.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.flags import TOLERATED_ERROR
from zakai.filters.model.description import Model
from zakai.filters.recovery.mending import SPARE_PARTICLES
from zakai.filters.rows import Rows
from zakai.filters.solvers.protocol import Layout, Plan
from zakai.filters.stepping.filter import Filter
from zakai.precompute.pilot import CHUNK, Pilot
from zakai.precompute.solvers import Solvers

REACH = 4.0  # deviations
WORST_UNSEEN = 0.1  # a series that lacks more is not used unless it is asked for
STEPS = 300
LEAST_TURN = 0.15  # the drift's rate times the step: rows are merged until it is at least this
MOST_MERGED = 3000  # a drift that turns more slowly still is taken to have no wells


def far_mass_error(model: Model, series: Plan, drift_rate: float) -> float:
    """The largest share of a deviation that the series lacks so, unflagged, on simulated data."""
    merged = LEAST_TURN / (drift_rate * model.solver.step + 1e-300)
    coarse = _coarsened(model, merged) if 1 < merged < MOST_MERGED else model
    solvers, worst = Solvers(coarse, movable=False), 0.0
    particles = solvers.filter(Plan(Layout("particle", SPARE_PARTICLES, (), 2)))
    model_filter = solvers.filter(series)
    for rows in Pilot(coarse, STEPS, runs=2).runs:
        state = model_filter.start(0.0)
        for row, variance, far in _far_mass(particles, rows):
            state, estimates = model_filter.advance(state, rows.part(state.rows_seen, row + 1))
            if estimates.table[-1, -1]:
                break
            # A heavy tail lies far out too, but the series' variance accounts for that.
            lacking = np.sqrt(variance / estimates.variance[-1]) - 1
            worst = max(worst, float(np.minimum(far, lacking).max()))
            if worst > WORST_UNSEEN:
                return worst
    return worst


def _far_mass(particles: Filter, rows: Rows) -> Iterator[tuple[int, Floats, Floats]]:
    """Rows at which far particles matter, the variances, and what they add to each deviation."""
    state, solver = particles.start(0.0), particles.supervisor.solvers(particles.plan.layout)
    for start in range(0, len(rows.times), CHUNK):
        state, estimates = particles.advance(state, rows.part(start, start + CHUNK))
        points, masses = solver.cloud(state.belief.vector)
        variance = estimates.variance[-1]
        squares = particles.model.wrapped(points.T - estimates.mean[-1]) ** 2 / variance
        far = masses @ np.where(squares > REACH**2, squares, 0) / 2
        if far.max() > TOLERATED_ERROR:
            yield state.rows_seen - 1, variance, far


def _coarsened(model: Model, merged: float) -> Model:
    """With fewer, sharper samples, which say as much in a given time."""
    channels = tuple(channel.sharpened(merged) for channel in model.channels)
    solver = replace(model.solver, step=merged * model.solver.step)
    return replace(model, channels=channels, solver=solver)
