"""zakai simulate"""

import math
from contextlib import ExitStack

import click

from zakai.app.cli.common import open_model
from zakai.app.cli.outputs import check_apart, output_file

CHUNK_STEPS = 2000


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

    from zakai.app.wire.encode import values_of
    from zakai.filters.model.simulation import Simulator

    check_apart({"--output": output, "--truth": truth}, {model_path: "the model"})
    model = open_model(model_path, None)
    form = form or ("jsonl" if output.lower().endswith(".jsonl") else "csv")
    # In a table, an event's row must not leave the increments' cells ambiguously empty.
    spans_at_events = form == "csv" and any(channel.watches for channel in model.channels)
    simulator, names = Simulator(model, seed, t0), [c.name for c in model.channels]
    inline = [] if truth else [f"true_{name}" for name in model.state_names]

    def line(cells: list[float]) -> bytes:
        return (
            ",".join("" if math.isnan(c) else repr(c).removesuffix(".0") for c in cells) + "\n"
        ).encode()

    with ExitStack() as stack:
        out = stack.enter_context(output_file(output))
        paths = stack.enter_context(output_file(truth)) if truth else None
        if form == "csv":
            out.write((",".join(["t", *names, *inline]) + "\n").encode())
        if paths:
            paths.write((",".join(["t", *model.state_names]) + "\n").encode())
        while simulator.steps < steps:
            rows, path = simulator.run(min(CHUNK_STEPS, steps - simulator.steps), spans_at_events)
            values = rows.values[:, : len(names)].tolist()
            for t, cells, state in zip(rows.times.tolist(), values, path.tolist(), strict=True):
                if form == "csv":
                    out.write(line([t, *cells, *(state if inline else ())]))
                else:
                    row = {"t": t, "values": values_of(names, cells)} | (
                        {"truth": state} if inline else {}
                    )
                    out.write(orjson.dumps(row, option=orjson.OPT_APPEND_NEWLINE))
                if paths:
                    paths.write(line([t, *state]))
