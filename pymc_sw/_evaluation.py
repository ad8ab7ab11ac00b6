"""PyTensor graphs as functions of a PyMC point, evaluated by NumPy.

The graphs behind a spatial likelihood are a few whole-array operations. Compiling one would take seconds in
every process, which is longer than most fits, and PyTensor's own interpreter loops over entries in Python.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial, reduce
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pymc.pytensorf import find_rng_nodes
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort, walk
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Shape, Shape_i

from pymc_sw._typing import Array, Point, Tensor

#: From a node's inputs to its output, or to a list of them if it has several.
Operation = Callable[..., Any]

_SCALAR_OPERATIONS: dict[type, Operation] = {
    ps.Add: lambda *terms: reduce(np.add, terms),
    ps.Mul: lambda *factors: reduce(np.multiply, factors),
    ps.Cast: np.asarray,
    ps.Identity: np.asarray,
    ps.Clip: np.clip,
    ps.Second: lambda like, value: np.broadcast_arrays(like, value)[1],
    ps.Softplus: partial(np.logaddexp, 0.0),
}
_REDUCTIONS: dict[Any, np.ufunc] = {(ps.Add, "float64"): np.add, (ps.AND, "bool"): np.logical_and}


def parents(graph: Tensor, values: Collection[Tensor]) -> frozenset[Tensor]:
    """Those of ``values`` whose contents, not just their shapes, the graph depends on."""

    def expand(variable: Tensor) -> Any:
        node = variable.owner
        if node is None or variable in values or isinstance(node.op, Shape | Shape_i):
            return None
        return node.inputs[1:] if isinstance(getattr(node.op, "scalar_op", None), ps.Second) else node.inputs

    return frozenset(variable for variable in walk([graph], expand) if variable in values)


class _Instruction(NamedTuple):
    operation: Operation
    inputs: list[int]
    outputs: list[int]
    #: The slots that nothing reads afterwards.
    finished: list[int]


class Function:
    """``Function(graphs, variables)(point)`` evaluates the graphs; the point holds the variables by name.

    Whatever depends on no variable is computed at the first call, from the ``pm.Data`` of that moment, and
    kept until ``refresh``. Results may share memory with the point and the model: do not write to them.
    """

    def __init__(self, graphs: Sequence[Tensor], variables: Sequence[Tensor]) -> None:
        self._arguments = list(graphs), list(variables)
        found = set(ancestors(graphs, variables))
        graphs, inputs = lowered(graphs, [variable for variable in variables if variable in found])
        self.names = [variable.name for variable in inputs]
        self.constant = not any(parents(graph, set(inputs)) for graph in graphs)
        self._program = _Program(graphs, inputs)
        self.refresh()

    def __reduce__(self) -> tuple[Any, ...]:
        return Function, self._arguments

    def refresh(self) -> None:
        """Read ``pm.Data`` again at the next call."""
        self._program.run = None
        self._result: list[Array] | None = None

    def __call__(self, point: Point) -> list[Array]:
        """A constant function returns the same list each time."""
        if self._result is not None:
            return self._result
        with np.errstate(all="ignore"):
            result = self._program(*[point[name] for name in self.names])
        if self.constant:
            self._result = result
        return result


def lowered(graphs: Sequence[Tensor], inputs: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """Graphs and their inputs as plain tensors, since the ops of ``pymc.dims`` cannot be evaluated."""
    if not any(map(_has_dims, ancestors(graphs, inputs))):
        return list(graphs), list(inputs)
    from pytensor.xtensor import as_xtensor  # slow to import, and by now loaded

    plain = [pt.tensor(v.name, dtype=v.dtype, shape=v.type.shape) for v in inputs]
    copies = {
        v: as_xtensor(p, v.type.dims) if _has_dims(v) else p for v, p in zip(inputs, plain, strict=True)
    }
    graphs = clone_replace([graph.values if _has_dims(graph) else graph for graph in graphs], copies)
    graphs = rewrite_graph(graphs, include=(), custom_rewrite=in2out(_skip_view))
    return rewrite_graph(graphs, include=("lower_xtensor",)), plain


@node_rewriter([ViewOp])
def _skip_view(fgraph: Any, node: Apply) -> list[Tensor]:
    """A deterministic is a view, and the view of a tensor with dims would not be lowered."""
    return node.inputs


def _has_dims(variable: Tensor) -> bool:
    return hasattr(variable.type, "dims")


def needs_pytensor(graphs: Sequence[Tensor]) -> bool:
    """Are the graphs random, so that each call needs new numbers, or do they loop, which is slow here?"""
    return bool(find_rng_nodes(graphs)) or any(
        isinstance(node.op, HasInnerGraph) for node in toposort(graphs)
    )


class _Program:
    """The nodes in order, over a list of slots. Equal nodes are computed once."""

    def __init__(self, graphs: Sequence[Tensor], inputs: Sequence[Tensor]) -> None:
        nodes = list(toposort(graphs, inputs))
        variables = dict.fromkeys(
            [*inputs, *ancestors(graphs, inputs), *(v for n in nodes for v in n.outputs)]
        )
        slots = {variable: slot for slot, variable in enumerate(variables)}
        self.arguments = len(inputs)
        self.run: Operation | None = None
        self.leaves = {slots[v]: v for v in variables if v.owner is None and v not in inputs}
        self.once: list[_Instruction] = []
        self.each_call: list[_Instruction] = []
        varying = set(range(len(inputs)))
        known: dict[tuple[Any, ...], list[int]] = {}
        for node in nodes:
            reads, writes = [slots[v] for v in node.inputs], [slots[v] for v in node.outputs]
            if (branch := _fixed_branch(node)) is not None:
                slots[node.outputs[0]] = slots[branch]
                continue
            if (key := (node.op, *reads)) in known:
                slots.update(zip(node.outputs, known[key], strict=True))
                continue
            known[key] = writes
            if varying.intersection(reads):
                varying.update(writes)
            stage = self.each_call if writes[0] in varying else self.once
            stage.append(_Instruction(_operation(node), reads, writes, []))
        self.outputs = [slots[graph] for graph in graphs]
        needed = set(self.outputs)
        for stage in (self.each_call, self.once):
            for instruction in stage[::-1]:
                if needed.isdisjoint(instruction.outputs):
                    stage.remove(instruction)
                else:
                    instruction.finished.extend(set(instruction.inputs) - needed)
                    needed.update(instruction.inputs)

    def __call__(self, *arguments: Array) -> list[Array]:
        if self.run is None:
            fixed = {
                slot: leaf.get_value() if isinstance(leaf, SharedVariable) else leaf.data
                for slot, leaf in self.leaves.items()
            }
            read = {slot for step in self.each_call for slot in step.inputs}.union(self.outputs)
            kept = [slot for step in self.once for slot in step.outputs if slot in read]
            fixed |= zip(kept, _as_function(self.once, 0, kept, fixed)(), strict=True)
            self.run = _as_function(self.each_call, self.arguments, self.outputs, fixed)
        return [np.asarray(value) for value in self.run(*arguments)]


def _fixed_branch(node: Apply) -> Tensor | None:
    """What a switch always returns, if constants decide that. Bounded priors are full of such switches."""
    if not isinstance(getattr(node.op, "scalar_op", None), ps.Switch):
        return None
    condition = node.inputs[0]
    leaves = [variable for variable in ancestors([condition]) if variable.owner is None]
    if set(condition.type.shape) - {1} or not all(isinstance(leaf, Constant) for leaf in leaves):
        return None
    branch = node.inputs[1 if _Program([condition], [])()[0].item() else 2]
    return branch if branch.type == node.outputs[0].type else None


def _as_function(
    instructions: list[_Instruction], arguments: int, outputs: list[int], fixed: dict[int, Any]
) -> Operation:
    """A Python function of the first slots, with a line such as ``v7 = f2(v3, v5)`` for each instruction.

    A loop over the instructions would take longer than NumPy does on small arrays.
    """

    def listed(slots: Iterable[int]) -> str:
        return ", ".join(f"v{slot}" for slot in slots)

    lines = [f"def run({listed(range(arguments))}):"]
    names = {f"v{slot}": value for slot, value in fixed.items()}
    for number, step in enumerate(instructions):
        names[f"f{number}"] = step.operation
        lines.append(f"    {listed(step.outputs)} = f{number}({listed(step.inputs)})")
        lines += [f"    del v{slot}" for slot in step.finished if slot not in fixed]
    exec("\n".join([*lines, f"    return [{listed(outputs)}]"]), names)
    return names.pop("run")


def _operation(node: Apply) -> Operation:
    op = node.op
    if isinstance(op, Elemwise) and (operation := _elementwise(node)):
        return operation
    if isinstance(op, DimShuffle) and not op.drop and list(op.shuffle) == sorted(op.shuffle):
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        return lambda value: np.asarray(value)[index]
    if isinstance(op, CAReduce) and (ufunc := _REDUCTIONS.get((type(op.scalar_op), node.inputs[0].dtype))):
        return partial(ufunc.reduce, axis=op.axis, dtype=node.outputs[0].dtype)
    if isinstance(op, Blockwise):
        return np.matmul if isinstance(op.core_op, Dot) else _blockwise(node)
    if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
        return lambda logp, *conditions: np.where(all(conditions), logp, -np.inf)
    if isinstance(op, HasInnerGraph) or type(op).perform is Op.perform or type(op).__name__ == "IfElse":
        if isinstance(op, OpFromGraph):
            inner = _Program(op.inner_outputs, op.inner_inputs)
        else:
            inputs = [variable.type() for variable in node.inputs]
            outputs = op.make_node(*inputs).outputs
            inner = pytensor.function(inputs, outputs, "FAST_COMPILE", on_unused_input="ignore")
        return inner if len(node.outputs) > 1 else lambda *values: inner(*values)[0]

    def perform(*values: Any) -> Any:
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, [np.asarray(v) if isinstance(v, np.generic) else v for v in values], cells)
        return cells[0][0] if len(cells) == 1 else [cell[0] for cell in cells]

    return perform


def _elementwise(node: Apply) -> Operation | None:
    scalar_op, dtype = node.op.scalar_op, np.dtype(node.outputs[0].dtype)
    variadic = isinstance(scalar_op, ps.Add | ps.Mul)
    function = None if variadic and len(node.inputs) == 2 else _SCALAR_OPERATIONS.get(type(scalar_op))
    if function is None:
        path, arity, _ = getattr(scalar_op, "nfunc_spec", None) or ("", None, None)
        if arity != len(node.inputs):
            return None
        module, _, name = path.rpartition(".")
        function = getattr(import_module(module or "numpy"), name)
    if dtype.kind == "b" or all(variable.dtype == dtype for variable in node.inputs):
        return function if dtype.kind != "b" or isinstance(function, np.ufunc) else _cast(function, dtype)
    if isinstance(function, np.ufunc) and dtype.kind == "f":
        return partial(function, dtype=dtype)  # NumPy would take the log of an int8 in half precision
    return _cast(function, dtype)


def _cast(function: Operation, dtype: np.dtype) -> Operation:
    return lambda *values: np.asarray(function(*values), dtype)


def _blockwise(node: Apply) -> Operation:
    """An op without a batched form, applied to each member of the batch."""
    op = node.op
    core = [
        variable.type.clone(shape=variable.type.shape[variable.ndim - len(axes) :])()
        for variable, axes in zip(node.inputs, op.inputs_sig, strict=True)
    ]
    operation = _operation(op.core_op.make_node(*core))
    several = len(node.outputs) > 1
    return np.vectorize(
        (lambda *values: tuple(operation(*values))) if several else operation,
        [variable.dtype for variable in node.outputs],
        signature=op.signature,
    )
