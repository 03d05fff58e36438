"""The likelihood of a segment's readings at given points: the one place where channel kinds differ.

An increment dY = ∫h dt + noise dW is weighed in the middle of its span Δ, as normal with mean hΔ
and variance noise²Δ(1 - κ²/6), where κ² = Δ² |∇h·diffusion|² / noise². The κ term makes the joint
law of the reading and the states at both ends exact for a Brownian state and a linear sensor.
"""

import math

from zakai.filters.arrays import Floats
from zakai.filters.kernels.compiling import inlined, kernel, leaf, routine
from zakai.filters.kernels.equations import (
    COUNT,
    DF,
    EVENT,
    INCREMENT,
    KIND,
    PERIOD,
    Equations,
    drift_at,
    evaluate,
    noise_formula,
    signal_formula,
)
from zakai.filters.kernels.segments import LAG, LEAD, START, VALUES, extents_of, inputs_of
from zakai.filters.kernels.vectors import add_scaled, dot, largest, matrix, vector, wrapped

LOG_TWO_PI = math.log(2 * math.pi)
LEAST_RATE = 1e-200
ALLOWANCE = 1.5  # nats by which an ordinary reading may fall short of the likeliest one
_PROBES = 8


@leaf
def has_readings(eq: Equations, segment: Floats, spans: bool) -> bool:
    for c in range(len(eq.channels)):
        if (eq.channels[c, KIND] <= COUNT) == spans and not math.isnan(segment[VALUES + c]):
            return True
    return False


@inlined
def variance_factor(roughness: float) -> float:
    """Scales an increment's variance. Past κ² = 3 the reading is flagged and only softened."""
    return 1 - roughness / 6 if roughness < 3 else 0.25 + roughness / 12


@inlined
def span_error(increments: float, counts: float, bias: float) -> float:
    """The error, in deviations, of weighing spans at their middle, from their summed κ²."""
    return min(0.0125 * increments * increments + 0.1 * counts + 0.3 * bias, 10.0)


@kernel
def log_likelihood(
    eq: Equations,
    segment: Floats,
    spans: bool,
    roughness: Floats,
    points: Floats,
    masses: Floats,
    out: Floats,
    undefined: Floats,
) -> float:
    """Add to `out` the log density of the span or instant readings; return an ordinary value.

    Unless `masses` is empty, the segment's notes are written too.
    """
    channels = len(eq.channels)
    time = segment[START] + segment[LEAD] + (0.0 if spans else segment[LAG])
    inputs = inputs_of(segment, channels, not spans)
    signal, noise = vector(len(out)), vector(len(out))
    ordinary = 0.0
    for c in range(channels):
        kind, value, extent = (
            eq.channels[c, KIND],
            segment[VALUES + c],
            segment[VALUES + channels + c],
        )
        if (kind <= COUNT) != spans or math.isnan(value):
            continue
        evaluate(eq, signal_formula(eq, c), points, time, inputs, signal, undefined)
        if kind == EVENT:
            _add_poisson(value, 1.0, 0.0, signal, out, undefined)
            ordinary -= value * math.log(extent)
        elif kind == COUNT:
            if len(masses):
                segment[VALUES + 2 * channels + c] = dot(masses, signal) * extent
            factorial = math.lgamma(value + 1)
            _add_poisson(value, extent, 1.0, signal, out, undefined)
            for i in range(len(out)):
                out[i] -= factorial
            ordinary += value * math.log(max(value, 1.0)) - value - factorial
        else:
            evaluate(eq, signal_formula(eq, c) + 1, points, time, inputs, noise, undefined)
            gain = spread = 1.0
            if kind == INCREMENT:
                gain, spread = extent, math.sqrt(extent * variance_factor(roughness[c]))
            for i in range(len(out)):
                undefined[i] = undefined[i] if noise[i] > 0 else 1.0
                signal[i] = value - gain * signal[i]
                noise[i] = max(noise[i] * spread, 1e-150)
            df, period = eq.channels[c, DF], eq.channels[c, PERIOD]
            for i in range(len(out) if period else 0):
                signal[i] = wrapped(signal[i], period)
            if len(masses):
                segment[VALUES + 2 * channels + c] = _innovation(signal, noise, df, masses)
            ordinary += _add_noise(signal, noise, df, period, out)
        ordinary -= ALLOWANCE
    return ordinary


@leaf
def _innovation(miss: Floats, noise: Floats, df: float, masses: Floats) -> float:
    """The reading less its prediction, in the prediction's deviations."""
    mean, spread, noise_variance = dot(masses, miss), 0.0, 0.0
    for i in range(len(miss)):
        spread += masses[i] * (miss[i] - mean) ** 2
        noise_variance += masses[i] * noise[i] ** 2
    variance = max(spread, 0.0) + noise_variance
    z = mean / math.sqrt(variance)
    if df == 0:
        return z
    # Wallace's map from Student's t to the normal, with tails as heavy as the noise's share.
    df *= variance / noise_variance
    return math.copysign(math.sqrt(df * math.log1p(z * z / df)) * (8 * df + 1) / (8 * df + 3), z)


@leaf
def _add_poisson(
    events: float, span: float, exposure: float, rate: Floats, out: Floats, undefined: Floats
) -> None:
    for i in range(len(out)):
        undefined[i] = undefined[i] if rate[i] >= 0 else 1.0
        expected = max(rate[i], LEAST_RATE) * span
        out[i] -= exposure * expected
        if events > 0:
            out[i] += events * math.log(expected)


