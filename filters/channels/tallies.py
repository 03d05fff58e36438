"""Does the model fit? Running tallies of how the readings compare with their predictions.

Under the right model, normalised innovations have mean 0 and variance 1, counts match their
expected total, and the times between events, rescaled by the predicted rate, have mean 1 and
variance 1. The flag looks at roughly the last few hundred readings, so it clears again.
"""

import math

from zakai.filters.arrays import Floats
from zakai.filters.flags import MISFIT
from zakai.filters.kernels.compiling import brief, inlined
from zakai.filters.kernels.equations import COUNT, EVENT, KIND
from zakai.filters.kernels.segments import EXPOSURE, VALUES
from zakai.filters.model.description import Model

# A row of tallies for each channel, and a last one for all event channels together.
NUMBER, SUM, SQUARES, RECENT_SEEN, RECENT_EXPECTED, WAITING, ALARM, TALLIES = range(8)

MEMORY = 200.0  # readings or events
CLIP = 9.0  # on a squared innovation, so that a few outliers are not taken for a misfit


@inlined
def _remember(row: Floats, seen: float, expected: float, fading: float, is_variance: bool) -> None:
    """Raise the alarm if recent `seen` and `expected` differ both twofold and beyond chance."""
    seen = row[RECENT_SEEN] = row[RECENT_SEEN] / (1 + fading / MEMORY) + seen
    expected = row[RECENT_EXPECTED] = row[RECENT_EXPECTED] / (1 + fading / MEMORY) + expected
    row[ALARM] = 0.0
    if seen > 2 * expected or seen < expected / 2:
        ratio = (seen + 1e-9) / (expected + 1e-9)
        if is_variance:  # the deviance of a variance, or else of a Poisson count
            ratio = max(ratio, 0.1)
            row[ALARM] = expected * (ratio - 1 - math.log(ratio)) > 45
        else:
            row[ALARM] = 2 * (seen * math.log(ratio) - seen + expected) > 50


@brief
def tally(channels: Floats, segments: Floats, tallies: Floats, out: Floats) -> int:
    """Add the segments' notes to the tallies, and flag the estimates while they show a misfit.

    Returns the first estimate that is not finite, or -1.
    """
    count = len(channels)
    for index in range(len(segments)):
        for column in range(out.shape[1]):
            if not abs(out[index, column]) < math.inf:
                return index
        events = alarms = 0.0
        for c in range(count):
            value, note = segments[index, VALUES + c], segments[index, VALUES + 2 * count + c]
            if channels[c, KIND] == EVENT:
                events += 0.0 if math.isnan(value) else value
            elif abs(note) < 1e100 and not math.isnan(value):
                tallies[c, NUMBER] += 1
                if channels[c, KIND] == COUNT:
                    expected = max(note, 0.0)
                    tallies[c, SUM] += value
                    tallies[c, SQUARES] += expected
                    # As for innovations, one wild count has a bounded effect.
                    reach = 3 + 3 * math.sqrt(expected)
                    weight = 1 / (1 + expected)
                    seen = min(value, 3 * expected + reach) * weight
                    _remember(tallies[c], seen, expected * weight, expected * weight, False)
                else:
                    tallies[c, SUM] += note
                    tallies[c, SQUARES] += note * note
                    _remember(tallies[c], min(note * note, CLIP), 1.0, 1.0, True)
            alarms += tallies[c, ALARM]
        exposure = segments[index, EXPOSURE]
        if 0 < exposure < 1e100 or events:
            pooled = tallies[count]
            exposure = exposure if 0 < exposure < 1e100 else 0.0
            pooled[WAITING] += exposure
            if events:
                pooled[NUMBER] += events
                pooled[SUM] += pooled[WAITING]
                pooled[SQUARES] += pooled[WAITING] ** 2
                pooled[WAITING] = 0.0
            _remember(pooled, min(events, CLIP), min(exposure, CLIP), min(exposure, CLIP), False)
        if alarms or tallies[count, ALARM]:
            out[index, -1] = int(out[index, -1]) | MISFIT
    return -1


def summarise(model: Model, tallies: Floats) -> list[dict[str, str | float | bool | None]]:
    """One entry for each channel with data, and one for the event channels together."""
    names = [channel.name for channel in model.channels]
    kinds = [channel.kind for channel in model.channels]
    names.append(", ".join(n for n, kind in zip(names, kinds, strict=True) if kind == "event"))
    statistics = [{"count": "count_ratio"}.get(kind, "innovation") for kind in kinds]
    entries = []
    for name, statistic, row in zip(
        names, [*statistics, "rescaled_time"], tallies.tolist(), strict=True
    ):
        if not row[NUMBER] and not row[ALARM]:
            continue
        number = max(row[NUMBER], 1)
        mean, variance = row[SUM] / number, None
        if statistic == "count_ratio":
            mean = row[SUM] / max(row[SQUARES], 1e-100)
        else:
            variance = max(row[SQUARES] / number - mean * mean, 0.0)
        entries.append(
            {
                "channel": name,
                "statistic": statistic,
                "n": int(row[NUMBER]),
                "mean": mean,
                "variance": variance,
                "misfit": bool(row[ALARM]),
            }
        )
    return entries
