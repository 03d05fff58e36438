"""The meaning of rows, against the exact filter."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.conftest import MIXED
from tests.support import (
    Kalman,
    default_kalman,
    errors,
    filter_of,
    numerical_flags,
    rows_of,
    run,
    sample,
    simulate,
)
from zakai.filters.errors import RowError
from zakai.filters.posterior.smoother import smooth
from zakai.filters.rows import LEFT_OUT, NULL, Rows
from zakai.filters.stepping.journal import MOST_ROWS_BACK
from zakai.filters.stepping.snapshot import Snapshots
from zakai.filters.stepping.track import Track

CHANNELS = [
    'y = { kind = "increment", h = "2*x", noise = 0.5 }',
    'slow = { kind = "increment", h = "x", noise = 2 }',
    sample(),
]
SENSORS = [("increment", 2.0, 0.5), ("increment", 1.0, 2.0), ("sample", 1.0, 0.5)]
EVENTS = ['n = { kind = "event", rate = "2*exp(0.5*x)" }']


def stored_and_read(model_filter, track):
    snapshots = Snapshots(model_filter.model)
    return snapshots.decode(snapshots.encode(track))


def ragged(rows, random):
    """Leave out increments so that later ones cover them, lose some, and drop whole rows."""
    values, kept = rows.values.copy(), random.random(len(rows.times)) < 0.7
    values[random.random(len(values)) < 0.8, 2] = LEFT_OUT
    for column, share in ((0, 0.3), (1, 0.85)):
        for row in range(len(values) - 1):
            if not kept[row] or random.random() < share:
                values[row + 1, column] += values[row, column]
                values[row, column] = LEFT_OUT
            elif random.random() < 0.1:
                values[row, column] = NULL
    return Rows(rows.times[kept], values[kept])


@pytest.mark.parametrize("method", ["splitting", "chaos", "yau", "adaptive"])
def test_ragged_rows(method):
    model_filter = filter_of(channels=CHANNELS, method=method)
    rows = ragged(simulate(model_filter, 400)[0], np.random.default_rng(1))
    mean, variance, likelihood = default_kalman(*SENSORS).run(rows)
    estimates = run(model_filter, rows)
    assert np.sqrt(np.mean(errors(estimates, mean, variance) ** 2)) < 0.01
    assert estimates.log_likelihood[-1] == pytest.approx(likelihood[-1], abs=0.15)
    assert not numerical_flags(estimates)


@pytest.mark.parametrize("method", ["auto", "chaos", "yau", "euler", "adaptive", "particle"])
def test_batching_and_storage_change_nothing(method):
    model_filter = filter_of(channels=CHANNELS, method=method, solver="particles = 500")
    random = np.random.default_rng(2)
    regular = simulate(model_filter, 120)[0]
    regular.values[:40, 2] = LEFT_OUT
    regular.values[90, 2] = 60
    rest = ragged(regular.part(40, None), random)
    rows = Rows(*(np.concatenate([a[:40], b]) for a, b in zip(regular, rest, strict=True)))
    track, tables, start = Track(0.0), [], 0
    while start < len(rows.times):
        stop = start + random.integers(1, 6)
        applied = model_filter.apply(track, rows.part(start, stop), 0)
        track, start = stored_and_read(model_filter, applied.track), stop
        tables.append(applied.estimates.table)
    np.testing.assert_array_equal(np.concatenate(tables), run(model_filter, rows).table)


@pytest.mark.parametrize("method", ["splitting", "adaptive", "particle"])
@pytest.mark.parametrize(("steps", "is_crowded"), [(20, True), (40, True), (2000, False)])
def test_a_sharp_span_over_many_rows_is_still_flagged_at_its_end(method, steps, is_crowded):
    model_filter = filter_of(channels=CHANNELS, method=method, solver="particles = 2000")
    rows, _ = simulate(model_filter, steps)
    if not is_crowded:
        rows.values[:, 1:] = NULL
    rows.values[:-1, 0], rows.values[-1, 0] = LEFT_OUT, rows.values[:, 0].sum()
    assert run(model_filter, rows).flags[-1] == ("coarse_span",)
    if method == "splitting":
        assert all("coarse_span" in flags for flags in smooth(model_filter, rows, 0.0)[1].flags)


def test_an_increment_is_exact_for_a_brownian_state_at_a_coarse_step():
    model_filter = filter_of(drift=0, step=0.25, extent="range = [-9, 9]")
    rows, _ = simulate(model_filter, 20)
    mean, variance, likelihood = default_kalman(slope=0.0).run(rows)
    estimates = run(model_filter, rows)
    assert errors(estimates, mean, variance).max() < 1e-4
    np.testing.assert_allclose(estimates.log_likelihood, likelihood, atol=1e-4)


def test_equal_times_are_one_row_in_pieces():
    model_filter = filter_of(MIXED)
    whole = run(model_filter, [(0.01, {"dY": 0.02, "dN": 2, "z": 0.1})])
    pieces = run(
        model_filter,
        [(0.01, {"dN": 1}), (0.01, {"z": 0.1}), (0.01, {"dY": 0.02}), (0.01, {"dN": 1, "dY": 0})],
    )
    np.testing.assert_allclose(pieces.table[-1], whole.table[-1], atol=1e-8)


def test_an_increment_over_no_time_is_flagged_and_left_out():
    estimates = run(filter_of(), [(0.01, {"y": 0.02}), (0.01, {"y": 0.3}), (0.02, {"y": 0.0})])
    assert estimates.flags == [(), ("zero_span",), ()]
    assert estimates.mean[1] == pytest.approx(estimates.mean[0])


@pytest.mark.parametrize("method", ["splitting", "adaptive"])
def test_silence_is_evidence_unless_the_detector_is_off(method):
    model_filter = filter_of(channels=EVENTS, method=method)
    off, silent = (run(model_filter, [(1.0, values)]) for values in ({"n": None}, {}))
    assert (off.mean[0, 0], off.log_likelihood[0]) == pytest.approx((0.3 / np.e, 0), abs=1e-5)
    stepped = run(model_filter, [(t / 50, {"n": 0}) for t in range(1, 51)])
    np.testing.assert_allclose(silent.table[-1], stepped.table[-1], atol=3e-3)
    assert silent.mean[0, 0] < off.mean[0, 0] - 0.2


def test_a_sample_sees_its_rows_input_and_the_drift_sees_it_afterwards():
    model_filter = filter_of(head="inputs.u = 0", drift="u - x", channels=[sample("x + u")])
    moved = run(model_filter, [(1.0, {"u": 2.0, "z": 2.4}), (2.0, {"u": None})])
    plain = run(model_filter, [(1.0, {"z": 0.4}), (2.0, {})])
    np.testing.assert_allclose(moved.mean[:, 0] - plain.mean[:, 0], [0, 2 - 2 / np.e], atol=1e-5)


@pytest.mark.parametrize("method", ["splitting", "chaos", "yau", "adaptive", "particle"])
@pytest.mark.parametrize("gap", [1e3, 1e10])
def test_a_long_gap_ends_at_the_stationary_law(method, gap):
    estimates = run(filter_of(method=method), [(0.01, {"y": 0.05}), (gap, {"y": None})])
    assert errors(estimates, [0, 0], [1, 0.5])[-1] < (0.03 if method == "particle" else 1e-4)
    assert estimates.log_likelihood[1] == estimates.log_likelihood[0]
    assert not numerical_flags(estimates)


@pytest.mark.parametrize(
    ("unit", "origin", "second"), [(1e-9, 0, 1.0), (1e6, 5e9, 1.0), (1, 0, 1e-6), (1, 0, 1e7)]
)
@pytest.mark.parametrize("ranged", [True, False])
def test_units_do_not_matter(unit, origin, second, ranged):
    plain = filter_of(drift="-x**3")
    rows, _ = simulate(plain, 100)
    u = f"((x - {origin})/{unit})"
    scaled = filter_of(
        drift=f"-{unit / second}*{u}**3",
        diffusion=unit / second**0.5,
        prior=f"{{ mean = {origin + 0.3 * unit}, sd = {0.8 * unit} }}",
        extent=f"range = [{origin - 6 * unit}, {origin + 6 * unit}]" if ranged else "",
        channels=[
            f'y = {{ kind = "increment", h = "2*{u}/{second}", noise = {0.5 / second**0.5} }}'
        ],
        step=0.01 * second,
    )
    expected = run(plain, rows)
    estimates = run(scaled, Rows(rows.times * second, rows.values))
    assert (
        errors(estimates, origin + unit * expected.mean, unit**2 * expected.variance).max() < 5e-3
    )


def test_epoch_times_give_the_same_numbers():
    model_filter = filter_of(step=0.001)
    rows, _ = simulate(model_filter, 300)
    shifted = run(model_filter, Rows(rows.times + 1.7e9, rows.values), 1.7e9)
    np.testing.assert_array_equal(shifted.table, run(model_filter, rows).table)


def test_a_span_older_than_the_replay_limit_is_flagged():
    model_filter = filter_of(channels=CHANNELS, step=1e-5, method="splitting")
    rows, _ = simulate(model_filter, MOST_ROWS_BACK + 10)
    rows.values[:-1, 1:], rows.values[-1, 1] = LEFT_OUT, rows.values[:, 1].sum()
    before, _ = model_filter.advance(model_filter.start(0.0), rows.part(0, -1))
    assert not before.open_spans
    assert "coarse_span" in model_filter.advance(before, rows.part(-1, None))[1].flags[0]


@pytest.mark.parametrize(
    ("row", "code"),
    [
        ((0.005, {}), "time_backwards"),
        ((np.nan, {}), "invalid_value"),
        ((0.02, {"dN": -1}), "invalid_count"),
        ((0.02, {"dN": 0.5}), "invalid_count"),
        ((0.02, {"dY": -np.inf}), "invalid_value"),
    ],
)
def test_a_bad_row_is_named(row, code):
    with pytest.raises(RowError, match=r"^rows\[1\]") as refused:
        run(filter_of(MIXED), [(0.01, {"dY": 0.1}), row])
    assert refused.value.code == code


@given(st.permutations(range(9)), st.sampled_from([None, 0.0]))
def test_late_rows_end_exactly_as_the_sorted_run(order, t0):
    model_filter = filter_of(MIXED)
    rows = rows_of(
        model_filter,
        [
            (0.01 * (i + 1), {"dY": 0.03 * (-1) ** i} if i % 3 else {"dN": 1, "z": 0.1 * i})
            for i in range(9)
        ],
    )
    track = Track(t0, lateness=0.085)
    for index in order:
        track = model_filter.apply(track, rows.part(index, index + 1), 0).track
        track = stored_and_read(model_filter, track)
    expected = model_filter.apply(Track(t0), rows, 0).track.state
    np.testing.assert_array_equal(track.state.belief.vector, expected.belief.vector)
    np.testing.assert_array_equal(track.state.fit, expected.fit)


def test_late_rows_are_bounded_and_match_the_exact_filter():
    model_filter = filter_of(channels=[sample()], step=1)
    rows, _ = simulate(model_filter, 300)
    arrival = np.argsort(rows.times + np.random.default_rng(0).uniform(0, 4, 300))
    track = Track(0.0, lateness=4)
    for index in arrival:
        applied = model_filter.apply(track, rows.part(index, index + 1), 0)
        track = applied.track
        assert len(applied.estimates) <= 10
        assert len(track.recent) <= 4
    mean, _, _ = Kalman(-1.0, 1.0, 0.3, 0.64, SENSORS[2:]).run(rows)
    assert applied.estimates.mean[-1] == pytest.approx(mean[-1], abs=1e-4)
    with pytest.raises(RowError, match="lateness window"):
        model_filter.apply(track, rows_of(model_filter, [(295.5, {"z": 0})]), 0)
