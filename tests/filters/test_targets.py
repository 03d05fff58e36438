"""Many targets, against enumeration, the single-target scan, and the truth of simulations."""

import pickle

import numpy as np
import pytest

import zakai
from benchmarks.target_speed import gospa
from tests import crowds
from tests.crowds import enumerated, walkers
from tests.support import filter_of
from zakai.filters.model.target_simulation import TargetSimulator
from zakai.filters.solvers.targets import solver
from zakai.filters.stepping.snapshot import Snapshots
from zakai.filters.stepping.track import Track

HARBOUR = zakai.load("harbour")
APART = [[-7.0, 6.0], [-6.5, 25.0, 6.4], [-7.4], [], [-8.0, 7.5]]
CLOSE = [[-1.5, 1.5], [-0.7, 0.8], [0.1], [0.3], []]
SPLIT = [[-1.0, 1.2], [-0.3, 0.4, 2.9], [0.6], [-0.5, 1.8]]


def filtered(text, scans, **options):
    return zakai.loads(text).filter(t=range(len(scans)), z=scans, t0=0, **options)


def existence_error(scans):
    result, worst = filtered(walkers(), scans, min_existence=0), 0.0
    for row, tracks in enumerate(result.tracks):
        found = {track.track: track.existence for track in tracks}
        for label, (existence, _) in enumerated(scans[: row + 1])[1].items():
            worst = max(worst, abs(found.get(label, 0.0) - existence))
    return worst


def test_targets_apart_match_enumeration():
    result = filtered(walkers(), APART, min_existence=0.1)
    for row, tracks in enumerate(result.tracks):
        log_likelihood, exact, unseen = enumerated(APART[: row + 1])
        assert result.log_likelihood[row] == pytest.approx(log_likelihood, abs=0.02)
        assert result.count[row] == pytest.approx(
            unseen + sum(existence for existence, _ in exact.values()), abs=0.02
        )
        for track in tracks:
            assert track.mean[0] == pytest.approx(exact[track.track][1], abs=0.03)
    assert existence_error(APART) < 0.02
    assert [track.detection for track in result.tracks[1]] == [0, 2]


@pytest.mark.parametrize("scans", [CLOSE, SPLIT])
def test_close_targets_need_their_joint_hypotheses(scans, monkeypatch):
    joint = existence_error(scans)
    monkeypatch.setattr(solver, "weigh_groups", lambda *given: (given[-1], 0.0, 0.0))
    assert joint < 0.03
    assert joint < existence_error(scans) / 3


@pytest.mark.parametrize("seed", range(4))
def test_random_small_problems_have_the_count_of_enumeration(seed):
    random = np.random.default_rng(seed)
    scans = [random.normal(0, 3, random.integers(1, 3)).tolist() for _ in range(4)]
    _, exact, unseen = enumerated(scans)
    count = unseen + sum(existence for existence, _ in exact.values())
    assert filtered(walkers(), scans).count[-1] == pytest.approx(count, abs=0.05)


def test_one_certain_target_is_the_single_target_scan():
    """It is first seen for twelve rows with no clutter, so that no other can be left unseen."""
    scan = 'clutter = "where(t < 12, 1e-9, 0.02)"'
    many = walkers("initial = 1", scan)
    one = many.replace("[targets]\n        initial = 1", "")
    random = np.random.default_rng(3)
    path = np.cumsum(random.normal(0, crowds.WANDER, 40))
    scans = [
        [x + random.normal(0, crowds.NOISE)][: t < 12 or random.random() < 0.8]
        + random.uniform(-25, 25, (t >= 12) * random.poisson(1)).tolist()
        for t, x in enumerate(path)
    ]
    expected, result = filtered(one, scans), filtered(many, scans)
    assert {len(tracks) for tracks in result.tracks} == {1}
    found = np.array(
        [[tracks[0].mean[0], tracks[0].variance[0] ** 0.5] for tracks in result.tracks]
    )
    sd = np.sqrt(expected.variance)
    assert np.abs((found - np.hstack([expected.mean, sd])) / sd)[12:].max() < 0.05


