"""Motion with no noise, against closed forms and quadrature over the first state."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import zakai
from tests.support import errors, filter_of, numerical_flags, run
from zakai.filters.posterior.smoother import smooth
from zakai.filters.rows import Rows
from zakai.filters.solvers.starts.solver import MOST_SEGMENTS
from zakai.filters.stepping.snapshot import Snapshots
from zakai.filters.stepping.track import Track


def test_a_circular_orbit_comes_round_after_two_hundred_turns():
    model = zakai.loads("""
    formulas.pull = "(x**2 + y**2)**-1.5"
    states.x = { drift = "u", prior = 1 }
    states.y = { drift = "v", prior = { mean = 0, sd = 1e-7 } }
    states.u = { drift = "-pull * x", prior = 0 }
    states.v = { drift = "-pull * y", prior = { mean = 1, sd = 1e-7 } }
    channels.fix = { kind = "sample", h = "y", noise = 1 }
    solver.step = 0.01
    """)
    time = 400 * np.pi + np.pi / 4
    lag = 3e-7 * time  # by Kepler's third law, a speed that is greater by δ leaves it 3 δ t behind
    result = model.filter({"t": [time], "fix": [np.nan]}, t0=0)
    assert result.mean[0] == pytest.approx(
        np.array([1, 1, -1, 1]) / 2**0.5, abs=0.05 * lag / 2**0.5
    )
    assert result.variance[0, :2].sum() ** 0.5 == pytest.approx(lag, rel=2e-3)
    assert not any(result.flags)


def test_a_stiff_reaction_over_a_long_gap():
    """Michaelis and Menten's, whose complex settles a million times faster than the rest."""
    model = zakai.loads("""
    formulas.binding = "1e4 * (s * (0.01 - c) - c)"
    states.s = { drift = "-binding", prior = { mean = 2, sd = 0.01 } }
    states.c = { drift = "binding - c", prior = 0 }
    channels.z = { kind = "sample", h = "s", noise = 1 }
    solver.step = 1
    """)

    def slopes(t, state):
        binding = 1e4 * (state[0] * (0.01 - state[1]) - state[1])
        return -binding, binding - state[1]

    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    ends = [
        solve_ivp(slopes, (0, 300), [2 + 0.01 * z, 0], "LSODA", rtol=1e-10, atol=1e-13).y[:, -1]
        for z in nodes
    ]
    mean = weights @ ends / weights.sum()
    result = model.filter({"t": [300.0], "z": [np.nan]}, t0=0)
    assert errors(result, mean, weights @ (ends - mean) ** 2 / weights.sum()).max() < 0.01
    assert not any(result.flags)


DECAY = """
states.amount = { drift = "-exp(log_rate) * amount", prior = { uniform = [0.5, 3] } }
states.log_rate = { prior = { mean = -1, sd = 1 } }
channels.z = { kind = "sample", h = "abs(amount - 1)", noise = 0.1 }
solver.step = 0.5
"""
READINGS = Rows(np.array([0.2, 0.5, 1.0, 1.8, 2.5]), np.array([[0.42, 0.31, 0.3, 0.35, 0.5]]).T)


def decay_truth():
    """Filtered and smoothed moments, and the evidence."""
    first, log_rate = np.meshgrid(np.linspace(0.5, 3, 801)[1::2], np.linspace(-7, 4, 800))
    masses = stats.norm.pdf(log_rate, -1) / stats.norm.pdf(log_rate, -1).sum()
    states = np.array([[first * np.exp(-np.exp(log_rate) * t), log_rate] for t in READINGS.times])
    each = stats.norm.pdf(READINGS.values[:, :, None], abs(states[:, 0] - 1), 0.1)
    filtered = (masses * np.cumprod(each, axis=0))[:, None]

    def moments(weights):
        weights = weights / weights.sum(axis=(2, 3), keepdims=True)
        mean = (weights * states).sum(axis=(2, 3))
        return mean, (weights * states**2).sum(axis=(2, 3)) - mean**2

    return moments(filtered), moments(filtered[-1:]), np.log(filtered[-1].sum())


def test_particles_on_the_first_state_hold_two_explanations():
    model_filter = filter_of(DECAY)
    filtered, smoothed, evidence = decay_truth()
    state, estimates = model_filter.advance(model_filter.start(0.0), READINGS)
    assert (state.belief.layout.replays, state.substitutions) == (True, 0)
    assert errors(estimates, *filtered).max() < 0.06
    assert estimates.log_likelihood[-1] == pytest.approx(evidence, abs=0.06)
    assert not numerical_flags(estimates)
    assert errors(smooth(model_filter, READINGS, 0.0)[1], *smoothed).max() < 0.06

    snapshots, track = Snapshots(model_filter.model), Track(0.0)
    for row in range(len(READINGS.times)):
        applied = model_filter.apply(track, READINGS.part(row, row + 1))
        track = snapshots.decode(snapshots.encode(applied.track))
    assert applied.estimates.table[-1] == pytest.approx(estimates.table[-1], rel=1e-9)


def test_the_mixture_takes_over_from_them_when_the_rows_are_too_many_to_keep():
    model_filter = filter_of("""
    states.a = { prior = { uniform = [0, 4] } }
    states.b = { prior = { uniform = [0, 4] } }
    channels.z = { kind = "sample", h = "a + b * cos(t)", noise = 0.5 }
    solver.step = 1
    """)
    times = np.arange(1.0, MOST_SEGMENTS + 40)
    design = np.column_stack([times**0, np.cos(times)])
    values = design @ [1.5, 2.5] + 0.5 * np.random.default_rng(0).standard_normal(len(times))
    state, estimates = model_filter.advance(model_filter.start(0.0), Rows(times, values[:, None]))
    assert (state.belief.layout.method, state.substitutions) == ("mixture", 40)
    covariance = 0.25 * np.linalg.inv(design.T @ design)
    mean = covariance @ design.T @ values / 0.25
    assert estimates.mean[-1] == pytest.approx(mean, abs=0.06 * covariance[0, 0] ** 0.5)
    assert estimates.variance[-1] == pytest.approx(covariance.diagonal(), rel=0.1)


def test_ranges_fix_a_point_from_a_prior_as_wide_as_their_beacons_are_far():
    beacons = 2e6 * np.array([[9, 1, 4], [-3, 8, 5], [-4, -7, 6], [1, 0, 10.0]])
    lines = [f"states.{n} = {{ diffusion = 1, prior = {{ mean = 0, sd = 3e6 }} }}" for n in "xyzb"]
    for k, (x, y, z) in enumerate(beacons):
        h = f"sqrt((x - {x})**2 + (y - {y})**2 + (z - {z})**2) + b"
        lines.append(f'channels.r{k} = {{ kind = "sample", h = "{h}", noise = 3 }}')
    place = np.array([2e6, -1e6, 4e6])
    ranges = np.linalg.norm(place - beacons, axis=1)
    estimates = run(
        filter_of("\n".join([*lines, "solver.step = 1"])), Rows(np.ones(1), ranges[None])
    )
    slopes = np.column_stack([(place - beacons) / ranges[:, None], np.ones(4)]) / 3
    assert errors(estimates, [*place, 0], np.linalg.inv(slopes.T @ slopes).diagonal())[0] < 0.05
