"""A row update as one vector operation.

Numba's own vectoriser spends longer checking a short row for aliasing than updating it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_sw._typing import Array

#: The length of a row: 32 single-precision numbers, or 16 double-precision ones.
ROW_BYTES = 128


def zero_rows(count: int, dtype: type) -> Array:
    """Rows that start on cache lines, so that each fills two lines instead of touching three."""
    raw = np.zeros((count + 1) * ROW_BYTES, np.uint8)
    start = -raw.ctypes.data % ROW_BYTES
    return raw[start : start + count * ROW_BYTES].reshape(count, ROW_BYTES).view(dtype)


def _row(
    context: Any, builder: Any, signature: Any, args: Any, vector: Any, array: int, index: int | None
) -> Any:
    """A pointer to a row of one argument: the row that another argument numbers, or the first."""
    data = context.make_array(signature.args[array])(context, builder, args[array]).data
    first = builder.bitcast(data, vector.as_pointer())
    if index is None:
        return first
    return builder.gep(first, [context.cast(builder, args[index], signature.args[index], types.intp)])


@intrinsic
def add_scaled(_context: Any, target: Any, i: Any, source: Any, j: Any, scale: Any) -> tuple[Any, Callable]:
    """``target[i] += source[j] * scale`` for C arrays of one dtype; ``scale`` is a number or a row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        width = 8 * ROW_BYTES // target.dtype.bitwidth
        vector = ir.VectorType(context.get_data_type(target.dtype), width)
        row = partial(_row, context, builder, signature, args, vector)
        if isinstance(scale, types.Array):
            factor = builder.load(row(4, None), align=4)
        else:
            factor = ir.Constant(vector, ir.Undefined)
            for lane in range(width):
                factor = builder.insert_element(factor, args[4], ir.IntType(32)(lane))
        product = builder.fmul(builder.load(row(2, 3), align=4), factor, flags=["fast"])
        total = builder.fadd(builder.load(row(0, 1), align=4), product, flags=["fast"])
        builder.store(total, row(0, 1), align=4)
        return context.get_dummy_value()

    return types.void(target, i, source, j, scale), generate


@intrinsic
def finish_entry(
    _context: Any, front: Any, j: Any, factors: Any, end: Any, pivots: Any, k: Any, scale: Any
) -> tuple[Any, Callable]:
    """Move ``front[j]`` into the LU factors. Its halves are ``upper`` and ``lower * pivots[j]``.

    Sets ``factors[end] = [lower, upper]``, ``scale = -[upper, lower]`` and ``pivots[k] -= lower * upper``.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        half = ir.VectorType(ir.DoubleType(), ROW_BYTES // 16)
        row = partial(_row, context, builder, signature, args)

        def halves(array: int, index: int | None) -> list[Any]:
            pair = row(ir.ArrayType(half, 2), array, index)
            return [builder.gep(pair, [ir.IntType(32)(0), ir.IntType(32)(side)]) for side in range(2)]

        upper, scaled = (builder.load(pointer, align=4) for pointer in halves(0, 1))
        lower = builder.fdiv(scaled, builder.load(row(half, 4, 1), align=4))
        pivot = builder.fsub(builder.load(row(half, 4, 5), align=4), builder.fmul(lower, upper))
        zero = ir.Constant(half, None)
        values = [zero, zero, lower, upper, builder.fneg(upper), builder.fneg(lower), pivot]
        pointers = [*halves(0, 1), *halves(2, 3), *halves(6, None), row(half, 4, 5)]
        for value, pointer in zip(values, pointers, strict=True):
            builder.store(value, pointer, align=4)
        return context.get_dummy_value()

    return types.void(front, j, factors, end, pivots, k, scale), generate
