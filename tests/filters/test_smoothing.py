"""Smoothing without a fixed basis, against conditioning the whole path at once."""

import numpy as np
import pytest

from tests.support import Kalman, errors, filter_of, numerical_flags, sample, simulate
from zakai.filters.posterior.marginals import marginal
from zakai.filters.posterior.smoother import smooth, smooth_from
from zakai.filters.rows import LEFT_OUT

TRACK = """
states.x = { drift = "v", diffusion = 0, prior = { mean = 0, sd = 100 } }
states.v = { drift = "-0.2*v", diffusion = 1, prior = { mean = 1, sd = 3 } }
states.bias = { drift = 0, diffusion = 0, prior = { mean = 0, sd = 1 } }
channels.z = { kind = "sample", h = "x + bias", noise = 0.5 }
channels.y = { kind = "increment", h = "v + bias", noise = 0.3 }
solver.step = 0.5
"""
KALMAN = Kalman(
    [[0, 1, 0], [0, -0.2, 0], [0, 0, 0]],
    [[0], [1], [0]],
    [0, 1, 0],
    np.diag([1e4, 9, 1]),
    [("sample", [1, 0, 1], 0.5), ("increment", [0, 1, 1], 0.3)],
)


def whole_path(kalman, rows):
    """Means and variances of every row's state, from the joint normal of them all."""
    size, count = len(kalman.mean), len(rows.times)
    mean, covariance = kalman.mean, kalman.covariance
    for duration in np.diff(rows.times, prepend=0):
        flow, spread = kalman.transition(duration)
        cross = covariance[:, -size:] @ flow.T
        mean = np.r_[mean, flow @ mean[-size:]]
        covariance = np.block([[covariance, cross], [cross.T, flow @ cross[-size:] + spread]])
    seen, noises = [], []
    for c, (kind, h, deviation) in enumerate(kalman.sensors):
        places = np.flatnonzero(np.isfinite(rows.values[:, c])) + 1
        for before, row in zip(np.r_[0, places], places, strict=False):
            weights = np.zeros((count + 1, size))
            if kind == "sample":
                weights[row, : kalman.dims] = h
            else:
                weights[[before, row], kalman.dims + c] = -1, 1
            seen.append([*weights.ravel(), rows.values[row - 1, c]])
            noises.append(deviation**2 * (kind == "sample"))
    h, values = np.array(seen)[:, :-1], np.array(seen)[:, -1]
    gain = np.linalg.solve(h @ covariance @ h.T + np.diag(noises), h @ covariance).T
    parts = mean + gain @ (values - h @ mean), np.diag(covariance - gain @ h @ covariance)
    return (part.reshape(-1, size)[1:, : kalman.dims] for part in parts)


def track_rows(model_filter, count):
    rows, _ = simulate(model_filter, count)
    rows.values[5, 1] += rows.values[4, 1]
    rows.values[4, 1] = rows.values[7:10, 0] = LEFT_OUT
    return rows


@pytest.mark.parametrize("method", ["auto", "mixture", "adaptive", "particle"])
def test_a_linear_model_is_smoothed_exactly_whatever_filters_it(method):
    model_filter = filter_of(TRACK, method)
    rows, seen = track_rows(model_filter, 12 if method == "particle" else 140), {}

    def visit(supervisor, row, time, estimate, belief):
        if row % 50 == 1:
            seen[row] = marginal(supervisor, belief, ["v"])

    estimates = smooth(model_filter, rows, 0.0, visit=visit)[1]
    mean, variance = whole_path(KALMAN, rows)
    assert errors(estimates, mean, variance).max() < 1e-4
    assert not numerical_flags(estimates)
    (x,), values = seen[1].axes, seen[1].values
    assert np.trapezoid(x * values, x) == pytest.approx(mean[1, 1], abs=1e-4)


@pytest.mark.parametrize("h", ["x", "x + 1e-9*sin(x)"])
@pytest.mark.parametrize("extent", ["", "range = [-600, 600]"])
def test_a_random_walk_with_a_wide_prior(h, extent):
    model_filter = filter_of(
        drift=0, diffusion=0.1, prior="{ mean = 0, sd = 100 }", extent=extent,
        channels=[sample(h, 0.1)], step=1,
    )  # fmt: skip
    rows, _ = simulate(model_filter, 10)
    truth = whole_path(Kalman(0.0, 0.1, 0, 1e4, [("sample", 1.0, 0.1)]), rows)
    estimates = smooth(model_filter, rows, 0.0)[1]
    assert errors(estimates, *truth).max() < 0.01
    assert not numerical_flags(estimates)


@pytest.mark.parametrize("method", ["splitting", "adaptive", "particle", "mixture"])
def test_the_last_rows_from_any_methods_state(method):
    parts = {"drift": "x - x**3", "channels": [sample("x**2", 0.5)], "step": 0.1}
    rows, _ = simulate(filter_of(**parts), 30)
    whole = smooth(filter_of(**parts, method="splitting"), rows, 0.0)[1]
    model_filter = filter_of(**parts, method=method)
    state, _ = model_filter.advance(model_filter.start(0.0), rows.part(0, 22))
    estimates = smooth_from(model_filter, state, rows.part(22, None))[1]
    assert errors(estimates, whole.mean[22:], whole.variance[22:]).max() < 0.05
