"""The wider model file: what it means, what it refuses, and which methods take it."""

import tomllib

import jsonschema
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from scipy.interpolate import RegularGridInterpolator

import zakai
from benchmarks.sweep_several import compare_wide, wide_problem
from tests.support import filter_of
from zakai.filters.channels.kinds import channel_keys
from zakai.filters.errors import ModelError, suggest
from zakai.filters.model.description import SolverOptions
from zakai.filters.model.files import BUNDLED
from zakai.filters.model.reader import parse_model
from zakai.filters.model.scan_rows import flattened, gathered
from zakai.filters.model.schema import model_schema
from zakai.filters.model.simulation import Simulator
from zakai.filters.rows import Rows
from zakai.filters.stepping.snapshot import Snapshots
from zakai.filters.stepping.track import Track

STEP = "solver.step = 1\n"
FLOW = STEP + 'states.x = { drift = "-x", diffusion = 1, prior = { mean = 0, sd = 1 } }\n'
MAP = STEP + 'states.x = { next = "0.9*x", noise = 1, prior = { mean = 0, sd = 1 } }\n'
PAIR = FLOW + 'states.v = { drift = "x", prior = { mean = 0, sd = 1 } }\n'
FIX = 'kind = "sample"\ncolumns = ["a", "b"]\nh = ["x", "2*x"]\n'
SCAN = '[channels.s]\nkind = "scan"\ncolumns = ["a", "b"]\nh = ["x", "2*x"]\nnoise = [0.5, 0.5]\n'
RADAR = SCAN + "detection = 0.8\nclutter = 0.02\n"
JUMP = "jumps.j = { rate = 0.2, by.x = 1 }\n"
TWO = "regimes.a.switch.b = 0.1\nregimes.b.switch.a = 0.1\n"


def sample(keys):
    return f'channels.y = {{ kind = "sample", {keys} }}\n'


def value_of(formula, head="", x=0.3):
    """By the kernels, as a map's next value."""
    model = zakai.loads(f'{STEP}states.x = {{ next = "{formula}", prior = {x} }}\n{head}')
    return model.simulate(1)[1].item()


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("asin(x) + 2*acos(x)", np.arcsin(0.3) + 2 * np.arccos(0.3)),
        ("sign(-x) + 3*sign(x - x) + floor(-x)", -2),
        ("mod(-x, 2)", 1.7),
        ("logistic(x) + logistic(-9000*x)", special.expit(0.3)),
        ("erf(x) + lgamma(x)", special.erf(0.3) + special.gammaln(0.3)),
        ("log(normal_cdf(-50*x))", special.log_ndtr(-15)),
        ("where(x > 0 and x <= 0.3, 1, log(-x))", 1),
        ("where(x < 0 or 1 < x < 2, 1, where(x >= 0.3, 2, 3))", 2),
    ],
)
def test_the_new_functions(formula, expected):
    assert value_of(formula) == pytest.approx(expected)
    assert value_of(formula.replace("x", "0.3")) == pytest.approx(expected)  # folded by numpy


@given(st.floats(-2, 6), st.floats(-2, 6))
def test_a_table_is_bilinear_and_flat_beyond_its_edges(x, y):
    axes, values = ([0, 1, 4], [0, 2]), [[1, 2], [3, -4], [5, 9]]
    head = f"tables.h = {{ x = {axes[0]}, y = {axes[1]}, values = {values} }}\n"
    head += f'formulas = {{ other = "x - x + {y}", height = "h(x, other)" }}'
    expected = RegularGridInterpolator(axes, np.array(values, float))(
        [np.clip(x, 0, 4), np.clip(y, 0, 2)]
    )
    assert value_of("height", head, x) == pytest.approx(expected.item(), abs=1e-9)
    assert value_of(f"h({x}, {y})", head) == pytest.approx(expected.item(), abs=1e-9)


def test_a_released_file_may_use_the_new_functions_names():
    assert (
        value_of("sign(floor)*value + mod", "parameters = { floor = -2, value = 3, mod = 1 }") == -2
    )


