import asyncio
import json
import subprocess
import sys
from dataclasses import asdict
from itertools import islice

import pytest

import zakai_client
from app.refusals import REFUSALS
from benchmarks.processes import Server, free_port
from tests.sockets import numbers, one_shot, plain_rows, writer
from zakai_client import (
    AsyncClient,
    Client,
    DataLost,
    Density,
    InvalidInput,
    LimitReached,
    NotFound,
    TakenOver,
    Unavailable,
)
from zakai_client.outbox import Outbox


def test_a_server_kill_is_invisible(tmp_path, models, store_options):
    rows = plain_rows(20_000)
    with (
        Server(tmp_path, "--models", models, *store_options) as server,
        Client(server.url) as client,
    ):
        with client.stream("s", "plain") as stream:
            for start in (0, 5000):
                stream.send_rows(rows[start : start + 3000])
                server.kill()
                stream.send_rows(rows[start + 3000 : start + 5000])
                server.start()
            stream.send_rows(rows[10_000:])
        expected = one_shot(server, "plain", rows)["estimates"]
        assert [numbers(asdict(e)) for e in stream.estimates()] == list(map(numbers, expected))
        assert stream.acknowledged == client.session("s")["rows"] == 20_000


def test_every_call(sqlite_server, name):
    rows = [
        {"t": 0.01, "values": {"dY": 0.02}},
        {"t": 0.02, "values": {"dY": float("nan"), "dN": 1}},
    ]
    with Client(sqlite_server.url) as client:
        shot = client.estimate("mixed", rows, ask=["P(x > 0)"])
        with client.stream(name, "mixed", ask=["P(x > 0)"]) as stream:
            stream.send(0.01, dY=0.02)
            stream.send(0.02, {"dY": None}, dN=1)
            assert [(e.mean, e.answers) for e in stream.estimates()] == [
                (e.mean, e.answers) for e in shot.estimates
            ]
        estimate, density = islice(client.watch(name, density_interval=0.1), 2)
        assert (estimate.mean, type(density)) == (stream.latest.mean, Density)
        assert client.density(name).values == shot.density.values == density.values
        assert client.ask(name, "P(x > 0)") == stream.latest.answers
        assert 0 < client.forecast(name, 0.1)[0]["events"]["dN"]["probability_of_none"] < 1
        assert [e.values for e in client.history(name, after=1)] == [{"dY": None, "dN": 1}]
        assert [s["id"] for s in client.sessions(name)] == [name]
        assert "nile" in [model["name"] for model in client.models()]
        assert "gain" in client.fit("mixed", rows, ["gain"], bounds={"gain": (1, 3)})["values"]
        client.delete(name)
        with pytest.raises(NotFound):
            client.session(name)


def test_async_with_a_small_buffer_and_late_rows(server, name):
    rows = plain_rows(200)

    async def main():
        async with (
            AsyncClient(server.url) as client,
            client.stream(name, "plain", lateness=0.015, max_held=7) as stream,
        ):
            await stream.send_rows(
                [row for pair in zip(rows[1::2], rows[::2], strict=True) for row in pair]
            )
            assert stream.acknowledged >= 193
            return [estimate async for estimate in stream.estimates()]

    estimates = asyncio.run(main())
    assert len(estimates) == 200
    assert estimates[-1].mean == one_shot(server, "plain", rows)["estimates"][-1]["mean"]


def test_a_bad_row_is_refused_at_once_and_the_stream_goes_on(sqlite_server, name):
    with Client(sqlite_server.url) as client, client.stream(name, "mixed") as stream:
        stream.send(1.0, z=0.5)
        for t, values, code in [
            (0.5, {}, "time_backwards"),
            (2, {"q": 1}, "unknown_channel"),
            (2, {"dN": 0.5}, "invalid_count"),
            (2, {"z": "1"}, "invalid_value"),
        ]:
            with pytest.raises(InvalidInput) as refused:
                stream.send(t, values)
            assert refused.value.code == code
        stream.send(2.0, z=0.5)
        assert stream.flush().row == 2


def test_a_writer_that_was_taken_over_stops(server, name):
    with Client(server.url) as client:
        stream = client.stream(name, "plain").__enter__()
        stream.send(0.01, y=0)
        stream.flush()
        with writer(server, name, "") as rival:
            with pytest.raises(TakenOver):  # noqa: PT012
                stream.send(0.02, y=0)
                stream.close()
            assert rival.observe(0.02, y=0)["row"] == 2


def test_it_does_not_take_a_session_back_after_a_restart(tmp_path, models):
    async def main(server):
        async with AsyncClient(server.url) as client, client.stream("s", "plain") as stream:
            # These block the loop, so the client cannot reconnect before the rival arrives.
            server.kill()
            server.start()
            with writer(server, "s", ""):
                await stream.send(0.01, y=0)
                await stream.flush()

    with Server(tmp_path, "--models", models) as server, pytest.raises(TakenOver):
        asyncio.run(main(server))


def test_failures_are_typed(sqlite_server):
    with pytest.raises(NotFound), Client(sqlite_server.url) as client:
        client.stream("s", "nope").__enter__()
    with (
        pytest.raises(Unavailable),
        Client(f"http://127.0.0.1:{free_port()}", retry_for=0.2) as client,
    ):
        client.stream("s", "plain").__enter__()
    kinds = {
        code: type(zakai_client.errors.error_from({"code": code, "message": ""}))
        for code in REFUSALS
    }
    assert (kinds["too_many_rows"], kinds["storage_failed"], kinds["forbidden"].__name__) == (
        LimitReached,
        Unavailable,
        "AccessDenied",
    )


def test_a_store_that_went_back_is_reported():
    ready = {
        "seq": 5,
        "t": None,
        "t0": None,
        "lateness": 0,
        "columns": ["y"],
        "counted": [],
        "max_rows": 2,
        "max_message_bytes": 999,
    }
    outbox = Outbox(ready, True)
    for t in range(3):
        outbox.add(t, {"y": 0})
    frames = [outbox.next_frame(), outbox.next_frame()]
    assert outbox.resume(ready | {"seq": 7}) == frames[1:]
    with pytest.raises(DataLost):
        outbox.resume(ready)


def test_the_send_command(sqlite_server, name):
    def send(text, *options):
        command = [
            sys.executable,
            "-c",
            "from zakai_client.send import main; main()",
            name,
            "--model",
            "plain",
            "--url",
            sqlite_server.url,
        ]
        return subprocess.run(
            [*command, *options], input=text, capture_output=True, text=True, check=False
        )

    rows = plain_rows(10)
    assert (
        "5 rows stored"
        in send(
            "T,y,note\n" + "".join(f"{r['t']},{r['values']['y']},a\n" for r in rows[:5]),
            "--speed",
            "1",
        ).stdout
    )
    whole = "\n".join(map(json.dumps, rows))
    assert "line 1: t = 0.01 is earlier" in send(whole).stderr
    assert "--empty lost" in send("t,y\n1,\n").stderr
    assert "5 rows stored" in send(whole, "--resume").stdout
    final = sqlite_server.http.get(f"/v1/sessions/{name}").json()["estimate"]
    assert numbers(final) == numbers(one_shot(sqlite_server, "plain", rows)["estimates"][-1])
