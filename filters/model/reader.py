"""Read the text of a model file."""

import math
import tomllib
from collections.abc import Mapping

from zakai.filters.errors import ModelError, quoted
from zakai.filters.formulas.parser import RESERVED, parse
from zakai.filters.formulas.toml_table import Table
from zakai.filters.formulas.tree import Formula, number
from zakai.filters.model.checks import check_formulas
from zakai.filters.model.description import (
    BASES,
    BOUNDARIES,
    KINDS,
    METHODS,
    Channel,
    Model,
    SolverOptions,
    State,
)
from zakai.filters.model.priors import NORMAL_REACH, Prior, find_support

FORMAT = 1
MAX_CHARACTERS = 1_000_000
MAX_NAME_LENGTH = 64
MAX_NOISE_SOURCES = 16
MAX_ENTRIES = {"parameters": 1024, "inputs": 32, "states": 5, "channels": 256}


def parse_model(
    text: str,
    name: str = "model",
    *,
    source: str | None = None,
    parameters: Mapping[str, float] | None = None,
) -> Model:
    """Build a model. Errors begin with `source`; `parameters` replace the file's values."""
    try:
        model = _read(text, name, parameters or {})
        check_formulas(model)
    except ModelError as error:
        raise ModelError(f"{source or name}: {error}") from None
    return model


def _read(text: str, name: str, overrides: Mapping[str, float]) -> Model:
    parameters: dict[str, float] = {}
    root = Table(_load_toml(text), "", parameters)
    root.allow("format", "description", *MAX_ENTRIES, "solver")
    if root.content.get("format", FORMAT) != FORMAT:
        raise root.error("format", f"this release reads format {FORMAT}; upgrade zakai")
    description = root.content.get("description", "")
    if not isinstance(description, str):
        raise root.error("description", "is not text; put it in quotes")

    tables = {section: root.table(section) for section in MAX_ENTRIES}
    _check_names(tables)
    for key, value in tables["parameters"].content.items():
        parameters[key] = tables["parameters"].number(key, overrides.get(key, value))
    inputs = {k: tables["inputs"].number(k, v) for k, v in tables["inputs"].content.items()}
    variables = [*tables["states"].content, *inputs, "t"]
    states = _states(tables["states"], variables)
    channels = tuple(
        _channel(key, tables["channels"].table(key), variables, states)
        for key in tables["channels"].content
    )
    solver = _solver(root.table("solver"))
    return Model(name, text, description, parameters, inputs, states, channels, solver)


def _load_toml(text: str) -> object:
    if len(text) > MAX_CHARACTERS:
        raise ModelError(f"the file is over {MAX_CHARACTERS:,} characters; shorten it")
    try:
        return tomllib.loads(text.removeprefix("\ufeff"))
    except ValueError as error:
        raise ModelError(f"not valid TOML: {error}; correct the syntax there") from None
    except RecursionError:
        raise ModelError("lists or tables nest too deeply; flatten them") from None


def _check_names(tables: Mapping[str, Table]) -> None:
    for section, table in tables.items():
        if len(table.content) > MAX_ENTRIES[section]:
            raise ModelError(
                f"{section}: there are {len(table.content)}; keep at most {MAX_ENTRIES[section]}"
            )
        # A channel is not a variable, so only a row's other columns can clash with it.
        is_channel = section == "channels"
        rivals = ("inputs",) if is_channel else ("parameters", "inputs", "states")
        for name in table.content:
            usable = name.replace("-", "_") if is_channel else name
            if not usable.isidentifier() or len(name) > MAX_NAME_LENGTH:
                raise table.error(
                    name,
                    f"not a usable name; use up to {MAX_NAME_LENGTH} letters, digits and "
                    "underscores, starting with a letter",
                )
            if name in (("t",) if is_channel else RESERVED):
                raise table.error(name, "the name is reserved; choose another")
            for rival in rivals:
                if rival != section and name in tables[rival].content:
                    raise table.error(name, f"the name is also in [{rival}]; rename one")
    if not tables["states"].content:
        raise ModelError("states: there are none; add a table such as [states.x]")


def _states(section: Table, variables: list[str]) -> tuple[State, ...]:
    tables = {name: section.table(name) for name in section.content}
    for table in tables.values():
        table.allow("drift", "diffusion", "prior", "range", "boundary")
    states = []
    for (name, table), row in zip(tables.items(), _noise_matrix(tables, variables), strict=True):
        bounds = table.interval("range") if "range" in table.content else None
        boundary = table.choice("boundary", BOUNDARIES)
        if boundary != "open" and bounds is None:
            raise table.error("range", f"a {boundary} state needs one; add range = [a, b]")
        drift = table.formula("drift", table.require("drift", '"-x"'), variables)
        prior = _prior(name, table, bounds, boundary)
        states.append(State(name, drift, row, prior, bounds, boundary))
    return tuple(states)