def test_a_family_is_its_tables_written_out():
    model = parse_model(
        STEP
        + """[states."x{i}"]
        each = { i = 40 }
        drift = "(x{i+1} - x{i-2})*x{i-1} - x{i} + 8"
        prior = { mean = "{i}", sd = 1 }
        [channels."at_{name}"]
        each = { name = ["north", "south"], place = [3, -3] }
        kind = "sample"
        h = "x1 - {place}**2"
        noise = 1"""
    )
    assert (len(model.states), model.states[39].prior.mean) == (40, 40)
    assert model.motion.means[0].names() == {"x1", "x2", "x39", "x40"}
    assert model.columns == ("at_north", "at_south")
    assert model.channels[1].signal.evaluate({"x1": 0.0}) == -9


def test_formulas_over_parameters_follow_the_regime_but_priors_do_not():
    model = zakai.loads("""
        parameters = { a = 1, b = "2*a" }
        formulas.c = "10*b"
        regimes = { off.prior = 0, on.parameters.a = 3 }
        states.x = { next = "x + c", prior = "c" }
        solver.step = 1""")
    assert model.filter(t=[0, 1]).mean.ravel().tolist() == [20, 80]


@pytest.mark.parametrize(
    ("text", "key", "words"),
    [
        (MAP + sample('distribution = "binomial", p = "x**2"'), "channels.y.p", "between 0 and 1"),
        (MAP + sample('distribution = "poisson", mean = "x"'), "channels.y.mean", "zero or more"),
        (MAP + sample('distribution = "poisson", h = "x"'), "channels.y.h", "takes mean"),
        (MAP + sample('h = "x**2", noise = 0'), "channels.y.noise", "linear, normal"),
        (MAP + sample('h = ["x", "x"], noise = 1'), "channels.y.columns", "h is a list"),
        (MAP + 'channels.y = { kind = "count", rate = 1 }', "channels.y.kind", '"poisson"'),
        (
            MAP + f"[channels.f]\n{FIX}covariance = [[1, 2], [2, 1]]",
            "channels.f",
            "positive definite",
        ),
        (
            MAP + f"[channels.f]\n{FIX}covariance = [[1, 0], [0.5, 1]]",
            "channels.f.covariance",
            "symmetric",
        ),
        (MAP + f"[channels.f]\n{FIX}noise = [1, 1, 1]", "channels.f.noise", "a list of 2"),
        (
            MAP + f"inputs.a = 0\n[channels.f]\n{FIX}noise = 1",
            "channels.f.columns",
            "also in [inputs]",
        ),
        (MAP + SCAN + "detection = 1.2\nclutter = 1", "channels.s.detection", "between 0 and 1"),
        (MAP + SCAN + 'detection = 1\nclutter = "exp(x)"', "channels.s.clutter", "state"),
        (
            MAP + "regimes = { a.switch = { b = 0.7, c = 0.6 }, b = {}, c = {} }",
            "regimes.a.switch",
            "past 1",
        ),
        (
            MAP + "regimes = { calm.switch.wilt = 0.1, wild = {} }",
            "regimes.calm.switch.wilt",
            "'wild'",
        ),
        (MAP + "regimes.a.parameters.k = 1", "regimes.a.parameters.k", "[parameters]"),
        (MAP + "".join(f"regimes.r{i} = {{}}\n" for i in range(17)), "regimes", "at most 16"),
        (MAP + JUMP, "jumps.j", "continuous time"),
        (MAP + "states.y = { drift = 0, prior = 1 }", "states.y.drift", "write next"),
        (MAP + "states.y = { prior = 1 }", "states.y.next", "missing"),
        (FLOW + "jumps.j = { rate = 1e7, by.x = 1 }", "jumps.j.rate", "1,000,000"),
        (FLOW + "jumps.j = { rate = 1, by.y = 1 }", "jumps.j.by.y", "not a state"),
        (PAIR + "prior.correlation = [[1, 2], [2, 1]]", "prior.correlation", "not positive"),
        (
            FLOW + "states.y.prior = 1\nprior.correlation = [[1, 0.5], [0.5, 1]]",
            "prior.correlation[1]",
            "to 0",
        ),
        (FLOW + "tables.h = { x = [0, 1], values = [1, 2, 3] }", "tables.h.values", "a list of 2"),
        (FLOW + "tables.h = { x = [1, 0], values = [1, 2] }", "tables.h.x", "sort it"),
        (FLOW + 'formulas = { a = "b", b = 1 }', "formulas.a", "unknown name 'b'"),
        (FLOW + 'formulas.a = "where(x, 1, 2)"', "formulas.a", "a condition"),
        (FLOW + 'formulas.a = "arcsin(x)"', "formulas.a", "did you mean 'asin'"),
        (FLOW + 'formulas.a = "asinh(x)"', "formulas.a", "write log(x + sqrt"),
        (
            FLOW
            + 'formulas.f0 = "x"\n'
            + "".join(f'formulas.f{i + 1} = "f{i}*f{i}"\n' for i in range(99)),
            "formulas.f14",
            "20,000 parts",
        ),
        (STEP + '[states."x{i}"]\neach.i = 1000000000\nprior = 0', "states.x{i}.each.i", "1 to 64"),
    ],
)
def test_a_mistake_gets_the_file_the_key_and_the_remedy(text, key, words):
    with pytest.raises(ModelError) as caught:
        parse_model(text, source="m.toml")
    assert str(caught.value).startswith(f"m.toml: {key}")
    assert words in str(caught.value)


