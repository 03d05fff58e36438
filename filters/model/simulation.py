"""Draw a hidden path from a model, and the rows that its sensors would send."""

import math

import numpy as np

from zakai.filters.arrays import Floats
from zakai.filters.errors import ModelError
from zakai.filters.kernels.compiling import kernel
from zakai.filters.kernels.equations import Equations, evaluate, signal_formula
from zakai.filters.kernels.vectors import vector
from zakai.filters.model.description import Model
from zakai.filters.model.encoding import encode
from zakai.filters.rows import LEFT_OUT, Rows
from zakai.filters.solvers.particle.motion import confine, move

FINE_STEPS = 16  # in each step of the model


class Simulator:
    """One endless run. Inputs keep their defaults."""

    def __init__(self, model: Model, seed: int = 0, t0: float = 0.0) -> None:
        self.model = model
        self.t0 = t0
        self.steps = 0
        self._equations = encode(model)
        self._random = np.random.default_rng(seed)
        self._point = np.array([state.prior.sample(1, self._random) for state in model.states])

    def run(self, steps: int, spans_at_events: bool = False) -> tuple[Rows, Floats]:
        """The next rows, one a step and one for each event, and the true state at each.

        With `spans_at_events`, increments and counts are read in the events' rows too.
        """
        model, step = self.model, self.model.solver.step
        start = self.t0 + self.steps * step
        path = np.zeros((steps * FINE_STEPS + 1, len(model.states)))
        signals = np.zeros((len(path), len(model.channels), 2))
        inputs = np.array(list(model.inputs.values()), dtype=np.float64)
        _draw_path(self._equations, self._random, start, inputs, self._point, path, signals)
        if not np.all(np.abs(path) < 1e100):
            raise ModelError(
                f"{model.name}: the simulated path runs away; simulate fewer steps, "
                "or use a smaller solver.step"
            )
        times: Floats = self.t0 + np.arange(self.steps + 1, self.steps + steps + 1) * step
        self.steps += steps
        # Rounded, so that the third step of 0.1 is written as 0.3.
        times = times.round(min(9 - math.floor(math.log10(step)), 120))
        blocks: list[tuple[Floats, Floats]] = [
            (times, np.full((steps, len(model.columns)), LEFT_OUT))
        ]
        for c, channel in enumerate(model.channels):
            if channel.kind == "event":
                blocks.append(self._events(c, signals[:, c, 0], start, times))
            else:
                ends = FINE_STEPS * np.arange(1.0, steps + 1)
                blocks[0][1][:, c] = self._readings(c, signals[:, c], ends)
        times, values = (np.concatenate(part) for part in zip(*blocks, strict=True))
        order = np.argsort(times, kind="stable")
        times, values = times[order], values[order]
        ends = np.clip((times - start) / step * FINE_STEPS, 0, len(path) - 1)
        for c, channel in enumerate(model.channels):
            if channel.has_span and spans_at_events:
                values[:, c] = self._readings(c, signals[:, c], ends)
        return Rows(times, values), path[np.rint(ends).astype(int)]

    def _integrals(self, values: Floats) -> Floats:
        return (values[1:] + values[:-1]) * (self.model.solver.step / FINE_STEPS / 2)

    def _over_spans(self, values: Floats, ends: Floats) -> Floats:
        running = np.concatenate([[0.0], np.cumsum(self._integrals(values))])
        at_ends: Floats = np.interp(ends, np.arange(len(running)), running)
        return np.diff(at_ends, prepend=0.0)

    def _readings(self, c: int, signals: Floats, ends: Floats) -> Floats:
        """At `ends`, which count fine steps. `signals` has a column for h and one for the noise."""
        channel, random, count = self.model.channels[c], self._random, len(ends)
        signal, noise = signals.T
        whole = self._over_spans(signal, ends)
        if channel.kind == "count":
            return np.asarray(random.poisson(np.clip(whole, 0, 1e11)), np.float64)
        errors = random.standard_t(channel.df, count) if channel.df else random.normal(size=count)
        if channel.kind == "increment":
            variance = np.maximum(self._over_spans(noise**2, ends), 0)
            return np.asarray(whole + np.sqrt(variance) * errors)
        readings = signal[FINE_STEPS::FINE_STEPS] + noise[FINE_STEPS::FINE_STEPS] * errors
        if channel.period:
            readings -= channel.period * np.rint(readings / channel.period)
        return np.asarray(readings)

    def _events(self, c: int, rate: Floats, start: float, ticks: Floats) -> tuple[Floats, Floats]:
        expected = self._integrals(np.maximum(rate, 0))
        if expected.sum() > 1e3 * len(ticks):
            raise ModelError(
                f"{self.model.name}: channels.{self.model.channels[c].name} has over 1,000 events "
                'a step; use kind = "count" or a smaller solver.step'
            )
        cells = np.repeat(np.arange(len(expected)), self._random.poisson(expected))
        times = start + (cells + self._random.random(len(cells))) * (
            self.model.solver.step / FINE_STEPS
        )
        values = np.full((len(cells), len(self.model.columns)), LEFT_OUT)
        values[:, c] = 1
        return np.minimum(times, ticks[-1]), values


@kernel
def _draw_path(
    eq: Equations,
    random: np.random.Generator,
    start: float,
    inputs: Floats,
    point: Floats,
    path: Floats,
    signals: Floats,
) -> None:
    step, value, ignored = eq.step / FINE_STEPS, vector(1), vector(1)
    confine(eq, point)
    for index in range(len(path)):
        time = start + index * step
        if index:
            move(eq, random, time - step, step, inputs, point, ignored)
        for i in range(len(point)):
            path[index, i] = point[i, 0]
        for c in range(len(eq.channels)):
            for part in range(2):
                evaluate(eq, signal_formula(eq, c) + part, point, time, inputs, value, ignored)
                signals[index, c, part] = value[0]
