"""Two to five states."""

import numpy as np
import pytest
from scipy import stats

from tests.support import Kalman, errors, filter_of, numerical_flags, run, sample, simulate
from zakai.filters.model.files import read_model
from zakai.filters.posterior.marginals import marginal
from zakai.filters.rows import Rows


def linear(dims, solver="", correlated=False):
    random = np.random.default_rng(dims)
    slope = -np.eye(dims) + 0.4 * random.uniform(-1, 1, (dims, dims))
    noise = np.eye(dims) + correlated * 0.3 * random.uniform(-1, 1, (dims, dims))
    h = random.uniform(0.5, 1, dims)

    def combination(weights):
        return " + ".join(f"{w}*x{j}" for j, w in enumerate(weights))

    lines = [
        f'states.x{i} = {{ drift = "{combination(slope[i])}", diffusion = {noise[i].tolist()}, '
        "prior = { mean = 0.2, sd = 0.8 }, range = [-5, 5] }"
        for i in range(dims)
    ]
    lines += [
        f'channels.y = {{ kind = "increment", h = "{combination(h)}", noise = 0.7 }}',
        'channels.w = { kind = "increment", h = "x1", noise = 1 }',
        'channels.z = { kind = "sample", h = "x0", noise = 3 }',
        f"[solver]\nstep = 0.02\n{solver}",
    ]
    sensors = [
        ("increment", h, 0.7),
        ("increment", np.eye(dims)[1], 1.0),
        ("sample", np.eye(dims)[0], 3.0),
    ]
    return filter_of("\n".join(lines)), Kalman(slope, noise, 0.2, 0.64 * np.eye(dims), sensors)


@pytest.mark.parametrize(
    ("dims", "solver", "correlated", "tolerance"),
    [
        (2, 'method = "splitting"', False, 5e-3),
        (2, 'method = "splitting"', True, 5e-3),
        (
            2,
            'method = "splitting"\nbasis = "hermite"\ntruncation = "total-degree"\nsize = 44',
            True,
            5e-3,
        ),
        (2, 'method = "chaos"\nsize = 32', False, 5e-3),
        (2, 'method = "yau"', True, 5e-3),
        (2, 'method = "euler"\nsize = 24\nsubsteps = 8', False, 0.05),
        (3, 'method = "splitting"\nsize = 28', False, 0.01),
        (2, 'method = "adaptive"\nsize = 12', True, 2e-3),
        (4, 'method = "adaptive"', True, 2e-3),
        (3, "", True, 1e-7),
        (5, "", True, 1e-7),
        (4, 'method = "mixture"', True, 2e-3),
        (5, 'method = "particle"', True, 0.06),
    ],
)
def test_linear_models(dims, solver, correlated, tolerance):
    model_filter, kalman = linear(dims, solver, correlated)
    rows, _ = simulate(model_filter, 40)
    mean, variance, likelihood = kalman.run(rows)
    state, estimates = model_filter.advance(model_filter.start(0.0), rows)
    assert errors(estimates, mean, variance).max() < tolerance
    assert estimates.log_likelihood[-1] == pytest.approx(likelihood[-1], abs=10 * tolerance)
    assert not numerical_flags(estimates)

    density = marginal(model_filter.supervisor, state.belief, ["x1", "x0"])
    law = stats.multivariate_normal(
        estimates.mean[-1, 1::-1], estimates.covariance[-1, 1::-1, 1::-1]
    )
    exact = law.pdf(np.stack(np.meshgrid(*density.axes, indexing="ij"), axis=-1))
    assert abs(density.values - exact).max() < 4 * max(tolerance, 1e-4) * exact.max()


def test_whole_chaos_matrices_in_two_dimensions_agree_with_splitting():
    chaos = linear(2, 'method = "chaos"\nsize = 16\norder = 6\nsubsteps = 2', True)[0]
    rows = simulate(chaos, 6)[0]
    splitting = run(linear(2, "size = 16", True)[0], rows)
    assert 0 < errors(run(chaos, rows), splitting.mean, splitting.variance).max() < 2e-3


@pytest.mark.parametrize(("model", "steps"), [("radar", 15), ("pendulum", 40)])
def test_tracking_models_agree_with_many_particles(model, steps):
    text = read_model(model).text
    model_filter = filter_of(text)
    rows, _ = simulate(model_filter, steps)
    reference = run(filter_of(text + 'method = "particle"\nparticles = 200000'), rows)
    estimates = run(model_filter, rows)
    assert model_filter.plan.layout.method == "mixture"
    assert errors(estimates, reference.mean, reference.variance).max() < 0.05
    assert not numerical_flags(estimates)


