"""Smoothed estimates of a live session's last rows."""

import jsonschema
import numpy as np
import pytest

from benchmarks.processes import Server
from tests.sockets import refusal, writer
from zakai.app.wire.shapes import message_schema
from zakai_client import Client

ROWS = [{"t": 0.5 * n, "values": {"z": float(np.sin(n))}} for n in range(1, 91)]


def smoothed_means(server, model, rows):
    body = {"model": model, "rows": rows, "smooth": True, "t0": 0}
    return [e["mean"] for e in server.http.post("/v1/estimate", json=body).json()["estimates"]]


@pytest.mark.parametrize(("model", "tolerance"), [("plane", 1e-9), ("mixed", 0.01)])
def test_each_row_comes_again_when_it_is_old_enough(server, name, model, tolerance):
    found = {}
    for start, stop in ((0, 5), (5, 8)):  # the second writer starts from the store
        with writer(server, name, f"model={model}&t0=0&lag=3") as peer:
            for count, row in enumerate(ROWS[start:stop], start + 1):
                peer.observe(row["t"], **row["values"])
                if count > 3:
                    message = peer.next("smoothed")
                    jsonschema.validate(message, message_schema())
                    (found[count],) = message["estimates"]
            while peer.next("ack")["seq"] < stop:
                pass
    for count, estimate in found.items():
        assert estimate["row"] == count - 3
        expected = smoothed_means(server, model, ROWS[:count])[-4]
        np.testing.assert_allclose(estimate["mean"], expected, atol=tolerance)
    with Client(server.url) as client:
        last = [estimate.mean for estimate in client.smoothed(name, 4)]
    np.testing.assert_allclose(last, smoothed_means(server, model, ROWS[:8])[-5:], atol=tolerance)


def test_batches_late_rows_and_limits(tmp_path, models):
    with Server(tmp_path, "--models", models, "--history-rows", 20) as server:
        with writer(server, "late", "model=plane&t0=0&lag=2&lateness=3") as peer:
            for row in [*ROWS[:4], *ROWS[5:8], ROWS[4]]:
                peer.observe(row["t"], **row["values"])
            while (message := peer.next("smoothed"))["row"] < 8:
                pass
        expected = smoothed_means(server, "plane", ROWS[:8])[5]
        np.testing.assert_allclose(message["estimates"][0]["mean"], expected)
        with writer(server, "long", "model=plane&t0=0&lag=2") as peer:
            peer.send({"type": "observe", "rows": ROWS})
            last = peer.next("smoothed")["estimates"][-1]
        np.testing.assert_allclose(last["mean"], smoothed_means(server, "plane", ROWS)[-3])
        assert len(server.http.get("/v1/sessions/long/smoothed?lag=9").json()["estimates"]) == 10
        refused = server.http.get("/v1/sessions/long/smoothed?lag=80")
        assert (refused.status_code, "--history-rows" in refused.text) == (422, True)
        assert refusal(server, "other", query="model=plane&lag=1001")[0] == "invalid_request"
