"""Each method against filters that are known in closed form."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.grid_reference import GridFilter
from tests.support import (
    Kalman,
    default_kalman,
    errors,
    filter_of,
    numerical_flags,
    run,
    sample,
    simulate,
)
from zakai.filters.posterior.fit_check import substitution_notices
from zakai.filters.posterior.marginals import marginal
from zakai.filters.rows import Rows


@pytest.mark.parametrize(
    ("method", "solver", "tolerance"),
    [
        ("auto", "", 1e-9),
        ("mixture", "", 1e-3),
        ("splitting", 'basis = "sine"', 1e-3),
        ("splitting", 'basis = "hermite"', 1e-3),
        ("splitting", 'basis = "gaussian"', 2e-3),
        ("splitting", 'basis = "fourier"', 1e-3),
        ("chaos", "", 1e-3),
        ("chaos", 'construction = "spectral"', 1e-3),
        ("yau", "", 1e-3),
        ("euler", "", 0.05),
        ("adaptive", "", 1e-3),
        ("adaptive", "size = 12", 1e-3),
        ("particle", "", 0.06),
    ],
)
def test_kalman_bucy(method, solver, tolerance):
    model_filter = filter_of(solver=f'method = "{method}"\n{solver}')
    rows, _ = simulate(model_filter, 200)
    mean, variance, likelihood = default_kalman().run(rows)
    state, estimates = model_filter.advance(model_filter.start(0.0), rows)
    assert state.substitutions == 0
    assert errors(estimates, mean, variance).max() < tolerance
    assert abs(estimates.log_likelihood - likelihood).max() < 10 * tolerance
    assert not numerical_flags(estimates)


@pytest.mark.parametrize("method", ["chaos", "yau"])
def test_a_scheme_with_spoilt_matrices_is_seen_to_do_none_of_the_work(method):
    model_filter = filter_of(method=method)
    rows, _ = simulate(model_filter, 50)
    solver = model_filter.supervisor.solvers(model_filter.plan.layout)
    solver.operators.scheme.matrices[:] = np.nan
    state, _ = model_filter.advance(model_filter.start(0.0), rows)
    assert state.substitutions == 50
    assert f"for {method} on 50 of 50" in substitution_notices(model_filter.model, state)[0]


@pytest.mark.parametrize("method", ["splitting", "chaos", "yau", "adaptive"])
def test_benes(method):
    """With drift tanh(x), the posterior is cosh(x) times that of a Brownian state."""
    model_filter = filter_of(
        drift="tanh(x)",
        prior='{ density = "cosh(x)*exp(-x**2/2)" }',
        extent="range = [-10, 10]",
        channels=['y = { kind = "increment", h = "x", noise = 1 }'],
        method=method,
    )
    rows, _ = simulate(model_filter, 200, seed=3)
    m, p, _ = Kalman(0.0, 1.0, 0.0, 1.0, [("increment", 1.0, 1.0)]).run(rows)
    state, estimates = model_filter.advance(model_filter.start(0.0), rows)
    assert errors(estimates, m + p * np.tanh(m), p + (p / np.cosh(m)) ** 2).max() < 1e-3
    density = marginal(model_filter.supervisor, state.belief)
    x = density.axes[0]
    exact = (
        np.cosh(x) * stats.norm.pdf(x, m[-1], p[-1] ** 0.5) / (np.cosh(m[-1]) * np.exp(p[-1] / 2))
    )
    np.testing.assert_allclose(density.values, exact, atol=1e-3)


def test_time_modes_against_kalman_bucy():
    model_filter = filter_of(step=0.001, solver='method = "chaos"\nmodes = 2')
    rows, _ = simulate(model_filter, 400)
    state, estimates = model_filter.advance(model_filter.start(0.0), rows)
    assert state.substitutions == 300  # one step spans four rows, and splitting fills in three
    assert errors(estimates, *default_kalman().run(rows)[:2]).max() < 1e-3


@pytest.mark.parametrize(("method", "solver"), [("splitting", ""), ("mixture", "tolerance = 0.01")])
def test_an_event_multiplies_by_the_rate_and_silence_by_its_integral(method, solver):
    """A state that does not move, with a gamma prior, keeps a gamma posterior."""
    model_filter = filter_of(
        drift=0,
        diffusion=0,
        prior='{ density = "x**5*exp(-x)" }',
        extent="range = [0, 40]",
        channels=['n = { kind = "event", rate = "x" }', 'c = { kind = "count", rate = "2*x" }'],
        step=0.1,
        method=method,
        solver=solver,
    )
    estimates = run(model_filter, [(0.25, {"n": 1}), (0.4, {"n": 2, "c": 3})])
    shape, rate = 6 + 3 + 3, 1 + 0.4 + 0.8
    assert errors(estimates, [7 / 1.25, shape / rate], [7 / 1.25**2, shape / rate**2]).max() < 1e-3
    evidence = 0.8**3 / 6 * np.prod(np.arange(6, 12)) / rate**shape
    assert estimates.log_likelihood[-1] == pytest.approx(np.log(evidence), abs=1e-3)


@pytest.mark.parametrize(
    "parts",
    [
        {
            "drift": 0,
            "channels": ['y = { kind = "increment", h = "x**3", noise = 1 }'],
            "method": "yau",
        },
        {
            "drift": "x - x**3",
            "channels": [sample("x**2", 0.3), 'n = { kind = "count", rate = "exp(x)" }'],
        },
        {"channels": [sample(noise='"0.2 + 0.1*x**2"', more=", df = 3")]},
        {
            "drift": 1.0,
            "diffusion": "0.8 + 0.3*sin(x)",
            "extent": 'range = [-1, 1]\nboundary = "reflecting"',
        },
        {
            "drift": 8.0,
            "extent": 'range = ["-pi", "pi"]\nboundary = "periodic"',
            "channels": [sample(noise=2, more=', period = "2*pi"')],
        },
        {
            "diffusion": "0.8 + 0.3*sin(x)",
            "drift": "-x**3",
            "extent": "",
            "method": "adaptive",
            "solver": "",
        },
        {"channels": [sample("interp(x, [-1, 0, 1], [0, 2, 1])")]},
    ],
    ids=["cubic", "two wells", "student", "walls", "circle", "no range", "table"],
)
def test_against_a_fine_grid(parts):
    model_filter = filter_of(**parts)
    rows, _ = simulate(model_filter, 120, seed=1)
    grid = GridFilter(
        model_filter.model, *(model_filter.model.states[0].range or (-6, 6)), cells=1000
    )
    mean, sd, likelihood = grid.run(rows, 0.0).T
    estimates = run(model_filter, rows)
    assert errors(estimates, mean, sd**2).max() < 0.01
    assert estimates.log_likelihood[-1] == pytest.approx(likelihood[-1], abs=0.1)
    assert not numerical_flags(estimates)


@pytest.mark.parametrize("method", ["splitting", "chaos", "yau", "adaptive", "mixture"])
def test_time_and_inputs(method):
    """x less the forced response is the plain model's state."""
    model_filter = filter_of(
        head="inputs.u = 0",
        drift="-x + u + sin(2*t) + 2*cos(2*t)",
        channels=['y = { kind = "increment", h = "2*(x - sin(2*t))", noise = 0.5 }'],
        method=method,
    )
    plain, _ = simulate(filter_of(), 100)
    t = plain.times
    control = np.where(np.arange(100) == 49, 1.5, np.nan)
    pushed = 1.5 * (1 - np.exp(-np.maximum(t - 0.5, 0)))
    integral = 1.5 * np.maximum(t - 0.5, 0) - pushed
    rows = Rows(
        t, np.column_stack([plain.values[:, 0] + 2 * np.diff(integral, prepend=0), control])
    )
    mean, variance, _ = default_kalman().run(plain)
    assert (
        errors(run(model_filter, rows), mean[:, 0] + np.sin(2 * t) + pushed, variance).max() < 2e-3
    )


