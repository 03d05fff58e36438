"""Fit the constants of the mixture's estimate of its error: python -m benchmarks.mixture_doubts

Each is scaled in turn, on random models run with few components so that errors are common. A good
value leaves few wrong rows with no flag, and flags few right ones. The truth is a far finer
mixture.
"""

import argparse
from unittest.mock import patch

import numpy as np

from benchmarks.pages import table
from benchmarks.sweep_several import RIGHT, problem
from zakai.filters.flags import Flag
from zakai.filters.model.description import Model
from zakai.filters.rows import Rows
from zakai.filters.solvers.mixture.solver import MixtureSolver, finer_layout, mixture_layout
from zakai.filters.solvers.mixture.tuning import Tuning
from zakai.filters.solvers.protocol import Layout, Plan
from zakai.filters.stepping.estimates import Estimates
from zakai.precompute.solvers import Solvers

DOUBTS = tuple(name for name in Tuning._fields if name.endswith("_doubt"))
FACTORS = (0.0, 0.5, 1.0, 2.0)


def run_with(model: Model, layout: Layout, rows: Rows, **factors: float) -> Estimates:
    """With these of the tuning's values scaled, and no looking back."""
    usual = MixtureSolver._tuning

    def scaled(solver: MixtureSolver) -> Tuning:
        values = usual(solver)._asdict()
        return Tuning(**values | {name: values[name] * by for name, by in factors.items()})

    with patch.object(MixtureSolver, "_tuning", scaled):
        model_filter = Solvers(model, movable=False).filter(Plan(layout))
        return model_filter.advance(model_filter.start(0.0), rows)[1]


def is_flagged(estimates: Estimates) -> np.ndarray:
    return np.asarray(estimates.table[:, -1].astype(int) & Flag.UNDER_RESOLVED > 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=60)
    parser.add_argument("--components", type=int, default=16)
    args = parser.parse_args()
    counts = np.zeros((len(DOUBTS), len(FACTORS), 2), int)
    for seed in range(args.models):
        model, rows = problem(seed)
        truth = run_with(model, finer_layout(mixture_layout(model)), rows)
        sd, is_judged = np.sqrt(truth.variance), ~is_flagged(truth)
        for i, j in np.ndindex(counts.shape[:2]):
            found = run_with(
                model, Layout("mixture", args.components), rows, **{DOUBTS[i]: FACTORS[j]}
            )
            misses = np.abs([model.wrapped(found.mean - truth.mean), np.sqrt(found.variance) - sd])
            is_wrong, flagged = (misses / sd).max(axis=(0, 2)) > RIGHT, is_flagged(found)
            counts[i, j] += (
                (is_judged & is_wrong & ~flagged).sum(),
                (is_judged & flagged & ~is_wrong).sum(),
            )
    lines = [
        [name, *(f"{silent} silent, {alarms} false" for silent, alarms in row)]
        for name, row in zip(DOUBTS, counts, strict=True)
    ]
    print(table(["Scaled by", *map(str, FACTORS)], lines))


if __name__ == "__main__":
    main()
