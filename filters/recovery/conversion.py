"""Carry a density from one layout to another, with its log-likelihood and its doubts."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from zakai.filters.arrays import Floats
from zakai.filters.kernels.equations import Equations
from zakai.filters.kernels.moments import weighted_moments
from zakai.filters.solvers.adaptive.solver import AdaptiveSolver
from zakai.filters.solvers.coupled.solver import CoupledSolver
from zakai.filters.solvers.fixed.operators import Entry
from zakai.filters.solvers.fixed.solver import FixedSolver
from zakai.filters.solvers.judgement import (
    HEADER,
    Header,
)
from zakai.filters.solvers.mesh.solver import MeshSolver
from zakai.filters.solvers.mixture.from_points import FITTED_POINTS, fit_sum
from zakai.filters.solvers.normal_sums import NormalSum, NormalSumSolver, even_points
from zakai.filters.solvers.particle.solver import ParticleSolver
from zakai.filters.solvers.points.base import PointSolver
from zakai.filters.solvers.protocol import Belief, Cloud, Layout, Solver

# Of the density's height at a basis's old end, and of a series' top terms: what may lie beyond.
END_SPILL, SERIES_SPILL = 0.1, 1e-3
LEAST_DOUBT = 1e-4  # a smaller one is not carried over
# A series sees this many deviations, and takes no density with more than this mass beyond them.
SERIES_REACH, MOST_UNSEEN_MASS = 7.0, 1e-7
# A basis's noise, as a share of its peak: so many times its deepest dip, within these limits.
RINGING, ROUNDING, MOST_NOISE = 3.0, 1e-14, 1e-3
NEAR_NOISE = 10.0  # times that, a value is in doubt
SAME_MOMENTS = 1e-3  # deviations


def moved(solvers: Callable[[Layout], Solver], belief: Belief, layout: Layout) -> Belief | None:
    vector = _convert(solvers(belief.layout), belief.vector, solvers(layout))
    return None if vector is None else Belief(layout, vector)


def same_moments(
    eq: Equations, solvers: Callable[[Layout], Solver], one: Belief, other: Belief
) -> bool:
    (mean, covariance), (new_mean, new_covariance) = (
        weighted_moments(eq.circles, *solvers(layout).cloud(vector))
        for layout, vector, *_ in (one, other)
    )
    sd = np.sqrt(np.abs(np.diag(covariance)))
    return bool(
        np.all(np.abs(new_mean - mean) < SAME_MOMENTS * sd)
        and np.all(np.abs(new_covariance - covariance) < 2 * SAME_MOMENTS * np.outer(sd, sd))
    )


def _convert(source: Solver, vector: Floats, target: Solver) -> Floats | None:
    """The state in the target's layout, or None if it cannot be put there.

    A fixed target takes the density's values at its nodes. Mass outside them counts against the
    log-likelihood, which is exact if the next reading rules it out.
    """
    if isinstance(target, FixedSolver):
        return _to_fixed(source, vector, target)
    if isinstance(target, CoupledSolver):
        return target.resized(source, vector) if isinstance(source, CoupledSolver) else None
    if isinstance(target, MeshSolver):
        return _to_mesh(source, vector, target)
    if isinstance(source, ParticleSolver) and not isinstance(target, NormalSumSolver):
        return None
    if isinstance(source, AdaptiveSolver) and isinstance(target, AdaptiveSolver):
        return target.resized(source, vector)
    try:
        if isinstance(target, AdaptiveSolver):
            result = _to_adaptive(source, vector, target)
        elif isinstance(target, ParticleSolver):
            result = target.drawn_from(source.cloud(vector))
        elif not isinstance(target, NormalSumSolver):
            return None
        else:
            result = target.from_sum(_as_sum(source, vector, target))
    except np.linalg.LinAlgError:
        return None
    if result is not None:
        result[:HEADER] = vector[:HEADER]
        target.add_doubt(result, source.doubt(vector))
    return result


def _to_fixed(source: Solver, vector: Floats, target: FixedSolver) -> Floats | None:
    axes = target.layout.axes
    if isinstance(source, FixedSolver):
        pair = source.unpack(vector).reshape(2, *[source.layout.size] * source.dims)
        for old, new in zip(source.layout.axes, axes, strict=True):
            pair = np.tensordot(pair, old.interpolation(new), axes=(1, 0))
        density, error = pair.reshape(2, -1)
        if source.dims == 1:  # what lay beyond the old ends was no higher than the ends were
            ends = np.abs(source.cloud(vector).masses[[0, -1]]) / source.grid.spacing
            old, x = source.layout.axes[0], axes[0].nodes
            height = np.where(x < old.lower, ends[0], 0) + np.where(x > old.upper, ends[1], 0)
            error = error + END_SPILL * height * target.grid.root_weights
    elif isinstance(source, AdaptiveSolver) and target.dims == 1:
        density = source.marginal(vector, (0,), [axes[0].nodes]) * target.grid.root_weights
        error = SERIES_SPILL * source.top_size(vector) * target.grid.flat
    elif isinstance(source, MeshSolver):
        density = source.marginal(vector, (0,), [axes[0].nodes]) * target.grid.root_weights
        error = 0 * density
    else:
        return None
    mass = float(target.grid.root_weights @ density)
    if not mass > 0:
        return None
    result = target.pack(density, error)
    result[:HEADER] = vector[:HEADER]
    result[Header.LOG_LIKELIHOOD] += math.log(mass)
    if isinstance(source, FixedSolver):
        result[Entry.LIMIT] = vector[Entry.LIMIT]
    elif (level := source.doubt(vector)) > LEAST_DOUBT:
        target.add_doubt(result, level)
    return result


def _to_mesh(source: Solver, vector: Floats, target: MeshSolver) -> Floats | None:
    """What lies below the source's rounding noise is cut off, and counts as an error."""
    if isinstance(source, MeshSolver):
        return vector.copy()
    if target.model.regimes:
        return None
    state, cloud = target.model.states[0], source.cloud(vector)
    if source.layout.axes:
        lower, upper = source.layout.ranges[0]
    elif state.range and state.period:
        lower, upper = state.range
    else:
        held = cloud.points[0, np.abs(cloud.masses) > 0]
        sd = math.sqrt(abs(weighted_moments(target.eq.circles, *cloud)[1][0, 0]))
        lower, upper = held.min() - SERIES_REACH * sd, held.max() + SERIES_REACH * sd
    if not (lower < upper < math.inf):
        return None
    x, spacing = target.nodes_between(lower, upper)
    density = source.marginal(vector, (0,), [x])
    if not density.max() > 0:
        return None
    noise = min(max(-RINGING * density.min() / density.max(), ROUNDING), MOST_NOISE)
    known = np.where(density > noise * density.max(), density, 0.0)
    result = target.vector_of(target.mesh_of(x, spacing, known, NEAR_NOISE * noise))
    result[:HEADER] = vector[:HEADER]
    if (level := source.doubt(vector)) > LEAST_DOUBT:
        target.add_doubt(result, level)
    return result