def test_order_two_in_the_step():
    misses = []
    for step in (0.2, 0.1, 0.05):
        model_filter = filter_of(step=step, solver="size = 96", drift="-2*x")
        t = step * np.arange(1, round(2 / step) + 1)
        rows = Rows(t, np.diff(np.sin(2 * t), prepend=0)[:, None])
        misses.append(
            errors(run(model_filter, rows), *default_kalman(slope=-2.0).run(rows)[:2])[-1]
        )
    assert np.all(np.log2(np.divide(misses[:-1], misses[1:])) > 1.8)


@pytest.mark.parametrize("basis", ["sine", "hermite"])
def test_convergence_in_size_is_spectral(basis):
    rows, _ = simulate(filter_of(channels=[sample(noise=2.0)], step=0.1), 50)
    mean, variance, _ = default_kalman(("sample", 1.0, 2.0)).run(rows)
    misses = []
    for size in (20, 28, 40):
        solver = f'size = {size}\nbasis = "{basis}"'
        model_filter = filter_of(channels=[sample(noise=2.0)], step=0.1, solver=solver)
        misses.append(errors(run(model_filter, rows), mean, variance).max())
    assert misses[1] < misses[0] / 20
    assert misses[2] < misses[1] / 400


def test_euler_converges_at_a_lower_order():
    misses = []
    for step in (4e-5, 4e-5 / 16):  # at longer steps, terms of order one still show
        model_filter = filter_of(step=step, solver='method = "euler"\nsize = 48\nsubsteps = 1')
        runs = [simulate(model_filter, round(0.01 / step), seed)[0] for seed in range(12)]
        splitting = filter_of(step=step, solver="size = 48")
        misses.append(
            np.sqrt(
                np.mean([(run(model_filter, r).mean - run(splitting, r).mean) ** 2 for r in runs])
            )
        )
    assert 0.3 < np.log(misses[0] / misses[1]) / np.log(16) < 0.8


def test_a_million_rows_neither_overflow_nor_drift():
    from scipy.signal import lfilter

    count, step, random = 10**6, 0.01, np.random.default_rng(0)
    x = lfilter([step**0.5], [1, -np.exp(-step)], random.normal(size=count))
    rows = Rows(
        step * np.arange(1, count + 1), (2 * x * step + random.normal(0, 0.05, count))[:, None]
    )
    estimates = run(filter_of(solver="size = 64"), rows)
    mean, variance, likelihood = default_kalman().run(rows.part(-3000, None), rows.times[-3001])
    assert abs(estimates.mean[-1] - mean[-1]) < 1e-3 * variance[-1] ** 0.5
    assert estimates.variance[-1] == pytest.approx(variance[-1], rel=1e-3)
    recent = estimates.log_likelihood[-1] - estimates.log_likelihood[-1000]
    assert recent == pytest.approx(likelihood[-1] - likelihood[-1000], abs=0.01)
    assert not estimates.table[:, -1].any()
