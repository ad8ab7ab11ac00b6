"""Many draws at once: on one leading axis, in batches that fit in memory."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.traversal import toposort
from pytensor.tensor.shape import Shape

from pymc_sw._evaluation import Function, lowered
from pymc_sw._typing import Array, Tensor

if TYPE_CHECKING:
    import xarray as xr

#: The numbers in one array of a batch: enough to repay Python's overhead, and few enough for a cache.
_ENTRIES = 60_000
#: Sparse products and solves need this many draws to be fast, and get them up to this many numbers.
_LEAST_DRAWS, _MOST_ENTRIES = 32, 2_000_000


def flat_draws(variable: "xr.DataArray") -> Array:
    """The values with chains and draws on one axis."""
    values = variable.transpose("chain", "draw", ...).to_numpy()
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def batches(draws: int, size: int, most: int | None = None) -> Iterator[slice]:
    """Runs of consecutive draws, each of which takes ``size`` numbers; of ``most`` draws if that is given."""
    length = most or max(_ENTRIES // size, min(_LEAST_DRAWS, _MOST_ENTRIES // size), 1)
    return (slice(first, min(first + length, draws)) for first in range(0, draws, length))


class OverDraws:
    """A model's graphs as a function of draws of its free variables, and of any ``stored`` deterministics.

    Each result has a leading axis for the draws, of length 1 if it is the same in all.
    """

    def __init__(self, graphs: Sequence[Tensor], model: pm.Model, stored: Sequence[Tensor] = ()) -> None:
        graphs, inputs = lowered(graphs, [*model.free_RVs, *stored, *model.observed_RVs])
        drawn = with_batch_axis(inputs[: len(model.free_RVs) + len(stored)])
        data = lowered([model.rvs_to_values[rv] for rv in model.observed_RVs], [])[0]
        replaced = drawn | dict(zip(inputs[len(drawn) :], data, strict=True))
        self._function = Function(vectorized(graphs, replaced), list(drawn.values()))
        self._ranks = [graph.ndim + 1 for graph in graphs]
        self.names = self._function.names

    def __call__(self, draws: Mapping[str, Array], batch: slice) -> list[Array]:
        found = self._function({name: draws[name][batch] for name in self.names})
        return [np.array(part, copy=None, ndmin=rank) for part, rank in zip(found, self._ranks, strict=True)]


def with_batch_axis(variables: Sequence[Tensor]) -> dict[Tensor, Tensor]:
    return {v: pt.tensor(v.name, dtype=v.dtype, shape=(None, *v.type.shape)) for v in variables}


def vectorized(graphs: Sequence[Tensor], replaced: dict[Tensor, Tensor]) -> list[Tensor]:
    """``vectorize_graph``, except that draws share their shapes and skip identities, which is far faster."""
    for node in toposort(graphs, list(replaced)):
        if not any(variable in replaced for variable in node.inputs):
            continue
        inputs = [replaced.get(variable, variable) for variable in node.inputs]
        if isinstance(node.op, Shape):
            outputs = [inputs[0].shape[inputs[0].ndim - node.inputs[0].ndim :]]
        else:
            outputs = inputs if type(node.op) is ViewOp else _vectorize_node(node.op, node, *inputs)
        replaced |= zip(node.outputs, getattr(outputs, "outputs", outputs), strict=True)
    return [replaced.get(graph, graph) for graph in graphs]