def _noise_matrix(tables: Mapping[str, Table], variables: list[str]) -> list[tuple[Formula, ...]]:
    """Lists share their columns; each single formula gets a column of its own after them."""
    shared: dict[str, list[Formula]] = {}
    own: dict[str, Formula] = {}
    width = 0
    for name, table in tables.items():
        value = table.require("diffusion", "1.0")
        if isinstance(value, list):
            if not 1 <= len(value) <= MAX_NOISE_SOURCES or width not in (0, len(value)):
                wanted = f"{width}, as the states before it" if width else "1 to 16"
                raise table.error("diffusion", f"has {len(value)} entries; give {wanted}")
            width = len(value)
            shared[name] = [table.formula("diffusion", entry, variables) for entry in value]
            continue
        formula = table.formula("diffusion", value, variables)
        if formula.is_number and formula.value < 0:
            raise table.error("diffusion", "is negative; give zero or a positive number")
        if formula != number(0):
            own[name] = formula
    zero = number(0)
    return [
        (*shared.get(name, [zero] * width), *(own[o] if o == name else zero for o in own))
        or (zero,)
        for name in tables
    ]


def _prior(name: str, state: Table, bounds: tuple[float, float] | None, boundary: str) -> Prior:
    state.require("prior", "{ mean = 0, sd = 1 }")
    table = state.table("prior")
    table.allow("mean", "sd", "uniform", "density")
    keys = set(table.content)
    outside = "lies outside the range; move the prior or widen the range"
    if keys == {"uniform"}:
        lower, upper = table.interval("uniform")
        slack = 1e-6 * (upper - lower)
        if bounds and (lower < bounds[0] - slack or upper > bounds[1] + slack):
            raise state.error("prior", outside)
        if bounds:
            lower, upper = max(lower, bounds[0]), min(upper, bounds[1])
        return Prior(name, number(1), lower, upper)
    if keys == {"density"}:
        density = table.formula("density", table.content["density"], [name])
        with table.blaming("density"):
            return Prior(name, density, *find_support(density, name, bounds))
    if not keys <= {"mean", "sd"}:
        raise state.error("prior", "mixes forms; give mean and sd, or uniform, or density")

    mean = table.number("mean", table.require("mean", "0"))
    sd = table.positive("sd", "1")
    if sd < 1e-11 * abs(mean):
        raise table.error("sd", "is lost in the mean's rounding; raise it or move the origin")
    if bounds and boundary != "periodic" and not bounds[0] <= mean <= bounds[1]:
        raise state.error("prior", f"the mean {mean:g} {outside}")
    density = parse("exp(-0.5*((x - m)/s)**2)", ["x"], {"m": mean, "s": sd})
    lower, upper = mean - NORMAL_REACH * sd, mean + NORMAL_REACH * sd
    if bounds and boundary == "reflecting" and (lower < bounds[0] or upper > bounds[1]):
        return Prior("x", density, max(lower, bounds[0]), min(upper, bounds[1]))
    if bounds and boundary == "periodic" and sd > bounds[1] - bounds[0]:
        return Prior(name, number(1), *bounds)  # wrapped, it is flat to 1e-8
    return Prior("x", density, lower, upper, (mean, sd))


def _channel(name: str, table: Table, variables: list[str], states: tuple[State, ...]) -> Channel:
    table.allow("kind", "h", "noise", "rate", "df", "period")
    table.require("kind", '"increment", "event", "count" or "sample"')
    kind = table.choice("kind", KINDS)
    if kind in ("event", "count"):
        table.allow("kind", "rate")
        rate = table.formula("rate", table.require("rate", '"exp(x)"'), variables)
        return Channel(name, kind, rate, number(1))
    table.allow("kind", "h", "noise", *(("df", "period") if kind == "sample" else ()))
    signal = table.formula("h", table.require("h", '"x"'), variables)
    noise = table.formula("noise", table.require("noise", "1.0"), variables)
    if kind == "increment" and (used := noise.names() & {state.name for state in states}):
        raise table.error(
            "noise",
            f"an increment's noise may not depend on the state {quoted(min(used))}; "
            'remove it, or use kind = "sample"',
        )
    df = table.positive("df", "4") if "df" in table.content else 0.0
    period = table.positive("period", repr(math.tau)) if "period" in table.content else 0.0
    return Channel(name, kind, signal, noise, df if df < 1e7 else 0.0, period)


def _solver(table: Table) -> SolverOptions:
    table.allow(*SolverOptions.__dataclass_fields__)
    return SolverOptions(
        step=table.positive("step", "0.01"),
        method=table.choice("method", METHODS),
        basis=table.choice("basis", BASES) if "basis" in table.content else None,
        size=table.whole("size", 3, 1024),
        truncation=table.choice("truncation", ("tensor", "total-degree")),
        substeps=table.whole("substeps", 1, 1024),
        order=table.whole("order", 1, 32),
        modes=table.whole("modes", 1, 8) or 1,
        construction=table.choice("construction", ("galerkin", "spectral")),
        particles=table.whole("particles", 10, 10_000_000),
        seed=table.whole("seed", 0, 2**32 - 1) or 0,
    )
