"""Many draws at once: on one leading axis, in batches that fit in memory."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import vectorize_graph

from pymc_sw._evaluation import Function
from pymc_sw._typing import Array, Tensor

#: The numbers in one array of a batch: enough to repay Python's overhead, and few enough for a cache.
_ENTRIES = 400_000


def flat_draws(variable: xr.DataArray) -> Array:
    """The values with chains and draws on one axis."""
    values = variable.transpose("chain", "draw", ...).to_numpy()
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def batches(draws: int, size: int) -> Iterator[slice]:
    """Runs of consecutive draws, each of which takes ``size`` numbers."""
    length = max(_ENTRIES // size, 1)
    return (slice(first, min(first + length, draws)) for first in range(0, draws, length))


class OverDraws:
    """A model's graphs as a function of draws of its free variables, and of any ``stored`` deterministics.

    Each result has a leading axis for the draws, of length 1 if it is the same in all.
    """

    def __init__(self, graphs: Sequence[Tensor], model: pm.Model, stored: Sequence[Tensor] = ()) -> None:
        variables = [*model.free_RVs, *stored]
        drawn = {v: pt.tensor(v.name, dtype=v.dtype, shape=(None, *v.type.shape)) for v in variables}
        data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        self._function = Function(vectorize_graph(list(graphs), drawn | data), list(drawn.values()))
        self._ranks = [graph.ndim + 1 for graph in graphs]
        self.names = self._function.names

    def __call__(self, draws: Mapping[str, Array], batch: slice) -> list[Array]:
        found = self._function({name: draws[name][batch] for name in self.names})
        return [np.array(part, copy=None, ndmin=rank) for part, rank in zip(found, self._ranks, strict=True)]
