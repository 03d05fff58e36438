"""The posterior of a path as one normal, linearised where all the data say that the path went.

This is expectation propagation (Minka, 2001) over stretches of segments. Each stretch is filtered
from a *guide* N(g, L Lᵀ), with a copy of its first state x. The guide is the last pass's density
of x given all the other stretches. Dividing it out of the result leaves a *site*: in the
coordinates u = L⁻¹(x - E[x | guide, stretch]),

    likelihood = exp(level + slope·u - ½ uᵀ J u),        x' | u ~ N(end + A u, Q)

Sites are linear and normal, so they are filtered and smoothed exactly, which gives the next guides.
J holds a sensor's curvature too, and may be indefinite. So may a message on the way, though never
the smoothed density; hence no step below factorises one.

Where a stretch's own readings narrow x far more than all others do, as after a long gap, that guide
would be too wide. The smoothed density then serves, as in iterated posterior linearisation
(García-Fernández, Svensson and Särkkä, 2017). That sees less of the stretch's skew.

Arrays have the stretch as their first axis, and d coordinates.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.solvers.judgement import Header
from zakai.filters.solvers.mixture.components import covariances_in, means_in, shifts_in
from zakai.filters.solvers.mixture.solver import MixtureSolver

RIDGE = 1e-10  # on a guide's correlations, which a flow with no noise makes all but singular
KNOWN = 1e-14  # of its mean: a coordinate with a smaller deviation is known exactly
MOST_PASSES = 10
DOMINANT = 10.0  # times, by which a stretch's own readings narrow a variance
UNSEEN_SKEW = 4.0  # on the error of such a stretch


class NoNormalPathError(Exception):
    """The passes broke down or did not settle."""


class Normals(NamedTuple):
    means: Floats  # [stretch, d]
    covariances: Floats  # [stretch, d, d]


class Sites(NamedTuple):
    centres: Floats  # [stretch, d], where u is zero
    roots: Floats  # L
    whiteners: Floats  # L⁻¹, with zero rows for what is known exactly
    levels: Floats  # [stretch]
    slopes: Floats
    curvatures: Floats  # J
    ends: Floats
    flows: Floats  # A
    noises: Floats  # Q
    # The stretch's own estimate of its error, as changes to these two:
    slope_errors: Floats
    end_errors: Floats


class Messages(NamedTuple):
    """The filter's, before each stretch and after the last."""

    normals: Normals
    shifts: Floats  # [stretch + 1, d], of the perturbed mean; see mixture.components
    log_likelihoods: Floats  # since the first
    transfers: Floats  # [stretch, d, d]: the slope of the next mean in this one


class Path(NamedTuple):
    filtered: Messages
    smoothed: Normals  # likewise
    smoothed_shifts: Floats
    guides: Normals  # for the next pass
    is_dominant: Floats  # [stretch], 1 or 0


def normals_of(solver: MixtureSolver, vectors: Sequence[Floats]) -> Normals:
    """Each has one component."""
    mix = np.concatenate([solver.mixture(vector) for vector in vectors])
    return Normals(means_in(mix), covariances_in(mix))


def deviations(normals: Normals) -> Floats:
    """As units: never zero."""
    variances = np.abs(np.einsum("...ii->...i", normals.covariances))
    return np.asarray(np.sqrt(variances) + 100 * KNOWN * np.abs(normals.means) + 1e-150)


