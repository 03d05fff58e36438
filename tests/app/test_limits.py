import json
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.processes import Server, wait_until
from tests.sockets import plain_rows, refusal, watcher, writer
from tests.support import model_text


@pytest.fixture
def limited(tmp_path, models):
    def start(*options, **named):
        return Server(tmp_path, "--models", models, *options, **named)

    return start


def test_sizes_rows_sessions_subscribers_and_connections(limited, store_options):
    options = [
        "--max-message-bytes",
        4000,
        "--max-body-bytes",
        4000,
        "--max-sessions",
        2,
        "--max-subscribers",
        1,
    ]
    with limited(
        *options, "--max-connections", 4, *store_options, environment={"ZAKAI_MAX_ROWS": "5"}
    ) as server:

        def one_shot(**body):
            reply = server.http.post("/v1/estimate", **body)
            return reply.status_code, reply.json().get("code")

        assert one_shot(json={"model": "plain", "rows": plain_rows(5)}) == (200, None)
        assert one_shot(json={"model": "plain", "rows": plain_rows(6)}) == (413, "too_many_rows")
        assert one_shot(content="t,y\n" + "1,0\n" * 6, params={"model": "plain"}) == (
            413,
            "too_many_rows",
        )
        assert one_shot(content=" " * 4001) == (413, "too_large")
        assert one_shot(content=iter([b" " * 3000] * 2)) == (413, "too_large")

        with writer(server, "a", "model=plain") as a, writer(server, "b", "model=plain") as b:
            assert refusal(server, "c", query="model=plain") == ("too_many_sessions", 4429)
            a.send({"type": "observe", "rows": plain_rows(6)})
            assert a.receive()["code"] == "too_many_rows"
            a.observe(0.01, y=0)
            b.observe(0.01, y=0)
            with watcher(server, "a") as first:
                first.next("estimate")
                assert refusal(server, "a", "watch") == ("too_many_subscribers", 4429)
                with watcher(server, "b") as second:
                    second.next("estimate")
                    assert refusal(server, "a", "watch") == ("too_many_connections", 1013)
                    assert server.http.get("/v1/models").status_code == 429
                    assert server.is_ready()
            b.send(" " * 4001)
            assert b.ending() == (None, 1009)
        assert server.http.delete("/v1/sessions/b").status_code == 204
        with writer(server, "c", "model=plain") as c:
            assert c.ready["seq"] == 0


def test_work_and_jobs(limited):
    slow = [{"t": n / 2, "values": {"z": 0.0}} for n in range(100_000)]
    with (
        limited("--max-work-seconds", 0.5, "--max-jobs", 1) as server,
        writer(server, "s", "model=mixed") as peer,
    ):
        peer.send({"type": "observe", "rows": slow})
        assert peer.receive()["code"] == "too_much_work"
        assert peer.observe(0.0, z=0)["row"] == 1
        with ThreadPoolExecutor() as pool:
            body = json.dumps({"model": "mixed", "rows": slow})
            replies = list(
                pool.map(lambda _: server.http.post("/v1/estimate", content=body), range(3))
            )
        assert {reply.json()["code"] for reply in replies} == {"too_much_work", "busy"}


def test_a_long_batch_does_not_stall_another_socket(sqlite_server):
    with (
        writer(sqlite_server, "long", "model=mixed") as long,
        writer(sqlite_server, "short", "model=plain") as short,
    ):
        long.send(
            {
                "type": "observe",
                "rows": [{"t": n / 2, "values": {"z": 0.0}} for n in range(100_000)],
            }
        )
        for row in plain_rows(20):
            short.observe(row["t"], **row["values"])
        assert sqlite_server.http.get("/v1/sessions/long").json()["rows"] == 0
        assert long.next("estimate")["row"] == 100_000


def test_a_fast_writer_waits_for_the_store(limited):
    with (
        limited("--max-unstored-rows", 10, "--commit-interval-ms", 50) as server,
        writer(server, "s", "model=plain") as peer,
    ):
        for row in plain_rows(100):
            peer.send({"type": "observe", **row})
        peer.next("ack", seq=100)
    acknowledged = 0
    for message in peer.seen[1:]:
        acknowledged = message["seq"] if message["type"] == "ack" else acknowledged
        assert message["seq"] <= acknowledged + 20


def test_a_subscriber_that_does_not_read_skips_to_the_latest(limited):
    rows = plain_rows(60_000)
    with limited("--max-queued", 500) as server, writer(server, "s", "model=plain") as peer:
        tiny = socket.socket()
        tiny.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        tiny.connect(("127.0.0.1", server.port))
        with watcher(server, "s", "density_interval=0", sock=tiny, max_queue=1) as stuck:
            for seq, start in enumerate(range(0, len(rows), 400), 1):
                peer.send({"type": "observe", "rows": rows[start : start + 400], "each": True})
                peer.next("ack", seq=seq)
            while stuck.receive()["row"] < len(rows):
                pass
            assert len(stuck.seen) < 0.7 * len(rows)


def test_uploads_are_built_apart_under_limits(limited):
    def put(name, text):
        reply = server.http.put(f"/v1/models/{name}", content=text)
        return reply.status_code, reply.json().get("message", "")

    with limited("--max-models", 1) as server:
        assert put("m", model_text(drift="-y"))[1].startswith("m: states.x.drift: unknown name")
        assert [
            put("m", model_text())[0],
            put("m", model_text(drift="-3*x"))[0],
            put("n", model_text())[0],
        ] == [201, 200, 429]
        server.kill()
        server.start()
        assert server.http.get("/v1/models/m").status_code == 200
        assert server.http.delete("/v1/models/m").status_code == 204
        wait_until(lambda: server.http.get("/v1/models/m").status_code == 404)
    for option, value in (("--build-seconds", 0.01), ("--build-megabytes", 50)):
        with limited(option, value) as server:
            status, message = put("m", model_text())
            assert (status, option in message) == (422, True)
