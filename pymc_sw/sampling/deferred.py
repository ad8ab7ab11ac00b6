"""Effects and fixed effects, computed for many draws at once after sampling.

Recording them draw by draw would cost as much as the steps do.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pymc.pytensorf import extract_obs_data
from pytensor.graph.traversal import ancestors

from pymc_sw._axes import axes_of
from pymc_sw._draws import OverDraws, batches, flat_draws
from pymc_sw._typing import Array, Tensor
from pymc_sw.distributions.ops import Numeric


def deferred(model: pm.Model) -> list[Tensor]:
    """The deterministics that call the library's own numerics, such as those of W."""

    def calls(variable: Tensor) -> bool:
        ops = (v.owner.op for v in ancestors([variable], model.basic_RVs) if v.owner)
        return any(isinstance(op, Numeric) for op in ops)

    return [variable for variable in model.deterministics if calls(variable)]


def add_deterministics(draws: xr.Dataset, model: pm.Model, variables: Sequence[Tensor]) -> xr.Dataset:
    """``draws`` of the free variables, with ``variables`` added under the labels that PyMC would give."""
    shape = draws.sizes["chain"], draws.sizes["draw"]
    if not variables or not all(shape):
        return draws
    function, total = OverDraws(variables, model), shape[0] * shape[1]
    flat = {name: flat_draws(draws[name]) for name in function.names}
    sizes = [np.size(extract_obs_data(model.rvs_to_values[rv])) for rv in model.observed_RVs]
    results: list[Array] = []
    for batch in batches(total, max([1, *sizes, *(values[0].size for values in flat.values())])):
        parts = function(flat, batch)
        results = results or [np.empty((total, *part.shape[1:]), part.dtype) for part in parts]
        for result, part in zip(results, parts, strict=True):
            result[batch] = part
    for variable, result in zip(variables, results, strict=True):
        dims, coords = axes_of(variable.name, result.shape[1:], model)
        coords = {dim: labels for dim, labels in coords.items() if dim not in draws.coords}
        values = result.reshape(*shape, *result.shape[1:])
        draws = draws.assign({variable.name: (("chain", "draw", *dims), values)}).assign_coords(coords)
    return draws
