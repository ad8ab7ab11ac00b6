"""Questions about PyTensor graphs, which are answered from their ops and never from their values."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.exceptions import NotScalarConstantError
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_sw._draws import with_batch_axis
from pymc_sw._evaluation import Function, lowered, parents
from pymc_sw._typing import Tensor
from pymc_sw.distributions.regressors import product_in

_SUMS = (ps.Add, ps.Sub, ps.Neg, ps.Identity, ps.Second)
#: The power to which an op raises its input at a position.
_EXPONENTS: dict[tuple[type, int], float] = {
    (ps.Sqrt, 0): 0.5,
    (ps.Sqr, 0): 2,
    (ps.Reciprocal, 0): -1,
    (ps.TrueDiv, 0): 1,
    (ps.TrueDiv, 1): -1,
    (ps.Mul, 0): 1,
    (ps.Mul, 1): 1,
    (ps.Second, 1): 1,
    (ps.Cast, 0): 1,
    (ps.Identity, 0): 1,
}


def has_fixed_design(graph: Tensor, value: Tensor, values: Collection[Tensor]) -> bool:
    """Is the graph ``design @ value + offset``, with a design that no variable changes but by filling gaps?

    The answer rests on the ops alone, so an unfamiliar op means no.
    """
    if graph is value or value not in parents(graph, values):
        return True
    op, inputs = graph.owner.op, graph.owner.inputs
    if product_in(graph):
        return not parents(inputs[0], {value}) and has_fixed_design(inputs[1], value, values)
    op = op.core_op if isinstance(op, Blockwise) else op.scalar_op if isinstance(op, Elemwise) else op
    varying = [i for i, x in enumerate(inputs) if parents(x, values)]
    if isinstance(op, ps.Mul | Dot):
        linear = len(varying) == 1
    elif isinstance(op, ps.Switch):
        linear = 0 not in varying
    elif _copies(op) or isinstance(op, ps.TrueDiv | Sum):
        linear = varying == [0]
    else:
        linear = isinstance(op, (*_SUMS, Join, MakeVector))
    return linear and all(has_fixed_design(inputs[i], value, values) for i in varying)


def is_elementwise(graph: Tensor, value: Tensor) -> bool:
    """Is the graph a function of scalars and of the value entry by entry, but for leading axes of 1?"""
    if graph is value or not parents(graph, {value}):
        return graph is value or set(graph.type.shape) <= {1}
    op = graph.owner.op
    keeps_entries = isinstance(op, Elemwise | TypeCastingOp) or getattr(op, "is_left_expand_dims", False)
    return keeps_entries and all(is_elementwise(x, value) for x in graph.owner.inputs)


class PowerLaw(NamedTuple):
    """A graph that is ``factor * exp(rate * value.ravel()[index])``, with a factor free of the value."""

    rate: float
    index: Tensor


def power_law(graph: Tensor, value: Tensor) -> PowerLaw | None:
    """How the graph scales with a log-transformed variable. Again an unfamiliar op means that it does not."""
    node = graph.owner
    varying = [i for i, x in enumerate(node.inputs) if parents(x, {value})] if node else []
    if len(varying) != 1:
        return None
    op, position, inner = getattr(node.op, "scalar_op", node.op), varying[0], node.inputs[varying[0]]
    if isinstance(op, ps.Exp) and inner is value:
        return PowerLaw(1.0, pt.arange(value.size).reshape(value.shape))
    if (law := power_law(inner, value)) is None:
        return None
    if _copies(op) and position == 0:
        index = pt.broadcast_arrays(law.index, inner)[0]
        return PowerLaw(law.rate, op(index, *node.inputs[1:]))
    exponent = _EXPONENTS.get((type(op), position))
    if isinstance(op, ps.Pow) and position == 0:
        exponent = _constant_scalar(node.inputs[1])
    if exponent is None or graph.dtype != "float64":
        return None
    return PowerLaw(law.rate * exponent, law.index)


def _copies(op: Any) -> bool:
    """Is each entry of the result an entry of the first input?"""
    copying = DimShuffle | Reshape | SpecifyShape | Subtensor | AdvancedSubtensor | TypeCastingOp | Alloc
    return isinstance(op, copying) or type(op).__name__ == "AdvancedSubtensor1"


def _constant_scalar(graph: Tensor) -> float | None:
    try:
        return float(pt.get_underlying_scalar_constant_value(graph))
    except NotScalarConstantError:
        return None


@node_rewriter([OpFromGraph])
def _inline(fgraph: Any, node: Any) -> list[Tensor]:
    """An op that wraps a graph would be looped over a grid, where its contents can be vectorised."""
    copies = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
    for inner in toposort(node.op.inner_outputs, node.op.inner_inputs):
        outputs = inner.op.make_node(*[copies.get(x, x) for x in inner.inputs]).outputs
        copies.update(zip(inner.outputs, outputs, strict=True))
    return [copies.get(x, x) for x in node.op.inner_outputs]


def over_grid(graphs: Sequence[Tensor], values: Sequence[Tensor], others: Sequence[Tensor] = ()) -> Function:
    """The graphs as a function of a point in which each of ``values`` has a first axis of candidates."""
    graphs, inputs = lowered(graphs, [*values, *(other for other in others if other not in values)])
    grids = with_batch_axis(inputs[: len(values)])
    checks = in2out(local_check_parameter_to_ninf_switch, _inline)
    plain = rewrite_graph(clone_replace(graphs), include=(), custom_rewrite=checks)
    stable = rewrite_graph(plain, include=("stabilize",))
    return Function(vectorize_graph(stable, grids), [*inputs[len(values) :], *grids.values()])
