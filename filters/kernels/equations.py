"""A model in the form that kernels read, and the stack machine that evaluates its formulas.

Kernels are compiled once for all models: a formula is data to them.
"""

import math
from typing import NamedTuple

import numpy as np

from zakai.filters.arrays import Floats, Ints
from zakai.filters.kernels.compiling import leaf, routine
from zakai.filters.kernels.vectors import assign, fill, matrix

INCREMENT, COUNT, EVENT, SAMPLE = range(4)
OPEN, REFLECTING, PERIODIC = range(3)

# fmt: off
OPERATIONS = (
    "number", "state", "input", "time",
    "interp", "whole_power", "plus_number", "times_number",
    "neg", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs",
    "+", "-", "*", "/", "**", "atan2", "hypot", "min", "max",
)
(
    _NUMBER, _STATE, _INPUT, _TIME,
    _INTERP, _WHOLE_POWER, _PLUS_NUMBER, _TIMES_NUMBER,
    _NEG, _SIN, _COS, _TAN, _ATAN, _SINH, _COSH, _TANH, _EXP, _LOG, _SQRT, _ABS,
    _ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _POWER, _ATAN2, _HYPOT, _MIN, _MAX,
) = range(len(OPERATIONS))
# fmt: on

_CHUNK = 512  # points at a time, so that the stack stays in cache

# Columns of Equations.states and Equations.channels.
BOUNDARY, LOWER, UPPER = range(3)
KIND, DF, PERIOD = range(3)


class Equations(NamedTuple):
    """Formulas are numbered: drifts, the noise matrix by rows, then each channel's pair."""

    code: Ints  # an operation and its operand in each row
    programs: Ints  # for each formula: first row, end row, stack depth, bits of states read
    numbers: Floats
    states: Floats
    channels: Floats
    sources: int  # columns of the noise matrix
    step: float
    timed: bool  # the motion depends on t
    linear: bool  # affine drift, additive noise, no boundaries
    additive: bool  # the noise does not depend on the state


@leaf
def noise_formula(eq: Equations, state: int, source: int) -> int:
    return len(eq.states) + state * eq.sources + source


@leaf
def signal_formula(eq: Equations, channel: int) -> int:
    """The number of a channel's h or rate. Its noise has the next one."""
    return len(eq.states) * (1 + eq.sources) + 2 * channel


@leaf
def is_zero(eq: Equations, formula: int) -> bool:
    first = eq.programs[formula, 0]
    single = eq.programs[formula, 1] == first + 1 and eq.code[first, 0] == _NUMBER
    return bool(single and eq.numbers[eq.code[first, 1]] == 0.0)


@routine
def evaluate(
    eq: Equations,
    formula: int,
    points: Floats,
    time: float,
    inputs: Floats,
    out: Floats,
    undefined: Floats,
) -> None:
    """Evaluate at points[state, i]. A value that is not finite becomes 0 and marks `undefined`."""
    count = points.shape[1]
    stack = matrix(eq.programs[formula, 2], min(count, _CHUNK))
    for start in range(0, count, _CHUNK):
        size = min(_CHUNK, count - start)
        top = -1
        for row in range(eq.programs[formula, 0], eq.programs[formula, 1]):
            op, operand = eq.code[row, 0], eq.code[row, 1]
            if op == _STATE:
                top += 1
                assign(stack[top], points[operand, start : start + size])
                if eq.states[operand, BOUNDARY] == PERIODIC:
                    _wrap(stack[top], eq.states[operand, LOWER], eq.states[operand, UPPER])
            elif op <= _TIME:
                top += 1
                source = inputs if op == _INPUT else eq.numbers
                fill(stack[top], time if op == _TIME else source[operand])
            elif op < _ADD:
                _unary(op, stack[top, :size], eq.numbers[operand:])
            else:
                top -= 1
                _binary(op, stack[top, :size], stack[top + 1, :size])
        result, values, marks = stack[0], out[start:], undefined[start:]
        for i in range(size):
            finite = abs(result[i]) < 1e150
            values[i] = result[i] if finite else 0.0
            marks[i] = marks[i] if finite else 1.0


