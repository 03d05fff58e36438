"""The mixture's error on data simulated from its model, against a finer mixture."""

import time
from dataclasses import replace

import numpy as np

from zakai.filters.errors import RowError
from zakai.filters.model.description import Model
from zakai.filters.solvers.protocol import Layout, Plan
from zakai.precompute.pilot import Pilot
from zakai.precompute.solvers import Solvers

STEPS = 40
FINER = 3.0
# Of processor time. The figure is only reported, so the clock changes no estimate.
BUDGET_SECONDS = 2.0


def mixture_error(model: Model, layout: Layout) -> float | None:
    """The root mean square error of mean and deviation; None if no row could be compared."""
    tighter = replace(model.solver, tolerance=model.solver.tolerance / FINER)
    filters = (
        Solvers(model, movable=False).filter(Plan(layout)),
        Solvers(replace(model, solver=tighter), movable=False).filter(
            Plan(replace(layout, size=2 * layout.size))
        ),
    )
    errors, spent = [], 0.0
    for rows in Pilot(model, STEPS, runs=1).runs:
        states = [each.start(0.0) for each in filters]
        for row in range(len(rows.times)):
            started = time.thread_time()
            try:
                (states[0], usual), (states[1], finer) = (
                    each.advance(state, rows.part(row, row + 1))
                    for each, state in zip(filters, states, strict=True)
                )
            except RowError:
                break
            sd = np.sqrt(finer.variance) + 1e-300
            miss = np.hypot(model.wrapped(usual.mean - finer.mean), np.sqrt(usual.variance) - sd)
            errors.append(np.minimum(miss / sd, 1e3))
            spent += (time.thread_time() - started) * (row > 0)  # the first may compile
            if spent > BUDGET_SECONDS:
                break
        break
    return float(np.sqrt(np.mean(np.square(errors)))) if errors else None
