"""What each release stored opens whole, and goes on as it would have. See pin.py."""

import base64
import gzip
import json
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.processes import RedisServer, Server
from tests.conftest import need
from tests.sockets import Fleet, refusal, writer
from tests.support import errors, filter_of, rows_of, run
from zakai.filters.model.reader import parse_model
from zakai.precompute.artifacts import load_filter

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASES = ("0.1.0", "0.2.0")


def pinned(release, name):
    return gzip.decompress((FIXTURES / release / f"{name}.gz").read_bytes())


SESSIONS = {release: json.loads(pinned(release, "sessions.json")) for release in RELEASES}
FLEETS = json.loads(pinned("0.2.0", "fleets.json"))
# In deviations. Random draws are part of the state, so even particles go on exactly.
TOLERANCE = 1e-6
# Where the mesh now takes rows that a release took by another method: a tenth of either's aim.
BY_ANOTHER_METHOD = 5e-3
ON_THE_REFUGE = ("recovery-off-range", "recovery-jump", "prior-off-range")
# Release 0.1.0 went on with particles, or with a series that it had flagged. These now recover by
# the mixture, so they are held to the posterior and not to what the release said.
RECOVERED_ANEW = [("0.1.0", "recovery-particles"), ("0.1.0", "recovery-resting")]
# The mixture took these, and its approximation has changed since. It must be no further than the
# release from a run at a far tighter tolerance.
REFINED = [
    ("0.2.0", "recovery-particles"),
    ("0.2.0", "recovery-resting"),
    ("0.2.0", "distributions-auto"),
    ("0.2.0", "regimes"),
    ("0.2.0", "distributions-mixture"),
]

pytestmark = pytest.mark.xdist_group("pinned-stores")


def load_redis(release, client):
    decode = base64.b64decode
    keys = json.loads(pinned(release, "redis.json"))
    for key, (kind, value) in keys.items():
        if kind == "string":
            client.set(key, decode(value))
        elif kind == "hash":
            client.hset(key, mapping={decode(name): decode(data) for name, data in value})
        else:
            client.zadd(key, {decode(member): score for member, score in value})


@contextmanager
def serving(release, store, folder):
    """Most model files are still served; the rest are known only from the store."""
    for name, case in SESSIONS[release].items():
        if name not in ("uploaded", "linear"):
            (folder / f"{name}.toml").write_text(case["model"])
    if store == "sqlite":
        (folder / "data").mkdir()
        (folder / "data" / "sessions.db").write_bytes(pinned(release, "sessions.db"))
        with Server(folder, "--models", folder) as server:
            yield server
        return
    need("redis-server")
    with RedisServer(folder / "redis") as redis:
        load_redis(release, redis.client)
        with Server(folder, "--models", folder, "--store", redis.url) as server:
            yield server


@pytest.fixture(scope="module", params=["sqlite", "redis"])
def servers(request, tmp_path_factory):
    """Today's server on each release's store."""
    with ExitStack() as stack:
        yield {
            release: stack.enter_context(
                serving(release, request.param, tmp_path_factory.mktemp("upgraded"))
            )
            for release in RELEASES
        }


def history(server, session):
    return server.http.get(f"/v1/sessions/{session}/estimates").json()["estimates"]


def assert_alike(found, expected, tolerance=TOLERANCE):
    for have, want in zip(found, expected, strict=True):
        for key in ("seq", "row", "t", "values"):
            assert have[key] == want[key]
        # A reading that is left out now raises a numerical flag too.
        added = {"under_resolved"} if "outlier" in want["flags"] else set()
        assert set(want["flags"]) <= set(have["flags"]) <= {*want["flags"], *added}
        if added and tolerance > TOLERANCE:  # it was a guess, and is flagged as one
            continue
        sd = np.sqrt(want["variance"])
        assert np.abs(np.subtract(have["mean"], want["mean"]) / sd).max() < tolerance
        assert np.abs(np.sqrt(have["variance"]) / sd - 1).max() < tolerance
        assert have["log_likelihood"] == pytest.approx(want["log_likelihood"], rel=tolerance)


def assert_right_or_flagged(found, text):
    model_filter = filter_of(text)
    rows = rows_of(model_filter, [(each["t"], each["values"]) for each in found])
    truth = run(model_filter, rows, found[0]["t"])
    assert not truth.table[:, -1].any()
    misses = errors(truth, *([each[key] for each in found] for key in ("mean", "variance")))
    assert all(miss < 0.1 or each["flags"] for miss, each in zip(misses, found, strict=True))
    assert sum(not each["flags"] for each in found) >= 10


