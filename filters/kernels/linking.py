"""Calls from one kernel to another, by an address that is looked up at the first call.

Numba itself would compile every callee before its caller, and optimise it again inside each. This
way a kernel is compiled once, and only if it runs.
"""

import ctypes
import threading
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_LOOK_UP = "zakai_look_up"
_ADDRESS = cgutils.voidptr_t

addresses: dict[str, Callable[[], int]] = {}  # by each kernel's name; calling one may compile it
_failure = threading.local()


class _LookUpError(Exception):
    """Making one raises what really went wrong, such as Ctrl+C while compiling."""

    def __init__(self, *details: object) -> None:
        raise _failure.error


@ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p)  # type: ignore[untyped-decorator]
def _look_up(name: bytes) -> int | None:
    try:
        return addresses[name.decode()]()
    except BaseException as error:
        _failure.error = error
        return None


binding.add_symbol(_LOOK_UP, ctypes.cast(_look_up, ctypes.c_void_p).value)


def _global(builder: Any, values: Sequence[Any]) -> Any:
    kind = ir.ArrayType(_ADDRESS, len(values))
    variable = cgutils.add_global_variable(builder.module, kind, "kernels")
    variable.linkage, variable.initializer = "internal", kind(list(values))
    return variable


def _call(
    context: Any, builder: Any, names: Sequence[str], index: Any, signature: Any, values: Any
) -> Any:
    place = [index.type(0), index]
    known = builder.gep(_global(builder, [_ADDRESS(None)] * len(names)), place)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(known))):
        texts = _global(builder, [context.insert_const_string(builder.module, n) for n in names])
        look_up = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_ADDRESS, [_ADDRESS]), _LOOK_UP
        )
        found = builder.call(look_up, [builder.load(builder.gep(texts, place))])
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, found)):
            context.call_conv.return_user_exc(builder, _LookUpError)
        builder.store(found, known)
    convention, shape = context.call_conv, (signature.return_type, signature.args)
    callee = builder.bitcast(builder.load(known), convention.get_function_type(*shape).as_pointer())
    status, result = convention.call_function(builder, callee, *shape, values)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


def caller(names: Sequence[str], signature: Any, is_chosen: bool) -> Any:
    """What compiled code calls in place of a kernel; or, with an index first, of one of several."""
    expected = [types.int64] * is_chosen + list(signature.args)

    def typed(typing: Any, *given: Any) -> Any:
        (passed,) = given
        if len(passed) != len(expected) or not all(map(typing.can_convert, passed, expected)):
            raise TypeError(f"{names[0]} takes {expected}, not {list(passed)}")

        def generate(context: Any, builder: Any, called: Any, packed: Any) -> Any:
            triples = zip(cgutils.unpack_tuple(builder, packed[0]), passed, expected, strict=True)
            values = [context.cast(builder, *triple) for triple in triples]
            index = values.pop(0) if is_chosen else cgutils.intp_t(0)
            return _call(context, builder, names, index, signature, values)

        return signature.return_type(types.StarArgTuple.from_types(list(passed))), generate

    return intrinsic(lambda typing, *given: typed(typing, given))
