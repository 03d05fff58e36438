"""What release 0.1.0 stored opens whole, and goes on as it would have. See pin.py."""

import base64
import gzip
import json
from pathlib import Path

import numpy as np
import pytest

from benchmarks.processes import RedisServer, Server
from tests.conftest import need
from tests.sockets import refusal, writer
from tests.support import errors, filter_of, rows_of, run

PINNED = Path(__file__).parents[1] / "fixtures" / "0.1.0"
SESSIONS = json.loads(gzip.decompress((PINNED / "sessions.json.gz").read_bytes()))
# In deviations. Random draws are part of the state, so even particles go on exactly.
TOLERANCE = 1e-6
# The release went on with particles, or with a series that it had flagged. These now recover by the
# mixture, so they are held to the posterior and not to what the release said.
RECOVERED_ANEW = ("recovery-particles", "recovery-resting")

pytestmark = pytest.mark.xdist_group("pinned-stores")


def load_redis(client):
    decode = base64.b64decode
    keys = json.loads(gzip.decompress((PINNED / "redis.json.gz").read_bytes()))
    for key, (kind, value) in keys.items():
        if kind == "string":
            client.set(key, decode(value))
        elif kind == "hash":
            client.hset(key, mapping={decode(name): decode(data) for name, data in value})
        else:
            client.zadd(key, {decode(member): score for member, score in value})


@pytest.fixture(scope="module", params=["sqlite", "redis"])
def upgraded(request, tmp_path_factory):
    """Most model files are still served; the rest are known only from the store."""
    folder = tmp_path_factory.mktemp("upgraded")
    for name, case in SESSIONS.items():
        if name not in ("uploaded", "linear"):
            (folder / f"{name}.toml").write_text(case["model"])
    if request.param == "sqlite":
        (folder / "data").mkdir()
        stored = gzip.decompress((PINNED / "sessions.db.gz").read_bytes())
        (folder / "data" / "sessions.db").write_bytes(stored)
        with Server(folder, "--models", folder) as server:
            yield server
        return
    need("redis-server")
    with RedisServer(folder / "redis") as redis:
        load_redis(redis.client)
        with Server(folder, "--models", folder, "--store", redis.url) as server:
            yield server


def history(server, session):
    return server.http.get(f"/v1/sessions/{session}/estimates").json()["estimates"]


def assert_alike(found, expected):
    for have, want in zip(found, expected, strict=True):
        for key in ("seq", "row", "t", "values", "flags"):
            assert have[key] == want[key]
        sd = np.sqrt(want["variance"])
        assert np.abs(np.subtract(have["mean"], want["mean"]) / sd).max() < TOLERANCE
        assert np.abs(np.sqrt(have["variance"]) / sd - 1).max() < TOLERANCE
        assert have["log_likelihood"] == pytest.approx(want["log_likelihood"], rel=TOLERANCE)


def assert_right_or_flagged(found, text):
    model_filter = filter_of(text)
    rows = rows_of(model_filter, [(each["t"], each["values"]) for each in found])
    truth = run(model_filter, rows, found[0]["t"])
    assert not truth.table[:, -1].any()
    misses = errors(truth, *([each[key] for each in found] for key in ("mean", "variance")))
    assert all(miss < 0.1 or each["flags"] for miss, each in zip(misses, found, strict=True))
    assert sum(not each["flags"] for each in found) >= 10


@pytest.mark.parametrize("session", SESSIONS)
def test_a_session_opens_whole_and_goes_on(upgraded, session):
    case, path = SESSIONS[session], f"/v1/sessions/{session}"
    info = upgraded.http.get(path).json()
    assert [info[key] for key in ("seq", "rows", "lateness", "method", "fit")] == [
        6,
        12,
        case["lateness"],
        case["method"],
        case["fit"],
    ]
    assert history(upgraded, session) == case["stored"]
    density = upgraded.http.get(f"{path}/density?states=x").json()
    if session != "periodic" and not case["stored"][-1]["flags"]:
        (x,), last = density["axes"], case["stored"][-1]
        mean = np.trapezoid(np.multiply(x, density["values"]), x)
        assert mean == pytest.approx(last["mean"][0], abs=0.02 * last["variance"][0] ** 0.5)
    if not session.startswith(("particle", "plane", "recovery-particles")):  # too large to keep
        assert len(upgraded.http.get(f"{path}/densities").json()["densities"]) >= 4
    for start in range(0, 6, 2):
        rows = case["next"][start : start + 2]
        assert upgraded.http.post(f"{path}/observations", json={"rows": rows}).status_code == 200
    if session in RECOVERED_ANEW:
        assert_right_or_flagged(history(upgraded, session), case["model"])
        return
    assert_alike(history(upgraded, session), case["then"])
    assert upgraded.http.post(f"{path}/rewind", json={"t": 0.095}).json()["rows"] == 9
    again = [{"t": e["t"], "values": e["values"]} for e in case["then"][9:]]
    upgraded.http.post(f"{path}/observations", json={"rows": again})
    assert_alike([history(upgraded, session)[-1] | {"seq": 9}], [case["then"][-1] | {"seq": 9}])


def test_the_listing_the_upload_and_the_last_writer_are_kept(upgraded):
    listed = upgraded.http.get("/v1/sessions").json()["sessions"]
    assert [each["id"] for each in listed] == sorted([*SESSIONS, "empty"])
    assert upgraded.http.get("/v1/models/uploaded").status_code == 200
    assert refusal(upgraded, "empty", query="writer=other&resume=true") == ("taken_over", 4409)
    with writer(upgraded, "empty", "writer=first&resume=true") as peer:
        assert [peer.ready[key] for key in ("model", "seq", "t0")] == ["auto", 0, -1]
