"""Formulas as trees, and their plain numpy evaluation. `parser` makes them from text."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from zakai.filters.arrays import Floats

LARGEST_RESULT = 1e150  # beyond this a formula counts as undefined, so that its square is finite
FAR = 2.0**100  # a slope is read off here, where a constant term is lost in rounding

UNARY: dict[str, Callable[..., Any]] = {
    "neg": np.negative,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
BINARY: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "atan2": np.arctan2,
    "hypot": np.hypot,
    "min": np.minimum,
    "max": np.maximum,
    "<": np.less,
    "<=": np.less_equal,
}


@dataclass(frozen=True)
class Formula:
    """A node: a "number", a "name", an "interp" table, or a key of UNARY or BINARY."""

    op: str
    args: tuple["Formula", ...] = ()
    value: float = 0.0
    name: str = ""
    table: tuple[tuple[float, ...], tuple[float, ...]] = ((), ())
    depth: int = 1

    @property
    def is_number(self) -> bool:
        return self.op == "number"

    def names(self) -> frozenset[str]:
        """The variables that it reads."""
        if self.op == "name":
            return frozenset([self.name])
        return frozenset().union(*[arg.names() for arg in self.args])

    def has_kinks(self) -> bool:
        return self.op in ("interp", "abs", "min", "max") or any(map(Formula.has_kinks, self.args))

    def is_affine(self, variables: frozenset[str]) -> bool:
        """Whether its form shows it to be linear, plus a constant, in `variables`."""
        if self.op == "name" or not self.names() & variables:
            return True
        varying = [arg for arg in self.args if arg.names() & variables]
        scaled = len(varying) == 1 and (
            self.op == "*" or (self.op == "/" and varying[0] is self.args[0])
        )
        additive = self.op in ("+", "-", "neg")
        return (additive or scaled) and all(arg.is_affine(variables) for arg in varying)

    def evaluate(self, scope: Mapping[str, float | Floats]) -> Floats:
        """Its values, broadcast over the arrays in `scope`. They may be NaN or infinite."""
        shape = np.broadcast_shapes(*(np.shape(value) for value in scope.values()))
        with np.errstate(all="ignore"):
            return np.array(np.broadcast_to(self._evaluate(scope), shape), dtype=np.float64)

    def _evaluate(self, scope: Mapping[str, float | Floats]) -> Any:
        if self.op == "number":
            return np.float64(self.value)
        if self.op == "name":
            return scope[self.name]
        args = [arg._evaluate(scope) for arg in self.args]
        if self.op == "interp":
            return np.interp(args[0], *self.table)
        return (UNARY if len(args) == 1 else BINARY)[self.op](*args) * 1.0


class Requirement(NamedTuple):
    """A formula must be finite, and at least `least`, wherever the state may be."""

    key: str  # in the model file
    formula: Formula
    least: float = -np.inf


def number(value: float) -> Formula:
    return Formula("number", value=float(value))


def apply(
    op: str, *args: Formula, table: tuple[tuple[float, ...], tuple[float, ...]] = ((), ())
) -> Formula:
    """A node over `args`, folded to a number when they all are numbers."""
    node = Formula(op, args, table=table, depth=1 + max(arg.depth for arg in args))
    if all(arg.is_number for arg in args):
        return number(float(node.evaluate({})))
    return node
