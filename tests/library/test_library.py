import numpy as np
import pandas as pd
import pytest

import zakai
from tests.support import NILE, errors, nile_kalman, nile_rows


def test_arrays_frames_and_dicts_agree_with_the_exact_filter():
    model, (t, flow) = zakai.loads(NILE), nile_rows()
    result = model.filter(t=t, flow=flow[:, 0])
    assert errors(result, *nile_kalman().run(nile_rows(), 1871.0)[:2]).max() < 1e-4
    frame = pd.DataFrame({"t": t, "flow": flow[:, 0]})
    for data in (frame, frame.set_index("t"), frame.to_dict("list"), frame.to_records(index=False)):
        pd.testing.assert_frame_equal(model.filter(data).to_frame(), result.to_frame())
    assert list(result.to_frame()) == ["t", "mean_level", "var_level", "log_likelihood", "flags"]
    assert result.ask("median(level)") == pytest.approx(result.mean[-1, 0], abs=0.1)
    assert result.forecast(10).posterior.variance[0, 0] == pytest.approx(
        result.variance[-1, 0] + 14691, rel=1e-4
    )
    assert model.smooth(frame).variance[50, 0] < 0.6 * result.variance[50, 0]
    assert result.diagnostics[0]["variance"] == pytest.approx(1, abs=0.1)
    with pytest.warns(UserWarning, match="'station'"):
        model.filter(frame.assign(station="Aswan"))


def test_nan_is_lost_and_masked_is_left_out():
    model = zakai.load("cubic")
    lost = model.filter(t=[0.01, 0.02], dY=[np.nan, 0.3], t0=0)
    left_out = model.filter(t=[0.01, 0.02], dY=np.ma.masked_invalid([np.nan, 0.3]), t0=0)
    assert left_out.mean[-1] == pytest.approx(
        model.filter(t=[0.02], dY=[0.3], t0=0).mean[0], abs=1e-6
    )
    assert lost.mean[-1] == pytest.approx(
        model.filter(t=[0.01, 0.02], dY=[None, 0.3], t0=0).mean[-1]
    )
    assert abs(lost.log_likelihood[-1] - left_out.log_likelihood[-1]) > 1


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"dY": [0.1]}, "t: missing"),
        ({"t": [1], "dy": [0.1]}, "unknown channel"),
        ({"t": [1, 2], "dY": [0.1]}, "one number for each row"),
        ({"t": [1], "dY": [np.inf]}, "infinity"),
        ({"t": [2, 1]}, "earlier"),
        ({"t": []}, "no rows"),
        ({"t": pd.date_range("2020", periods=2)}, "dates"),
    ],
)
def test_bad_columns(columns, message):
    with pytest.raises(zakai.DataError, match=message):
        zakai.load("cubic").filter(**columns)
