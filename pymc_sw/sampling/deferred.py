"""Effects and fixed effects, computed for many draws at once after sampling.

Recording them draw by draw would cost as much as the steps do, and PyMC 6 would compile them anew for
each model, because it cannot cache a function that calls Python.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import extract_obs_data
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_sw._axes import axes_of
from pymc_sw._evaluation import Function
from pymc_sw._typing import Array, Tensor
from pymc_sw.distributions.operators import Operator
from pymc_sw.distributions.ops import Numeric

#: The number of draws in a batch, times the size of the data or of the largest variable.
_ENTRIES = 2_000_000


def deferred(model: pm.Model) -> list[Tensor]:
    """The deterministics that call on W."""

    def calls(variable: Tensor) -> bool:
        ops = (v.owner.op for v in ancestors([variable], model.basic_RVs) if v.owner)
        return any(isinstance(op, Numeric) and isinstance(op.source, Operator) for op in ops)

    return [variable for variable in model.deterministics if calls(variable)]


def add_deterministics(draws: xr.Dataset, model: pm.Model, variables: Sequence[Tensor]) -> xr.Dataset:
    """``draws`` of the free variables, with ``variables`` added under the labels that PyMC would give."""
    shape = draws.sizes["chain"], draws.sizes["draw"]
    if not variables or not all(shape):
        return draws
    grids = {rv: pt.tensor(rv.name, dtype=rv.dtype, shape=(None, *rv.type.shape)) for rv in model.free_RVs}
    data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    graphs = vectorize_graph(list(variables), grids | data)
    function = Function(graphs, list(grids.values()))
    flat = {name: draws[name].to_numpy().reshape(-1, *draws[name].shape[2:]) for name in function.names}
    size = max((np.size(extract_obs_data(value)) for value in data.values()), default=_ENTRIES)
    size = max([size, *(values[0].size for values in flat.values())])
    total, batch = shape[0] * shape[1], max(_ENTRIES // size, 1)
    results: list[Array] = []
    for first in range(0, total, batch):
        parts = function({name: values[first : first + batch] for name, values in flat.items()})
        results = results or [
            np.empty((total, *part.shape[part.ndim - v.ndim :]), part.dtype)
            for v, part in zip(variables, parts, strict=True)
        ]
        for result, part in zip(results, parts, strict=True):
            result[first : first + batch] = part
    for variable, result in zip(variables, results, strict=True):
        dims, coords = axes_of(variable.name, result.shape[1:], model)
        coords = {dim: labels for dim, labels in coords.items() if dim not in draws.coords}
        values = result.reshape(*shape, *result.shape[1:])
        draws = draws.assign({variable.name: (("chain", "draw", *dims), values)}).assign_coords(coords)
    return draws
