"""Matrix products with a pair of vectors: the density and its error, which share each load.

Every operator in this package is stored transposed, so that a column is contiguous.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from zakai.filters.arrays import Cube, Matrix
from zakai.filters.kernels.compiling import deferred_leaf

_LANES = 8


def _block_product(vectors: int) -> Any:
    """Rows [first, first + 8·vectors) of the product, summed in registers.

    Written in LLVM's own terms because its vectoriser keeps such sums in memory.
    """

    def typed(context: Any, columns: Any, source: Any, target: Any, first: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            columns, source, target = (
                context.make_array(kind)(context, builder, value)
                for kind, value in zip(signature.args[:3], values, strict=False)
            )
            first, size = values[3], builder.extract_value(columns.shape, 0)
            lanes = ir.VectorType(ir.DoubleType(), _LANES)
            spread = ir.Constant(ir.VectorType(ir.IntType(32), _LANES), None)
            zero = ir.Constant(lanes, None)
            sums = [
                [cgutils.alloca_once_value(builder, zero) for _ in range(vectors)] for _ in range(2)
            ]

            def block(array: Any, row: Any, index: int) -> Any:
                offset = builder.add(builder.mul(row, size), first)
                address = builder.gep(array.data, [builder.add(offset, size.type(_LANES * index))])
                return builder.bitcast(address, lanes.as_pointer())

            with cgutils.for_range(builder, size) as loop:
                entries = [
                    builder.load(block(columns, loop.index, v), align=8, typ=lanes)
                    for v in range(vectors)
                ]
                for member, position in enumerate((loop.index, builder.add(loop.index, size))):
                    scalar = builder.load(builder.gep(source.data, [position]))
                    factor = builder.insert_element(zero, scalar, ir.IntType(32)(0))
                    factor = builder.shuffle_vector(factor, zero, spread)
                    for entry, place in zip(entries, sums[member], strict=True):
                        term = builder.fmul(entry, factor, flags=["contract"])
                        added = builder.fadd(builder.load(place), term, flags=["contract"])
                        builder.store(added, place)
            for member in range(2):
                for v, place in enumerate(sums[member]):
                    builder.store(builder.load(place), block(target, size.type(member), v), align=8)

        return types.void(columns, source, target, first), generate

    return intrinsic(typed)


_rows_32, _rows_16, _rows_8 = _block_product(4), _block_product(2), _block_product(1)


@deferred_leaf
def product(columns: Matrix, source: Matrix, target: Matrix) -> None:
    """target = operator @ source, for both rows of the contiguous pairs."""
    size, first = len(columns), 0
    while first + 32 <= size:
        _rows_32(columns, source, target, first)
        first += 32
    if first + 16 <= size:
        _rows_16(columns, source, target, first)
        first += 16
    if first + 8 <= size:
        _rows_8(columns, source, target, first)
        first += 8
    if first < size and size >= 8:
        _rows_8(columns, source, target, size - 8)
    elif first < size:
        plain_product(columns, source, target)


@deferred_leaf
def plain_product(columns: Matrix, source: Matrix, target: Matrix) -> None:
    """The same as `product` for any size, several times more slowly."""
    for i in range(len(columns)):
        density = error = 0.0
        for k in range(len(columns)):
            density += columns[k, i] * source[0, k]
            error += columns[k, i] * source[1, k]
        target[0, i], target[1, i] = density, error


@deferred_leaf
def add_along(operators: Cube, stride: int, source: Matrix, target: Matrix, work: Cube) -> None:
    """Add operators[line] times each line of the tensor along the axis that has this stride.

    A single operator serves all lines. `work` has the shape (2, 2, size).
    """
    size = operators.shape[1]
    line, result = work[0], work[1]
    for index in range(source.shape[1] // size):
        first = index // stride * stride * size + index % stride
        for member in range(2):
            strip = source[member, first:]
            for k in range(size):
                line[member, k] = strip[k * stride]
        product(operators[index if len(operators) > 1 else 0], line, result)
        for member in range(2):
            strip = target[member, first:]
            for k in range(size):
                strip[k * stride] += result[member, k]