def assert_no_worse(found, expected, text):
    model = parse_model(text).with_method("mixture")
    model_filter = load_filter(replace(model, solver=replace(model.solver, tolerance=0.005)))
    rows = rows_of(model_filter, [(each["t"], each["values"]) for each in found])
    truth = run(model_filter, rows, found[0]["t"])
    now, then = (
        errors(truth, *([each[key] for each in estimates] for key in ("mean", "variance"))).max()
        for estimates in (found, expected)
    )
    assert now < then + 1e-4
    assert [each["flags"] for each in found] == [each["flags"] for each in expected]
    assert found[-1]["log_likelihood"] == pytest.approx(expected[-1]["log_likelihood"], abs=1e-3)


@pytest.mark.parametrize(
    ("release", "session"), [(release, name) for release in RELEASES for name in SESSIONS[release]]
)
def test_a_session_opens_whole_and_goes_on(servers, release, session):
    upgraded, case, path = servers[release], SESSIONS[release][session], f"/v1/sessions/{session}"
    info = upgraded.http.get(path).json()
    assert info["prior"] == case.get("prior")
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
    if (release, session) in RECOVERED_ANEW:
        assert_right_or_flagged(history(upgraded, session), case["model"])
        return
    if (release, session) in REFINED:
        assert_no_worse(history(upgraded, session), case["then"], case["model"])
        return
    has_left_basis = session in ON_THE_REFUGE
    tolerance = BY_ANOTHER_METHOD if has_left_basis else TOLERANCE
    assert_alike(history(upgraded, session), case["then"], tolerance)
    assert upgraded.http.post(f"{path}/rewind", json={"t": 0.095}).json()["rows"] == 9
    again = [{"t": e["t"], "values": e["values"]} for e in case["then"][9:]]
    upgraded.http.post(f"{path}/observations", json={"rows": again})
    if upgraded.http.get(path).json()["method"] == "mesh":  # it began again, as `auto` now would
        tolerance = BY_ANOTHER_METHOD
    last, expected = history(upgraded, session)[-1], case["then"][-1]
    if session == "prior-off-range":  # the release left its first reading out, which is now weighed
        assert last["log_likelihood"] > expected["log_likelihood"] + 20
        expected = expected | {"log_likelihood": last["log_likelihood"]}
    assert_alike([last | {"seq": 9}], [expected | {"seq": 9}], tolerance)


@pytest.mark.parametrize("model", FLEETS)
def test_a_fleet_that_was_killed_with_a_full_journal_goes_on(servers, model):
    upgraded, case = servers["0.2.0"], FLEETS[model]
    with Fleet(upgraded, f"model={model}&writer=fleet") as fleet:
        for session, told in case["told"].items():
            for stored, sent in zip(history(upgraded, session), told, strict=True):
                assert all(stored[key] == sent[key] for key in sent.keys() - {"session", "type"})
            fleet.send({"type": "open", "session": session, "resume": True})
            assert fleet.next("opened")["seq"] == 12
        for seq, row in enumerate(case["next"], 13):
            batch = [{"session": session, "seq": seq, **row} for session in case["told"]]
            fleet.send({"type": "batch", "rows": batch})
        fleet.until(dict.fromkeys(case["told"], 18))
    for session in case["told"]:
        assert_alike(history(upgraded, session), [e | {"seq": e["row"]} for e in case["then"]])


@pytest.mark.parametrize("release", RELEASES)
def test_the_listing_the_upload_and_the_last_writer_are_kept(servers, release):
    upgraded = servers[release]
    fleets = [session for case in FLEETS.values() for session in case["told"]]
    expected = [*SESSIONS[release], "empty", *(fleets if release != "0.1.0" else ())]
    listed = upgraded.http.get("/v1/sessions?limit=1000").json()["sessions"]
    assert [each["id"] for each in listed] == sorted(expected)
    assert upgraded.http.get("/v1/models/uploaded").status_code == 200
    assert refusal(upgraded, "empty", query="writer=other&resume=true") == ("taken_over", 4409)
    with writer(upgraded, "empty", "writer=first&resume=true") as peer:
        assert [peer.ready[key] for key in ("model", "seq", "t0")] == ["auto", 0, -1]
