import json
import subprocess
import sys

import pytest

from benchmarks.processes import Server
from tests.sockets import numbers, observe, one_shot, plain_rows, writer


def send(server, session, text, *options):
    command = [sys.executable, "-c", "from zakai_client.send import main; main()", session]
    return subprocess.run(
        [*command, "--model", "mixed", "--url", server.url, *options],
        input=text,
        capture_output=True,
        text=True,
        check=False,
    )


def table(times):
    return "t,z\n" + "".join(f"{t},{t / 10}\n" for t in times)


def times_in(server, session):
    return [
        e["t"] for e in server.http.get(f"/v1/sessions/{session}/estimates").json()["estimates"]
    ]


def test_tables_and_json_lines(sqlite_server, name):
    rows = [{"t": row["t"], "values": {"dY": row["values"]["y"]}} for row in plain_rows(10)]
    text = "T,dY,note\n" + "".join(f"{r['t']},{r['values']['dY']},a\n" for r in rows[:5])
    assert "5 rows stored" in send(sqlite_server, name, text, "--speed", "1").stdout
    whole = "\n".join(json.dumps({"t": row["t"], **row["values"]}) for row in rows)
    assert "line 1: t = 0.01 is earlier" in send(sqlite_server, name, whole).stderr
    assert "--empty lost" in send(sqlite_server, name, "t,dY\n1,\n").stderr
    assert "5 rows stored" in send(sqlite_server, name, whole, "--resume").stdout
    final = sqlite_server.http.get(f"/v1/sessions/{name}").json()["estimate"]
    assert numbers(final) == numbers(one_shot(sqlite_server, "mixed", rows)["estimates"][-1])


@pytest.mark.parametrize(
    ("stored", "file", "options", "then"),
    [
        (range(10), range(6, 18), (), range(18)),
        (range(3), range(5, 12), (), [0, 1, 2, *range(5, 12)]),
        ([0, 1, 1], [0, 1, 1, 1, 2], (), [0, 1, 1, 1, 2]),
        ([0, 1, 3], [0, 1, 3, 2, 4], ("--lateness", "2"), range(5)),
        ([0, 1, 9e8], range(4), ("--rewind", "5"), range(4)),
    ],
)
def test_resuming_sends_the_rows_that_are_lacking(sqlite_server, name, stored, file, options, then):
    send(sqlite_server, name, table(stored), *options)
    assert send(sqlite_server, name, table(file), "--resume", *options).returncode == 0
    assert times_in(sqlite_server, name) == list(then)


def test_resuming_with_another_file_is_refused(sqlite_server, name):
    send(sqlite_server, name, table([0, 2, 4]))
    refused = send(sqlite_server, name, table(range(8)), "--resume")
    assert "line 3: the session has passed t = 1.0, but does not hold this row" in refused.stderr
    assert times_in(sqlite_server, name) == [0, 2, 4]


def test_resuming_with_hardly_any_history(tmp_path, models):
    with Server(tmp_path, "--models", models, "--history-rows", 2) as server:
        send(server, "s", table(range(10)))
        done = send(server, "s", table(range(6, 18)), "--resume").stdout
        assert "8 rows stored in s\n4 rows were there already (2 too old to compare)" in done
        send(server, "late", table(range(10)), "--lateness", "5")
        assert "too little history" in send(server, "late", table(range(6, 18)), "--resume").stderr
        assert "8 rows stored" in send(server, "late", table(range(18)), "--resume").stdout


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("when,z\n1,2\n", ()),
        ("t,z\n1,two\n", ()),
        ("t,dN\n1,0.5\n", ()),
        ('{"t": 1, "depth": 2}', ()),
        ("t,z\n1,2\n", ("--t0", "5")),
        ("t,z\n9,2\n", ("--t0", "5", "--max-gap", "1")),
    ],
)
def test_a_refusal_leaves_no_session(sqlite_server, name, text, options):
    assert send(sqlite_server, name, text, *options).stderr.startswith("error: line ")
    assert sqlite_server.http.get(f"/v1/sessions/{name}").status_code == 404


def test_a_refusal_unseats_no_writer_and_says_what_was_stored(sqlite_server, name):
    rows = [{"t": t, "values": {}} for t in (5, 6)]
    with writer(sqlite_server, name) as peer:
        observe(peer, rows, 1, 1)
        assert "--resume" in send(sqlite_server, name, table([1])).stderr
        observe(peer, rows, 2, 2)
    refused = send(sqlite_server, name, table([7, 8, 3]))
    assert ("2 rows stored" in refused.stdout, "--rewind" in refused.stderr) == (True, True)
