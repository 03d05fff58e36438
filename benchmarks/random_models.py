"""Random nonlinear models of two to five states, with data drawn from them."""

import numpy as np
import tomlkit

from zakai.filters.model.description import Model
from zakai.filters.model.reader import parse_model
from zakai.filters.model.simulation import Simulator
from zakai.filters.rows import LEFT_OUT, NULL, Rows

STEPS = 30
CIRCLE = 'range = ["-pi", "pi"]\nboundary = "periodic"'
WALL = 'range = [0, 30]\nboundary = "reflecting"'
# Each block of states: (drift, whether it has noise or what scales that, bounds). The states are
# {0}, {1} and so on, and {k} is a random rate near one.
BLOCKS: tuple[tuple[tuple[str, str, str], ...], ...] = (
    (("0", "1", ""),),
    (("-{k}*{0}", "1", ""),),
    (("{k}*({0} - {0}**3)", "1", ""),),
    (("0.5*{k}*(1 - {0})", "sqrt({0})", WALL),),
    (("{1}", "0", ""), ("0", "1", "")),
    (("{1}", "0", ""), ("-2*{k}*sin({0}) - 0.2*{1}", "1", "")),
    (("{1}", "0", ""), ("{0} - {0}**3 - 0.4*{k}*{1}", "1", "")),
    (("{1}", "0.3", ""), ("{k}*(1 - {0}**2)*{1} - {0}", "1", "")),
    (("{k} - exp({1})", "0.3", ""), ("exp({0}) - 1", "0.3", "")),
    (("-exp({1})*{0} + 1", "1", ""), ("0", "0", "")),
    (("-0.3*{0}", "exp({1}/2)", ""), ("-0.5*{1}", "1", "")),
    (("2*{k} + {1}", "0.5", CIRCLE), ("0", "0.3", "")),
    (("{1} - 0.3", "0.5", WALL), ("-0.2*{1}", "0.3", "")),
    (("0.6 - 0.5*sqrt({0})", "0.3", WALL), ("0.5*sqrt({0}) - 0.5*sqrt({1})", "0.3", WALL)),
    (("cos({2})", "0.2", ""), ("sin({2})", "0.2", ""), ("0.3*{k}", "0.5", CIRCLE)),
    (
        ("2*({1} - {0})", "1", ""),
        ("{0}*(3 - {2}) - 0.2*{1}", "1", ""),
        ("{0}*{1} - 0.5*{2}", "1", ""),
    ),
    (
        ("{2}", "0", ""),
        ("{3}", "0", ""),
        ("-0.4*{4}*{3}", "0.5", ""),
        ("0.4*{4}*{2}", "0.5", ""),
        ("0", "0.3", ""),
    ),
)
SENSORS = (
    "{a}",
    "{a} + 0.5*{b}",
    "{a}**2/2",
    "sin({a})",
    "2*tanh({a})",
    "abs({a} - 0.5)",
    "{a}*{b}/2",
    "hypot({a} - 2, {b} + 1)",
    "atan2({b} + 3, {a} - 1)",
    "interp({a}, [-3, -1, 0, 0.5, 2, 4], [-2, -1.8, 0, 0.1, 2, 1])",
)
RATES = ("exp(min({a}, 5)/2)", "0.2 + 3*exp(-({a} - 0.5)**2)", "0.1 + min({a}**2, 20)")


