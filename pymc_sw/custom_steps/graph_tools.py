"""Questions about PyTensor graphs, and graphs as functions of a PyMC point."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_sw._evaluation import Function, parents
from pymc_sw._typing import Tensor

_COPIES = (DimShuffle, Reshape, SpecifyShape, Subtensor, AdvancedSubtensor, Sum, TypeCastingOp)
_SUMS = (ps.Add, ps.Sub, ps.Neg, ps.Identity, ps.Second)
_SMOOTH = (ps.Exp, ps.Sqrt, ps.Pow, ps.Reciprocal, ps.TrueDiv, ps.Mul, ps.Cast, ps.Identity)


def has_fixed_design(graph: Tensor, value: Tensor, values: Collection[Tensor]) -> bool:
    """Is the graph ``design @ value + offset``, with a design that depends on no free variable?

    The answer rests on the ops alone, so an unfamiliar op means no.
    """
    if graph is value or value not in parents(graph, values):
        return True
    op, inputs = graph.owner.op, graph.owner.inputs
    op = op.core_op if isinstance(op, Blockwise) else op.scalar_op if isinstance(op, Elemwise) else op
    varying = [i for i, x in enumerate(inputs) if parents(x, values)]
    if isinstance(op, ps.Mul | Dot):
        linear = len(varying) == 1
    elif isinstance(op, (*_COPIES, ps.TrueDiv, Alloc)) or type(op).__name__ == "AdvancedSubtensor1":
        linear = varying == [0]
    else:
        linear = isinstance(op, (*_SUMS, Join, MakeVector))
    return linear and all(has_fixed_design(inputs[i], value, values) for i in varying)


def is_exponential(graph: Tensor, value: Tensor, shape: tuple[int, ...], rate: float) -> bool:
    """Is the graph ``exp(rate * value)``? Its ops must be smooth, and it must agree at test points."""
    for variable in ancestors([graph]):
        op = variable.owner and variable.owner.op
        if op and not isinstance(getattr(op, "scalar_op", op), (*_SMOOTH, DimShuffle, TypeCastingOp)):
            return False
    function, size = Function([graph], [value]), int(np.prod(shape))
    for level in (-7.3, 0.4, 5.9):
        test = (level + np.linspace(0, 1, size)).reshape(shape)
        (result,) = function({value.name: test})
        if result.size != size or not np.allclose(result.ravel(), np.exp(rate * test.ravel()), 1e-10, 0):
            return False
    return True


@node_rewriter([OpFromGraph])
def _inline(fgraph: Any, node: Any) -> list[Tensor]:
    """An op that wraps a graph would be looped over a grid, where its contents can be vectorised."""
    return clone_replace(node.op.inner_outputs, dict(zip(node.op.inner_inputs, node.inputs, strict=True)))


def over_grid(graphs: Sequence[Tensor], *values: Tensor) -> tuple[Any, ...]:
    """The graphs for a first axis of candidates for each of ``values``, and then those longer inputs."""
    grids = {v: pt.tensor(v.name, dtype=v.dtype, shape=(None, *v.type.shape)) for v in values}
    checks = in2out(local_check_parameter_to_ninf_switch, _inline)
    plain = rewrite_graph(clone_replace(list(graphs)), include=(), custom_rewrite=checks)
    return vectorize_graph(plain, grids), *grids.values()
