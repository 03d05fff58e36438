"""Every solver, by the names of its methods."""

from zakai.filters.model.description import FIXED_METHODS
from zakai.filters.solvers.adaptive.solver import AdaptiveSolver
from zakai.filters.solvers.coupled.solver import CoupledSolver
from zakai.filters.solvers.fixed.solver import FixedSolver
from zakai.filters.solvers.kalman.solver import KalmanSolver
from zakai.filters.solvers.mesh.solver import MeshSolver
from zakai.filters.solvers.mixture.solver import MixtureSolver
from zakai.filters.solvers.particle.solver import ParticleSolver
from zakai.filters.solvers.points.grid import GridSolver
from zakai.filters.solvers.points.lattice import LatticeSolver
from zakai.filters.solvers.protocol import Layout, Solver
from zakai.filters.solvers.slices.solver import SlicesSolver
from zakai.filters.solvers.starts.solver import StartsSolver
from zakai.filters.solvers.targets.solver import TargetsSolver

SOLVERS: dict[str, type[Solver]] = {
    **dict.fromkeys(FIXED_METHODS, FixedSolver),
    "kalman": KalmanSolver,
    "mixture": MixtureSolver,
    "mesh": MeshSolver,
    "grid": GridSolver,
    "lattice": LatticeSolver,
    "adaptive": AdaptiveSolver,
    "particle": ParticleSolver,
    "targets": TargetsSolver,  # type: ignore[type-abstract]  # its filter never calls `run`
}


def solver_kind(layout: Layout) -> type[Solver]:
    if layout.replays:
        return StartsSolver
    if layout.coupled:
        return CoupledSolver
    return SlicesSolver if layout.sliced else SOLVERS[layout.method]
