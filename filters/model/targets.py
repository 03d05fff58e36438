"""Read [targets]: an unknown number of like targets, and what their scans add."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from zakai.filters.errors import ModelError
from zakai.filters.formulas.graph import Formula, Requirement, number
from zakai.filters.formulas.names import is_condition
from zakai.filters.formulas.toml_table import Table

MAX_TARGETS = 20_000  # that are expected at the start, or born in one step


@dataclass(frozen=True)
class Clutter:
    """One scan's false alarms."""

    path: str  # of its table
    density: Formula  # over the scan's columns
    is_learnt: bool


@dataclass(frozen=True)
class Targets:
    initial: float
    birth: float
    death: Formula
    within: Formula  # 1 or 0
    clutter: tuple[Clutter, ...]  # for each scan, in order

    def requirements(self, is_discrete: bool) -> list[Requirement]:
        if is_discrete:
            return [Requirement.chance("targets.death", self.death)]
        return [Requirement("targets.death", self.death, 0.0)]


def read_targets(
    table: Table, channels: Mapping[str, Table], variables: Collection[str], inputs: Collection[str]
) -> Targets:
    table.allow("initial", "birth", "death", "within")
    if not channels:
        raise ModelError('channels: [targets] needs a sensor; add one with kind = "scan"')
    initial, birth = (_amount(table, key) for key in ("initial", "birth"))
    if not initial and not birth:
        raise table.error("birth", "there would never be a target; give birth or initial")
    return Targets(
        initial=initial,
        birth=birth,
        death=table.formula("death", table.content.get("death", 0), variables),
        within=_within(table, variables),
        clutter=tuple(_clutter(channel, inputs) for channel in channels.values()),
    )


def as_one_target_sees(channel: Table) -> Table:
    """The scan with a clutter of one, so that its likelihood is that of a target's detection."""
    content = {key: value for key, value in channel.content.items() if key != "learn_clutter"}
    return Table(content | {"clutter": 1}, channel.path, channel.names)


def refuse_learning(channels: Mapping[str, Table]) -> None:
    for channel in channels.values():
        if "learn_clutter" in channel.content:
            raise channel.error("learn_clutter", "needs [targets]; add that, or use zakai fit")


def check_method_for_targets(method: str) -> None:
    if method not in ("auto", "mixture"):
        raise ModelError(
            f"solver.method: {method} follows one target, and [targets] has many; remove method"
        )


def _amount(table: Table, key: str) -> float:
    amount = table.number(key, table.content.get(key, 0))
    if amount < 0:
        raise table.error(key, f"is {amount:g}; give zero or more")
    return amount


def _within(table: Table, variables: Collection[str]) -> Formula:
    text = table.content.get("within")
    if text is None:
        return number(1)
    with table.blaming("within"):
        formula = table.names.formula(text, variables, True) if isinstance(text, str) else None
        if formula is None or not is_condition(formula) or formula.names() - set(variables):
            raise ModelError('is not a condition; write one such as "0 < x < 1000"')
    return formula


def _clutter(channel: Table, inputs: Collection[str]) -> Clutter:
    if channel.content.get("kind") != "scan":
        raise channel.error(
            "kind",
            "with [targets] no reading says whose it is, so every channel is a scan; use kind = "
            '"scan", or remove [targets]',
        )
    listed = channel.content.get("columns")
    columns = [name for name in listed if isinstance(name, str)] if isinstance(listed, list) else []
    density = channel.needed("clutter", "1e-3", [*columns, *inputs, "t"])
    is_learnt = channel.content.get("learn_clutter", False)
    if not isinstance(is_learnt, bool):
        raise channel.error("learn_clutter", "is not true or false; write one of those")
    if "region" not in channel.content and (is_learnt or density.names() & set(columns)):
        raise channel.error("region", "missing; clutter that varies or is learnt needs one")
    return Clutter(channel.path, density, is_learnt)