RADAR = (
    HARBOUR.text.replace('["x", "y"]\nnoise = [6, 6]', '["hypot(x + 700, y)", "atan2(y, x + 700)"]')
    .replace("detection = 0.85", "detection = 0.85\nnoise = [5, 0.01]\nperiod = [0, '2*pi']")
    .replace("[[-500, 500], [-500, 500]]", "[[0, 1400], [-1.3, 1.3]]")
    .replace("alarms = 1e-5", "alarms = 2e-3")
)
VARIED = {
    "plain": HARBOUR.text,
    "radar": RADAR,
    "heavy tails": HARBOUR.text.replace("detection = 0.85", "detection = 0.85\ndf = 5"),
    "regimes": HARBOUR.text
    + "[regimes]\ncalm.switch.wild = 0.03\nwild = { switch.calm = 0.1, parameters.agility = 1.5 }",
    "drag": HARBOUR.text.replace('"agility"', '"agility"\ndrift = "-0.002*v{axis}*abs(v{axis})"'),
    "fading": HARBOUR.text.replace("0.85", '"0.95 - 0.4*logistic(x/100)"'),
    "walls": HARBOUR.text.replace("500] }", '500] }\nrange = [-500, 500]\nboundary = "reflecting"'),
}


@pytest.mark.parametrize("kind", VARIED)
def test_existences_and_variances_are_honest(kind):
    model = zakai.loads(VARIED[kind])
    scans, truth = model.simulate(50, seed=1)
    result, claimed, squares = model.filter(scans, t0=0), [], []
    for t, tracks in zip(result.t, result.tracks, strict=True):
        for track in tracks:
            misses = truth[truth[:, 0] == t, 2:4] - track.mean[:2]
            precision = np.linalg.inv(track.covariance[:2, :2])
            squares.append(np.einsum("ka,ab,kb->k", misses, precision, misses).min())
            claimed.append(track.existence)
    is_matched = np.array(squares) < 25
    assert len(claimed) > 0.8 * len(truth)
    assert np.mean(claimed) == pytest.approx(is_matched.mean(), abs=0.03)
    assert 1.4 < np.mean(squares, where=is_matched) < 2.6
    assert np.count_nonzero(result.table[:, -1]) <= 2


def test_smoothing_finds_tracks_sooner_and_more_closely():
    scans, truth = HARBOUR.simulate(40, seed=2)

    def score(result):
        means = [np.reshape([track.mean[:2] for track in row], (-1, 2)) for row in result.tracks]
        return gospa(means, [truth[truth[:, 0] == t, 2:4] for t in result.t], 30)

    forwards, smoothed = HARBOUR.filter(scans, t0=0), HARBOUR.smooth(scans, t0=0)
    assert score(smoothed) < 0.7 * score(forwards)
    assert [t.track for t in smoothed.tracks[-1]] == [t.track for t in forwards.tracks[-1]]


def test_a_lone_track_is_smoothed_as_by_kalman():
    readings = np.cumsum(np.random.default_rng(0).normal(0, 1, 15))
    text = walkers("initial = 1", "clutter = 1e-9")
    found = zakai.loads(text).smooth(t=range(15), z=readings[:, None].tolist(), t0=0).tracks
    plain = text.partition("[targets]")[0] + '[channels.z]\nkind="sample"\nh="x"\nnoise="noise"'
    exact = zakai.loads(plain).smooth(t=range(15), z=readings, t0=0)
    assert [row[0].mean[0] for row in found] == pytest.approx(exact.mean[:, 0], abs=0.01)
    assert [row[0].variance[0] for row in found] == pytest.approx(exact.variance[:, 0], rel=0.02)


