"""A NumPy function as a PyTensor op, with an optional gradient."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node
from pytensor.tensor.blockwise import vectorize_node_fallback

from pymc_sw._compat import PullbackOp, register_python_op
from pymc_sw._typing import Tensor


class Numeric(PullbackOp):
    """Calls ``getattr(source, method)``. Unlike ``wrap_py``, equal calls merge and the op pickles.

    ``outputs`` gives each result's dtype and shape. The gradient is ``source.<method>_pullback``, a
    symbolic function of the cotangent and the inputs, if there is one. The methods that
    ``source.broadcasting`` names take leading axes of draws and return new arrays: one call serves a batch.
    """

    __props__ = ("source", "method", "outputs")

    def __init__(self, source: Any, method: str, outputs: tuple[tuple[str, tuple[int | None, ...]], ...]):
        self.source, self.method, self.outputs = source, method, outputs

    @property
    def broadcasts(self) -> bool:
        return self.method in getattr(self.source, "broadcasting", ())

    def __str__(self) -> str:
        return f"{type(self.source).__name__}.{self.method}"

    def make_node(self, *inputs: Tensor) -> Apply:
        outputs = [pt.tensor(dtype=dtype, shape=shape) for dtype, shape in self.outputs]
        return Apply(self, [pt.as_tensor_variable(x) for x in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        values = getattr(self.source, self.method)(*inputs)
        for cell, value, (dtype, _) in zip(
            storage, values if len(storage) > 1 else [values], self.outputs, strict=True
        ):
            cell[0] = np.array(value, dtype=dtype, order="C", copy=None if self.broadcasts else True)

    def pullback(self, inputs: Sequence[Tensor], outputs: Any, cotangents: Sequence[Tensor]) -> list[Tensor]:
        rule: Callable[..., list[Tensor]] | None = getattr(self.source, f"{self.method}_pullback", None)
        if rule is None:
            return [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        return rule(cotangents[0], *inputs)


register_python_op(Numeric)


@_vectorize_node.register(Numeric)
def _vectorize(op: Numeric, node: Apply, *inputs: Tensor) -> Apply:
    if not op.broadcasts:
        return vectorize_node_fallback(op, node, *inputs)
    added = max(new.ndim - old.ndim for new, old in zip(inputs, node.inputs, strict=True))
    outputs = tuple((dtype, (None,) * added + shape) for dtype, shape in op.outputs)
    return Numeric(op.source, op.method, outputs).make_node(*inputs)


def call(
    source: Any, method: str, *inputs: Tensor, shape: tuple[int | None, ...] = (), dtype: str = "float64"
) -> Tensor:
    """``source.method(*inputs)`` as a symbolic array of the given shape."""
    return Numeric(source, method, ((dtype, shape),))(*inputs)
