import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from tests.support import filter_of, model_text, run, simulate
from zakai.filters.model.encoding import encode
from zakai.filters.model.reader import parse_model
from zakai.filters.solvers.bases import Axis
from zakai.filters.solvers.protocol import Layout
from zakai.precompute.chaos import chaos_matrices, choose_order, multi_indices, series_error
from zakai.precompute.matrices import build_operators, dense_generator, silent


def test_lemma_4_5_of_frey_schmidt_and_xu():
    b, sigma, size = 0.5, 2.0, 12
    end = np.polynomial.hermite_e.hermegauss(size)[0][-1]  # gives their functions' unit scale
    axis = Axis("hermite", -end, end, size)
    model = parse_model(model_text(drift=f"{b}*x", diffusion=sigma))
    generator = dense_generator(model, encode(model), Layout("splitting", size, (axis,)))

    j = np.arange(1, size + 1)
    ladder = np.sqrt(j * (j + 1))[:-2]
    a = np.diag(-b / 2 + sigma**2 / 8 * (1 - 2 * j))
    a += np.diag((-b / 2 + sigma**2 / 8) * ladder, 2) + np.diag((b / 2 + sigma**2 / 8) * ladder, -2)
    np.testing.assert_allclose(axis.modes @ generator @ axis.modes.T, a, atol=1e-10)

    position = np.diag(np.sqrt(j[:-1]), 1) + np.diag(np.sqrt(j[:-1]), -1)
    np.testing.assert_allclose(axis.modes * axis.nodes @ axis.modes.T, position, atol=1e-10)
    square = np.diag(2 * j - 1.0) + np.diag(ladder, 2) + np.diag(ladder, -2)
    square[-1, -1] -= size  # the one entry that the Gauss rule does not integrate exactly
    np.testing.assert_allclose(axis.modes * axis.nodes**2 @ axis.modes.T, square, atol=1e-10)


@pytest.mark.parametrize(("family", "first"), [("sine", 1), ("cosine", 0)])
def test_heat_equation_eigenvalues(family, first):
    model = parse_model(model_text(drift=0))
    axis = Axis(family, -6.0, 6.0, 20)
    generator = dense_generator(model, encode(model), Layout("splitting", 20, (axis,)))
    exact = np.diag(-((np.pi * (first + np.arange(20)) / 12) ** 2) / 2)
    np.testing.assert_allclose(axis.modes @ generator @ axis.modes.T, exact, atol=1e-9)


@pytest.mark.parametrize("family", ["sine", "cosine", "hermite", "gaussian", "fourier"])
def test_bases_are_orthonormal_and_hold_a_normal_density(family):
    axis = Axis(family, -7.0, 9.0, 41)
    _, values, _ = axis.quadrature()
    np.testing.assert_allclose(values.T @ values, np.eye(41), atol=1e-7)
    fine, spacing = np.linspace(-7, 9, 2001, retstep=True)
    nodal = spacing * np.exp(-((fine - 1) ** 2) / 2) @ axis.values(fine)  # as a prior is projected
    x = np.linspace(-5, 7, 50)
    np.testing.assert_allclose(axis.density(nodal, x), np.exp(-((x - 1) ** 2) / 2), atol=1e-4)
    assert nodal @ axis.root_weights == pytest.approx(math.sqrt(2 * math.pi), abs=1e-4)


def test_every_rung_of_the_ladder_is_the_exponential():
    model = parse_model(model_text(channels=['n = { kind = "event", rate = "1 + x**2" }']))
    layout = Layout("splitting", 32, (Axis("sine", -6.0, 6.0, 32),))
    ladder = build_operators(model, encode(model), layout).ladder
    generator = dense_generator(model, encode(model), layout) - np.diag(
        1 + layout.axes[0].nodes ** 2
    )
    for level, (rung, log) in enumerate(zip(ladder.rungs, ladder.logs, strict=True)):
        np.testing.assert_allclose(
            rung.T * np.exp(log), expm(generator * ladder.base * 2**level), atol=1e-11
        )


def small_system():
    random = np.random.default_rng(0)
    return random.normal(size=(4, 4)) - 3 * np.eye(4), random.normal(size=(2, 4))


def test_one_mode_is_a_block_bidiagonal_exponential():
    generator, sensors = small_system()
    found = chaos_matrices(generator, sensors[:1], 1, 4, 0.3, np.eye(4), silent)
    block = np.kron(np.eye(5), generator * 0.3) + np.kron(
        np.eye(5, k=-1), np.diag(sensors[0]) * 0.3**0.5
    )
    np.testing.assert_allclose(found.reshape(20, 4), expm(block)[:, :4], atol=1e-7)


def test_several_channels_and_modes_match_their_generating_function():
    """Σ ψ_α z^α solves the equation with the smooth input Σ z_k m_k(t)."""
    generator, sensors = small_system()
    z = np.array([0.3, -0.2, 0.25, 0.1, 0.3, -0.15])
    found = chaos_matrices(generator, sensors, 3, 6, 0.3, np.eye(4), silent)

    def slope(t, q):
        waves = np.cos(np.pi * np.arange(3) * t / 0.3) * np.sqrt(np.array([1, 2, 2]) / 0.3)
        return generator @ q + z.reshape(2, 3) @ waves @ sensors * q

    exact = solve_ivp(slope, (0, 0.3), np.ones(4), rtol=1e-11, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(
        np.prod(z ** multi_indices(6, 6), axis=1) @ found.sum(axis=2), exact, atol=1e-6
    )


def test_a_sharp_sensor_gets_a_higher_order_or_sub_steps():
    assert series_error(2.5, 8, 1) > 1
    assert series_error(2.5, *choose_order(2.5, 1, 300, None, None)) <= 1e-4
    assert choose_order(0.05, 1, 300, None, None)[1] == 1


@pytest.mark.parametrize("modes", [1, 2])
def test_chaos_converges_in_its_order(modes):
    """It also shows that the chaos step is really taken, not splitting in its place."""
    parts = {"channels": ['y = { kind = "increment", h = "x", noise = 2 }']}
    rows, _ = simulate(filter_of(**parts), 100)
    means = [
        run(
            filter_of(
                **parts,
                solver=(
                    f'method = "chaos"\nsize = 48\nsubsteps = 1\nmodes = {modes}\norder = {order}'
                ),
            ),
            rows,
        ).mean
        for order in (1, 2, 4, 8)
    ]
    misses = [abs(mean - means[-1]).max() for mean in means[:-1]]
    assert misses[0] > 5 * misses[1] > 250 * misses[2] > 0