class PathSmoother:
    def __init__(self, solver: MixtureSolver) -> None:
        """The solver keeps one component."""
        self.solver = solver
        self.periods = np.zeros(solver.coordinates)
        self.periods[: solver.dims] = solver.circles[:, 1]

    def distances(self, one: Normals, other: Normals) -> Floats:
        """In the worst mean or deviation of each, over the other's deviation."""
        sd = deviations(other)
        misses = np.hypot(self._wrapped(one.means - other.means), deviations(one) - sd) / sd
        return np.asarray(misses[..., : self.solver.dims].max(axis=-1))

    def smooth(
        self,
        befores: Sequence[Floats],
        guides: Normals,
        stretches: Sequence[Floats] | Floats,
        accuracy: float,
        watched: slice,
    ) -> Path:
        """From the first of `befores`; the others lend only their heads.

        Passes end when the `watched` smoothed normals move by less than `accuracy` deviations.
        """
        start, last = normals_of(self.solver, befores[:1]), None
        shift = shifts_in(self.solver.mixture(befores[0]))[0]
        pull, is_dominant = 1.0, np.zeros(len(befores))
        for _ in range(MOST_PASSES):
            try:
                with np.errstate(all="ignore"):
                    sites = self._sites(befores, guides, stretches, is_dominant)
                    path = self._smooth(self._filter(start, shift * pull, sites), sites)
            except np.linalg.LinAlgError:
                break
            seen = Normals(path.smoothed.means[watched], path.smoothed.covariances[watched])
            if last is not None and self.distances(last, seen).max() < accuracy:
                path.filtered.shifts[0] = shift
                return path
            last, guides, is_dominant = seen, path.guides, path.is_dominant
            # An error of shape from before the start grows by this; see mixture.moments.heed_pull.
            pull = max(self.pulls(path)[0], 1.0)
        raise NoNormalPathError

    def _wrapped(self, offsets: Floats) -> Floats:
        if not self.periods.any():
            return offsets
        turns = np.rint(offsets / np.where(self.periods > 0, self.periods, np.inf))
        return np.asarray(offsets - self.periods * turns)

    def pulls(self, path: Path) -> Floats:
        """How far later data have moved the state before each stretch, in squared deviations."""
        filtered = path.filtered.normals
        moves = self._wrapped(path.smoothed.means - filtered.means) / deviations(filtered)
        return np.asarray((moves**2).max(axis=1))

    def _sites(
        self,
        befores: Sequence[Floats],
        guides: Normals,
        stretches: Sequence[Floats] | Floats,
        is_dominant: Floats,
    ) -> Sites:
        dims, identity = self.solver.coordinates, np.eye(self.solver.coordinates)
        sd = np.sqrt(np.einsum("kii->ki", guides.covariances).clip(0))
        is_known = ~(sd > KNOWN * np.abs(guides.means) + 1e-150)
        units = np.where(is_known, 0.0, 1 / sd)
        spare = is_known[:, :, None] * identity
        correlations = guides.covariances * units[:, :, None] * units[:, None] + spare
        factors = np.linalg.cholesky(correlations + RIDGE * identity)
        roots = np.where(is_known, 0.0, sd)[:, :, None] * factors
        whiteners = np.linalg.inv(factors) * units[:, None]

        starts = self.solver.alone(befores, guides.means, roots @ roots.mT)
        tried = map(self.solver.run_with_copy, starts, stretches)
        ran = [vector for vector in tried if vector is not None]
        if len(ran) < len(starts):
            raise NoNormalPathError
        joints = np.concatenate([self.solver.mixture(vector, 2 * dims) for vector in ran])
        evidence = np.array([vector[Header.LOG_LIKELIHOOD] for vector in ran])
        last, first = slice(dims), slice(dims, None)
        means, covariances, shifts = means_in(joints), covariances_in(joints), shifts_in(joints)

        slopes = np.matvec(whiteners, means[:, first] - guides.means)
        spreads = whiteners @ covariances[:, first, first] @ whiteners.mT + spare
        precisions = np.linalg.inv(spreads)
        cross = covariances[:, last, first] @ whiteners.mT
        flows = cross @ precisions
        shifts = shifts * np.where(is_dominant, UNSEEN_SKEW, 1.0)[:, None]
        moved = np.matvec(whiteners, shifts[:, first])
        return Sites(
            centres=means[:, first],
            roots=roots,
            whiteners=whiteners,
            levels=evidence + (np.vecdot(slopes, slopes) - np.linalg.slogdet(spreads)[1]) / 2,
            slopes=slopes,
            curvatures=precisions - identity,
            ends=means[:, last],
            flows=flows,
            noises=covariances[:, last, last] - flows @ cross.mT,
            slope_errors=np.matvec(precisions, moved),
            end_errors=shifts[:, last] - np.matvec(flows, moved),
        )

    def _filter(self, start: Normals, shift: Floats, sites: Sites) -> Messages:
        """With the message N(μ, Π) in u: Σ = (I + Π J)⁻¹ Π, and the mean is μ + Σ (slope - J μ)."""
        count, dims = sites.ends.shape
        means, shifts = np.empty((2, count + 1, dims))
        covariances, transfers = np.empty((count + 1, dims, dims)), np.empty((count, dims, dims))
        logs, identity = np.zeros(count + 1), np.eye(dims)
        means[0], covariances[0], shifts[0] = start.means[0], start.covariances[0], shift
        for k, site in enumerate(map(Sites._make, zip(*sites, strict=True))):
            mean = site.whiteners @ self._wrapped(means[k] - site.centres)
            prior = site.whiteners @ covariances[k] @ site.whiteners.T
            shrinking = np.linalg.inv(identity + prior @ site.curvatures)
            posterior, gradient = shrinking @ prior, site.slopes - site.curvatures @ mean
            move = posterior @ gradient
            height = site.levels + mean @ (site.slopes + gradient) / 2
            logs[k + 1] = logs[k] + height + (gradient @ move + np.linalg.slogdet(shrinking)[1]) / 2
            means[k + 1] = site.ends + site.flows @ (mean + move)
            spread = site.flows @ posterior @ site.flows.T + site.noises
            covariances[k + 1] = (spread + spread.T) / 2

            transfers[k] = site.flows @ shrinking @ site.whiteners
            kept = transfers[k] @ shifts[k]
            added = site.flows @ (posterior @ site.slope_errors) + site.end_errors
            agreement = kept @ (added / (np.abs(spread.diagonal()) + 1e-300))
            shifts[k + 1] = kept + math.copysign(1.0, agreement) * added  # errors may all add up
        return Messages(Normals(means, covariances), shifts, logs, transfers)

    def _smooth(self, messages: Messages, sites: Sites) -> Path:
        """The likelihood of all later readings, exp(λ·u - ½ uᵀ Λ u), is carried backwards."""
        count, dims = sites.ends.shape
        identity, whiteners = np.eye(dims), sites.whiteners
        filtered, slopes, curvatures = (
            messages.normals,
            sites.slopes.copy(),
            sites.curvatures.copy(),
        )
        flows = whiteners[1:] @ sites.flows[:-1]
        noises = whiteners[1:] @ sites.noises[:-1] @ whiteners[1:].mT
        ends = np.matvec(whiteners[1:], self._wrapped(sites.ends[:-1] - sites.centres[1:]))
        for k in reversed(range(count - 1)):
            blurring = np.linalg.inv(identity + curvatures[k + 1] @ noises[k])
            curvature = blurring @ curvatures[k + 1]
            curvatures[k] += flows[k].T @ curvature @ flows[k]
            slopes[k] += flows[k].T @ (blurring @ slopes[k + 1] - curvature @ ends[k])

        means = np.matvec(whiteners, self._wrapped(filtered.means[:-1] - sites.centres))
        priors = whiteners @ filtered.covariances[:-1] @ whiteners.mT
        smoothed, shrinking = _product(Normals(means, priors), slopes, curvatures)
        without_own = slopes - sites.slopes, curvatures - sites.curvatures
        others = _product(Normals(means, priors), *without_own)[0]
        variances = np.linalg.eigvalsh(others.covariances)
        narrowing = np.einsum("kij,kji->k", others.covariances, sites.curvatures)
        is_dominant = (narrowing > DOMINANT) | (variances[:, 0] < -RIDGE)
        guides = Normals(
            np.where(is_dominant[:, None], smoothed.means, others.means),
            np.where(is_dominant[:, None, None], smoothed.covariances, others.covariances),
        )
        shifts = np.matvec(whiteners, messages.shifts[:-1]) + np.matvec(priors, sites.slope_errors)
        shifts = np.vstack([np.matvec(sites.roots @ shrinking, shifts), messages.shifts[-1]])
        whole = zip(_in_states(sites, smoothed), filtered, strict=True)
        smoothed = Normals(*(np.concatenate([own, last[-1:]]) for own, last in whole))
        return Path(messages, smoothed, shifts, _in_states(sites, guides), is_dominant * 1.0)


def _product(priors: Normals, slopes: Floats, curvatures: Floats) -> tuple[Normals, Floats]:
    """With the likelihoods exp(λ·u - ½ uᵀ Λ u). Also the slope of its means in the priors'."""
    shrinking = np.linalg.inv(np.eye(slopes.shape[1]) + priors.covariances @ curvatures)
    means = np.matvec(shrinking, priors.means + np.matvec(priors.covariances, slopes))
    covariances = shrinking @ priors.covariances
    return Normals(means, (covariances + covariances.mT) / 2), np.asarray(shrinking, np.float64)


def _in_states(sites: Sites, normals: Normals) -> Normals:
    """From u."""
    means = sites.centres + np.matvec(sites.roots, normals.means)
    return Normals(means, sites.roots @ normals.covariances @ sites.roots.mT)
