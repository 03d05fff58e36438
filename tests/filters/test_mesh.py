"""One state on the mesh, against closed forms and a dense grid in logarithms."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import zakai
from benchmarks.grid_reference import GridFilter
from benchmarks.problems import DOUBLE_WELL, THREE_REGIMES
from tests.support import (
    Kalman,
    errors,
    filter_of,
    model_text,
    numerical_flags,
    rows_of,
    run,
    sample,
    simulate,
)
from zakai.filters.errors import RowError
from zakai.filters.model.reader import parse_model
from zakai.filters.posterior.smoother import smooth, smooth_from
from zakai.filters.rows import Rows
from zakai.filters.solvers.protocol import Layout, Plan
from zakai.filters.stepping.snapshot import Snapshots
from zakai.filters.stepping.track import Track
from zakai.precompute.solvers import Solvers


def walk(channel, diffusion=0.1, prior="{ mean = 0, sd = 1 }", **more):
    parts = {"drift": 0, "extent": "", "step": 1} | more
    return filter_of(diffusion=diffusion, prior=prior, channels=channel.split("\n"), **parts)


def readings(values, step=1.0):
    return Rows(step * np.arange(1.0, len(values) + 1), np.reshape(values, (len(values), -1)) + 0.0)


def in_logarithms(x, prior, kernel, likelihoods):
    """Filtered and smoothed moments. All three are logs, and the kernel is [new, old]."""
    forwards, later, smoothed = [prior], 0 * prior, []
    for each in likelihoods:
        forwards.append(each + logsumexp(kernel + forwards[-1], axis=1))
    for own, each in zip(forwards[::-1], likelihoods[::-1], strict=False):
        smoothed.insert(0, own + later)
        later = logsumexp(kernel + (later + each)[:, None], axis=0)

    def moments(logs):
        masses = np.exp(logs - logsumexp(logs, axis=1, keepdims=True))
        mean = masses @ x
        return mean, (masses * (x - mean[:, None]) ** 2).sum(axis=1)

    return moments(np.array(forwards[1:])), moments(np.array(smoothed))


def assert_right(model_filter, rows, filtered, smoothed, tolerance=0.01):
    state, estimates = model_filter.advance(model_filter.start(0.0), rows)
    assert (state.belief.layout.method, state.substitutions) == ("mesh", 0)
    for found, truth in ((estimates, filtered), (smooth(model_filter, rows, 0.0)[1], smoothed)):
        assert errors(found, *truth).max() < tolerance
        assert not numerical_flags(found) - {"outlier"}


def test_a_lasting_step_under_heavy_tails_and_a_fixed_lag_across_it():
    x, model_filter = np.linspace(-6, 14, 401), walk(sample(noise=1, more=", df = 4"))
    y = np.random.default_rng(0).standard_t(4, 70) + 8 * (np.arange(70) >= 25)
    kernel, likelihoods = stats.norm.logpdf(x[:, None], x, 0.1), stats.t.logpdf(y[:, None] - x, 4)
    filtered, smoothed = in_logarithms(x, stats.norm.logpdf(x), kernel, likelihoods)
    rows = readings(y)
    assert_right(model_filter, rows, filtered, smoothed)
    middle = model_filter.advance(model_filter.start(0.0), rows.part(0, 20))[0]
    lagged = smooth_from(model_filter, middle, rows.part(20, 70))[1]
    assert errors(lagged, *(part[20:] for part in smoothed)).max() < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_both_roots_of_a_sharp_folded_sensor_are_kept(seed):
    channels = sample("hypot(x, 2)", 0.03) + '\nside = { kind = "sample", h = "x", noise = 8 }'
    model_filter = walk(channels, 0.05, "{ mean = 1, sd = 5 }")
    rows, x = simulate(model_filter, 8, seed)[0], np.linspace(-14, 14, 1401)
    likelihoods = stats.norm.logpdf(rows.values[:, :1], np.hypot(x, 2), 0.03)
    likelihoods += stats.norm.logpdf(rows.values[:, 1:], x, 8)
    kernel = stats.norm.logpdf(x[:, None], x, 0.05)
    assert_right(
        model_filter, rows, *in_logarithms(x, stats.norm.logpdf(x, 1, 5), kernel, likelihoods)
    )


@pytest.mark.parametrize("extent", ["", "range = [0, 20]"])
def test_large_counts_are_weighed_with_or_without_a_range(extent):
    counts = np.array([1_200_000, 1_650_000, 900_000, 3_100_000])
    channel = 'n = { kind = "sample", distribution = "poisson", mean = "exp(x)" }'
    estimates = run(walk(channel, 0.3, "{ mean = 10, sd = 2 }", extent=extent), readings(counts))
    assert errors(estimates, np.log(counts), 1 / counts).max() < 0.02
    assert not numerical_flags(estimates)


@pytest.mark.parametrize(
    ("slope", "push", "noise"), [(-1, 0, 1), (0, 0, 0), (-0.3, 2, 0), (0.1, -1, 1e-6), (0, 3, 0.01)]
)
def test_a_linear_model_is_kalmans_with_any_noise_at_any_times(slope, push, noise):
    parts = {"drift": f"{slope}*x + {push}", "diffusion": noise, "extent": "", "step": 0.1}
    exact, on_mesh = (filter_of(channels=[sample()], method=m, **parts) for m in ("auto", "mesh"))
    rows = simulate(exact, 150)[0]
    rows.times[:] += np.random.default_rng(0).uniform(0, 0.099, 150)
    kalman = Kalman(slope, noise, 0.3, 0.64, [("sample", 1.0, 0.5)], push)
    mean, variance, likelihood = kalman.run(rows)
    smoothed = smooth(exact, rows, 0.0)[1]
    assert_right(on_mesh, rows, (mean, variance), (smoothed.mean, smoothed.variance))
    assert run(on_mesh, rows).log_likelihood[-1] == pytest.approx(likelihood[-1], abs=0.02)


def test_a_nonlinear_drift_converges_at_order_two():
    """So loose a tolerance leaves the steps as they are given."""
    text = model_text(
        "x - x**3", 0.7, extent="", channels=[sample()], step=0.4, solver="tolerance = 1"
    )
    model, means = parse_model(text.replace("sd = 0.8", "sd = 0.3")), []
    for substeps in (4, 8, 16, 64):
        model_filter = Solvers(model, movable=False).filter(Plan(Layout("mesh", 96, (), substeps)))
        means.append(run(model_filter, [(0.4, {})]).mean[0, 0])
    misses = np.abs(np.subtract(means[:-1], means[-1]))
    assert np.all(np.log2(misses[:-1] / misses[1:]) > 1.8)


@pytest.mark.parametrize("step", [0.02, 1.0])
def test_pressed_against_a_wall_the_density_is_exponential(step):
    extent = 'range = [0, 9]\nboundary = "reflecting"'
    model_filter = walk(sample(), 0.5, drift=-1, extent=extent, step=step, method="mesh")
    estimates = run(model_filter, [(t, {}) for t in np.arange(step, 8, step)])
    assert errors(estimates, [0.125] * len(estimates), [0.125**2] * len(estimates))[-1] < 0.02


JUMPS = (
    "jumps.shock = { rate = 0.3, by.x = { mean = 0.4, sd = 0.8 } }",
    "jumps.drop = { rate = 0.5, by.x = -0.6 }",
    "jumps.carried = { rate = 0.001, to.x.uniform = [-2, 2] }",
    "regimes = { one.switch.other = 0.4, other = { switch.one = 1, parameters.push = 1.5 } }",
)


@pytest.mark.parametrize("boundary", ["open", "reflecting", "periodic"])
@pytest.mark.parametrize("head", JUMPS, ids=range(len(JUMPS)))
def test_jumps_and_regimes_against_finite_volumes(head, boundary):
    extent = "" if boundary == "open" else f'range = ["-pi", "pi"]\nboundary = "{boundary}"'
    channels = sample("sin(x) + 0.3*cos(x)", 0.3) + '\nn = { kind = "event", rate = "2 + sin(x)" }'
    head = f"parameters.push = 0\n{head}"
    parts = {"drift": "push - sin(x)", "extent": extent, "step": 0.2, "head": head}
    model_filter = walk(channels, 0.5, "{ mean = 0.5, sd = 0.4 }", **parts)
    rows = simulate(model_filter, 12, seed=1)[0]
    grid = GridFilter(model_filter.model, *(model_filter.model.states[0].range or (-12, 12)), 1200)
    mean, sd, _ = grid.run(rows, 0.0).T
    smoothed = grid.smoothed().T
    if boundary == "periodic":  # as the estimates have them
        assert np.abs(np.r_[mean, smoothed[0]]).max() < 3
    assert_right(model_filter, rows, (mean, sd**2), (smoothed[0], smoothed[1] ** 2), 0.03)


def test_a_constant_level_with_shifts_and_no_noise_between_them():
    head = "jumps.shift = { rate = 0.02, by.x = { mean = 0, sd = 2 } }"
    model_filter = walk(sample(noise=0.5), 0, head=head, method="mesh")
    x, y = np.linspace(-8, 8, 641), np.random.default_rng(0).normal(np.repeat([0, 3], 20), 0.5)
    kernel = stats.poisson.pmf(0, 0.02) * np.eye(len(x))
    for n in (1, 2, 3):
        kernel += stats.poisson.pmf(n, 0.02) * stats.norm.pdf(x[:, None], x, 2 * n**0.5) / 40
    likelihoods = stats.norm.logpdf(y[:, None], x, 0.5)
    truths = in_logarithms(x, stats.norm.logpdf(x), np.log(kernel), likelihoods)
    assert_right(model_filter, readings(y), *truths)


def test_smoothing_across_a_gap_that_is_taken_by_squaring():
    model_filter = walk(sample(), 0.6, "{ mean = 1, sd = 0.1 }", drift="3*(x - x**3)", step=0.01)
    rows = rows_of(model_filter, [(0.01, {"z": 0.1}), (200.0, {"z": -0.3})])
    grid = GridFilter(model_filter.model, -3, 3, 1500)
    (mean, sd, _), smoothed = grid.run(rows, 0.0).T, grid.smoothed().T
    assert_right(model_filter, rows, (mean, sd**2), (smoothed[0], smoothed[1] ** 2), 0.03)


def test_a_reading_beyond_every_tail_is_left_out_with_a_numerical_flag():
    model_filter, y = walk(sample("x + 0.1*sin(x)", 0.1)), np.zeros(40)
    y[5] = 1e4
    flags = run(model_filter, readings(y)).flags
    assert flags[4] == flags[-1] == ()
    assert {"under_resolved", "outlier"} <= set(flags[5])
    assert "under_resolved" in smooth(model_filter, readings(y), 0.0)[1].flags[4]


def test_data_that_pull_a_constant_past_its_tails_are_right_or_flagged():
    model_filter = walk(sample(noise=1), 0, method="mesh")
    y = np.r_[np.zeros(400), np.full(400, 9.0)]
    estimates, counts = run(model_filter, readings(y)), np.arange(2, 802)
    misses = errors(estimates, np.cumsum(y) / counts, 1 / counts)
    is_flagged = np.array(["under_resolved" in flags for flags in estimates.flags])
    assert misses.max() > 1
    assert misses[~is_flagged].max() < 0.05


def test_tables_are_used_and_change_nothing():
    tabled = filter_of(THREE_REGIMES)
    plain, rows = Solvers(tabled.model, movable=True).filter(tabled.plan), simulate(tabled, 20)[0]
    np.testing.assert_allclose(run(tabled, rows).table, run(plain, rows).table, atol=1e-6)
    solvers = [each.supervisor.solvers(tabled.plan.layout) for each in (tabled, plain)]
    assert [solver.nbytes > 0 for solver in solvers] == [True, False]


def test_storing_and_batching_change_nothing():
    model_filter = filter_of(THREE_REGIMES)
    rows, snapshots, track = simulate(model_filter, 8)[0], Snapshots(model_filter.model), Track(0.0)
    for row in range(len(rows.times)):
        applied = model_filter.apply(track, rows.part(row, row + 1))
        track = snapshots.decode(snapshots.encode(applied.track))
    np.testing.assert_array_equal(applied.estimates.table[0], run(model_filter, rows).table[-1])


def test_a_double_well_begins_on_its_basis_and_stays_there():
    model_filter = filter_of(DOUBLE_WELL)
    state = model_filter.advance(model_filter.start(0.0), simulate(model_filter, 200)[0])[0]
    assert model_filter.plan.layout.method == "splitting"
    assert model_filter.start(0.0).belief.layout == state.belief.layout == model_filter.plan.layout
    assert state.substitutions == 0


def test_a_runs_own_prior_beyond_the_range_goes_to_the_mesh():
    model_filter = filter_of(DOUBLE_WELL).with_prior({"mean": [5], "covariance": [[1]]})
    assert model_filter.start(0.0).belief.layout.method == "mesh"


QUEUE = """
states.x.prior = 5
jumps.birth = { rate = %s, by.x = 1 }
jumps.death = { rate = "0.5*x", by.x = -1 }
channels.y = { kind = "sample", h = "x", noise = 2 }
solver = { step = 1, method = "lattice" }
"""


def test_a_lattice_takes_a_runs_own_prior_on_whole_numbers():
    prior, x = {"mean": [2], "covariance": [[9]]}, np.arange(40)
    result = zakai.loads(QUEUE % 3).filter(t=[0, 1], y=[1, 2], prior=prior)
    masses = stats.norm.pdf(x, 2, 3) * stats.norm.pdf(1, x, 2)
    assert result.mean[0, 0] == pytest.approx(masses @ x / masses.sum())
    assert result.substitutions == 0
    assert result.ask("P(x > 1.01 and x < 1.99)") == 0


def test_a_named_lattice_refuses_what_is_past_its_limit():
    model_filter = filter_of(QUEUE % '"where(t > 1, 9e5, 3)"')
    with pytest.raises(RowError, match="lattice would need") as refusal:
        run(model_filter, readings([5, 7e5]))
    assert refusal.value.row == 1


def test_a_far_reading_finds_the_skew_of_noise_that_grows_with_the_state():
    """Geometric Brownian motion is log-normal, and the reading is eight deviations out."""
    model_filter = walk(
        sample(noise=0.05), diffusion="0.5 * x", prior="{ mean = 1, sd = 0.01 }", step=0.01
    )
    start, x = np.linspace(0.9, 1.1, 401), np.linspace(0.8, 1.8, 2001)
    kernel = stats.norm.logpdf(np.log(x[:, None] / start), -0.125 * 0.01, 0.05) - np.log(x[:, None])
    prior, likelihood = stats.norm.logpdf(start, 1, 0.01), stats.norm.logpdf(1.55, x, 0.05)
    logs = logsumexp(kernel + prior, axis=1) + likelihood
    masses = np.exp(logs - logsumexp(logs))
    mean = masses @ x
    found = run(model_filter, readings([1.55], 0.01))
    assert errors(found, mean, masses @ (x - mean) ** 2).max() < 0.06
