"""A compiled function's one signature, from its annotations."""

import inspect
from collections.abc import Callable
from enum import IntEnum
from functools import cache
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import numba
import numpy as np
from numba import types

from zakai.filters.kernels.reference import Reference, reference_type

_PLAIN = {
    float: types.float64,
    int: types.int64,
    bool: types.boolean,
    type(None): types.none,
    np.random.Generator: types.npy_rng,
}


def signature_of(function: Callable[..., Any]) -> Any:
    hints = get_type_hints(function, include_extras=True)
    arguments = (type_of(hints[name]) for name in inspect.signature(function).parameters)
    return type_of(hints["return"])(*arguments)


@cache
def type_of(hint: Any) -> Any:
    origin, parts = get_origin(hint), get_args(hint)
    if hint in _PLAIN:
        return _PLAIN[hint]
    if origin is Annotated:  # an array with its dtype and dimensions, or one record
        element = numba.from_dtype(np.dtype(parts[1]))
        return types.Array(element, parts[2], "C") if len(parts) > 2 else element
    if origin is tuple:
        return types.BaseTuple.from_types(list(map(type_of, parts)))
    if origin is Reference:
        return reference_type(type_of(parts[0]))
    if isinstance(hint, type) and issubclass(hint, IntEnum):
        return types.int64
    if isinstance(hint, type) and issubclass(hint, tuple):
        fields = get_type_hints(hint, include_extras=True).values()
        return types.BaseTuple.from_types(list(map(type_of, fields)), hint)
    raise TypeError(f"{hint} cannot be compiled; annotate an array as Vector, Matrix or the like")
