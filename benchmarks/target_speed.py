"""Many targets: accuracy and time beside Stone Soup, and how the cost grows with their number."""

import json
import subprocess
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import zakai
from benchmarks.pages import figure, publish, table
from benchmarks.processes import ROOT
from zakai.filters.arrays import Floats

CUT_OFF = 30.0  # metres
SCANS, SCANS_OF_CROWD = 50, 12
SENSOR = {"agility": 0.15, "noise": 6, "speed": 4}  # as in the bundled model
SCENARIOS = {
    "The bundled harbour": {},
    "Three times the clutter, and 70% detected": {"1e-5": "3e-5", "0.85": "0.7"},
    "Thirty boats": {"initial = 8": "initial = 30", "0.12": "0.35"},
}
CROWDS = (300, 1000, 3000, 10_000)


def gospa(found: Sequence[Floats], truth: Sequence[Floats], cut_off: float) -> float:
    """Rahmathullah, García-Fernández and Svensson (2017), with p = α = 2, as a root mean square."""
    squares = []
    for tracks, targets in zip(found, truth, strict=True):
        costs = np.minimum(cdist(tracks, targets), cut_off) ** 2
        paired = costs[linear_sum_assignment(costs)].sum()
        squares.append(paired + abs(len(tracks) - len(targets)) * cut_off**2 / 2)
    return float(np.sqrt(np.mean(squares)))


def _filtered(changes: dict[str, str], scans: int) -> tuple[Any, list[Floats], Any, float]:
    """The scans, the true positions, the result, and the processor seconds for a scan."""
    text = zakai.load("harbour").text
    for old, new in changes.items():
        text = text.replace(old, new)
    model = zakai.loads(text)
    columns, truth = model.simulate(scans, seed=1)
    model.filter({name: column[:2] for name, column in columns.items()}, t0=0)
    began = time.process_time()
    result = model.filter(columns, t0=0)
    seconds = (time.process_time() - began) / scans
    return columns, [truth[truth[:, 0] == t, 2:4] for t in result.t], result, seconds


def _beside_stone_soup(name: str) -> list[str]:
    columns, truth, result, seconds = _filtered(SCENARIOS[name], SCANS)
    ours = [np.reshape([track.mean[:2] for track in row], (-1, 2)) for row in result.tracks]
    scans = [
        list(zip(*each, strict=True))
        for each in zip(columns["east"], columns["north"], strict=True)
    ]
    command = [str(ROOT / ".venv-interpreted-peers/bin/python"), "-m", "benchmarks.peers.trackers"]
    printed = subprocess.check_output(
        command, input=json.dumps(SENSOR | {"scans": scans}), text=True
    )
    score, theirs = min(
        (gospa([np.reshape(p, (-1, 2)) for p in run["positions"]], truth, CUT_OFF), run["seconds"])
        for run in json.loads(printed)
    )
    figures = gospa(ours, truth, CUT_OFF), score, 1e3 * seconds, 1e3 * theirs / SCANS
    return [name, *map(figure, figures), f"{figure(theirs / SCANS / seconds)}×"]


def _crowd(count: int) -> list[str]:
    """At the density of thirty in the harbour."""
    changes = {"500": f"{500 * (count / 30) ** 0.5:.0f}", "initial = 8": f"initial = {count}"}
    _, _, result, seconds = _filtered(changes | {"0.12": f"{count / 100}"}, SCANS_OF_CROWD)
    size = result._state.belief.vector.nbytes
    return [f"{count:,}", *map(figure, (1e3 * seconds, 1e6 * seconds / count, size / 1e3 / count))]


def main() -> None:
    headings = ["Scenario", "GOSPA", "Stone Soup's", "A scan, ms", "Stone Soup's", "Faster"]
    publish("targets.md", "trackers", table(headings, map(_beside_stone_soup, SCENARIOS)))
    headings = ["Targets", "A scan, ms", "For each target, µs", "State for each target, kB"]
    publish("targets.md", "crowds", table(headings, map(_crowd, CROWDS)))


if __name__ == "__main__":
    main()
