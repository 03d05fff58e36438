"""After a rewind, a session is exactly one that never had the later rows."""

import random

import pytest

from benchmarks.processes import Server
from tests.sockets import numbers, observe, one_shot, plain_rows, watcher, writer
from tests.support import model_text

ROWS = plain_rows(400)
TEN_YEARS = 3.2e8


def post(server, session, rows, query="model=plain"):
    return server.http.post(f"/v1/sessions/{session}/observations?{query}", json={"rows": rows})


def rewind(server, session, t):
    return server.http.post(f"/v1/sessions/{session}/rewind", json={"t": t})


def history(server, session):
    return server.http.get(f"/v1/sessions/{session}/estimates").json()


def test_a_row_stamped_years_ahead_is_undone(server, name):
    expected = one_shot(server, "plain", ROWS[:20])["estimates"]
    with (
        writer(server, name, "model=plain") as peer,
        watcher(server, name, "density_interval=0") as subscriber,
    ):
        observe(peer, ROWS, 1, 10)
        assert rewind(server, name, 0.1).json()["dropped"] == 0  # and the writer stays
        peer.observe(TEN_YEARS, y=None)
        refused = peer.observe(0.11, y=0)
        assert refused["code"] == "time_backwards"
        assert f"POST /v1/sessions/{name}/rewind" in refused["message"]
        subscriber.next("estimate", seq=11)

        result = rewind(server, name, 0.105).json()
        assert [result[key] for key in ("seq", "rows", "dropped")] == [11, 10, 1]
        assert result["estimate"] == expected[9]
        assert peer.ending() == ("taken_over", 4409)
        assert subscriber.receive() == {"type": "rewound", "seq": 11, "row": 10, "t": 0.1}
        assert subscriber.receive() == expected[9]
        assert post(server, name, ROWS[10:20]).json()["seq"] == 12
        assert numbers(subscriber.receive()) == numbers(expected[19])
    assert list(map(numbers, history(server, name)["estimates"])) == list(map(numbers, expected))


def test_back_to_before_the_first_row(server, name):
    post(server, name, [{"t": TEN_YEARS}])
    result = rewind(server, name, 0).json()
    assert [result[key] for key in ("seq", "rows", "estimate")] == [1, 0, None]
    assert history(server, name)["estimates"] == []
    assert server.http.get(f"/v1/sessions/{name}/densities").json()["densities"] == []
    assert numbers(post(server, name, ROWS[:3]).json()["estimates"][0]) == numbers(
        one_shot(server, "plain", ROWS[:3])["estimates"][-1]
    )
    assert rewind(server, "nobody", 0).json()["code"] == "unknown_session"
    assert rewind(server, name, "soon").json()["code"] == "invalid_value"


@pytest.mark.parametrize("kept", [1, 24])
def test_any_session_goes_back_as_far_as_its_history(tmp_path, store_options, kept):
    """With batches short and long, open spans, late rows, and states too large for frames."""
    (tmp_path / "small.toml").write_text(model_text())
    (tmp_path / "large.toml").write_text(model_text(solver='method = "particle"\nparticles = 1500'))
    chance = random.Random(kept)
    rows = [row if chance.random() < 0.7 else {"t": row["t"]} for row in plain_rows(2000)]
    with Server(tmp_path, "--models", tmp_path, "--history-rows", kept, *store_options) as server:
        for model, lateness in (("small", 0), ("large", 0), ("small", 0.055), ("large", 0.055)):
            expected = list(map(numbers, one_shot(server, model, rows, t0=0)["estimates"]))
            session, query = f"{model}-{lateness}", f"model={model}&t0=0&lateness={lateness}"
            held = furthest = 0
            for _ in range(10):
                for size in chance.choices([1, 2, 7, 30, 60], k=3):
                    batch, held = rows[held : held + size], held + size
                    if lateness and size > 1:  # one of them comes late
                        last = post(server, session, batch[:-2] + batch[-1:], query)
                        batch = batch[-2:-1]
                    last = post(server, session, batch, query).json()["estimates"][0]
                    assert numbers(last) == expected[held - 1]
                furthest = max(furthest, held)
                back = chance.choice([held - 1, max(furthest - kept, 1)])
                if furthest - kept <= back < held and back:
                    assert rewind(server, session, rows[back - 1]["t"]).json()["rows"] == back
                    held, page = back, history(server, session)
                    assert (
                        list(map(numbers, page["estimates"]))
                        == expected[page["first_row"] - 1 : held]
                    )
            refused = rewind(server, session, 0.01).json()
            assert (refused["code"], "--history-rows" in refused["message"]) == (
                "cannot_rewind",
                True,
            )
            assert server.http.get(f"/v1/sessions/{session}").json()["rows"] == held


def test_the_lateness_window_opens_again(server, name):
    post(server, name, [*ROWS[:5], *ROWS[6:8], {"t": TEN_YEARS}], "model=plain&lateness=0.05")
    rewind(server, name, 1.0)
    assert numbers(post(server, name, ROWS[5:6]).json()["estimates"][0]) == numbers(
        one_shot(server, "plain", ROWS[:8])["estimates"][-1]
    )


def test_a_writer_can_bound_the_gaps(server, name):
    with writer(server, name, "model=plain&max_gap=1") as peer:
        peer.observe(1e6, y=0)  # with no t0, the first row may lie anywhere
        refused = peer.observe(TEN_YEARS, y=0)
        assert (refused["code"], "max_gap" in refused["message"]) == ("gap_too_long", True)
        assert peer.observe(1e6 + 1, y=0)["row"] == 2
    refused = post(server, name, [{"t": 1e6 + 2}, {"t": 1e6 + 4}], "max_gap=1.5").json()
    assert (refused["code"], refused["message"][:7]) == ("gap_too_long", "rows[1]")


def test_refused_rows_create_no_session_and_unseat_no_writer(server, name):
    assert post(server, name, [{"t": 5}], "model=plain&t0=0&max_gap=1").status_code == 422
    assert server.http.get(f"/v1/sessions/{name}").status_code == 404
    with writer(server, name, "model=plain") as peer:
        observe(peer, ROWS, 1, 1)
        assert post(server, name, [{"t": 5}], "max_gap=1").status_code == 422
        observe(peer, ROWS, 2, 2)
