"""A row update as one vector operation.

Numba's own vectoriser spends longer checking a short row for aliasing than updating it. With this loop in
plain numba, three matrices on the 25,357 Lucas County houses took 13.2 s to set up instead of 4.3 s, and
three on 2,000 units 2.2 s instead of 1.0 s.
"""

from collections.abc import Callable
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


@intrinsic
def add_scaled(_context: Any, target: Any, i: Any, source: Any, j: Any, scale: Any) -> tuple[Any, Callable]:
    """``target[i] += source[j] * scale`` for C arrays of one dtype; ``scale`` is a number or a row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        width = 8 * ROW_BYTES // target.dtype.bitwidth
        vector = ir.VectorType(context.get_data_type(target.dtype), width)
        typed_target, typed_i, typed_source, typed_j, (_, factor) = zip(signature.args, args, strict=True)

        def row(array_type: Any, array: Any, index_type: Any, index: Any) -> Any:
            data = context.make_array(array_type)(context, builder, array).data
            offset = context.cast(builder, index, index_type, types.intp)
            return builder.gep(builder.bitcast(data, vector.as_pointer()), [offset])

        if isinstance(scale, types.Array):
            factors = builder.load(
                row(scale, factor, types.intp, context.get_constant(types.intp, 0)), align=4
            )
        else:
            factors = ir.Constant(vector, ir.Undefined)
            for lane in range(width):
                factors = builder.insert_element(factors, factor, ir.IntType(32)(lane))
        written = row(*typed_target, *typed_i)
        product = builder.fmul(builder.load(row(*typed_source, *typed_j), align=4), factors, flags=["fast"])
        builder.store(builder.fadd(builder.load(written, align=4), product, flags=["fast"]), written, align=4)
        return context.get_dummy_value()

    return types.void(target, i, source, j, scale), generate