def test_a_hint_points_only_to_a_slip():
    assert suggest("nosie", ["noise", "h"]) == "did you mean 'noise'?"
    for typed, known in (("asin", "sin"), ("vy", "vx"), ("date", "rate"), ("prior", "order")):
        assert suggest(typed, [known]) == f"use one of {known}"


@pytest.mark.parametrize(
    ("text", "columns", "words"),
    [
        (MAP, {"t": [0, 1.5]}, "off the model's grid of times, 0 plus whole steps of 1"),
        (MAP + TWO, {"t": [0, 1e9]}, "over 100,000 steps"),
        (
            MAP + sample('distribution = "lognormal", h = "x", noise = 1'),
            {"y": [1, 0]},
            "a positive number",
        ),
        (
            MAP + sample('distribution = "binomial", p = 0.5'),
            {"y": [1, 2]},
            "whole number from 0 to 1",
        ),
        (
            MAP + "inputs.n = 5\n" + sample('distribution = "binomial", p = 0.5, trials = "n"'),
            {"y": [1, 3], "n": [2, np.nan]},
            "at n = 2: the successes are more",
        ),
        (
            MAP + f'inputs.c = 0\n[channels.f]\n{FIX}covariance = [[1, "c"], ["c", 1]]',
            {"b": [1, 1], "c": [0.5, 1.5]},
            "not positive definite",
        ),
        (MAP + RADAR, {"a": [[], [1, 2]], "b": [[], [1]]}, "a has 2, b has 1"),
        (MAP + RADAR, {"a": [[], [0] * 1001], "b": [[], [0] * 1001]}, "limit of 1,000"),
        (
            FLOW + 'channels.e = { kind = "event", rate = 1, marks.m = { h = "x", noise = 1 } }',
            {"e": [1, 2], "m": [1, 1]},
            "give e = 1 beside it",
        ),
    ],
)
def test_a_bad_row_gets_its_place_and_the_remedy(text, columns, words):
    with pytest.raises(zakai.DataError, match=r"rows\[1\]") as caught:
        zakai.loads(text).filter({"t": [0, 1], **columns})
    assert words in str(caught.value)


