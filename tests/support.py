"""Models, rows and independent truths that the tests share."""

import numpy as np
from scipy.linalg import expm

from zakai.filters.model.reader import parse_model
from zakai.filters.model.simulation import Simulator
from zakai.filters.rows import LEFT_OUT, NULL, Rows
from zakai.precompute.artifacts import load_filter


def model_text(
    drift="-x",
    diffusion=1.0,
    prior="{ mean = 0.3, sd = 0.8 }",
    extent="range = [-6, 6]",
    channels=('y = { kind = "increment", h = "2*x", noise = 0.5 }',),
    step=0.01,
    solver="",
    head="",
):
    lines = [head, "[states.x]", f'drift = "{drift}"', f'diffusion = "{diffusion}"']
    lines += [f"prior = {prior}", extent, "[channels]", *channels]
    return "\n".join([*lines, "[solver]", f"step = {step}", solver])


def sample(h="x", noise=0.5, more=""):
    return f'z = {{ kind = "sample", h = "{h}", noise = {noise}{more} }}'


def filter_of(text=None, method=None, **parts):
    model = parse_model(text or model_text(**parts))
    return load_filter(model.with_method(method) if method else model)


def rows_of(model_filter, rows):
    """From (t, {name: value}) pairs."""
    columns = model_filter.model.columns
    values = np.full((len(rows), len(columns)), LEFT_OUT)
    for place, (_, given) in enumerate(rows):
        for name, value in given.items():
            values[place, columns.index(name)] = NULL if value is None else value
    return Rows(np.array([t for t, _ in rows], dtype=float), values)


def simulate(model_filter, steps, seed=0):
    return Simulator(model_filter.model, seed).run(steps)


def run(model_filter, rows, t0=0.0):
    rows = rows if isinstance(rows, Rows) else rows_of(model_filter, rows)
    return model_filter.advance(model_filter.start(t0), rows)[1]


def errors(estimates, mean, variance):
    """Each row's worst error of mean or deviation, in true deviations."""
    mean, sd = (np.reshape(a, estimates.mean.shape) for a in (mean, np.sqrt(variance)))
    misses = np.maximum(abs(estimates.mean - mean), abs(np.sqrt(estimates.variance) - sd))
    return (misses / sd).max(axis=1)


def numerical_flags(estimates):
    return {flag for flags in estimates.flags for flag in flags} - {"model_misfit"}


class Kalman:
    """The exact filter of dx = (push + slope x) dt + noise dV. An increment channel's running
    integral is one more state, so spans of any length are exact too."""

    def __init__(self, slope, noise, mean, covariance, sensors, push=0.0):
        """`sensors` has (kind, h, deviation) for each channel."""
        slope, noise = np.atleast_2d(slope), np.atleast_2d(noise)
        self.dims, self.sensors = len(slope), sensors
        size = self.dims + len(sensors) + 1
        self.slope, self.noise = np.zeros((2, size, size))
        self.slope[: self.dims, : self.dims], self.slope[: self.dims, -1] = slope, push
        self.noise[: self.dims, : self.dims] = noise @ noise.T
        self.mean, self.covariance = np.zeros(size), np.zeros((size, size))
        self.mean[: self.dims], self.mean[-1] = mean, 1
        self.covariance[: self.dims, : self.dims] = covariance
        for c, (kind, h, deviation) in enumerate(sensors, self.dims):
            if kind == "increment":
                self.slope[c, : self.dims], self.noise[c, c] = h, deviation**2

    def transition(self, duration):
        size = len(self.slope)
        halvings = max(0, int(np.log2(duration + 1e-300)) + 4)
        block = np.block([[-self.slope, self.noise], [0 * self.slope, self.slope.T]])
        block = expm(block * duration / 2**halvings)
        flow = block[size:, size:].T
        spread = flow @ block[:size, size:]
        for _ in range(halvings):
            flow, spread = flow @ flow, spread + flow @ spread @ flow.T
        return flow, spread

    def run(self, rows, t0=0.0):
        """Means, variances and log-likelihoods."""
        mean, covariance, total, results = self.mean, self.covariance, 0.0, []
        for duration, values in zip(np.diff(rows.times, prepend=t0), rows.values, strict=True):
            flow, spread = self.transition(duration)
            mean, covariance = flow @ mean, flow @ covariance @ flow.T + spread
            for c, (kind, h, deviation) in enumerate(self.sensors):
                row, own = np.zeros(len(mean)), self.dims + c
                if kind == "increment":
                    row[own] = 1
                else:
                    row[: self.dims] = h
                if np.isfinite(values[c]):
                    variance = row @ covariance @ row + (kind == "sample") * deviation**2
                    miss, gain = values[c] - row @ mean, covariance @ row / variance
                    mean, covariance = (
                        mean + gain * miss,
                        covariance - np.outer(gain, gain) * variance,
                    )
                    total -= (np.log(2 * np.pi * variance) + miss**2 / variance) / 2
                if kind == "increment" and not np.isnan(values[c]):
                    mean[own] = covariance[own] = covariance[:, own] = 0
            results.append((mean[: self.dims], np.diag(covariance)[: self.dims].copy(), total))
        return tuple(np.array(part) for part in zip(*results, strict=True))


def default_kalman(*sensors, slope=-1.0):
    """For `model_text` with its default state."""
    return Kalman(slope, 1.0, 0.3, 0.64, sensors or [("increment", 2.0, 0.5)])


NILE = """
[parameters]
level_variance = 1469.1  # of a year's change
flow_variance = 15099.0

[states.level]
drift = 0
diffusion = "sqrt(level_variance)"
prior = { mean = 1000, sd = 250 }
range = [-500, 2500]

[channels.flow]
kind = "sample"
h = "level"
noise = "sqrt(flow_variance)"

[solver]
step = 1
"""


def nile_rows():
    """The Nile's annual flow at Aswan (Cobb, 1978; public domain), as statsmodels ships it."""
    from statsmodels.datasets import nile

    data = nile.load_pandas().data
    return Rows(
        data["year"].to_numpy(float, copy=True), data[["volume"]].to_numpy(float, copy=True)
    )


def nile_kalman():
    return Kalman(0.0, 1469.1**0.5, 1000, 250**2, [("sample", 1.0, 15099**0.5)])
