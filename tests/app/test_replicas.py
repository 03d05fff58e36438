"""Several servers on one Redis."""

import signal

import pytest

from benchmarks.processes import Server, redis_cluster, wait_until
from tests.conftest import need
from tests.sockets import numbers, observe, one_shot, plain_rows, watcher, writer
from tests.support import model_text

ROWS = plain_rows(30)


@pytest.fixture(params=["single", "cluster"])
def store_url(request, tmp_path):
    if request.param == "single":
        yield request.getfixturevalue("redis_server").url
        return
    need("redis-server")
    with redis_cluster(tmp_path / "cluster") as nodes:
        yield nodes[0].url
        assert all(node.client.dbsize() for node in nodes)


def test_write_on_one_and_watch_resume_or_take_over_on_another(tmp_path, models, store_url):
    options = ("--models", models, "--store", store_url)
    with Server(tmp_path, *options) as one, Server(tmp_path, *options) as other:
        expected = one_shot(other, "plain", ROWS)["estimates"]
        # Many sessions at once reach every node, and are committed in one pipeline.
        peers = [writer(one, f"many-{n}", "model=plain") for n in range(12)]
        for peer in peers:
            peer.send({"type": "observe", **ROWS[0]})
        for peer in peers:
            with peer:
                peer.next("ack")
        assert len(other.http.get("/v1/sessions?prefix=many").json()["sessions"]) == 12

        assert one.http.put("/v1/models/new", content=model_text(drift="-2*x")).status_code == 201
        wait_until(
            lambda: (
                "new" in [model["name"] for model in other.http.get("/v1/models").json()["models"]]
            ),
            60,
        )

        with (
            writer(one, "s", "model=plain") as old,
            watcher(other, "s", "density_interval=0") as subscriber,
        ):
            observe(old, ROWS, 1, 10)
            assert subscriber.next("estimate", seq=10) == expected[9]

            one.process.send_signal(signal.SIGSTOP)
            old.send({"type": "observe", "seq": 11, "t": 5.0, "values": {"y": 1.0}})
            with writer(other, "s", "") as new:
                observe(new, ROWS, 11, 15)
                one.process.send_signal(signal.SIGCONT)
                assert old.ending() == ("taken_over", 4409)
                assert max(m["seq"] for m in old.seen if m["type"] == "ack") == 10
                observe(new, ROWS, 16, 20)

            with writer(one, "s", "") as back:
                observe(back, ROWS, 21, 25)
                one.kill()
            with writer(other, "s", "") as resumed:
                assert resumed.ready["seq"] == 25
                assert observe(resumed, ROWS, 26, 30) == expected[29]
            subscriber.next("estimate", seq=30)
            assert subscriber.seen[-20:] == expected[10:]
        history = other.http.get("/v1/sessions/s/estimates").json()["estimates"]
        assert list(map(numbers, history)) == list(map(numbers, expected))
        assert other.http.delete("/v1/sessions/s").status_code == 204


def test_a_redis_restart(tmp_path, models, redis_server):
    server = Server(tmp_path, "--models", models, "--store", redis_server.url)
    with server, writer(server, "s", "model=plain") as peer, watcher(server, "s") as subscriber:
        observe(peer, ROWS, 1, 10)
        redis_server.kill()
        peer.send({"type": "observe", "seq": 11, **ROWS[10]})
        assert peer.ending() == ("storage_failed", 4503)
        assert (
            server.http.get("/readyz").status_code,
            server.http.get("/healthz").status_code,
        ) == (503, 200)
        redis_server.start()
        wait_until(server.is_ready)
        with writer(server, "s", "") as resumed:
            assert resumed.ready["seq"] == 10
            last = observe(resumed, ROWS, 11, 30)
        assert (
            subscriber.next("estimate", seq=30)
            == last
            == one_shot(server, "plain", ROWS)["estimates"][-1]
        )
