"""Each source of the mixture's estimate of its error raises a flag where it alone is at work."""

import numpy as np
import pytest

from benchmarks.mixture_doubts import DOUBTS, is_flagged, run_with
from tests.support import errors, filter_of, model_text, rows_of, run, sample
from zakai.filters.solvers.protocol import Layout

STILL = {"drift": 0, "diffusion": 0.05, "extent": "", "step": 0.5}
# The model, the components allowed, and the readings.
FAULTS = {
    "reading_doubt": (
        model_text(**STILL, prior="{ mean = 0, sd = 0.6 }", channels=[sample("exp(x)", 0.6)]),
        1,
        [0.3, 0.2, 2.2, 2.4, 2.3, 2.5],
    ),
    "motion_doubt": (
        model_text("x - x**3", 0.3, "{ mean = 0.1, sd = 0.3 }", "", [sample(noise=0.4)], 0.5),
        1,
        [None, None, None, None, 0.3, 0.2],
    ),
    "wall_doubt": (
        model_text(
            -1,
            1,
            "{ mean = 2, sd = 0.2 }",
            'range = [0, 30]\nboundary = "reflecting"',
            [sample(noise=0.5)],
            0.5,
        ),
        1,
        [None] * 7 + [2.2],
    ),
    "merge_doubt": (
        model_text(
            **STILL,
            prior="{ mean = 0, sd = 0.2 }",
            channels=[sample(noise=0.5)],
            head="jumps.up = { rate = 0.3, by = { x = { mean = 2, sd = 0.2 } } }",
        ),
        1,
        [None, 0.9, 0.1, 0.0],
    ),
    "weight_doubt": (
        model_text(**STILL, prior="{ mean = 0.3, sd = 1.5 }", channels=[sample("x**3 - 2*x", 0.1)]),
        4,
        [0.3, 0.3],
    ),
}


@pytest.mark.parametrize("source", DOUBTS)
def test_a_wrong_estimate_is_flagged_by(source):
    text, components, readings = FAULTS[source]
    exact = filter_of(text, "mesh")
    rows = rows_of(exact, [(0.5 * (k + 1), {"z": z}) for k, z in enumerate(readings)])
    truth, layout = run(exact, rows), Layout("mixture", components)
    silenced = dict.fromkeys(DOUBTS, 0.0)
    alone = run_with(exact.model, layout, rows, **silenced | {source: 1.0})
    is_wrong = errors(alone, truth.mean, truth.variance) > 0.1
    assert (is_wrong & is_flagged(alone)).any()
    assert not is_flagged(run_with(exact.model, layout, rows, **silenced)).any()
    assert np.all(is_flagged(run_with(exact.model, layout, rows))[is_wrong])
