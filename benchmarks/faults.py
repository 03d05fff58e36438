"""Inflict faults at random under load, and check that no acknowledged row is lost or applied twice.

The client raises DataLost if a server ever resumes behind an ack. At the end, each session must
hold exactly the rows sent, and every estimate, received or in history, must equal that of an
unbroken run. There are single writers and fleets. Meanwhile one more client keeps creating,
rewinding and deleting a session, so that every kind of request is there to be mistreated.
"""

import argparse
import asyncio
import random
import tempfile
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from benchmarks import loads
from benchmarks.pages import publish, table
from benchmarks.problems import filter_for
from benchmarks.processes import RedisPair, Server, wait_until
from benchmarks.relay import Fault, Relay
from zakai.filters.arrays import Floats
from zakai.filters.rows import Rows
from zakai_client import AsyncClient, AsyncStream, NotFound, Unavailable

Result = TypeVar("Result")
Faults = dict[str, Callable[[], object]]

Received = dict[str, list[float]]  # each session's log-likelihood after each row

# The same signal, with a gain and an offset that it does not know.
LOOKING_BACK = """
states.x = { drift = "2.5 - x", diffusion = 1, prior = { mean = 2.5, sd = 0.5 } }
states.gain = { prior = { mean = 5.5, sd = 0.05 } }
states.offset = { prior = { mean = 0, sd = 0.05 } }
channels.dY = { kind = "increment", h = "gain*x + offset", noise = 1 }
channels.dN = { kind = "count", rate = "10" }
solver.step = 0.001
"""
FLEETS = {"steady": (loads.STEADY, 24), "looking": (LOOKING_BACK, 2)}  # the model, and how many
ROWS_IN_FLEET = 100  # of each session, after which a fleet connects again
WRITERS = 6
MOST_ROWS = 400_000
ROWS_IN_STREAM = 500  # after which a writer connects again
LEAST_UP_SECONDS = 1.5  # after a restart, so that clients that are backing off get a turn
MOST_ON_RIG = 350  # faults
MOST_KEPT = 8  # requests that the relay may still deliver, each after some later faults


class Outcome(NamedTuple):
    faults: Counter[str]
    rows: int
    wrong: int


async def send(stream: AsyncStream, rows: Rows, first: int, end: int) -> None:
    for t, (increment, count) in zip(*rows.part(first, end), strict=True):
        await stream.send(t, dY=increment, dN=count)


async def patiently(call: Callable[[], Awaitable[Result]]) -> Result:
    async with asyncio.timeout(300):
        while True:
            with suppress(Unavailable):
                return await call()
            await asyncio.sleep(0.1)


async def write(url: str, session: str, rows: Rows, over: asyncio.Event) -> list[float]:
    """The log-likelihood after each row, which any lost or doubled row would change."""
    sent, received, pace = 0, [], random.Random(session)
    async with AsyncClient(url, retry_for=300) as client:
        while not over.is_set() and sent + ROWS_IN_STREAM <= len(rows.times):
            async with client.stream(session, "steady", max_held=300) as stream:
                if stream.acknowledged != sent:
                    raise AssertionError(f"{session} holds {stream.acknowledged} of {sent} rows")
                end = sent + ROWS_IN_STREAM
                while sent < end:
                    await send(stream, rows, sent, sent := min(sent + pace.randint(1, 5), end))
                    await asyncio.sleep(0.02)
            received += [estimate.log_likelihood async for estimate in stream.estimates()]
        history = await patiently(partial(client.history, session))
    kept = [estimate.log_likelihood for estimate in history]
    if len(received) != sent or kept != received[-10_000:]:
        raise AssertionError(f"{session} does not hold the {sent} rows that were sent")
    return received


async def write_fleet(url: str, model: str, size: int, rows: Rows, over: asyncio.Event) -> Received:
    """So many sessions at once are journaled, and those of `LOOKING_BACK` are stored in part."""
    sessions, sent = [f"{model}-{n}" for n in range(size)], 0
    received: Received = {session: [] for session in sessions}
    async with AsyncClient(url, retry_for=300) as client:
        while not over.is_set() and sent + ROWS_IN_FLEET <= len(rows.times):
            async with client.fleet(model, max_held=20 * size) as fleet:
                for row in loads.json_rows(rows.part(sent, sent := sent + ROWS_IN_FLEET)):
                    await fleet.send_rows({"session": session, **row} for session in sessions)
                    await asyncio.sleep(0.04)
            async for estimate in fleet.estimates():
                received[estimate.session].append(estimate.log_likelihood)
    if any(len(each) != sent for each in received.values()):
        raise AssertionError(f"the {model} fleet was not answered for each of {sent} rows")
    return received


async def churn(url: str, rows: Rows, expected: Floats, over: asyncio.Event) -> None:
    async with AsyncClient(url, retry_for=300) as client:
        while not over.is_set():
            async with client.stream("churn", "steady") as stream:
                await send(stream, rows, 0, 6)
            await patiently(partial(client.rewind, "churn", rows.times[2]))
            async with client.stream("churn") as stream:
                await send(stream, rows, 3, 8)
            history = await patiently(partial(client.history, "churn"))
            if [estimate.log_likelihood for estimate in history] != expected[:8].tolist():
                raise AssertionError(f"the rewound session holds {history}")
            tries = 0

            async def delete() -> None:
                nonlocal tries
                tries += 1
                await client.delete("churn")

            try:
                await patiently(delete)
            except NotFound:
                if tries == 1:  # else an earlier try, which was not answered, did it
                    raise
            await asyncio.sleep(0.05)


def restart(server: Server) -> None:
    server.kill()
    server.start()
    time.sleep(LEAST_UP_SECONDS)


