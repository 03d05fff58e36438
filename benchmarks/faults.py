"""Kill servers at random under load, and check that no acknowledged row is lost or applied twice.

The client raises DataLost if a server ever resumes behind an ack. At the end, each session must
hold exactly the rows sent, and every estimate received must equal that of an unbroken run.
"""

import argparse
import asyncio
import random
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks import loads
from benchmarks.pages import publish, table
from benchmarks.problems import tracker_for
from benchmarks.processes import Process, RedisServer, Server
from filters.rows import Rows
from zakai_client import AsyncClient

WRITERS = 6
MOST_ROWS = 400_000


async def write(url: str, session: str, rows: Rows, over: asyncio.Event) -> list[float]:
    """The log-likelihood after each row, which any lost or doubled row would change."""
    sent, received, pace = 0, [], random.Random(session)
    async with AsyncClient(url, retry_for=300) as client:
        async with client.stream(session, "steady", max_held=300) as stream:
            while not over.is_set() and sent < len(rows.times):
                for _ in range(min(pace.randint(1, 5), len(rows.times) - sent)):
                    await stream.send(
                        rows.times[sent], dY=rows.values[sent, 0], dN=rows.values[sent, 1]
                    )
                    sent += 1
                    if sent % 20_000 == 0:
                        received += [
                            estimate.log_likelihood async for estimate in stream.estimates()
                        ]
                await asyncio.sleep(0.01)
        received += [estimate.log_likelihood async for estimate in stream.estimates()]
        if not (await client.session(session))["rows"] == len(received) == sent:
            raise AssertionError(f"{session} does not hold the {sent} rows that were sent")
    return received


async def run(store: str, kills: int) -> list[object]:
    rows, chance, over = loads.steady_rows(MOST_ROWS), random.Random(0), asyncio.Event()
    tracker = tracker_for(loads.STEADY)
    expected = tracker.advance(tracker.start(0.0), rows)[1].log_likelihood
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "steady.toml").write_text(loads.STEADY)
        victims: list[Process] = (
            [stack.enter_context(RedisServer(folder / "redis"))] if store == "Redis" else []
        )
        options = ["--store", victims[0].url] if victims else []
        servers = [
            stack.enter_context(Server(folder, "--models", folder, *options))
            for _ in range(1 + len(victims))
        ]
        victims += servers
        writers = [
            asyncio.create_task(write(servers[n % len(servers)].url, f"s{n}", rows, over))
            for n in range(WRITERS)
        ]
        for _ in range(kills):
            await asyncio.sleep(chance.uniform(0.5, 2.0))
            if any(writer.done() for writer in writers):
                raise AssertionError([writer.exception() for writer in writers if writer.done()])
            victim = chance.choice(victims)
            victim.kill()
            await asyncio.to_thread(victim.start)
        over.set()
        received = await asyncio.gather(*writers)
    wrong = sum(int(np.sum(expected[: len(each)] != each)) for each in received)
    return [store, kills, f"{sum(map(len, received)):,}", wrong]


async def main(kills: int) -> None:
    found = await asyncio.gather(run("SQLite", kills), run("Redis", kills))
    publish(
        "deployment.md",
        "faults",
        table(
            ["Store", "Kills", "Rows acknowledged", "Estimates unlike the unbroken run's"], found
        ),
    )
    if any(row[-1] for row in found):
        raise SystemExit(1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    asyncio.run(main(parser.parse_args().kills))
