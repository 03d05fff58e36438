"""No session harms another, takes one that is not its own, or holds up the server's end."""

import asyncio
import json
import socket
import struct
import threading
from types import SimpleNamespace

import pytest
from websockets.frames import Close, Frame, Opcode

from benchmarks.processes import Server, wait_until
from tests.filters.test_looking_back import DIAL, dial_rows
from tests.sockets import Fleet, numbers, one_shot, plain_rows, writer
from tests.support import model_text
from zakai.app.estimation.workers import THREADS_FOR_MODEL, Workers
from zakai.app.routes.link import Link
from zakai.app.sessions.committer import BULK_IN_ROUND, Committer
from zakai.app.settings import Settings
from zakai.app.stores.sqlite.store import SqliteStore
from zakai.filters.errors import ZakaiError
from zakai.filters.stepping.snapshot import lacks_past
from zakai_client import Client

SLOW = [{"t": n / 2, "values": {"z": 0.0}} for n in range(100_000)]


class Model:
    """Stands for one."""


def test_a_model_with_every_thread_busy_delays_no_other_and_is_not_waited_for_at_the_end():
    async def run():
        workers, (slow, quick), release = Workers(Settings()), (Model(), Model()), threading.Event()
        waits = [
            asyncio.ensure_future(workers.for_session(slow, lambda check: release.wait(60)))
            for _ in range(3 * THREADS_FOR_MODEL)
        ]
        await asyncio.sleep(0.1)
        answers = await asyncio.gather(
            *(workers.for_session(quick, lambda check, n=n: n) for n in range(500))
        )
        assert answers == list(range(500))
        assert not any(each.done() for each in waits)
        workers.stop()
        outcomes = await asyncio.gather(*waits, return_exceptions=True)
        release.set()
        assert all(isinstance(each, ZakaiError) and each.code == "not_ready" for each in outcomes)

    asyncio.run(run())


def test_bulky_commits_take_turns_and_small_ones_never_wait():
    class Stub:
        host, is_storing = None, False

        def __init__(self, size):
            self.id, self.commit_bytes = "s", size

    committer = Committer(SimpleNamespace(shard=lambda session: 0), None, 0.0)
    bulky, small = [Stub(BULK_IN_ROUND) for _ in range(3)], [Stub(500) for _ in range(3)]
    committer.add_all(bulky + small)
    rounds = [committer._take_groups()[0] for _ in range(3)]
    assert rounds == [bulky[:1] + small, bulky[1:2], bulky[2:]]


def test_sqlite_syncs_every_commit(tmp_path):
    store = SqliteStore(tmp_path)
    full = 2
    assert store._writer.execute("PRAGMA synchronous").fetchone()[0] >= full
    asyncio.run(store.close())


def test_a_message_of_vast_records_is_stored_with_its_latest_history(tmp_path, store_options):
    (tmp_path / "wide.toml").write_text("""
    [states."x{i}"]
    each = { i = 64 }
    drift = "0.1 * x{i-1} - x{i}"
    diffusion = 1
    prior = { mean = 0, sd = 1 }
    [channels.z]
    kind = "sample"
    h = "x1"
    noise = 1
    [solver]
    step = 0.5
    """)
    with Server(tmp_path, "--models", tmp_path, *store_options) as server:
        with writer(server, "s", "model=wide") as peer:
            peer.send({"type": "observe", "seq": 1, "rows": SLOW[:4000]})
            peer.next("ack", seq=1)
        first = server.http.get("/v1/sessions/s/estimates?limit=1").json()["estimates"][0]["row"]
        assert 3000 < first < 3900
        assert server.http.post("/v1/sessions/s/rewind", json={"t": 1990}).json()["rows"] == 3981


def test_the_backlog_of_a_closed_socket_leaves_a_later_writer_alone(sqlite_server, name):
    """Its first session is busy until the other has its new writer, and holds up the second."""
    with Fleet(sqlite_server, "model=mixed") as fleet:
        fleet.send({"type": "observe", "session": name, "seq": 1, "rows": SLOW[:30_000]})
        fleet.send({"type": "close", "session": name})
        fleet.row(name, 15_001, 2, z=5.0)
        fleet.row(f"{name}-other", 0.0, 1, z=0.0)
        fleet.until({f"{name}-other": 1})
    with writer(sqlite_server, name) as later:
        wait_until(lambda: "zakai_writers 1.0" in sqlite_server.http.get("/metrics").text)
        assert later.observe(2e4, z=0.0)["type"] == "estimate"


def test_a_session_that_found_no_room_takes_no_later_row(tmp_path, models):
    with (
        Server(tmp_path, "--models", models, "--max-writers", 1) as server,
        Fleet(server, "model=plain&strict=true") as fleet,
    ):
        fleet.row("first", 0.01, 1, y=0)
        fleet.row("second", 0.01, 1, y=0)
        fleet.until({"first": 1}, errors=1)
        fleet.row("first", -5, 2, y=0)
        fleet.send({"type": "close", "session": "first"})
        fleet.until({}, errors=2)
        fleet.next("closed")
        fleet.row("second", 0.02, 2, y=0)
        fleet.until({}, errors=3)
        no_room = "too_many_sessions"
        assert fleet.errors == [
            ("second", 1, no_room),
            ("first", 2, "time_backwards"),
            ("second", 2, no_room),
        ]
        fleet.send({"type": "close", "session": "second"})
        fleet.row("second", 0.01, 1, y=0)
        fleet.until({"second": 1}, errors=3)


