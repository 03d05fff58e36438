"""Compiled loops over vectors. Numba's own array expressions take far longer to compile."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from zakai.filters.arrays import Floats
from zakai.filters.kernels.compiling import inlined, leaf, routine


@intrinsic  # type: ignore[untyped-decorator]
def _float_from_bits(context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


@inlined
def decay(x: float) -> float:
    """exp(x) for x <= 0, good to 1e-14, in a form that vectorises. Below -600 it is zero."""
    bounded = x if x > -600.0 else -600.0
    twos = np.rint(bounded * 1.4426950408889634)
    r = bounded - twos * 0.6931471805599453
    series = 1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r / 39916800)))
    series = 1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720 + r * series)))
    series = 1 + r * (1 + r * (1 / 2 + r * series))
    scale: float = _float_from_bits((np.int64(np.int32(twos)) + 1023) << 52)
    return series * scale if x > -600.0 else 0.0


@inlined
def wrapped(difference: float, period: float) -> float:
    """The difference brought within half a period of zero."""
    return difference - period * float(np.rint(difference / period))


@inlined
def dot(a: Floats, b: Floats) -> float:
    result = 0.0
    for i in range(len(a)):
        result += a[i] * b[i]
    return result


@inlined
def total(values: Floats) -> float:
    result = 0.0
    for i in range(len(values)):
        result += values[i]
    return result


@leaf
def largest(values: Floats) -> float:
    result = -math.inf
    for i in range(len(values)):
        result = values[i] if values[i] > result else result
    return result


@leaf
def magnitude(values: Floats) -> float:
    """The largest absolute value."""
    result = 0.0
    for i in range(len(values)):
        result = max(result, abs(values[i]))
    return result


@inlined
def assign(target: Floats, source: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inlined
def fill(target: Floats, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@inlined
def scale(target: Floats, factor: float) -> None:
    for i in range(len(target)):
        target[i] *= factor


@inlined
def add_scaled(target: Floats, factor: float, source: Floats) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@inlined
def multiply(target: Floats, factors: Floats) -> None:
    for i in range(len(target)):
        target[i] *= factors[i]


@leaf
def exponentiate(logs: Floats) -> float:
    """Replace logs by exp(logs - top) and return top, their maximum."""
    top = largest(logs)
    for i in range(len(logs)):
        logs[i] = decay(logs[i] - top)
    return top


@routine
def vector(length: int) -> Floats:
    return np.zeros(length)


@routine
def matrix(rows: int, columns: int) -> Floats:
    return np.zeros((rows, columns))


@routine
def duplicate(source: Floats) -> Floats:
    """A copy of a matrix."""
    result = matrix(source.shape[0], source.shape[1])
    for i in range(len(source)):
        assign(result[i], source[i])
    return result
