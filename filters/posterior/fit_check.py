"""What a run says of its model and its method. See channels.tallies."""

from itertools import product

from zakai.filters.arrays import Floats
from zakai.filters.channels.tallies import Tallied
from zakai.filters.kernels.equations import Statistic
from zakai.filters.model.description import Model
from zakai.filters.model.scan_rows import scan_columns
from zakai.filters.stepping.targets import CHECKS
from zakai.filters.stepping.track import FilterState


def _named(statistic: Statistic) -> str:
    return "innovation" if statistic == Statistic.RANK else statistic.name.lower()


def summarise(model: Model, fit: Floats) -> list[dict[str, str | float | bool | None]]:
    """One entry for each channel with data, and one for the watching channels together."""
    labels = [
        (channel.sensor if channel.is_listed else channel.name, _named(channel.statistic))
        for channel in model.channels
    ]
    if watching := [channel for channel in model.channels if channel.watches]:
        labels.append(
            (", ".join(channel.name for channel in watching), _named(watching[0].statistic))
        )
    if model.targets:
        scans = (model.channels[columns.start].sensor for columns in scan_columns(model))
        labels = list(product(scans, CHECKS))
    entries = []
    for (name, statistic), row in zip(labels, fit.tolist(), strict=False):
        if not row[Tallied.NUMBER] and not row[Tallied.ALARM]:
            continue
        number = max(row[Tallied.NUMBER], 1)
        mean, variance = row[Tallied.SUM] / number, None
        if statistic.endswith("_ratio"):
            mean = row[Tallied.SUM] / max(row[Tallied.SQUARES], 1e-100)
        else:
            variance = max(row[Tallied.SQUARES] / number - mean * mean, 0.0)
        entries.append(
            {
                "channel": name,
                "statistic": statistic,
                "n": int(row[Tallied.NUMBER]),
                "mean": mean,
                "variance": variance,
                "misfit": bool(row[Tallied.ALARM]),
            }
        )
    return entries


def substitution_notices(model: Model, state: FilterState) -> list[str]:
    """For a user who named a method, since the estimates do not show whose they are."""
    method = model.solver.method
    if method == "auto" or not state.substitutions:
        return []
    return [
        f"another method stood in for {method} on {state.substitutions:,} of {state.rows_seen:,} "
        f"rows, which were irregular or which {method} could not follow"
    ]