@leaf
def _wrap(x: Floats, lower: float, upper: float) -> None:
    for i in range(len(x)):
        x[i] -= (upper - lower) * np.floor((x[i] - lower) / (upper - lower))


@leaf
def _unary(op: int, x: Floats, numbers: Floats) -> None:
    constant = numbers[0]
    if op == _PLUS_NUMBER:
        for i in range(len(x)):
            x[i] += constant
    elif op == _TIMES_NUMBER or op == _NEG:
        factor = -1.0 if op == _NEG else constant
        for i in range(len(x)):
            x[i] *= factor
    elif op == _WHOLE_POWER:
        for i in range(len(x)):
            square = x[i] * x[i]
            x[i] = square * (1.0 if constant == 2 else x[i] if constant == 3 else square)
    elif op == _INTERP:
        length = int(constant)
        for i in range(len(x)):
            x[i] = _look_up(x[i], numbers[1 : 1 + length], numbers[1 + length :])
    else:
        for i in range(len(x)):
            x[i] = _function(op, x[i])


@leaf
def _look_up(x: float, xs: Floats, ys: Floats) -> float:
    low, high = 0, len(xs) - 1
    if x <= xs[low] or x >= xs[high]:
        return float(ys[low] if x <= xs[low] else ys[high])
    while high - low > 1:
        middle = (low + high) >> 1
        if xs[middle] <= x:
            low = middle
        else:
            high = middle
    return float(ys[low] + (ys[high] - ys[low]) * (x - xs[low]) / (xs[high] - xs[low]))


@leaf
def _function(op: int, x: float) -> float:
    if op == _SIN:
        return math.sin(x)
    if op == _COS:
        return math.cos(x)
    if op == _TAN:
        return math.tan(x)
    if op == _ATAN:
        return math.atan(x)
    if op == _SINH:
        return math.sinh(x)
    if op == _COSH:
        return math.cosh(x)
    if op == _TANH:
        return math.tanh(x)
    if op == _EXP:
        return math.exp(x)
    if op == _LOG:
        return math.log(x)
    return math.sqrt(x) if op == _SQRT else abs(x)


@leaf
def _binary(op: int, x: Floats, y: Floats) -> None:
    if op <= _SUBTRACT:
        sign = 1.0 if op == _ADD else -1.0
        for i in range(len(x)):
            x[i] += sign * y[i]
    elif op == _MULTIPLY:
        for i in range(len(x)):
            x[i] *= y[i]
    elif op == _DIVIDE:
        for i in range(len(x)):
            x[i] /= y[i]
    elif op == _HYPOT:
        for i in range(len(x)):
            x[i] = math.sqrt(x[i] * x[i] + y[i] * y[i])
    elif op == _POWER:
        for i in range(len(x)):
            x[i] = x[i] ** y[i]
    elif op == _ATAN2:
        for i in range(len(x)):
            x[i] = math.atan2(x[i], y[i])
    else:
        for i in range(len(x)):
            if math.isnan(y[i]) or (y[i] < x[i] if op == _MIN else y[i] > x[i]):
                x[i] = y[i]


@routine
def drift_at(
    eq: Equations, points: Floats, time: float, inputs: Floats, undefined: Floats
) -> Floats:
    result = matrix(len(points), points.shape[1])
    for state in range(len(points)):
        evaluate(eq, state, points, time, inputs, result[state], undefined)
    return result


@routine
def covariance_at(
    eq: Equations, points: Floats, time: float, inputs: Floats, undefined: Floats
) -> Floats:
    """The noise matrix times its transpose: entry (i, j) is in row i * dims + j."""
    dims, count = points.shape
    result = matrix(dims * dims, count)
    column = matrix(dims, count)
    for source in range(eq.sources):
        for i in range(dims):
            evaluate(eq, noise_formula(eq, i, source), points, time, inputs, column[i], undefined)
        for i in range(dims):
            for j in range(dims):
                for p in range(count):
                    result[i * dims + j, p] += column[i, p] * column[j, p]
    return result