def redis_faults(pair: RedisPair, relay: Relay, chance: random.Random) -> Faults:
    def mistreat(fault: Fault) -> None:
        # Commits are most of the traffic, so half of the time the target is any other script.
        spared = b"frame_count" if chance.random() < 0.5 else b"no script has this"
        skipped = iter(range(chance.randrange(20)))

        def is_target(words: list[bytes]) -> bool:
            return words[0] == b"EVAL" and spared not in words[1] and next(skipped, None) is None

        if not relay.once(fault, is_target).wait(120):
            raise AssertionError("no request came for two minutes")
        while len(relay.kept) > chance.randrange(MOST_KEPT):
            relay.deliver(relay.kept.pop(chance.randrange(len(relay.kept))))

    def fail_over(is_planned: bool) -> None:
        pair.fail_over() if is_planned else pair.lose_primary()
        relay.upstream = pair.primary.port
        pair.wait_until_in_step()

    return {fault.value: partial(mistreat, fault) for fault in Fault} | {
        "Redis killed": pair.restart_primary,
        "planned failover": partial(fail_over, True),
        "primary killed, replica promoted": partial(fail_over, False),
    }


def unbroken(text: str, rows: Rows) -> Floats:
    model_filter = filter_for(text)
    return model_filter.advance(model_filter.start(0.0), rows)[1].log_likelihood


async def run(store: str, count: int, seed: int = 0, with_kills: bool = True) -> Outcome:
    rows, chance, over = (
        loads.steady_rows(min(MOST_ROWS, 2000 * count)),
        random.Random(seed),
        asyncio.Event(),
    )
    expected = unbroken(loads.STEADY, rows)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for name, (text, _) in FLEETS.items():
            (folder / f"{name}.toml").write_text(text)
        faults: Faults = {}
        options: list[object] = ["--models", folder]
        if store == "Redis":
            pair = stack.enter_context(RedisPair(folder))
            relay = stack.enter_context(Relay(pair.primary.port))
            faults = redis_faults(pair, relay, chance)
            options += ["--store", relay.url, "--wait-replicas", 1]
        servers = [stack.enter_context(Server(folder, *options)) for _ in range(1 + bool(faults))]
        faults["server killed"] = lambda: restart(chance.choice(servers))
        kinds = [kind for kind in faults if with_kills or "killed" not in kind]
        writers = [
            asyncio.create_task(write(servers[n % len(servers)].url, f"s{n}", rows, over))
            for n in range(WRITERS)
        ]
        fleets = [
            asyncio.create_task(write_fleet(servers[-1].url, name, size, rows, over))
            for name, (_, size) in FLEETS.items()
        ]
        churning = asyncio.create_task(churn(servers[0].url, rows, expected, over))
        plan = chance.sample(list(islice(cycle(kinds), count)), count)
        for kind in plan:
            await asyncio.sleep(chance.uniform(0.1, 0.9))
            for task in (*writers, *fleets, churning):
                if task.done():
                    task.result()
                    raise AssertionError("a writer ran out of rows")
            await asyncio.to_thread(faults[kind])
        over.set()
        received, _ = await asyncio.gather(asyncio.gather(*writers), churning)
        of_fleets = await asyncio.gather(*fleets)
        while store == "Redis" and relay.kept:
            relay.deliver(relay.kept.pop())
        held = {f"s{n}": len(each) for n, each in enumerate(received)}
        held |= {session: len(each) for fleet in of_fleets for session, each in fleet.items()}
        listed = servers[0].http.get("/v1/sessions").json()["sessions"]
        if {each["id"]: each["rows"] for each in listed} != held:
            raise AssertionError(f"the store lists {listed}, not {held}")
        wait_until(lambda: f"zakai_sessions {len(held)}.0" in servers[0].http.get("/metrics").text)
    wrong = sum(int(np.sum(expected[: len(each)] != each)) for each in received)
    for (text, _), fleet in zip(FLEETS.values(), of_fleets, strict=True):
        table = np.array(list(fleet.values()))
        wrong += int(np.sum(table != unbroken(text, rows.part(0, table.shape[1]))))
    return Outcome(Counter(sorted(plan, key=kinds.index)), sum(held.values()), wrong)


async def on_rigs(store: str, count: int, seed: int) -> Outcome:
    """A run mostly waits, so a long one is shared among several sets of servers."""
    rigs = -(-count // MOST_ON_RIG)
    shares = (len(range(rig, count, rigs)) for rig in range(rigs))
    each = await asyncio.gather(*(run(store, n, seed + rig) for rig, n in enumerate(shares)))
    faults, rows, wrong = zip(*each, strict=True)
    return Outcome(sum(faults, Counter[str]()), sum(rows), sum(wrong))


async def main(counts: dict[str, int], seed: int) -> None:
    # In turn, or SQLite's server would be too starved to store anything between its kills.
    found = [await on_rigs(store, count, seed) for store, count in counts.items()]
    lines = [
        [
            store,
            f"{faults.total():,}: " + ", ".join(f"{kind} {n}" for kind, n in faults.items()),
            f"{rows:,}",
            wrong,
        ]
        for store, (faults, rows, wrong) in zip(counts, found, strict=True)
    ]
    headings = ["Store", "Faults", "Rows acknowledged", "Lost, doubled or changed"]
    publish("durability.md", "faults", table(headings, lines))
    if any(outcome.wrong for outcome in found):
        raise SystemExit(1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--redis", type=int, default=1000, help="faults on Redis")
    parser.add_argument("--sqlite", type=int, default=100, help="faults on SQLite")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    asyncio.run(main({"SQLite": given.sqlite, "Redis": given.redis}, given.seed))
