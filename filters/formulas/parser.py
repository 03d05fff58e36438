"""An allow-listed formula parser. Text never reaches Python's own compiler."""

import math
import re
from collections.abc import Collection, Mapping
from functools import reduce
from itertools import pairwise

from zakai.filters.errors import FormulaError, quoted, suggest
from zakai.filters.formulas.tree import UNARY, Formula, apply, number

MAX_CHARACTERS = 100_000
MAX_OPERANDS = 2_000
MAX_DEPTH = 200
MAX_NESTING = 50
MAX_EXPONENT = 1_000
MAX_TABLE_POINTS = 4_096

# The least and most arguments of each function.
FUNCTIONS = {name: (1, 1) for name in UNARY if name != "neg"} | {
    "atan2": (2, 2),
    "hypot": (2, 16),
    "min": (2, 16),
    "max": (2, 16),
    "interp": (3, 3),
}
RESERVED = frozenset([*FUNCTIONS, "t", "pi"])

_TOKEN = re.compile(
    r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|[<>]=|\S",
)
_COMPARISONS = ("<", "<=", ">", ">=")


def parse(
    text: str,
    variables: Collection[str],
    constants: Mapping[str, float],
    *,
    conditions: bool = False,
) -> Formula:
    """Read a formula. With `conditions`, comparisons, `and` and `or` give 1 or 0."""
    if len(text) > MAX_CHARACTERS:
        raise FormulaError(f"the formula is over {MAX_CHARACTERS:,} characters; shorten it")
    parser = _Parser(text, variables, {"pi": math.pi, **constants}, conditions)
    tree = parser.expression()
    if parser.peek():
        raise parser.unexpected("an operator such as + or *")
    return tree


class _Parser:
    def __init__(
        self,
        text: str,
        variables: Collection[str],
        constants: Mapping[str, float],
        conditions: bool,
    ) -> None:
        self.tokens = [(match.group(), match.start()) for match in _TOKEN.finditer(text)]
        self.tokens.append(("", len(text)))
        self.variables = variables
        self.constants = constants
        self.conditions = conditions
        self.position = self.nesting = self.operands = 0

    def peek(self) -> str:
        return self.tokens[self.position][0]

    def take(self, *choices: str) -> str:
        token = self.peek()
        if token not in choices:
            return ""
        self.position += 1
        return token

    def expect(self, token: str) -> None:
        if not self.take(token):
            raise self.unexpected(repr(token))

    def unexpected(self, wanted: str) -> FormulaError:
        token, offset = self.tokens[self.position]
        found = f"{quoted(token)} at character {offset + 1}" if token else "the end of the formula"
        return FormulaError(f"found {found}; write {wanted} there")

    def node(self, op: str, *args: Formula) -> Formula:
        tree = apply(op, *args)
        if tree.depth > MAX_DEPTH:
            raise FormulaError(f"the formula chains over {MAX_DEPTH} operations; simplify it")
        if tree.is_number and not math.isfinite(tree.value):
            raise FormulaError(f"a constant part ({op}) is not finite; check its arguments")
        return tree

    def expression(self) -> Formula:
        if not self.conditions:
            return self.sum()
        tree = self.conjunction()
        while self.take("or"):
            tree = self.node("max", tree, self.conjunction())
        return tree

    def conjunction(self) -> Formula:
        tree = self.comparison()
        while self.take("and"):
            tree = self.node("min", tree, self.comparison())
        return tree

    def comparison(self) -> Formula:
        left = self.sum()
        links = []
        while op := self.take(*_COMPARISONS):
            right = self.sum()
            ordered = (left, right) if op[0] == "<" else (right, left)
            links.append(self.node(op.replace(">", "<"), *ordered))
            left = right
        return reduce(lambda a, b: self.node("min", a, b), links) if links else left

    def sum(self) -> Formula:
        tree = self.product()
        while op := self.take("+", "-"):
            tree = self.node(op, tree, self.product())
        return tree

    def product(self) -> Formula:
        tree = self.signed()
        while op := self.take("*", "/"):
            tree = self.node(op, tree, self.signed())
        return tree

    def signed(self) -> Formula:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise FormulaError(f"the formula nests over {MAX_NESTING} deep; simplify it")
        if sign := self.take("+", "-"):
            tree = self.node("neg", self.signed()) if sign == "-" else self.signed()
        else:
            tree = self.power()
        self.nesting -= 1
        return tree

    def power(self) -> Formula:
        base = self.operand()
        if not self.take("**", "^"):
            return base
        exponent = self.signed()
        if exponent.is_number and abs(exponent.value) > MAX_EXPONENT:
            raise FormulaError(f"an exponent is over {MAX_EXPONENT:,}; use a smaller one")
        return self.node("**", base, exponent)

    def operand(self) -> Formula:
        self.operands += 1
        if self.operands > MAX_OPERANDS:
            raise FormulaError(f"the formula has over {MAX_OPERANDS:,} terms; simplify it")
        if self.take("("):
            tree = self.expression()
            self.expect(")")
            return tree
        token = self.peek()
        if re.match(r"\.?[0-9]", token):
            self.position += 1
            if not math.isfinite(float(token)):
                raise FormulaError(f"{quoted(token)} is too large a number; use a smaller one")
            return number(float(token))
        if not token.isidentifier():
            raise self.unexpected("a number, a name or '('")
        self.position += 1
        if self.take("("):
            return self.call(token)
        if token in self.constants:
            return number(self.constants[token])
        if token in self.variables:
            return Formula("name", name=token)
        known = [*self.variables, *self.constants]
        raise FormulaError(f"unknown name {quoted(token)}; {suggest(token, known)}")

    def call(self, name: str) -> Formula:
        if name not in FUNCTIONS:
            raise FormulaError(f"unknown function {quoted(name)}; {suggest(name, FUNCTIONS)}")
        args = [self.expression()]
        if name == "interp":
            return self.interpolation(args[0])
        while self.take(","):
            args.append(self.expression())
        self.expect(")")
        least, most = FUNCTIONS[name]
        if not least <= len(args) <= most:
            wanted = least if least == most else f"{least} to {most}"
            raise FormulaError(f"{name} has {len(args)} arguments; give it {wanted}")
        if most == 1:
            return self.node(name, *args)
        return reduce(lambda a, b: self.node(name, a, b), args)

    def interpolation(self, argument: Formula) -> Formula:
        xs, ys = self.column(), self.column()
        self.expect(")")
        if len(xs) != len(ys) or len(xs) < 2:
            raise FormulaError(
                f"interp has {len(xs)} xs and {len(ys)} ys; give equally many, at least two"
            )
        if any(a >= b for a, b in pairwise(xs)):
            raise FormulaError("the xs of interp do not increase; sort them and drop repeats")
        return apply("interp", argument, table=(xs, ys))

    def column(self) -> tuple[float, ...]:
        self.expect(",")
        self.expect("[")
        values: list[float] = []
        operands = self.operands
        while not self.take("]"):
            if len(values) == MAX_TABLE_POINTS:
                raise FormulaError(f"a table is over {MAX_TABLE_POINTS:,} points; thin it")
            entry = self.sum()
            if not entry.is_number:
                raise FormulaError("a table entry varies; use only numbers and parameters in it")
            values.append(entry.value)
            self.operands = operands  # tables have their own limit
            if self.peek() != "]":
                self.expect(",")
        return tuple(values)
