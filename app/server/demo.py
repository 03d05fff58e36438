"""Simulated sensors for `zakai demo`, and the route that tells their true paths."""

import asyncio
import math
import time
from collections import deque
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from zakai.app.routes.common import SessionId, permitted, reply, returns
from zakai.app.service.parts import Service
from zakai.app.sessions.writers import Opening, unknown_session
from zakai.app.wire import shapes
from zakai.app.wire.decode import Observation
from zakai.filters.model.files import read_model
from zakai.filters.model.simulation import Simulator
from zakai.filters.model.target_simulation import TargetSimulator
from zakai.filters.stepping.track import NormalPrior

SENSORS = {
    "two-peaks": ("double-well", 50),
    "spikes": ("spikes", 25),
    "radar": ("radar", 8),
    "clutter": ("clutter", 6),
    "harbour": ("harbour", 4),
}  # steps a second
FLEET_MODEL, FLEET_RATE, FLEET_SIZE = "radar", 2, 12
FLEET_CENTRE, FLEET_RADIUS, FLEET_SPEED = (900, 300), 500, 20  # where its boats start, circling
HEAD_START_SECONDS = 25  # so that the dashboard has a past to show at once
BATCH_STEPS = 12
TICK_SECONDS = 0.1
TRUTH_KEPT = 5_000

Truths = dict[str, deque[tuple[float, list[float]]]]

router = APIRouter(tags=["demo"])


@router.get("/v1/demo/{session_id}/truth", responses=returns(shapes.Truth))
async def get_truth(
    request: Request,
    session_id: SessionId,
    after: Annotated[float, Query(description="A time.")] = -1.0,
) -> Response:
    """The hidden path behind one of the demo's sessions."""
    permitted(request, "read", session_id)
    truths: Truths = request.app.state.truths
    if session_id not in truths:
        raise unknown_session(session_id)
    points = [point for point in truths[session_id] if point[0] > after]
    return reply({"t": [t for t, _ in points], "states": [state for _, state in points]})


async def start_sensors(service: Service, truths: Truths) -> None:
    """Returns once each sensor has had its head start."""
    sensors = {name: spec for name, spec in SENSORS.items() if spec[0] in service.catalog.current}
    sensors = sensors or {name: (name, 20) for name in service.catalog.current}
    openings = [
        (Opening(f"demo-{n}", model, 0.0, None), rate) for n, (model, rate) in sensors.items()
    ]
    if not service.settings.models:  # then the model is the bundled one
        openings += [(_boat(number), FLEET_RATE) for number in range(1, FLEET_SIZE + 1)]
    for seed, (opening, rate) in enumerate(openings):
        started, truths[opening.id] = asyncio.Event(), deque(maxlen=TRUTH_KEPT)
        service.spawn(_sense(service, opening, rate, seed, truths, started))
        await started.wait()


def _boat(number: int) -> Opening:
    """One of a fleet, with a prior of its own."""
    angle = math.tau * number / FLEET_SIZE
    east, north = math.cos(angle), math.sin(angle)
    place = FLEET_CENTRE[0] + FLEET_RADIUS * east, FLEET_CENTRE[1] + FLEET_RADIUS * north
    mean = *place, -FLEET_SPEED * north, FLEET_SPEED * east
    prior = NormalPrior.of(mean, read_model(FLEET_MODEL).prior_moments[1].tolist())
    return Opening(f"fleet-{number:02}", FLEET_MODEL, 0.0, None, prior=prior)


async def _sense(
    service: Service,
    opening: Opening,
    rate: float,
    seed: int,
    truths: Truths,
    started: asyncio.Event,
) -> None:
    writers = service.writers
    try:
        await writers.delete(opening.id)
        async with writers.lock(opening.id):
            session = await writers.take(opening, await writers.resolve(opening))
        model = session.served.filter.for_track(session.track).supervisor.prior_model
        simulator = (TargetSimulator if model.targets else Simulator)(model, seed)
        origin = time.monotonic() - HEAD_START_SECONDS
        try:
            while True:
                due = int((time.monotonic() - origin) * rate) - simulator.steps
                if due > 0:
                    rows, path = simulator.run(min(due, BATCH_STEPS))
                    times, path = (path[:, 0], path[:, 2:]) if model.targets else (rows.times, path)
                    truths[opening.id].extend(zip(times.tolist(), path.tolist(), strict=True))
                    await writers.observe(session, Observation(rows, None, True), ())
                    await writers.committer.flush(session)
                if due <= BATCH_STEPS:
                    started.set()
                    await asyncio.sleep(TICK_SECONDS)
        finally:
            await writers.release(session)
    finally:
        started.set()
