import asyncio
import subprocess
import sys
from dataclasses import asdict
from itertools import islice

import pytest

import zakai_client
from benchmarks.processes import Server, free_port
from tests.sockets import numbers, one_shot, plain_rows, writer
from zakai.app.wire.refusals import REFUSALS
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
from zakai_client.outbox import Outbox, Room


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
    outbox = Outbox(ready)
    for t in range(3):
        outbox.add(t, {"y": 0})
    messages = [list(outbox.take(Room(ready), as_json=False)) for _ in range(2)]
    assert outbox.resume(7) == 2
    assert list(outbox.take(Room(ready), as_json=False)) == messages[1] == [(8, [2.0, 0.0])]
    with pytest.raises(DataLost):
        outbox.resume(5)


def test_flat_rows_are_used_and_strange_keys_refused(sqlite_server, name):
    flat = [{"t": 1, "z": 0.7}, {"t": 2, "values": {"z": 0.2}, "dN": 1}]
    nested = [{"t": 1, "values": {"z": 0.7}}, {"t": 2, "values": {"z": 0.2, "dN": 1}}]
    with Client(sqlite_server.url) as client, client.stream(name, "mixed") as stream:
        expected = client.estimate("mixed", nested)
        assert client.estimate("mixed", flat) == expected
        assert client.fit("mixed", flat, ["gain"]) == client.fit("mixed", nested, ["gain"])
        stream.send_rows(flat)
        for row in (
            {"t": 3, "depth": 1},
            {"t": 3, "value": {"z": 1}},
            {"t": 3, "values": [1]},
            {"t": 3, "values": {"z": 1}, "z": 2},
            {"time": 3, "z": 1},
            (3, 1),
        ):
            with pytest.raises(InvalidInput):
                stream.send_rows([row])
            with pytest.raises(InvalidInput):
                client.estimate("mixed", [row])
        assert (stream.flush().row, stream.latest.mean) == (2, expected.estimates[1].mean)


def test_a_bad_clock_is_refused_or_rewound(sqlite_server, name):
    with Client(sqlite_server.url) as client:
        with client.stream(name, "mixed", max_gap=60) as stream:
            stream.send(1, z=0)
            with pytest.raises(InvalidInput, match="max_gap"):
                stream.send(3e8, z=0)
        with client.stream(name) as stream:
            stream.send(3e8, z=0)
            with pytest.raises(InvalidInput, match=r"client\.rewind"):
                stream.send(2, z=0)
        watched = client.watch(name)
        assert next(watched).t == 3e8
        assert client.rewind(name, 2)["dropped"] == 1
        assert next(watched).t == 1
        with client.stream(name) as stream:
            stream.send(2, z=0)
        assert next(watched) == stream.latest


def test_its_own_stale_attempt_does_not_stop_a_stream(sqlite_server, name):
    with Client(sqlite_server.url) as client, client.stream(name, "mixed") as stream:
        own_name = stream._stream._options["writer"]
        with writer(sqlite_server, name, f"writer={own_name}&resume=true"):
            stream.send(1, z=0)
            assert stream.flush().row == 1


FORKING = """
import gc, os, signal, sys
from zakai_client import Client, InvalidInput

url, name = sys.argv[1:]
signal.alarm(60)
with Client(url) as client, client.stream(name, "mixed") as inherited:
    inherited.send(1, z=0)
    inherited.flush()
    client.models()
    watched = client.watch(name)
    next(watched)
    if not (child := os.fork()):
        signal.alarm(60)
        del watched
        gc.collect()
        with client.stream(name + "-child", "mixed") as own:
            own.send(1, z=0)
        assert client.session(name + "-child")["rows"] == 1
        try:
            inherited.send(2, z=0)
        except InvalidInput:
            sys.exit(7)
        sys.exit(1)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7
    inherited.send(2, z=0)
    assert inherited.flush().row == next(watched).row == client.session(name)["rows"] == 2
"""


def test_a_forked_child_can_use_the_client_and_leaves_its_parent_alone(sqlite_server, name):
    subprocess.run([sys.executable, "-c", FORKING, sqlite_server.url, name], check=True)


ABANDONING = """
import gc, signal, sys
from zakai_client import Client, blocking

url, name = sys.argv[1:]
signal.alarm(30)
gc.disable()

async def collect():
    gc.collect()

with Client(url) as client, client.stream(name, "mixed") as stream:
    stream.send(1, z=0)
    stream.flush()
    cycle = [client.watch(name)]
    next(cycle[0])
    cycle.append(cycle)
    del cycle
    blocking._wait(collect())
    stream.send(2, z=0)
    assert stream.flush().row == 2
"""


def test_an_abandoned_watch_may_be_collected_on_the_clients_thread(sqlite_server, name):
    subprocess.run([sys.executable, "-c", ABANDONING, sqlite_server.url, name], check=True)
