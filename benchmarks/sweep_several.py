"""Compare `auto` with many particles on random models: of several states, or with every feature.

python -m benchmarks.sweep_several --first SEED [--wide | --misfit]
"""

import argparse
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.pages import figure, publish, table
from benchmarks.particle_reference import Reference, reference
from benchmarks.random_models import misfitting_rows, random_model, random_rows
from benchmarks.wide_models import random_wide_model
from benchmarks.wide_reference import WideReference, wide_reference
from zakai.filters.arrays import Floats
from zakai.filters.flags import Flag
from zakai.filters.model.description import Model
from zakai.filters.model.simulation import Simulator
from zakai.filters.rows import Rows
from zakai.precompute.choice import choose_plan
from zakai.precompute.matrices import silent

RIGHT, FAR_OFF = 0.1, 0.2  # posterior deviations, in the worst mean or deviation of a row
TRUSTED = 0.02  # the reference's standard error, up to which a row is judged
PARTICLES = 400_000
WIDE_STEPS = 20


class Outcome(NamedTuple):
    errors: Floats  # of the rows that are judged
    flagged: Floats
    reference_errors: Floats  # of all rows
    row_seconds: float
    choice_seconds: float


def problem(seed: int) -> tuple[Model, Rows]:
    random = np.random.default_rng(seed)
    model = random_model(random)
    return model, random_rows(model, random)


def judge(model: Model, rows: Rows, truth: Reference | WideReference) -> Outcome:
    started = time.process_time()
    plan, solvers = choose_plan(model, silent)
    model_filter, chosen = solvers.filter(plan), time.process_time()
    estimates = model_filter.advance(model_filter.start(0.0), rows)[1]
    row_seconds = (time.process_time() - chosen) / len(estimates)
    misses = np.abs(
        [model.wrapped(estimates.mean - truth.mean), estimates.variance**0.5 - truth.sd]
    )
    errors, judged = (misses / truth.sd).max(axis=(0, 2)), truth.error < TRUSTED
    if isinstance(truth, WideReference) and model.regimes:
        astray = np.abs(np.transpose(list(estimates.regimes.values())) - truth.regimes)
        errors = np.maximum(errors, astray.max(axis=1))
    flagged = estimates.table[:, -1].astype(int) & ~(Flag.OUTLIER | Flag.MODEL_MISFIT) > 0
    return Outcome(errors[judged], flagged[judged], truth.error, row_seconds, chosen - started)


def compare(seed: int, particles: int = PARTICLES) -> Outcome:
    model, rows = problem(seed)
    return judge(model, rows, reference(model, rows, particles, seed))


def compare_misfit(seed: int, particles: int = PARTICLES) -> Outcome:
    random = np.random.default_rng(seed)
    model = random_model(random)
    rows = misfitting_rows(model, random)
    return judge(model, rows, reference(model, rows, particles, seed))


def wide_problem(seed: int) -> tuple[Model, Rows]:
    model = random_wide_model(np.random.default_rng(seed))
    return model, Simulator(model, seed).run(WIDE_STEPS)[0].part(0, 2 * WIDE_STEPS)


def compare_wide(seed: int, particles: int = PARTICLES) -> Outcome:
    model, rows = wide_problem(seed)
    return judge(model, rows, wide_reference(model, rows, particles, seed))


def summary(outcomes: list[Outcome]) -> tuple[dict[str, object], bool]:
    """And whether it is good enough."""
    errors, flagged, theirs = (
        np.concatenate(part) for part in list(zip(*outcomes, strict=True))[:3]
    )
    right, worst = errors <= RIGHT, errors[~flagged].max()
    found = {
        "Models": len(outcomes),
        "Estimates judged": f"{len(errors):,} of {len(theirs):,}",
        "Reference's median error": f"{np.median(theirs[theirs < TRUSTED]):.3f} sd",
        "Median error": f"{np.median(errors):.3f} sd",
        f"Within {RIGHT} sd": f"{right.mean():.1%}",
        "Worst with no flag": f"{worst:.2f} sd",
        "Right, but flagged": f"{flagged[right].mean():.1%}",
        "Median row": f"{figure(1e3 * float(np.median([o.row_seconds for o in outcomes])))} ms",
        "Longest choice": f"{max(o.choice_seconds for o in outcomes):.1f} s",
    }
    return found, right.mean() >= 0.95 and worst <= FAR_OFF and flagged[right].mean() < 0.05


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=100)
    parser.add_argument("--first", type=int, required=True, help="the first seed")
    parser.add_argument("--particles", type=int, default=PARTICLES)
    parser.add_argument("--wide", action="store_true", help="maps, regimes, jumps, scans and marks")
    parser.add_argument("--misfit", action="store_true", help="data that the model does not expect")
    args = parser.parse_args()
    seeds, outcomes = range(args.first, args.first + args.models), []
    name = "wide" if args.wide else "misfit" if args.misfit else "several"
    comparison = {"several": compare, "wide": compare_wide, "misfit": compare_misfit}[name]
    with ProcessPoolExecutor() as pool:
        each = pool.map(partial(comparison, particles=args.particles), seeds)
        for seed, outcome in zip(seeds, each, strict=True):
            outcomes.append(outcome)
            if outcome.flagged.any() or outcome.errors.max(initial=0) > RIGHT:
                worst = outcome.errors[outcome.flagged == 0].max(initial=0)
                print(
                    f"{seed}: {outcome.flagged.sum()} flagged, others up to {worst:.2f}", flush=True
                )
    found, is_good = summary(outcomes)
    report = table(["Seeds", *found], [[f"From {args.first}", *found.values()]])
    if args.models >= 100:
        publish("methods.md", name, report)
    else:
        print(report)
    return int(not is_good)


if __name__ == "__main__":
    sys.exit(main())
