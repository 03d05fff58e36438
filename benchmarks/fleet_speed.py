"""Fleets of ordinary models, each beside a bare echo: python -m benchmarks.fleet_speed

The filter's own time, for the same rows in one batch, is taken off the server's.
"""

import asyncio
import tempfile
import time
from collections.abc import Sequence
from itertools import cycle, islice
from pathlib import Path
from statistics import median
from typing import NamedTuple
from urllib.parse import urlencode

import orjson
import uvloop

from benchmarks import loads
from benchmarks.pages import figure, table
from benchmarks.problems import DOUBLE_WELL, filter_for, simulated
from benchmarks.processes import Process, Server
from benchmarks.service_speed import (
    CROWD,
    CROWD_RATE,
    ROUNDS,
    SINGLES,
    echo_server,
    milliseconds,
)
from benchmarks.wire_client import Link, frame
from zakai.app.estimation.steps import Wanted, take_step
from zakai.filters.model.files import read_model
from zakai.filters.posterior.questions import parse_questions
from zakai.filters.stepping.filter import unlimited
from zakai.filters.stepping.track import Track

SESSIONS, CROWD_SECONDS = 2000, 6
SLOW_SESSIONS = 64
MODELS = {
    "steady": loads.STEADY,
    "well": DOUBLE_WELL,
    "radar": read_model("radar").text,
    "slow": loads.STEADY + 'method = "particle"\n',
}


class Load(NamedTuple):
    model: str
    rows: int  # of each session, in a round
    options: dict[str, object]


LOADS = {
    "The double well": Load("well", 20, {}),
    "The radar, with a question": Load("radar", 2, {"ask": "P(x > 0)"}),
    "One state, with lateness": Load("steady", 20, {"lateness": 0.005}),
}


def messages_of(model: str, count: int) -> list[dict[str, object]]:
    rows = simulated(MODELS[model], count, 1)[0][0]
    return loads.json_rows(rows, filter_for(MODELS[model]).model.columns)


def frames_for(sessions: Sequence[str], rows: Sequence[dict[str, object]]) -> list[bytes]:
    each = ({"type": "observe", "session": session, **row} for row in rows for session in sessions)
    return [frame(orjson.dumps(message)) for message in each]


def own_seconds(load: Load) -> float:
    """For each row."""
    model_filter, rows = filter_for(MODELS[load.model]), simulated(MODELS[load.model], 60, 1)[0][0]
    asked = [str(load.options["ask"])] if "ask" in load.options else []
    wanted, times = Wanted(True, parse_questions(model_filter.model, asked)), []
    for _ in range(ROUNDS):
        started = time.perf_counter()
        take_step(model_filter, Track(), rows, 0, wanted, unlimited)
        times.append(time.perf_counter() - started)
    return min(times) / len(rows.times)


async def on_one_socket(echo: Process, server: Server, load: Load) -> str:
    rows, own = messages_of(load.model, 1 + ROUNDS * load.rows), own_seconds(load)
    query = urlencode({"model": load.model, **load.options})
    fleet = loads.Fleet(await Link.open(server.port, f"/v1/stream?{query}"), SESSIONS)
    await fleet.send(frames_for(fleet.sessions, rows[:1]), 1)
    times, echoes = [], []
    for _ in range(ROUNDS):
        frames = frames_for(fleet.sessions, rows[fleet.rows : fleet.rows + load.rows])
        echoed = list(islice(cycle(frames), SINGLES))
        echoes.append(
            await loads.pipelined(await Link.open(echo.port, "/echo", False), echoed, True)
        )
        times.append(await fleet.send(frames, load.rows) / len(frames))
    fleet.link.transport.close()
    return _beside(median(times), own, median(echoes) / SINGLES)


async def on_many_sockets(echo: Process, server: Server, load: Load) -> str:
    rows = messages_of(load.model, 2 + CROWD_RATE * (1 + CROWD_SECONDS))
    frames = [frame(orjson.dumps({"type": "observe", **row})) for row in rows]
    query, spent = urlencode({"model": load.model, **load.options}), []
    for process in (echo, server):
        paced = loads.Paced(process.port, frames, query)
        await paced.open(CROWD, 0, process is echo)
        await paced.run(1, 1)  # a session's first row is not its usual one
        before, first = process.processor_seconds(), len(paced.latencies)
        await paced.run(1 if "ask" in load.options else CROWD_RATE, CROWD_SECONDS)
        spent.append((process.processor_seconds() - before) / (len(paced.latencies) - first))
        await paced.close()
    return _beside(spent[1], own_seconds(load), spent[0])


def _beside(seconds: float, own: float, echo: float) -> str:
    ratio = figure((seconds - own) / echo)
    return f"{figure(1e6 * seconds)} µs, less {figure(1e6 * own)}: {ratio}× the echo"


async def beside_a_slow_fleet(server: Server) -> dict[str, str]:
    """Then the server is stopped, with the fleet's backlog."""
    slow = loads.Fleet(await Link.open(server.port, "/v1/stream?model=slow"), SLOW_SESSIONS)
    slow.link.on_message = lambda message: None
    slow.link.transport.write(b"".join(frames_for(slow.sessions, messages_of("slow", 700))))
    await asyncio.sleep(2)
    quick, waits = await loads.open_stream(server.port), []
    for data in loads.single_frames(loads.steady_rows(400)):
        started = time.perf_counter()
        quick.transport.write(data)
        await quick.until(lambda message: message.startswith(loads.ACK))
        waits.append(time.perf_counter() - started)
        await asyncio.sleep(0.01)
    started = time.perf_counter()
    await asyncio.to_thread(server.stop)
    return {
        "A quick session's `ack`, 99th percentile": f"{figure(milliseconds(waits))} ms",
        "From SIGTERM to the end of the process": f"{time.perf_counter() - started:.1f} s",
    }


async def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for model, text in MODELS.items():
            (folder / f"{model}.toml").write_text(text)
        with echo_server(folder) as echo, Server(folder, "--models", folder) as server:
            lines = [
                [
                    title,
                    await on_one_socket(echo, server, load),
                    await on_many_sockets(echo, server, load),
                ]
                for title, load in LOADS.items()
            ]
            headings = [
                "For each row",
                "2,000 sessions on a socket: time",
                "1,000 sockets: processor time",
            ]
            print(table(headings, lines), flush=True)
            found = await beside_a_slow_fleet(server)
        print(table(["Beside 64 sessions of 20,000 particles", ""], [*map(list, found.items())]))


if __name__ == "__main__":
    uvloop.run(main())
