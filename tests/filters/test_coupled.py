"""Regimes and jumps on a basis of two states, against the mesh and against closed forms."""

import numpy as np
import pytest
from scipy.linalg import expm

import zakai
from tests.support import errors, filter_of, numerical_flags, rows_of, run, simulate
from zakai.filters.posterior.smoother import smooth
from zakai.filters.stepping.snapshot import Snapshots
from zakai.filters.stepping.track import Track

# Only x is switched, moved or read, so the mesh gives its posterior with y left out.
X = """
parameters = { pull = 1.0, level = -1.0 }
regimes.low = { prior = 0.7, switch = { high = "0.3 + 0.1 * x**2" } }
regimes.high = { prior = 0.3, switch = { low = 0.5 }, parameters = { level = 1.0 } }
jumps.kick = { rate = 0.4, by = { x = { mean = "-0.3 * x", sd = 0.6 } } }
channels.z = { kind = "sample", h = "x + 0.2 * x**2", noise = 1.2 }
channels.n = { kind = "event", rate = "1 + level**2 + 0.5 * level + logistic(x)" }
solver.step = 0.1
[states.x]
drift = "pull * (level - x)"
diffusion = 1.0
prior = { mean = 0, sd = 0.8 }
range = [-6, 6]
"""
Y = """
[states.y]
drift = "0.3 * x - y"
diffusion = 1.0
prior = { mean = 0, sd = 0.8 }
range = [-5, 5]
"""


@pytest.fixture(scope="module")
def coupled():
    return filter_of(X + Y)


def test_auto_takes_the_basis_and_agrees_with_the_mesh(coupled):
    assert coupled.plan.layout.coupled
    rows = simulate(coupled, 60, seed=3)[0]
    state, found = coupled.advance(coupled.start(0.0), rows)
    exact = run(filter_of(X), rows)
    sd = np.sqrt(exact.variance[:, 0])
    assert np.abs((found.mean[:, 0] - exact.mean[:, 0]) / sd).max() < 0.01
    assert np.sqrt(found.variance[:, 0]) == pytest.approx(sd, rel=0.01)
    assert found.table[:, -4:-2] == pytest.approx(exact.table[:, -4:-2], abs=0.005)
    assert found.log_likelihood[-1] == pytest.approx(exact.log_likelihood[-1], abs=0.03)
    assert not numerical_flags(found)
    assert not state.substitutions


SHARED_JUMP = """
states.x = {{ drift = "-x", diffusion = 1, prior = {{ mean = 1, sd = 0.7 }}, range = [-8, 8] }}
states.y = {{ drift = "x - y", diffusion = 1, prior = {{ mean = 0, sd = 0.7 }}, range = [-8, 8] }}
jumps.both = {{ rate = 1.5, by = {{ x = {{ mean = 0.5, sd = 0.3 }}, y = -0.4 }} }}
channels.z = {{ kind = "sample", h = "x", noise = 1 }}
solver = {{ step = 0.5, method = "splitting", size = 48, substeps = {} }}
"""


def test_moments_under_a_jump_of_both_states_converge_with_order_two():
    slope, jump = np.array([[-1.0, 0.0], [1.0, -1.0]]), np.array([0.5, -0.4])
    rest = np.linalg.solve(slope, -1.5 * jump)
    mean = rest + expm(slope) @ ([1.0, 0.0] - rest)
    misses = []
    for substeps in (1, 2, 4):
        found = run(filter_of(SHARED_JUMP.format(substeps)), [(1.0, {})])
        misses.append(np.abs(found.mean[0] - mean).max())
    assert np.log2(np.divide(misses[:-1], misses[1:])) == pytest.approx(2, abs=0.15)


def test_a_restart_between_walls_leaves_the_even_density():
    walls = 'diffusion = 0.3, range = [0, 2], boundary = "reflecting"'
    model = zakai.loads(f"""
    states.x = {{ prior = {{ mean = 0.6, sd = 0.2 }}, {walls} }}
    states.y = {{ prior = {{ mean = 1.4, sd = 0.2 }}, {walls} }}
    jumps.restart.rate = 3
    jumps.restart.to = {{ x = {{ uniform = [0, 2] }}, y = {{ uniform = [0, 2] }} }}
    channels.z = {{ kind = "sample", h = "x", noise = 1 }}
    solver = {{ step = 0.1, method = "splitting", size = 24 }}
    """)
    result = model.filter({"t": [4.0], "z": [np.nan]}, t0=0)
    assert result.mean[0] == pytest.approx(1, abs=1e-3)
    assert result.variance[0] == pytest.approx(1 / 3, rel=5e-3)
    assert result.density("x", "y").values == pytest.approx(0.25, rel=0.03)


def test_a_density_that_leaves_the_range_goes_on_with_the_mixture(coupled):
    rows = [(0.1 * k, {"z": 0.4 * k}) for k in range(1, 41)]
    state, found = coupled.advance(coupled.start(0.0), rows_of(coupled, rows))
    exact = run(filter_of(X), rows)
    assert state.belief.layout.method == "mixture"
    assert found.mean[-1, 0] == pytest.approx(
        exact.mean[-1, 0], abs=0.1 * exact.variance[-1, 0] ** 0.5
    )


def test_a_stored_state_goes_on_alike_and_smoothing_ends_at_the_filter(coupled):
    rows, snapshots, track = simulate(coupled, 12, seed=1)[0], Snapshots(coupled.model), Track(0.0)
    for row in range(len(rows.times)):
        applied = coupled.apply(track, rows.part(row, row + 1))
        track = snapshots.decode(snapshots.encode(applied.track))
    whole = coupled.apply(Track(0.0), rows).estimates
    assert applied.estimates.table[-1] == pytest.approx(whole.table[-1], rel=1e-9)
    smoothed = smooth(coupled, rows, 0.0)[1]
    assert errors(smoothed, whole.mean, whole.variance)[-1] < 0.05
