import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.conftest import MIXED
from tests.support import model_text, sample
from zakai.filters.errors import ModelError
from zakai.filters.model.reader import parse_model

EVENT = 'n = {{ kind = "event", rate = "{}" }}'


@pytest.mark.parametrize(
    ("text", "key", "remedy"),
    [
        (model_text(extent="rnge = [0, 1]"), "states.x.rnge", "did you mean 'range'"),
        (model_text(drift="gain*x"), "states.x.drift", "unknown name 'gain'"),
        (model_text(drift="1/x"), "states.x.drift", "narrow the range"),
        (model_text(drift="log(x)"), "states.x.drift", "not finite at x = -6"),
        (model_text(diffusion=-1), "states.x.diffusion", "zero or a positive"),
        (model_text(prior="{ mean = 9, sd = 1 }"), "states.x.prior", "widen the range"),
        (model_text(prior="{ uniform = [0, 7] }"), "states.x.prior", "widen the range"),
        (model_text(prior="{ mean = 0, sd = 0 }"), "states.x.prior.sd", "positive"),
        (model_text(prior='{ density = "x" }'), "states.x.prior.density", "negative"),
        (
            model_text(prior='{ density = "1" }', extent=""),
            "states.x.prior.density",
            "give the state a range",
        ),
        (model_text(extent='boundary = "periodic"'), "states.x.range", "add range"),
        (model_text(extent="range = [6, -6]"), "states.x.range", "smaller end first"),
        (model_text(channels=[EVENT.format("x")]), "channels.n.rate", "zero or more"),
        (model_text(channels=[sample(noise=-1)]), "channels.z.noise", "positive"),
        (model_text(channels=[sample(more=", rate = 1")]), "channels.z.rate", "unknown key"),
        (
            model_text(channels=['y = { kind = "increment", h = "x", noise = "2 + sin(x)" }']),
            "channels.y.noise",
            "sample",
        ),
        (model_text(channels=['y = { kind = "incremnt" }']), "channels.y.kind", "did you mean"),
        (model_text(step="nan"), "solver.step", "finite"),
        (model_text(solver="size = 1.5"), "solver.size", "whole number"),
        (model_text(head="parameters.x = 1"), "parameters.x", "rename one"),
        (model_text(head="parameters.t = 1"), "parameters.t", "reserved"),
        (model_text(head="format = 2"), "format", "upgrade"),
        ("solver.step = 1", "states", "add a table"),
        ("[states", "not valid TOML", "correct the syntax"),
    ],
    ids=lambda text: "" if "\n" in text else text,
)
def test_a_mistake_names_file_key_and_remedy(text, key, remedy):
    with pytest.raises(ModelError, match=f"^some/file.toml: {re.escape(key)}.*{remedy}"):
        parse_model(text, source="some/file.toml")


@pytest.mark.parametrize(
    ("prior", "extent", "mean", "sd"),
    [
        ("{ uniform = [1, 4] }", "", 2.5, 3 / 12**0.5),
        ('{ density = "exp(-(x - 1e4)**2/8)" }', "", 1e4, 2),
        ('{ density = "x*exp(-x)" }', "range = [0, 60]", 2, 2**0.5),
        (
            "{ mean = 0, sd = 1 }",
            'range = [0, 20]\nboundary = "reflecting"',
            (2 / np.pi) ** 0.5,
            (1 - 2 / np.pi) ** 0.5,
        ),
    ],
)
def test_prior_moments(prior, extent, mean, sd):
    found = parse_model(model_text(prior=prior, extent=extent)).states[0].prior
    assert (found.mean, found.sd) == pytest.approx((mean, sd), rel=1e-4)


def test_lists_share_noise_and_single_formulas_do_not():
    state = "states.{} = {{ drift = 0, diffusion = {}, prior = {{ mean = 0, sd = 1 }} }}\n"
    text = state.format("b", [1, 2]) + state.format("a", 3) + state.format("c", [4, 5])
    model = parse_model(text + "solver.step = 1")
    assert model.state_names == ("b", "a", "c")
    rows = [[entry.value for entry in row] for row in model.diffusion.noise]
    assert rows == [[1, 2, 0], [0, 0, 3], [4, 5, 0]]


JUNK = [
    "[]",
    "{}",
    "[[1]]",
    "true",
    "inf",
    "-1",
    "0",
    "1e308",
    "9" * 400,
    '""',
    '"x"',
    "2020-01-01",
    "[1, 'a']",
    "{ a = 1 }",
]


@settings(max_examples=400)
@given(st.data())
def test_a_mangled_file_is_a_model_or_a_model_error(data):
    pieces = re.split(r'("[^"]*"|[-\d.]+|\[-6, 6\]|\w+|\n)', MIXED)
    for _ in range(data.draw(st.integers(1, 2))):
        place = data.draw(st.integers(0, len(pieces) // 2 - 1)) * 2 + 1
        pieces[place] = data.draw(st.sampled_from([*JUNK, "", *pieces[1::2]]))
    try:
        outcome = parse_model("".join(pieces), "fuzz").name + ": "
    except ModelError as error:
        outcome = str(error)
    assert outcome.startswith("fuzz: ")