@leaf
def _add_noise(miss: Floats, noise: Floats, df: float, period: float, out: Floats) -> float:
    """Normal or Student-t errors, wrapped for an angle. Returns the peak for the widest noise."""
    peak = -LOG_TWO_PI / 2
    if df > 0:
        peak = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
    last_noise = log_noise = 0.0
    for i in range(len(out)):
        if noise[i] != last_noise:
            last_noise, log_noise = noise[i], math.log(noise[i])
        error = miss[i]
        shape = _log_shape(error / noise[i], df)
        if period > 0 and (df > 0 or period < 16 * noise[i]):  # other turns of the circle count
            turns = 1.0
            for turn in range(1, 4 + int(min(6 * noise[i] / period, 60.0))):
                turns += math.exp(_log_shape((error + turn * period) / noise[i], df) - shape)
                turns += math.exp(_log_shape((error - turn * period) / noise[i], df) - shape)
            shape += math.log(turns)
        out[i] += peak - log_noise + shape
    return peak - math.log(largest(noise))


@inlined
def _log_shape(error: float, df: float) -> float:
    square = min(error * error, 1e200)
    return -(df + 1) / 2 * math.log1p(square / df) if df > 0 else -square / 2


@leaf
def is_listening(eq: Equations, segment: Floats) -> bool:
    """Whether any event detector is on, so that silence is evidence."""
    extents = extents_of(segment, len(eq.channels))
    for c in range(len(extents)):
        if eq.channels[c, KIND] == EVENT and extents[c] > 0:
            return True
    return False


@routine
def event_rate(
    eq: Equations, segment: Floats, points: Floats, time: float, undefined: Floats
) -> Floats:
    """The summed rate of the detectors that are on."""
    channels = len(eq.channels)
    inputs = inputs_of(segment, channels, False)
    result, rate = vector(points.shape[1]), vector(points.shape[1])
    for c in range(channels):
        if eq.channels[c, KIND] == EVENT and segment[VALUES + channels + c] > 0:
            evaluate(eq, signal_formula(eq, c), points, time, inputs, rate, undefined)
            for i in range(len(rate)):
                undefined[i] = undefined[i] if rate[i] >= 0 else 1.0
                result[i] += max(rate[i], 0.0)
    return result


@kernel
def assess_spans(
    eq: Equations, segment: Floats, points: Floats, masses: Floats, roughness: Floats
) -> float:
    """Set each span reading's κ², averaged over the density, and return `span_error`."""
    channels, dims = len(eq.channels), len(points)
    time, inputs = segment[START] + segment[LEAD], inputs_of(segment, channels, False)
    probes = _pick_probes(points, masses)
    ignored = vector(2 * _PROBES * (1 + eq.sources))
    drift = drift_at(eq, probes, time, inputs, ignored)
    kicks = matrix(dims * eq.sources, _PROBES)
    for i in range(len(kicks)):
        evaluate(eq, noise_formula(eq, 0, i), probes, time, inputs, kicks[i], ignored)

    moved = matrix(dims, _PROBES)
    signal, centre, noise = vector(_PROBES), vector(_PROBES), vector(_PROBES)
    increments = counts = bias = 0.0
    for c in range(channels):
        span, formula = segment[VALUES + channels + c], signal_formula(eq, c)
        if eq.channels[c, KIND] > COUNT or math.isnan(segment[VALUES + c]):
            continue
        evaluate(eq, formula, probes, time, inputs, centre, ignored)
        evaluate(eq, formula + 1, probes, time, inputs, noise, ignored)
        variance = noise[0] ** 2
        if eq.channels[c, KIND] == COUNT:
            variance = max(largest(centre), 0.1 / span)
        squares = 0.0
        bend = vector(_PROBES)
        for move in range(2 * eq.sources + 2):
            source, sign = move // 2, 1.0 - 2 * (move % 2)
            along_drift = source == eq.sources
            for i in range(dims):
                for p in range(_PROBES):
                    if along_drift:
                        moved[i, p] = probes[i, p] + sign * span / 2 * drift[i, p]
                    else:
                        kick = kicks[i * eq.sources + source, p]
                        moved[i, p] = probes[i, p] + sign * math.sqrt(span) / 2 * kick
            when = time + sign * span / 2 if along_drift else time
            evaluate(eq, formula, moved, when, inputs, signal, ignored)
            add_scaled(signal, -1.0, centre)
            for p in range(_PROBES):
                if along_drift:
                    bend[p] += signal[p] / 6  # Simpson's rule less the midpoint rule
                else:
                    squares += 2 * signal[p] ** 2 / _PROBES
        roughness[c] = squares * span / variance
        for p in range(_PROBES):
            bias += abs(bend[p]) * math.sqrt(span / variance) / _PROBES
        if eq.channels[c, KIND] == COUNT:
            counts += roughness[c]
        else:
            increments += roughness[c]
    error = span_error(increments, counts, bias)
    return error if error < 10 else 10.0


@routine
def _pick_probes(points: Floats, masses: Floats) -> Floats:
    """A few points at even quantiles of the mass."""
    whole = 0.0
    for p in range(len(masses)):
        whole += abs(masses[p])
    probes = matrix(len(points), _PROBES)
    p, passed = 0, abs(masses[0])
    for probe in range(_PROBES):
        while passed < whole * (probe + 0.5) / _PROBES and p < len(masses) - 1:
            p += 1
            passed += abs(masses[p])
        for i in range(len(points)):
            probes[i, probe] = points[i, p]
    return probes
