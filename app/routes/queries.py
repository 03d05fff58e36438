"""Ask a session's posterior: densities, questions and forecasts. None of it changes the session."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from zakai.app.estimation.densities import density_message
from zakai.app.estimation.workers import Check
from zakai.app.routes.common import (
    EXAMPLE_DENSITY,
    Ask,
    SessionId,
    States,
    permitted,
    reply,
    returns,
    state_names,
)
from zakai.app.sessions.ledger import FRAMES_KEPT
from zakai.app.sessions.past import stored_past
from zakai.app.sessions.recent import stored_recent
from zakai.app.wire import shapes
from zakai.app.wire.encode import latest_estimate, smoothed_of, targets_of
from zakai.app.wire.records import Outline
from zakai.filters.posterior.forecast import forecast
from zakai.filters.posterior.marginals import state_indices
from zakai.filters.posterior.questions import answer, parse_questions
from zakai.filters.stepping.estimates import Estimates

router = APIRouter(prefix="/v1/sessions/{session_id}", tags=["posterior"])


@router.get("/density", responses=returns(shapes.Density, EXAMPLE_DENSITY))
async def get_density(request: Request, session_id: SessionId, states: States = None) -> Response:
    """The density now; before any row, the prior."""
    service = permitted(request, "read", session_id)
    record, served, track = await service.view(session_id)
    state, names = await service.current(served, track), state_names(states)
    return await service.workers.job(
        lambda check: reply(density_message(served, state, record.seq, names))
    )


@router.get("/densities", responses=returns(shapes.Densities, {"densities": [EXAMPLE_DENSITY]}))
async def get_densities(
    request: Request,
    session_id: SessionId,
    state: Annotated[str | None, Query(max_length=200, description="Default: the first.")] = None,
    after: Annotated[int, Query(ge=0, le=shapes.LARGEST_SEQ, description="A row number.")] = 0,
    limit: Annotated[int, Query(ge=1, le=FRAMES_KEPT)] = 100,
) -> Response:
    """One state's density at evenly spaced rows, up to the latest."""
    service = permitted(request, "read", session_id)
    record, served, track = await service.view(session_id)
    names = [state or served.model.state_names[0]]
    state_indices(served.model, names)
    past = await stored_past(service.store, record, track, service.settings, after, limit)

    def work(check: Check) -> Response:
        states = past.states(served, check)
        return reply({"densities": [density_message(served, *each, names) for each in states]})

    return await service.workers.job(work)


@router.get(
    "/answers",
    responses=returns(
        shapes.Answered, {"seq": 2, "t": 0.002, "flags": [], "answers": {"P(x > 2)": 0.8}}
    ),
)
async def get_answers(request: Request, session_id: SessionId, ask: Ask) -> Response:
    """Quantiles, intervals, modes, expectations and probabilities."""
    service = permitted(request, "read", session_id)
    record, served, track = await service.view(session_id)
    state, latest = await service.current(served, track), latest_estimate(record.latest)
    questions = parse_questions(served.model, ask)
    answers = await service.workers.job(
        lambda check: answer(served.filter.supervisor, state, questions)
    )
    flags = latest["flags"] if latest else []
    return reply({"seq": record.seq, "t": state.time, "flags": flags, "answers": answers})


@router.get("/smoothed", responses=returns(shapes.Smoothed))
async def get_smoothed(
    request: Request,
    session_id: SessionId,
    lag: Annotated[int, Query(ge=0, le=shapes.MOST_LAG, description="Rows back.")] = 10,
    min_existence: shapes.Existence | None = None,
) -> Response:
    """The last row and the `lag` before it, each estimated from all the rows so far."""
    service = permitted(request, "read", session_id)
    if live := service.writers.live.get(session_id):
        await service.writers.committer.flush(live)
    record, served, track = await service.view(session_id)
    first, outline = max(record.rows - lag, 1), served.outline.showing(min_existence)
    recent = await stored_recent(service.store, served, record, track, first)

    def work(check: Check) -> Response:
        records = recent.from_row(served, first, check).smoothed(served, check)
        return reply(smoothed_of(outline, records, record.seq, record.rows))

    return await service.workers.job(work)


def _optional_fields(outline: Outline, estimate: Estimates) -> Any:
    chances = {name: column.item() for name, column in estimate.regimes.items()}
    fields = {} if estimate.listings is None else targets_of(outline, estimate.listings[0])
    return fields | {"regimes": chances} if chances else fields


@router.get("/forecast", responses=returns(shapes.Forecasts))
async def get_forecast(
    request: Request,
    session_id: SessionId,
    horizon: Annotated[list[float], Query(description="Time ahead; may repeat.", examples=[[0.1]])],
    states: States = None,
    density: bool = True,
    events: bool = True,
    min_existence: shapes.Existence | None = None,
    ask: Ask = [],  # noqa: B006
) -> Response:
    """The posterior at later times if nothing more is read, and the events to expect until then."""
    service = permitted(request, "read", session_id)
    record, served, track = await service.view(session_id)
    outline = served.outline.showing(min_existence)
    model_filter, names = served.filter.listing_from(outline.min_existence), state_names(states)
    questions = parse_questions(served.model, ask)
    state_indices(served.model, names)

    def work(check: Check) -> Response:
        forecasts = [
            {
                "horizon": each.horizon,
                "t": each.state.time,
                "mean": each.estimate.mean[0].tolist(),
                "variance": each.estimate.variance[0].tolist(),
                "covariance": each.estimate.covariance[0].tolist(),
                "flags": list(each.estimate.flags[0]),
                **_optional_fields(outline, each.estimate),
                "events": {
                    name: {
                        "expected_count": count,
                        "probability_of_none": each.probabilities_of_none.get(name),
                    }
                    for name, count in each.expected_counts.items()
                },
                "answers": answer(model_filter.supervisor, each.state, questions),
                "density": density_message(served, each.state, record.seq, names)
                if density
                else None,
            }
            for each in forecast(model_filter, model_filter.current(track), horizon, events, check)
        ]
        return reply({"seq": record.seq, "forecasts": forecasts})

    return await service.workers.job(work)