def random_model(random: np.random.Generator) -> Model:
    dims, lines = int(random.integers(2, 6)), []
    names: list[str] = []
    seen: list[str] = []  # as sensors read them
    while len(names) < dims:
        fitting = [block for block in BLOCKS if len(block) <= dims - len(names)]
        sizes = np.array([len(block) ** 2 for block in fitting])
        block = fitting[random.choice(len(fitting), p=sizes / sizes.sum())]
        own = [f"x{len(names) + i}" for i in range(len(block))]
        rate, noise = f"{random.uniform(0.5, 1.5):.3f}", random.uniform(0.15, 0.7)
        for name, (drift, scale, bounds) in zip(own, block, strict=True):
            centre, sd = random.uniform(0.2, 1.2), 10 ** random.uniform(-1, 0.05)
            prior = f"mean = {centre if bounds else 2 * centre - 1.4:.3f}, sd = {sd:.3f}"
            if random.random() < (0.5 if bounds == CIRCLE else 0.1):
                prior = 'uniform = ["-pi", "pi"]' if bounds == CIRCLE else "uniform = [0, 1.5]"
            lines += [f"[states.{name}]", f'drift = "{drift.format(*own, k=rate)}"', bounds]
            lines += [f'diffusion = "{noise:.3f}*{scale.format(*own)}"', f"prior = {{ {prior} }}"]
            seen.append(f"(2*cos({name}))" if bounds == CIRCLE else name)
        names += own
    step = float(random.choice([0.03, 0.1, 0.25, 0.5]))
    for index in range(random.integers(1, 4)):
        a, b = random.choice(seen, 2, replace=False)
        h = str(random.choice(SENSORS[2:] if index == 0 else SENSORS)).format(a=a, b=b)
        kind = str(random.choice(["sample"] * 5 + ["increment", "count", "event"]))
        lines.append(f'[channels.c{index}]\nkind = "{kind}"')
        if kind in ("count", "event"):
            size = 10 ** random.uniform(0, 1) * (1 if kind == "count" else 0.1) / step
            lines.append(f'rate = "{size:.3f}*({str(random.choice(RATES)).format(a=a)})"')
            continue
        noise = 10 ** random.uniform(-0.9, 0) * (step**0.5 if kind == "increment" else 1)
        lines.append(f'h = "{h}"\nnoise = {noise / (3 if "atan2" in h else 1):.4f}')
        if kind == "sample" and "atan2" in h:
            lines.append('period = "2*pi"')
        elif kind == "sample" and random.random() < 0.2:
            lines.append("df = 3")
    return parse_model("\n".join([*filter(None, lines), f"[solver]\nstep = {step}"]), "random")


def misfitting_rows(model: Model, random: np.random.Generator) -> Rows:
    """Data that it does not expect: a first state far out, a lasting step, or other noise."""
    fault, document = random.choice(["start", "step", "noise"]), tomlkit.parse(model.text).unwrap()
    noisy = [channel for channel in document["channels"].values() if "noise" in channel]
    if fault == "start" or not noisy:
        state = model.states[random.integers(len(model.states))]
        far = state.prior.mean + random.uniform(2, 5) * state.prior.sd
        document["states"][state.name]["prior"] = min(far, state.range[1]) if state.range else far
    elif fault == "noise":
        noisy[0]["noise"] *= random.choice([3, 1 / 3])
    rows = random_rows(parse_model(tomlkit.dumps(document), "misfit"), random)
    if fault == "step" and noisy:
        column = list(document["channels"].values()).index(noisy[0])
        later = rows.values[len(rows.times) // 2 :, column]
        span = model.solver.step**0.5 if noisy[0]["kind"] == "increment" else 1.0
        later[np.abs(later) < NULL] += random.uniform(2, 4) * noisy[0]["noise"] * span
    return rows


def random_rows(model: Model, random: np.random.Generator) -> Rows:
    """Events have rows of their own, which spans cover. Some runs lose readings, or a stretch."""
    rows = Simulator(model, int(random.integers(1 << 30))).run(STEPS)[0].part(0, 2 * STEPS)
    fault = random.choice(["none", "none", "lost", "gap"])
    is_lost = np.zeros(rows.values.shape, dtype=bool)
    if fault == "lost":
        is_lost = random.random(rows.values.shape) < 0.3
    elif fault == "gap":
        is_lost[10:18] = True
    for c, channel in enumerate(model.channels):
        lost = is_lost[:, c] & ~np.isnan(rows.values[:, c]) & (not channel.watches)
        rows.values[lost, c] = NULL if channel.covers_span else LEFT_OUT
    return rows
