"""One side of `release_speed`: tasks in and measurements out, as JSON.

It imports whichever zakai is first on the path, so it keeps to what every release has.
"""

import csv
import json
import sys
import time
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

STARTED = time.perf_counter()

import numpy as np  # noqa: E402
import tomlkit  # noqa: E402

import zakai  # noqa: E402

MOST_PASSES, ENOUGH_SECONDS = 100, 1.0
UPDATES = 2000

Measured = dict[str, list[float]]


def best_microseconds(run: Callable[[], object], rows: int) -> float:
    run()
    times: list[float] = []
    while len(times) < MOST_PASSES and sum(times) < ENOUGH_SECONDS:
        started = time.perf_counter()
        run()
        times.append(time.perf_counter() - started)
    return 1e6 * min(times) / rows


def columns_in(path: Path) -> dict[str, Any]:
    lines = list(csv.DictReader(path.read_text().splitlines()))
    cells = {name: [float(line[name] or "nan") for line in lines] for name in lines[0]}
    return {name: np.ma.masked_invalid(column) for name, column in cells.items()}


def case(folder: str, components: int = 0) -> Measured:
    """The error is the root mean square miss of means and deviations, in true deviations."""
    path = Path(folder)
    described = tomllib.loads((path / "model.toml").read_text())
    if components:
        described["solver"]["components"] = components
    model = zakai.loads(tomlkit.dumps(described))
    t0 = tomllib.loads((path / "case.toml").read_text())["t0"]
    rows = model._read(columns_in(path / "observations.csv"), t0, {})[1]
    start = model._filter.start(t0)
    estimates = model._filter.advance(start, rows)[1]
    truth = columns_in(path / "expected.csv")
    judged = truth["row"].astype(int) - 1
    mean = np.column_stack([truth[f"mean_{name}"] for name in model.states])
    sd = np.sqrt(np.column_stack([truth[f"var_{name}"] for name in model.states]))
    misses = [
        model._model.wrapped(estimates.mean[judged] - mean),
        np.sqrt(estimates.variance[judged]) - sd,
    ]
    error = float(np.sqrt(np.mean((np.array(misses) / np.where(sd > 0, sd, 1)) ** 2)))
    taken = best_microseconds(lambda: model._filter.advance(start, rows), len(rows.times))
    return {path.name + (f", components = {components}" if components else ""): [taken, error]}


def update(states: int) -> Measured:
    prior = {"mean": 0, "sd": 1}
    model = zakai.from_dict(
        {
            "states": {f"x{a}": {"diffusion": 1, "prior": prior} for a in range(states)},
            "channels": {"y": {"kind": "sample", "h": "x0", "noise": 1}},
            "solver": {"step": 1},
        }
    )
    readings = np.random.default_rng(0).normal(size=UPDATES).tolist()

    def run() -> None:
        live = model.start(t0=0)
        for t, y in enumerate(readings, 1):
            live.update(t, y=y)

    return {f"Filter.update, {states} states": [best_microseconds(run, UPDATES)]}


def cold(model: str, row: dict[str, list[float]]) -> Measured:
    zakai.load(model).filter(row, t0=0)
    return {f"A first result from an empty cache: {model}": [1e6 * (time.perf_counter() - STARTED)]}


if __name__ == "__main__":
    measured: Measured = {}
    for task in json.load(sys.stdin):
        measured |= globals()[task.pop("kind")](**task)
    print(json.dumps(measured))
