"""Every solver, by the names of its methods."""

from zakai.filters.model.description import FIXED_METHODS
from zakai.filters.solvers.adaptive.solver import AdaptiveSolver
from zakai.filters.solvers.fixed.solver import FixedSolver
from zakai.filters.solvers.particle.solver import ParticleSolver
from zakai.filters.solvers.protocol import Solver

SOLVERS: dict[str, type[Solver]] = {
    **dict.fromkeys(FIXED_METHODS, FixedSolver),
    "adaptive": AdaptiveSolver,
    "particle": ParticleSolver,
}
