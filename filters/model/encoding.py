"""Turn a model into the `Equations` that kernels read."""

import numpy as np

from zakai.filters.formulas.tree import Formula
from zakai.filters.kernels.equations import OPERATIONS, Equations
from zakai.filters.model.description import BOUNDARIES, KINDS, Model


def encode(model: Model) -> Equations:
    formulas = [state.drift for state in model.states]
    formulas += [entry for state in model.states for entry in state.diffusion]
    formulas += [f for channel in model.channels for f in (channel.signal, channel.noise)]
    writer = _CodeWriter(model)
    programs = []
    for formula in formulas:
        first = len(writer.code)
        depth = writer.write(formula)
        read = sum(1 << i for i, name in enumerate(model.state_names) if name in formula.names())
        programs.append((first, len(writer.code), depth, read))
    states = [(BOUNDARIES.index(s.boundary), *(s.range or (0, 0))) for s in model.states]
    channels = [(KINDS.index(c.kind), c.df, c.period) for c in model.channels]
    return Equations(
        code=np.array(writer.code, dtype=np.int64),
        programs=np.array(programs, dtype=np.int64),
        numbers=np.array(writer.numbers, dtype=np.float64),
        states=np.array(states, dtype=np.float64),
        channels=np.array(channels, dtype=np.float64).reshape(-1, 3),
        sources=len(model.states[0].diffusion),
        step=model.solver.step,
        timed="t" in model.motion_names,
        linear=model.has_linear_motion,
        additive=model.has_additive_noise,
    )


class _CodeWriter:
    def __init__(self, model: Model) -> None:
        self.code: list[tuple[int, int]] = []
        self.numbers = [0.0]
        self.variables = {name: ("state", i) for i, name in enumerate(model.state_names)}
        self.variables |= {name: ("input", i) for i, name in enumerate(model.inputs)}
        self.variables["t"] = ("time", 0)

    def emit(self, op: str, *numbers: float) -> None:
        self.code.append((OPERATIONS.index(op), len(self.numbers) if numbers else 0))
        self.numbers += numbers

    def write(self, node: Formula) -> int:
        """Append the node's code and return the depth of stack that it needs."""
        if node.op == "number":
            self.emit("number", node.value)
            return 1
        if node.op == "name":
            op, index = self.variables[node.name]
            self.code.append((OPERATIONS.index(op), index))
            return 1
        args = node.args
        if node.op in ("+", "*") and args[0].is_number:
            args = args[::-1]
        depth = self.write(args[0])
        if node.op == "interp":
            self.emit("interp", len(node.table[0]), *node.table[0], *node.table[1])
        elif len(args) == 1:
            self.emit(node.op)
        elif args[1].is_number and node.op in ("+", "-"):
            self.emit("plus_number", args[1].value if node.op == "+" else -args[1].value)
        elif args[1].is_number and node.op == "*":
            self.emit("times_number", args[1].value)
        elif args[1].is_number and node.op == "**" and args[1].value in (2, 3, 4):
            self.emit("whole_power", args[1].value)
        else:
            depth = max(depth, 1 + self.write(args[1]))
            self.emit(node.op)
        return depth