def test_a_fleet_writes_to_every_version_of_its_model(sqlite_server, name):
    one = 'y = { kind = "sample", h = "x", noise = 1 }'
    versions = [model_text(channels=[one]), model_text(channels=[one.replace("y =", "w ="), one])]
    with Client(sqlite_server.url) as client:
        sqlite_server.http.put("/v1/models/growing", content=versions[0]).raise_for_status()
        with client.fleet("growing") as fleet:
            fleet.send(f"{name}-old", 1.0, y=0.5)
            fleet.flush()
            sqlite_server.http.put("/v1/models/growing", content=versions[1]).raise_for_status()
            fleet.send(f"{name}-new", 1.0, y=0.5, w=None)
        with client.fleet("growing") as fleet:
            for kind in ("old", "new"):
                fleet.send(f"{name}-{kind}", 2.0, y=0.1)
        old, new = (fleet.latest[f"{name}-{kind}"] for kind in ("old", "new"))
        sqlite_server.http.delete("/v1/models/growing")
    assert (old.row, new.row) == (2, 2)
    assert old.mean == pytest.approx(new.mean)


def test_commits_leave_out_the_kept_rows_and_a_new_writer_gets_them_back(tmp_path, store_options):
    (tmp_path / "dial.toml").write_text(DIAL)
    times, values = dial_rows(420)
    rows = [{"t": t, "values": {"y": y}} for t, (y,) in zip(times, values.tolist(), strict=True)]
    with Server(tmp_path, "--models", tmp_path, *store_options) as server:
        found = []
        for start, stop in ((0, 100), (100, 300), (300, 420)):
            with writer(server, "s", "model=dial") as peer:
                found += [peer.observe(row["t"], **row["values"]) for row in rows[start:stop]]
                peer.next("ack", seq=stop)
            server.kill()
            server.start()
        whole = one_shot(server, "dial", rows)["estimates"]
    assert list(map(numbers, found)) == list(map(numbers, whole))
    if not store_options:
        store = SqliteStore(tmp_path / "data")
        state = asyncio.run(store.load("s")).state
        asyncio.run(store.close())
        assert lacks_past(state)
        assert len(state) < 2000


def raw_socket(server, path):
    link = socket.create_connection(("127.0.0.1", server.port), 60)
    link.sendall(
        f"GET {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
        "Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Version: 13\r\n\r\n".encode()
    )
    seen = b""
    while b"max_message_bytes" not in seen:
        seen += link.recv(65536)
    return link


@pytest.mark.parametrize("then_closes", [False, True])
def test_text_that_is_not_utf8_gets_a_close(sqlite_server, name, then_closes):
    with raw_socket(sqlite_server, f"/v1/sessions/{name}/stream?model=plain") as link:
        frames = [Frame(Opcode.TEXT, b"\xff\xfe"), Frame(Opcode.CLOSE, Close(1000, "").serialize())]
        link.sendall(b"".join(frame.serialize(mask=True) for frame in frames[: 1 + then_closes]))
        reply = link.recv(200)
    assert (reply[0], *struct.unpack("!H", reply[2:4])) == (0x88, 1000 if then_closes else 1007)
    assert "traceback" not in sqlite_server.log.read_text().lower()


def test_an_unanswered_ping_drops_the_connection_whatever_waits_to_be_written():
    calls, link = [], Link.__new__(Link)
    link.transport = SimpleNamespace(is_closing=lambda: True, abort=lambda: calls.append("abort"))
    link.close_sent = False
    link.keepalive_timeout()
    assert calls == ["abort"]


def test_a_stop_drops_the_backlog_and_a_peer_that_does_not_read(tmp_path, models):
    with Server(tmp_path, "--models", models) as server:
        deaf = raw_socket(server, "/v1/sessions/deaf/stream?model=plain")
        message = {"type": "observe", "each": True, "rows": plain_rows(80_000)}
        deaf.sendall(Frame(Opcode.TEXT, json.dumps(message).encode()).serialize(mask=True))
        wait_until(lambda: server.http.get("/v1/sessions/deaf").json()["rows"])
        with deaf, Fleet(server, "model=mixed") as fleet:
            for number in range(100):
                fleet.send({"type": "observe", "session": f"s{number}", "rows": SLOW[:40_000:20]})
            assert server.stop() == 0
        log = server.log.read_text().lower()
        assert "traceback" not in log
        assert "graceful shutdown exceeded" not in log
        server.start()
        assert server.http.get("/v1/sessions/deaf").json()["rows"] == 80_000
