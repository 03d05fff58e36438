import json

import pytest
from websockets.exceptions import InvalidStatus

from benchmarks.processes import Server
from tests.sockets import plain_rows, refusal, watcher, writer
from zakai.app.service.gate import check_exposure
from zakai.app.service.keys import Keys
from zakai.app.settings import Settings
from zakai.filters.errors import ZakaiError

KEYS = {who: f"secret-{who}-0123456789" for who in ("read", "write", "admin", "team")}


def bearer(who):
    return {"Authorization": f"Bearer {KEYS.get(who, 'secret-wrong-0123456789')}"} if who else {}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory, models):
    folder = tmp_path_factory.mktemp("guarded")
    (folder / "keys").write_text(
        f"# who\nread {KEYS['read']}\nwrite {KEYS['write']}\nadmin {KEYS['team']} team-\n"
    )
    options = [
        "--keys-file",
        folder / "keys",
        "--log-level",
        "debug",
        "--allowed-hosts",
        "filter.example",
    ]
    options += ["--allowed-origins", "https://friend.example"]
    with Server(
        folder, "--models", models, *options, environment={"ZAKAI_KEYS": f"admin {KEYS['admin']}"}
    ) as server:
        for session in ("s", "team-1"):
            server.http.post(
                f"/v1/sessions/{session}/observations?model=plain",
                json={"rows": plain_rows(1)},
                headers=bearer("write"),
            )
        yield server
    log = server.log.read_text()
    assert "secret" not in log
    assert all(
        "event" in json.loads(line)
        for line in log.splitlines()
        if not line.startswith("zakai is ready")
    )


@pytest.mark.parametrize(
    ("call", "allowed"),
    [
        ("GET /v1/models", "read write admin team"),
        ("POST /v1/estimate", "read write admin team"),
        ("GET /metrics", "read write admin"),
        *(
            (f"GET /v1/sessions/s{tail}", "read write admin")
            for tail in (
                "",
                "/density",
                "/densities",
                "/estimates",
                "/answers?ask=mode(x)",
                "/forecast?horizon=1",
            )
        ),
        ("GET /v1/sessions/team-1", "read write admin team"),
        ("POST /v1/sessions/s/observations", "write admin"),
        ("DELETE /v1/sessions/other", "write admin"),
        ("DELETE /v1/sessions/team-9", "write admin team"),
        ("DELETE /v1/models/none", "admin"),
    ],
)
def test_scopes(guarded, call, allowed):
    statuses = {
        who: guarded.http.request(*call.split(), headers=bearer(who)).status_code
        for who in [*KEYS, "wrong", ""]
    }
    assert (statuses.pop("wrong"), statuses.pop("")) == (401, 401)
    assert {who for who, status in statuses.items() if status not in (401, 403)} == set(
        allowed.split()
    )


def test_only_an_admin_of_everything_uploads(guarded):
    statuses = {
        who: guarded.http.put("/v1/models/m", content="?", headers=bearer(who)).status_code
        for who in KEYS
    }
    assert statuses == {"read": 403, "write": 403, "team": 403, "admin": 422}


def test_a_prefix_narrows_the_list(guarded):
    def ids(query):
        return [
            s["id"]
            for s in guarded.http.get(f"/v1/sessions?{query}", headers=bearer("team")).json()[
                "sessions"
            ]
        ]

    assert (ids(""), ids("prefix=s"), ids("after=a")) == (["team-1"], [], ["team-1"])


def test_sockets_take_a_header_or_a_subprotocol(guarded):
    assert refusal(guarded, "s", "watch") == ("unauthorized", 4401)
    assert refusal(guarded, "s", "watch", f"key={KEYS['read']}") == ("unauthorized", 4401)
    assert refusal(guarded, "s", additional_headers=bearer("read")) == ("forbidden", 4403)
    assert refusal(guarded, "s", "watch", additional_headers=bearer("team")) == ("forbidden", 4403)
    with watcher(guarded, "s", subprotocols=["zakai.v1", f"key.{KEYS['read']}"]) as browser:
        assert (browser.receive()["type"], browser.socket.subprotocol) == ("estimate", "zakai.v1")
    with writer(guarded, "team-1", "", additional_headers=bearer("team")) as peer:
        assert peer.ready["seq"] == 1


def test_host_and_origin(guarded):
    def status(**headers):
        return guarded.http.get("/v1/models", headers=bearer("read") | headers).status_code

    assert [
        status(host=host)
        for host in ("localhost:1", "filter.example", "[::1]:5", "other.example", "[")
    ] == [200, 200, 200, 403, 403]
    origins = (guarded.url, "https://friend.example", "https://other.example", "null")
    assert [status(origin=origin) for origin in origins] == [200, 200, 403, 403]
    with pytest.raises(InvalidStatus, match="403"):
        watcher(guarded, "s", origin="https://other.example", additional_headers=bearer("read"))
    assert [
        guarded.http.get(path).status_code for path in ("/", "/healthz", "/readyz", "/v1/info")
    ] == [200] * 4


def test_another_address_needs_keys_or_the_open_flag(monkeypatch):
    with pytest.raises(ZakaiError, match="--open"):
        check_exposure(Settings(host="0.0.0.0"), Keys(""))
    check_exposure(Settings(host="0.0.0.0", open=True), Keys(""))
    monkeypatch.setenv("ZAKAI_KEYS", f"read {KEYS['read']}")
    check_exposure(Settings(host="0.0.0.0"), Keys(""))


@pytest.mark.parametrize("entry", ["read secret", "secret-read-0123456789 read"])
def test_a_bad_key_is_refused_without_being_shown(monkeypatch, entry):
    monkeypatch.setenv("ZAKAI_KEYS", entry)
    with pytest.raises(ZakaiError, match="entry 1") as refused:
        Keys("")
    assert "secret" not in str(refused.value)
