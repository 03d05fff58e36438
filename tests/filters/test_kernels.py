"""Hand-written machine code against its plain twin, and numpy short cuts against kernels."""

import numba
import numpy as np
import pytest

from tests.conftest import MODELS
from zakai.filters.kernels.vectors import decay
from zakai.filters.model.reader import parse_model
from zakai.filters.model.simulation import Simulator
from zakai.filters.motion.diffusion import Diffusion
from zakai.filters.solvers.fixed.products import plain_product, product


@numba.njit
def both_products(columns, source, quick, plain):
    product(columns, source, quick)
    plain_product(columns, source, plain)


@pytest.mark.parametrize("size", [1, 7, 8, 9, 16, 31, 32, 57, 100])
def test_the_product_in_registers(size):
    random = np.random.default_rng(size)
    columns, source = random.normal(size=(size, size)), random.normal(size=(2, size))
    quick, plain = np.zeros((2, 2, size))
    both_products(columns, source, quick, plain)
    np.testing.assert_allclose(plain, source @ columns, atol=1e-12)
    np.testing.assert_allclose(quick, plain, atol=1e-12)


def test_the_quick_exponential():
    quick = numba.njit(lambda x: decay(x))  # noqa: PLW0108
    x = -np.geomspace(1e-12, 599, 2000)
    np.testing.assert_allclose([quick(each) for each in x], np.exp(x), rtol=1e-12)
    assert (quick(0.0), quick(-601.0), quick(-np.inf)) == (1, 0, 0)


@pytest.mark.parametrize("name", ["plain", "plane"])
def test_a_linear_path_is_the_same_with_and_without_kernels(name, monkeypatch):
    model, exact_path, paths = parse_model(MODELS[name]), Diffusion.exact_path, []

    def withheld(*arguments):
        paths.append(exact_path(*arguments))

    quick = Simulator(model, 3).run(50)[1]
    monkeypatch.setattr(Diffusion, "exact_path", withheld)
    np.testing.assert_allclose(Simulator(model, 3).run(50)[1], quick, atol=1e-8)
    assert paths[0] is not None
