"""Carry a density from one layout to another, with its log-likelihood and its doubts."""

import math

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.kernels.moments import weighted_moments
from zakai.filters.kernels.segments import HEADER, LOG_LIKELIHOOD
from zakai.filters.solvers.adaptive.solver import AdaptiveSolver
from zakai.filters.solvers.fixed.operators import LIMIT
from zakai.filters.solvers.fixed.solver import FixedSolver
from zakai.filters.solvers.particle.solver import ParticleSolver
from zakai.filters.solvers.protocol import Cloud, Solver

WIDER_DRAW = 2.5


def convert(source: Solver, vector: Floats, target: Solver) -> Floats | None:
    """The state in the target's layout, or None if it cannot be put there.

    A fixed target takes the density's values at its nodes. Mass outside them counts against the
    log-likelihood, which is exact if the next reading rules it out.
    """
    if isinstance(target, FixedSolver):
        return _to_fixed(source, vector, target)
    if isinstance(source, AdaptiveSolver) and isinstance(target, AdaptiveSolver):
        return target.resized(source, vector)
    try:
        if isinstance(target, AdaptiveSolver):
            moved = _to_adaptive(source, vector, target)
        else:
            assert isinstance(target, ParticleSolver)
            moved = target.pack(_draw(source, vector, target))
    except np.linalg.LinAlgError:
        return None
    if moved is not None:
        moved[:HEADER] = vector[:HEADER]
        target.add_doubt(moved, source.doubt(vector))
    return moved


def _to_fixed(source: Solver, vector: Floats, target: FixedSolver) -> Floats | None:
    axes = target.layout.axes
    if isinstance(source, FixedSolver):
        pair = source.unpack(vector).reshape(2, *[source.layout.size] * source.dims)
        for old, new in zip(source.layout.axes, axes, strict=True):
            pair = np.tensordot(pair, old.values(new.nodes).T * new.root_weights, axes=(1, 0))
        density, error = pair.reshape(2, -1)
        if source.dims == 1:  # what lay beyond the old ends was no higher than the ends were
            ends = np.abs(source.cloud(vector).masses[[0, -1]]) / source.grid.spacing
            old, x = source.layout.axes[0], axes[0].nodes
            height = np.where(x < old.lower, ends[0], 0) + np.where(x > old.upper, ends[1], 0)
            error = error + 0.1 * height * target.grid.root_weights
    elif isinstance(source, AdaptiveSolver) and target.dims == 1:
        density = source.marginal(vector, (0,), [axes[0].nodes]) * target.grid.root_weights
        error = 1e-3 * source.top_size(vector) * target.grid.flat
    else:
        return None
    mass = float(target.grid.root_weights @ density)
    if not mass > 0:
        return None
    moved = target.pack(density, error)
    moved[:HEADER] = vector[:HEADER]
    moved[LOG_LIKELIHOOD] += math.log(mass)
    if isinstance(source, FixedSolver):
        moved[LIMIT] = vector[LIMIT]
    elif (level := source.doubt(vector)) > 1e-4:
        target.add_doubt(moved, level)
    return moved


def _to_adaptive(source: Solver, vector: Floats, target: AdaptiveSolver) -> Floats | None:
    cloud = source.cloud(vector)
    if not target.model.is_linear_gaussian:
        # The series cannot see mass beyond its nodes, so there must be none.
        mean, covariance = weighted_moments(target.eq.states, *cloud)
        distances = np.abs(target.model.wrapped(cloud.points.T - mean)).T
        near = np.all(distances < 7 * np.sqrt(np.abs(np.diag(covariance)))[:, None], axis=0)
        if not np.abs(cloud.masses[~near]).sum() < 1e-7:
            return None
    moved = target.expand(cloud)
    return moved if np.isfinite(moved).all() else None


def _draw_from_series(source: AdaptiveSolver, vector: Floats, z: Floats) -> Cloud:
    """A long series holds mass far out, so half of the points are drawn from a wider normal."""
    if not source.series.damping:
        return source.weighted(vector, z)
    z[:, ::2] *= WIDER_DRAW
    points, masses = source.weighted(vector, z)
    wider = np.exp((z**2).sum(axis=0) * (1 - WIDER_DRAW**-2) / 2) / WIDER_DRAW**source.dims
    return Cloud(points, masses / (1 + wider))


def _draw(source: Solver, vector: Floats, target: ParticleSolver) -> Cloud:
    random, count = target.generator(), target.layout.size
    if isinstance(source, AdaptiveSolver):
        drawn = _draw_from_series(source, vector, random.standard_normal((source.dims, count)))
    else:
        assert isinstance(source, FixedSolver)
        points, masses = source.cloud(vector)
        masses = np.maximum(masses, 0)
        picks = random.choice(len(masses), count, p=masses / masses.sum())
        jitter = source.grid.spacing[:, None] * random.uniform(-0.5, 0.5, (source.dims, count))
        drawn = Cloud(np.ascontiguousarray(points[:, picks] + jitter), np.ones(count))
    if any(state.boundary == "periodic" for state in target.model.states):
        return drawn
    # Sampling need not cost anything in the mean or covariance.
    states = target.eq.states
    mean, covariance = weighted_moments(states, *source.cloud(vector))
    drawn_mean, drawn_covariance = weighted_moments(states, *drawn)
    z = np.linalg.solve(np.linalg.cholesky(drawn_covariance), drawn.points - drawn_mean[:, None])
    return Cloud(mean[:, None] + np.linalg.cholesky(covariance) @ z, drawn.masses)
