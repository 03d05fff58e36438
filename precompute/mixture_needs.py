"""What a model asks of the mixture, judged from its form and from a short simulated run."""

import numpy as np

from zakai.filters.model.description import Model
from zakai.filters.solvers.judgement import Stop, estimate_width
from zakai.filters.solvers.mixture.kernel import Entry
from zakai.filters.solvers.mixture.nonlinearity import is_noiseless
from zakai.filters.solvers.mixture.solver import MixtureSolver
from zakai.filters.solvers.protocol import Layout, Plan
from zakai.filters.solvers.slices.solver import constants_of
from zakai.precompute.budget import Budget
from zakai.precompute.pilot import Pilot
from zakai.precompute.solvers import Solvers

STEPS = 60
SINGLE = Layout("mixture", 1)
# One component's doubt, in shares of the tolerance. Below the first, even a strong pull would not
# matter. Above the second, looking back would not bring it within the tolerance.
SLIGHT, GROSS = 0.3, 5.0
LONG_MEMORY = 20  # steps


def needs_looking_back(model: Model) -> bool:
    """Unless it is all but linear and soon forgets. Without a past, its rows are far quicker."""
    if model.solver.components or model.is_linear_gaussian:
        return False
    has_branches = any(c.has_heavy_tails or c.is_listed for c in model.channels)
    if has_branches or model.all_jumps:
        return has_branches or len(model.states) > 1
    if constants_of(model) or is_noiseless(model):
        return True
    return not _one_component_holds(model, SLIGHT, LONG_MEMORY)


def is_near_normal(model: Model) -> bool:
    return _one_component_holds(model, GROSS, np.inf)


def _one_component_holds(model: Model, most_doubt: float, longest_memory: float) -> bool:
    model_filter = Solvers(model, movable=False).filter(Plan(SINGLE))
    solver = model_filter.supervisor.solvers(SINGLE)
    assert isinstance(solver, MixtureSolver)
    vector, alarm = solver.prior(model), most_doubt * model.solver.tolerance
    if len(solver.mixture(vector)) > 1:
        return False
    for rows in Pilot(model, STEPS, 1, Budget()).runs[:1]:
        segments = model_filter.segments_of(model_filter.start(0.0).clock, rows.contiguous())[0]
        out = np.empty((len(segments), estimate_width(model)))
        while len(segments):
            done, stop, vector = solver.run_watchfully(vector, segments, out, alarm)
            if stop != Stop.DONE:
                return False
            segments = segments[done:]
    return bool(vector[Entry.MEMORY] < longest_memory * model.solver.step)