@pytest.mark.parametrize("text", [MAP, FLOW + JUMP, FLOW + TWO, FLOW + "states.y.prior = 1"])
@pytest.mark.parametrize("method", ["splitting", "chaos", "adaptive", "kalman", "grid", "lattice"])
def test_a_named_method_runs_or_names_one_that_can(text, method):
    try:
        taken = filter_of(text, method)
    except ModelError as error:
        method = str(error).rpartition("use method = ")[2].strip('"')
        taken = filter_of(text, method)
    assert taken.plan.layout.method == method


def test_the_schema_has_every_key_and_tells_good_files_from_bad():
    schema = model_schema()
    jsonschema.Draft7Validator.check_schema(schema)
    channel = schema["properties"]["channels"]["additionalProperties"]["properties"]
    assert set(channel_keys()) == set(channel) - {
        "learn_clutter",  # which [targets] reads
        "each",
        "kind",
        "distribution",
    }
    assert set(schema["properties"]["solver"]["properties"]) == set(
        SolverOptions.__dataclass_fields__
    )
    texts = [path.read_text() for path in BUNDLED.glob("*.toml")]
    for text in texts + [wide_problem(seed)[0].text for seed in range(12)]:
        jsonschema.validate(tomllib.loads(text), schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(tomllib.loads(FLOW.replace("drift", "drfit")), schema)


@pytest.mark.parametrize(
    "text",
    [
        MAP + TWO + RADAR,
        FLOW + TWO + JUMP + 'channels.n = { kind = "count", rate = "exp(x)" }\n' + RADAR,
        FLOW.replace("} }", "}, range = [-6, 6] }")
        + 'channels.n = { kind = "count", rate = 2 }\n'
        + RADAR,
        STEP + TWO + "states.x.prior = 2\n" + JUMP + RADAR,
    ],
    ids=["grid", "mixture", "splitting", "lattice"],
)
@pytest.mark.parametrize("is_named", [True, False], ids=["named", "auto"])
def test_late_rows_through_stored_states_give_the_sorted_run(text, is_named, request):
    method = request.node.callspec.id.split("-")[1]
    model_filter = filter_of(f'solver.method = "{method}"\n' * is_named + text)
    model, snapshots = model_filter.model, Snapshots(model_filter.model)
    expected = method if is_named or method == "lattice" else "mesh"
    assert model_filter.plan.layout.method == expected
    rows, track = Simulator(model, 3).run(12)[0], Track(0.0, 3.0)
    if model.has_spans:
        rows.values[1:-1:3, 0] = np.nan
    for row in (0, 2, 1, 3, 6, 4, 5, 7, 9, 8, 11, 10):
        cells = rows.values[row]
        width = max(len(model.columns), np.flatnonzero(~np.isnan(cells))[-1] + 1)
        applied = model_filter.apply(track, Rows(rows.times[[row]], cells[None, :width].copy()))
        track = snapshots.decode(snapshots.encode(applied.track))
    whole = model_filter.apply(Track(0.0), rows).estimates.table
    assert applied.estimates.table[-1] == pytest.approx(whole[-1], rel=1e-9)
    again = gathered(model, flattened(model, rows)[0])[0]
    assert np.array_equal(again.values, rows.values, equal_nan=True)


def test_fit_finds_the_clutter_and_the_chance_of_detection():
    text = MAP + "parameters = { alarms = 0.01, seen = 0.8 }\n" + SCAN
    text += 'detection = "seen"\nclutter = "alarms"\n'
    data = zakai.loads(text + "region = [[-10, 10], [-20, 20]]").simulate(200)[0]
    found = zakai.loads(text.replace("0.01", "0.05")).fit(data, free=["alarms", "seen"], t0=0)
    assert found.converged
    assert found.values == pytest.approx({"alarms": 0.01, "seen": 0.8}, rel=0.1)
    assert "channels.s.region" in found.warnings[0]


@pytest.mark.parametrize("seed", [1, 3, 4, 8])
def test_random_combinations_agree_with_plain_particles(seed):
    outcome = compare_wide(seed, 60_000)
    assert len(outcome.errors) > 5
    assert outcome.errors.max() < 0.1
    assert not outcome.flagged.any()