def test_batches_snapshots_and_late_rows_change_nothing():
    model_filter = filter_of(walkers(scan="clutter = 0.02\nlearn_clutter = true"))
    rows = TargetSimulator(model_filter.model, 5).run(24)[0]
    whole, snapshots = model_filter.apply(Track(0.0), rows), Snapshots(model_filter.model)
    track = Track(0.0, lateness=4.0)
    for row in np.arange(24).reshape(-1, 3)[:, [1, 2, 0]].ravel():
        track = model_filter.apply(track, rows.part(row, row + 1)).track
        track = snapshots.decode(snapshots.encode(track))
    assert np.array_equal(track.state.belief.vector, whole.track.state.belief.vector)
    assert np.array_equal(track.state.fit, whole.track.state.fit)


def test_a_target_out_of_view_is_kept_and_one_outside_within_is_not():
    text = walkers("initial = 1", "clutter = 1e-6", "next = 'x + 10'\nnoise = 0.5")
    scans = [[10.0 * t] if t < 6 else [] for t in range(12)]
    assert filtered(text, scans).tracks[-1][0].mean[0] == pytest.approx(110, abs=1.5)
    bounded = filtered(text.replace("initial = 1", "initial = 1\nwithin = 'x < 85'"), scans)
    assert [len(tracks) for tracks in bounded.tracks] == [1] * 9 + [0] * 3


@pytest.mark.parametrize(
    ("right", "wrong", "statistic"),
    [
        ("alarms = 1e-5", "alarms = 3e-6", "clutter_ratio"),
        ("alarms = 1e-5", "alarms = 4e-5", "clutter_ratio"),
        ("detection = 0.85", "detection = 0.99", "miss_ratio"),
        ("detection = 0.85", "detection = 0.5", "miss_ratio"),
    ],
)
def test_plainly_wrong_rates_are_a_misfit(right, wrong, statistic):
    scans = HARBOUR.simulate(60, seed=1)[0]
    result = zakai.loads(HARBOUR.text.replace(right, wrong)).filter(scans, t0=0)
    assert "model_misfit" in result.flags[-1]
    assert statistic in [entry["statistic"] for entry in result.diagnostics if entry["misfit"]]


def test_a_patch_of_clutter_is_learnt():
    patch = '"alarms*(1 + 300*exp(-((east - 200)**2 + north**2)/1800))"'
    patchy = zakai.loads(HARBOUR.text.replace('"alarms"', patch))
    learning = zakai.loads(HARBOUR.text.replace('"alarms"', '"alarms"\nlearn_clutter = true'))
    scans, truth = patchy.simulate(150, seed=1)
    present = np.count_nonzero(truth[:, 0] > 120) / 30
    told, ignorant, learnt = (
        model.filter(scans, t0=0).count[120:].mean() - present
        for model in (patchy, HARBOUR, learning)
    )
    assert abs(told) < 0.5
    assert abs(learnt) < 1 < 5 < ignorant


def test_a_pile_of_targets_is_flagged():
    scans = np.random.default_rng(0).normal(0, 2, (4, 10)).tolist()
    assert "association_cut" in filtered(walkers("initial = 10"), scans).flags[-1]


def test_after_a_long_gap_the_work_is_bounded_and_flagged(monkeypatch):
    monkeypatch.setattr(solver, "MOST_PAIRS", 100)
    model = zakai.loads(walkers("initial = 20", "clutter = 0.1").replace("6.0 }", "30 }"))
    scan = np.linspace(-50, 50, 20).tolist()
    result = model.filter(t=[0, 1, 2, 2000], z=[scan] * 4, t0=0)
    assert ["association_cut" in flags for flags in result.flags] == [False] * 3 + [True]


def test_a_detection_outside_the_field_of_view_is_an_outlier():
    assert filtered(walkers(), [[59.9, -60.0], [3.0, 75.0]]).flags == [(), ("outlier",)]


def test_densities_questions_and_forecasts_are_of_the_expected_number():
    result = filtered(walkers(), APART)
    density, count = result.density("x"), result.count[-1]
    assert np.trapezoid(density.values, density.axes[0]) == pytest.approx(count)
    assert result.ask("E(1)") == pytest.approx(count)
    assert result.ask("E(where(x < -4, 1, 0))") == pytest.approx(1, abs=0.05)
    with pytest.raises(zakai.ZakaiError, match="the model has many"):
        result.ask("P(x > 0)")
    ahead, kept = result.forecast(12).posterior, (1 - crowds.DEATH) ** 12
    born = crowds.BIRTH * (1 - kept) / crowds.DEATH
    assert ahead.count[0] == pytest.approx(count * kept + born, rel=1e-3)