def _to_adaptive(source: Solver, vector: Floats, target: AdaptiveSolver) -> Floats | None:
    cloud = source.cloud(vector)
    if not target.model.is_linear_gaussian:
        # The series cannot see mass beyond its nodes, so there must be none.
        mean, covariance = weighted_moments(target.eq.circles, *cloud)
        distances = np.abs(target.model.wrapped(cloud.points.T - mean)).T
        near = np.all(
            distances < SERIES_REACH * np.sqrt(np.abs(np.diag(covariance)))[:, None], axis=0
        )
        if not np.abs(cloud.masses[~near]).sum() < MOST_UNSEEN_MASS:
            return None
    result = target.expand(cloud)
    return result if np.isfinite(result).all() else None


def _as_sum(source: Solver, vector: Floats, target: NormalSumSolver) -> NormalSum:
    cloud, model = source.cloud(vector), target.model
    is_wider = model.beyond_diffusion or isinstance(source, MeshSolver)
    if is_wider and not model.is_linear_gaussian:
        cells = np.zeros(target.dims)
        if isinstance(source, PointSolver | MeshSolver):
            cells = source.spacing(vector)
        elif isinstance(source, CoupledSolver):
            cells, cloud = source.grid.spacing, Cloud(cloud.points, np.maximum(cloud.masses, 0))
        return _fit_each_regime(target, cloud, cells)
    mean, covariance = weighted_moments(target.eq.circles, *cloud)
    if model.is_linear_gaussian:
        return NormalSum(np.ones(1), mean[None], covariance[None])
    if isinstance(source, AdaptiveSolver):  # its own nodes are too far apart to show a shape
        cloud = source.weighted(vector, ndtri(even_points(source.dims)[:, :FITTED_POINTS]))
    offsets, masses = model.wrapped(cloud.points.T - mean), np.maximum(cloud.masses, 0)
    cells = source.grid.spacing if isinstance(source, FixedSolver) else np.zeros(len(mean))
    weights, means, covariances = fit_sum(offsets, masses / masses.sum(), covariance, cells)
    return NormalSum(weights, mean + means, covariances)


def _fit_each_regime(target: NormalSumSolver, cloud: Cloud, cells: Floats) -> NormalSum:
    dims, regimes, sums = target.dims, target.eq.regimes, []
    labels = cloud.points[dims:].sum(axis=0)
    for label in np.unique(labels[cloud.masses > 0]):
        points = np.ascontiguousarray(cloud.points[:dims, labels == label])
        masses = cloud.masses[labels == label]
        mean, covariance = weighted_moments(target.eq.circles, points, masses)
        # A state may be known, or a sum of states conserved.
        covariance += np.diag(1e-9 * np.diag(covariance) + (1e-9 * mean) ** 2 + 1e-100)
        offsets = target.model.wrapped(points.T - mean)
        is_flat = np.linalg.eigvalsh(covariance / np.outer(cells + 1e-100, cells + 1e-100))[0] < 1
        weights, means, spreads = fit_sum(
            offsets, masses / masses.sum(), covariance, cells * (not is_flat)
        )
        own = NormalSum(weights * masses.sum(), mean + means, spreads)
        sums.append(own.in_regimes(np.eye(regimes)[int(label)]) if regimes else own)
    return NormalSum(*map(np.concatenate, zip(*sums, strict=True)))