def test_a_radar_outlier_is_flagged_and_forgotten():
    model_filter = filter_of(read_model("radar").text)
    rows, _ = simulate(model_filter, 150)
    clean = run(model_filter, rows)
    rows.values[20, 0] += 1000
    estimates = run(model_filter, rows)
    assert "outlier" in estimates.flags[20]
    assert errors(estimates, clean.mean, clean.variance)[100:].max() < 0.05
    assert not estimates.flags[-1]


def test_a_gap_with_noise_free_states_is_exact():
    from tests.conftest import MODELS

    model_filter = filter_of(MODELS["plane"].replace("-0.5*v", "0"))
    rows = Rows(
        np.array([0.5, 5e4, 5e4 + 0.5, 5e4 + 1]), np.array([[0.4], [np.nan], [3e6], [3e6 + 70]])
    )
    kalman = Kalman([[0, 1], [0, 0]], [[0], [1]], [0, 1], np.eye(2), [("sample", [1, 0], 0.5)])
    estimates = run(model_filter, rows)
    assert errors(estimates, *kalman.run(rows)[:2]).max() < 0.02
    assert not numerical_flags(estimates)


@pytest.mark.parametrize("extent", ["", ", range = [-4, 4]"])
def test_two_peaks_in_two_dimensions(extent):
    """The states are independent, so the first must match its own one-dimensional filter."""
    state = (
        'states.{} = {{ drift = "-{}", diffusion = 0.5, prior = {{ mean = 0.3, sd = 0.8 }}{} }}\n'
    )
    rest = 'channels.z = { kind = "sample", h = "x**2", noise = 0.4 }\nsolver.step = 0.1'
    alone = filter_of(state.format("x", "x", extent) + rest)
    rows = Rows(0.1 * np.arange(1, 13), np.random.default_rng(0).normal(1.5, 0.4, (12, 1)))
    expected = run(alone, rows)
    both = run(
        filter_of(state.format("x", "x", extent) + state.format("y", "y", extent) + rest), rows
    )
    assert abs(both.mean[:, 0] - expected.mean[:, 0]).max() < 0.06
    assert abs(both.variance[:, 0] / expected.variance[:, 0] - 1).max() < 0.08


def test_a_second_well_that_fills_slowly_is_followed():
    """The sensor cannot tell the wells apart, and the second state is independent of the first."""
    well = (
        'states.x = { drift = "2*(x - x**3)", diffusion = 0.5, prior = { mean = 1, sd = 0.15 }%s }'
    )
    other = '\nstates.y = { drift = "-y", diffusion = 0.5, prior = { mean = 0, sd = 0.3 } }'
    rest = f"\nchannels.{sample('x**2')}\nsolver.step = 0.1"
    alone, both = (
        filter_of(well % ", range = [-2.5, 2.5]" + rest),
        filter_of(well % "" + other + rest),
    )
    rows, _ = simulate(alone, 100, seed=7)
    expected, found = run(alone, rows), run(both, rows)
    assert expected.variance[-1, 0] > 1.5 * expected.variance[10, 0]
    misses = abs(np.sqrt(found.variance[:, 0] / expected.variance[:, 0]) - 1)
    assert misses.max() < 0.05
    assert not numerical_flags(found)


def test_an_angle_with_a_rate_crosses_its_seam():
    model_filter = filter_of("""
        states.a.drift = "w"
        states.a.diffusion = 0
        states.a.prior = { mean = 3, sd = 0.2 }
        states.a.range = ["-pi", "pi"]
        states.a.boundary = "periodic"
        states.w = { drift = 0, diffusion = 0.2, prior = { mean = 1, sd = 0.2 } }
        channels.z = { kind = "sample", h = "a", noise = 0.1, period = "2*pi" }
        solver.step = 0.2
    """)
    rows, _ = simulate(model_filter, 80)
    unwrapped = Rows(rows.times, np.unwrap(np.vstack([[3], rows.values]), axis=0)[1:])
    kalman = Kalman(
        [[0, 1], [0, 0]], [[0], [0.2]], [3, 1], 0.04 * np.eye(2), [("sample", [1, 0], 0.1)]
    )
    mean, variance, _ = kalman.run(unwrapped)
    mean[:, 0] = (mean[:, 0] + np.pi) % (2 * np.pi) - np.pi
    assert errors(run(model_filter, rows), mean, variance).max() < 0.01