def test_a_row_at_a_time_and_a_frame_give_the_same_tracks():
    result, live = filtered(walkers(), [[], *APART]), zakai.loads(walkers()).start(0)
    for t, scan in enumerate([[], *APART]):
        live = pickle.loads(pickle.dumps(live))
        estimate = live.update(t, z=scan)
    assert estimate.count == result.count[-1]
    frame = result.to_frame()
    assert list(frame) == ["t", "track", "existence", "mean_x", "var_x", "log_likelihood", "flags"]
    assert frame.iloc[0].isna().tolist() == [False, True, True, True, True, False, False]
    assert frame[frame.t == 5].track.tolist() == [track["track"] for track in estimate.tracks]
    assert "existence" in result._repr_html_()


def test_fit_finds_the_clutter_and_the_noise():
    scans = HARBOUR.simulate(25, seed=1)[0]
    start = HARBOUR.with_parameters(alarms=2e-5, agility=0.25)
    fitted = start.fit(scans, t0=0, free=["alarms", "agility"])
    assert fitted.standard_errors["alarms"] == pytest.approx(1e-5 / 250**0.5, rel=0.15)  # Poisson
    for name, truth in (("alarms", 1e-5), ("agility", 0.15)):
        assert abs(fitted.values[name] - truth) < 3 * fitted.standard_errors[name] < 2 * truth


def test_ten_thousand_targets_are_followed_and_more_detections_refused():
    model = zakai.loads(
        HARBOUR.text.replace("500", "25000").replace("= 8", "= 10500").replace("1e-5", "1e-7")
    )
    scans, truth = model.simulate(3, seed=0)
    result, present = model.filter(scans, t0=0), np.count_nonzero(truth[:, 0] == 3)
    assert result.count[-1] == pytest.approx(present, rel=0.01)
    assert len(result.tracks[-1]) > 0.9 * present  # one detection in three is not enough
    with pytest.raises(zakai.ZakaiError, match="over the limit of 20,000"):
        model.filter(t=[1], east=[[0.0] * 20_001], north=[[0.0] * 20_001])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            walkers() + '[channels.y]\nkind="sample"\nh="x"\nnoise=1',
            "channels.y.kind.*every channel",
        ),
        (walkers("death = 0.1"), "targets.birth: there would never be"),
        (walkers("initial = -1"), "targets.initial: is -1"),
        (walkers("initial = 1e6"), "targets.initial.*at most 20,000"),
        (walkers("initial = 1\ndeath = 2"), "targets.death"),
        (walkers("initial = 1\nwithin = 'x'"), "targets.within: is not a condition"),
        (walkers("initial = 1\ngate = 3"), "targets.gate: unknown key"),
        (walkers(scan='clutter = "z"'), "channels.eye.clutter: is negative"),
        (walkers(scan='clutter = "exp(x)"'), "channels.eye.clutter: unknown name"),
        (walkers(scan="clutter = 1\nlearn_clutter = 1"), "learn_clutter: is not true or false"),
        (walkers().replace("step = 1", "step = 1\nsolver.method = 'mesh'"), "follows one target"),
    ],
)
def test_a_faulty_model_is_told_why(text, message):
    with pytest.raises(zakai.ZakaiError, match=message):
        zakai.loads(text)


def test_a_fit_among_crowded_targets_says_that_its_errors_are_unsure():
    model = zakai.loads(walkers("initial = 4\nbirth = 0.2\ndeath = 0.05"))
    fitted = model.fit(model.simulate(60, seed=1)[0], t0=0, free=["noise"])
    assert any("make the likelihood jump" in warning for warning in fitted.warnings)
