"""Read the text of a model file."""

import tomllib
from collections.abc import Mapping

from zakai.filters.channels.kinds import read_channel
from zakai.filters.errors import ModelError
from zakai.filters.flags import TOLERATED_ERROR
from zakai.filters.formulas.parser import RESERVED, parse
from zakai.filters.formulas.toml_table import Table
from zakai.filters.formulas.tree import number
from zakai.filters.model.checks import check_formulas
from zakai.filters.model.description import (
    BASES,
    BOUNDARIES,
    METHODS,
    Model,
    SolverOptions,
    State,
)
from zakai.filters.model.priors import NORMAL_REACH, Prior, find_support
from zakai.filters.motion.kinds import read_motion

FORMAT = 1
MAX_CHARACTERS = 1_000_000
MAX_NAME_LENGTH = 64
LEAST_TOLERANCE, MOST_TOLERANCE = 0.001, 1.0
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
    described = {key: tables["states"].table(key) for key in tables["states"].content}
    motion = read_motion(described, variables, ("prior", "range", "boundary"))
    states = tuple(_state(key, table) for key, table in described.items())
    channels = tuple(
        read_channel(key, tables["channels"].table(key), variables, described)
        for key in tables["channels"].content
    )
    solver = _solver(root.table("solver"))
    return Model(name, text, description, parameters, inputs, states, motion, channels, solver)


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


def _state(name: str, table: Table) -> State:
    bounds = table.interval("range") if "range" in table.content else None
    boundary = table.choice("boundary", BOUNDARIES)
    if boundary != "open" and bounds is None:
        raise table.error("range", f"a {boundary} state needs one; add range = [a, b]")
    return State(name, _prior(name, table, bounds, boundary), bounds, boundary)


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


def _solver(table: Table) -> SolverOptions:
    table.allow(*SolverOptions.__dataclass_fields__)
    tolerance = table.number("tolerance", table.content.get("tolerance", TOLERATED_ERROR))
    if not LEAST_TOLERANCE <= tolerance <= MOST_TOLERANCE:
        raise table.error(
            "tolerance",
            f"is {tolerance:g}; give the error that you accept, in posterior deviations, from "
            f"{LEAST_TOLERANCE:g} to {MOST_TOLERANCE:g}",
        )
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
        tolerance=tolerance,
        components=table.whole("components", 1, 4096),
    )
