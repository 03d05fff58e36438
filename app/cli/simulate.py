"""zakai simulate"""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from zakai.app.cli.common import open_model
from zakai.app.cli.outputs import check_apart, output_file

if TYPE_CHECKING:
    from zakai.filters.model.description import Model
    from zakai.filters.rows import Rows

CHUNK_STEPS, CHUNK_SCANS = 2000, 64  # the latter with targets


class _Chunk(NamedTuple):
    rows: "Rows"
    states: list[list[Any]]  # the truth at each row
    lines: list[list[Any]]  # and as lines of its own file


@click.command("simulate")
@click.argument("model_path", metavar="MODEL")
@click.option(
    "--steps",
    type=click.IntRange(1, 10**9),
    default=1000,
    show_default=True,
    help="Of solver.step.",
)
@click.option(
    "--seed",
    type=click.IntRange(0),
    default=0,
    show_default=True,
    help="The same seed gives the same rows.",
)
@click.option("--t0", type=click.FloatRange(-1e15, 1e15), default=0.0, help="When the prior holds.")
@click.option("-o", "--output", default="-", metavar="FILE", help="Default: standard output.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["csv", "jsonl"]),
    help="Default: jsonl if the file's name ends so, else csv.",
)
@click.option(
    "--truth",
    metavar="FILE",
    help=(
        "Write the true path here as CSV. Default: in true_* columns of a CSV, or a `truth` field."
    ),
)
def simulate_command(
    model_path: str,
    steps: int,
    seed: int,
    t0: float,
    output: str,
    form: str | None,
    truth: str | None,
) -> None:
    """Write rows that `filter` reads, and the true path."""
    import orjson

    from zakai.filters.model.scan_rows import flattened, values_of

    check_apart({"--output": output, "--truth": truth}, {model_path: "the model"})
    model = open_model(model_path, None)
    form = form or ("jsonl" if output.lower().endswith(".jsonl") else "csv")
    # In a table, an event's row must not leave the increments' cells ambiguously empty.
    spans_at_events = form == "csv" and any(channel.watches for channel in model.channels)
    names = [channel.name for channel in model.channels]
    hidden = [
        *["target"] * bool(model.targets),
        *model.state_names,
        *["regime"] * bool(model.regimes),
    ]
    # With one scan and nothing else, a row of blanks says that it saw nothing.
    nothing = "" if len({c.sensor for c in model.channels}) == 1 else "[]"
    inline = (
        [] if truth or (model.targets and form == "csv") else [f"true_{name}" for name in hidden]
    )

    def cell(value: float | str) -> str:
        if isinstance(value, str) or math.isfinite(value):
            return value if isinstance(value, str) else repr(value).removesuffix(".0")
        return "" if math.isnan(value) else nothing

    def line(cells: list[Any]) -> bytes:
        return (",".join(map(cell, cells)) + "\n").encode()

    with ExitStack() as stack:
        out = stack.enter_context(output_file(output))
        paths = stack.enter_context(output_file(truth)) if truth else None
        if form == "csv":
            out.write((",".join(["t", *names, *inline]) + "\n").encode())
        if paths:
            paths.write((",".join(["t", *hidden]) + "\n").encode())
        drawn = (
            _many(model, seed, t0, steps)
            if model.targets
            else _one(model, seed, t0, steps, spans_at_events)
        )
        for chunk in drawn:
            rows, states = chunk.rows, chunk.states
            if paths:
                paths.writelines(map(line, chunk.lines))
            if form == "csv" and model.has_scans:
                rows, origins = flattened(model, rows)
                states = [states[row] for row in origins]
            for t, cells, state in zip(
                rows.times.tolist(), rows.values.tolist(), states, strict=True
            ):
                if form == "csv":
                    out.write(line([t, *cells[: len(names)], *(state if inline else ())]))
                else:
                    row = {"t": t, "values": values_of(model, cells)} | (
                        {"truth": state} if inline else {}
                    )
                    out.write(orjson.dumps(row, option=orjson.OPT_APPEND_NEWLINE))


def _one(
    model: "Model", seed: int, t0: float, steps: int, spans_at_events: bool
) -> Iterator[_Chunk]:
    from zakai.filters.model.simulation import Simulator

    simulator = Simulator(model, seed, t0)
    while simulator.steps < steps:
        rows, path = simulator.run(min(CHUNK_STEPS, steps - simulator.steps), spans_at_events)
        states = path.tolist()
        for state, regime in zip(states, simulator.regimes, strict=False):
            state.append(model.regime_names[regime])
        yield _Chunk(
            rows, states, [[t, *x] for t, x in zip(rows.times.tolist(), states, strict=True)]
        )


def _many(model: "Model", seed: int, t0: float, steps: int) -> Iterator[_Chunk]:
    from zakai.filters.model.target_simulation import TargetSimulator

    simulator = TargetSimulator(model, seed, t0)
    while simulator.steps < steps:
        rows, truth = simulator.run(min(CHUNK_SCANS, steps - simulator.steps))
        lines, by_time = truth.tolist(), {t: list[Any]() for t in rows.times.tolist()}
        for cells in lines:
            cells[1] = int(cells[1])
            if model.regimes:
                cells[-1] = model.regime_names[int(cells[-1])]
            by_time[cells[0]].append(cells[1:])
        yield _Chunk(rows, list(by_time.values()), lines)
