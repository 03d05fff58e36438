"""An option in a query is honoured or refused, never ignored."""

import pytest

from tests.sockets import one_shot, plain_rows

ROWS = plain_rows(5)
BODY = {"model": "plain", "rows": ROWS}


@pytest.mark.parametrize(
    "options", [{"smooth": True}, {"t0": -3}, {"ask": ["P(x > 0)", "median(x)"]}]
)
def test_a_json_call_takes_options_from_the_query(sqlite_server, options):
    found = sqlite_server.http.post("/v1/estimate", params=options, json=BODY).json()
    assert found == one_shot(sqlite_server, "plain", ROWS, **options)
    assert found != one_shot(sqlite_server, "plain", ROWS)
    assert (
        sqlite_server.http.post("/v1/estimate", params=options, json=BODY | options).json() == found
    )


def test_so_do_fits_and_observations(sqlite_server, name):
    body = {"model": "mixed", "rows": [{"t": 1, "values": {"dY": 0.1}}], "free": ["gain"]}
    fits = [
        sqlite_server.http.post(f"/v1/fit{query}", json=body | more).json()
        for query, more in (("?t0=0.9", {}), ("", {"t0": 0.9}), ("", {}))
    ]
    assert fits[0] == fits[1] != fits[2]
    path = f"/v1/sessions/{name}/observations?model=plain&seq=7&each=true"
    stored = sqlite_server.http.post(path, json={"rows": ROWS}).json()
    assert (stored["seq"], len(stored["estimates"])) == (7, 5)


@pytest.mark.parametrize("query", ["t0=1", "model=nile", "cumulative=y", "events=e.csv"])
def test_what_cannot_be_honoured_is_refused(sqlite_server, query):
    reply = sqlite_server.http.post(f"/v1/estimate?{query}", json=BODY | {"t0": 0})
    assert (reply.status_code, reply.json()["message"].split(":")[0]) == (422, query.split("=")[0])


def test_every_route_refuses_a_near_miss_of_each_option(sqlite_server):
    tried = set()
    for path, methods in sqlite_server.http.get("/openapi.json").json()["paths"].items():
        for method, described in methods.items():
            names = [p["name"] for p in described.get("parameters", ()) if p["in"] == "query"]
            for name in (name for name in names if len(name) > 1):
                swapped = name[1] + name[0] + name[2:]
                for typo in {name[:-1], name + "s", name.upper(), swapped, name.replace("_", "-")}:
                    if typo not in names:
                        reply = sqlite_server.http.request(
                            method, path.format(session_id="s"), params={typo: 1}
                        )
                        assert f"did you mean {name!r}" in reply.json()["message"], (path, typo)
                tried.add(name)
    assert {"lateness", "time_unit", "horizon", "limit"} < tried
    assert sqlite_server.http.get("/v1/sessions?_=17&trace=on").status_code == 200
