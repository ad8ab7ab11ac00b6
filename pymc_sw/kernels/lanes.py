"""Several floats as one value, which the processor handles at once.

A row's loops are a few dozen entries long. numba's own vectoriser spends longer on its checks and on the
remainder than on such a loop, so the hot ones are written over ``Lanes``. These take ``+ - * /``, with each
other or with a float. Nothing checks bounds: arrays are contiguous, and their lengths are ``padded``.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

#: The lanes of ``load``, and of ``load_few``.
WIDE, FEW = 16, 4
_FLAGS = ("contract",)


def padded(length: int) -> int:
    return -(-length // WIDE) * WIDE


class Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"Lanes({count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(ir.DoubleType(), lanes.count))


def _as_lanes(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments, with each number repeated in every lane."""
    vector, found = context.get_value_type(signature.return_type), []
    for kind, value in zip(signature.args, values, strict=True):
        if not isinstance(kind, Lanes):
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(vector(ir.Undefined), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))
        found.append(value)
    return found


def _first_lanes(*kinds: Any) -> Lanes | None:
    return next((kind for kind in kinds if isinstance(kind, Lanes)), None)


def _define(function: Any, instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_as_lanes(context, builder, signature, values), flags=_FLAGS)

    type_callable(function)(lambda _: lambda a, b: _first_lanes(a, b))
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *kinds)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)


def _address(context: Any, builder: Any, signature: Any, values: Any, count: int) -> Any:
    """Of so many entries of the array, from the position on. These are the first two arguments."""
    array, position = signature.args[:2]
    data = context.make_array(array)(context, builder, values[0]).data
    entry = builder.gep(data, [context.cast(builder, values[1], position, types.intp)])
    return builder.bitcast(entry, ir.VectorType(context.get_data_type(array.dtype), count).as_pointer())


def _loader(count: int) -> Any:
    def load(_: Any, array: Any, position: Any) -> tuple[Any, Callable[..., Any]] | None:
        """From floats or unsigned integers."""

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            found = builder.load(_address(context, builder, signature, values, count), align=1)
            vector = context.get_value_type(signature.return_type)
            return found if array.dtype == types.float64 else builder.uitofp(found, vector)

        return (Lanes(count)(array, position), generate) if array.layout == "C" else None

    return intrinsic(load)


load, load_few = _loader(WIDE), _loader(FEW)


@intrinsic
def store(_: Any, array: Any, position: Any, lanes: Any) -> tuple[Any, Callable[..., Any]] | None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values, lanes.count), align=1)
        return context.get_dummy_value()

    suits = array.layout == "C" and array.dtype == types.float64
    return (types.void(array, position, lanes), generate) if suits else None


@intrinsic
def if_greater(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> tuple[Any, Callable[..., Any]]:
    """``then if a > b else otherwise``, in each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right, *choices = _as_lanes(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">", left, right), *choices)

    return types.Type.__call__(_first_lanes(a, b, then, otherwise), a, b, then, otherwise), generate


@intrinsic
def repeated(_: Any, number: Any) -> tuple[Any, Callable[..., Any]]:
    return Lanes(WIDE)(number), lambda *arguments: _as_lanes(*arguments)[0]


def _reducer(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (value,) = values
        while (half := value.type.count // 2) > 0:
            places = ir.VectorType(ir.IntType(32), half)
            parts = (builder.shuffle_vector(value, value, places([*range(k, k + half)])) for k in (0, half))
            value = combine(builder, *parts)
        return builder.extract_element(value, ir.IntType(32)(0))

    def reduce(_: Any, lanes: Any) -> tuple[Any, Callable[..., Any]]:
        return types.float64(lanes), generate

    return intrinsic(reduce)


lane_sum, lane_product = _reducer(ir.IRBuilder.fadd), _reducer(ir.IRBuilder.fmul)
lane_max = _reducer(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
