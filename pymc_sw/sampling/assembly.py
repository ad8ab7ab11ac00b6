"""From draws that were made without ``pm.sample`` to the result that it would return."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sw._compat import groups
from pymc_sw._evaluation import Function
from pymc_sw._typing import Array, Point
from pymc_sw.custom_steps.graph_tools import over_grid
from pymc_sw.custom_steps.target import Target
from pymc_sw.sampling.deferred import add_deterministics


def free_variables(target: Target, outer: Point, coefs: Array, rng: np.random.Generator) -> Point:
    """The model's free variables, from draws of the value variables in ``outer`` and of the slopes."""
    reading, count = target.reading, len(coefs)
    values = {name: np.broadcast_to(value, (count, *value.shape)) for name, value in target.start.items()}
    values |= outer | target.design.slopes(coefs)
    for value in reading.noise:
        mean, sd = Function(reading.parameters(value), reading.values)(target.start)
        values[value.name] = rng.normal(mean, sd, values[value.name].shape)
    rvs = reading.model.free_RVs
    constrained = over_grid(reading.model.replace_rvs_by_values(rvs), reading.values)(values)
    return {rv.name: draws for rv, draws in zip(rvs, constrained, strict=True)}


def as_groups(model: pm.Model, free: Point, chains: int) -> dict[str, xr.Dataset]:
    """The posterior with its deterministics, and the model's data. The chains' draws follow one another."""
    found = groups(pm.to_inference_data(prior={name: draws[:1] for name, draws in free.items()}, model=model))
    labels = found.pop("prior").drop_vars(["chain", "draw"])
    arrays = {
        name: draws.reshape(chains, len(draws) // chains, *draws.shape[1:]) for name, draws in free.items()
    }
    numbers = {"chain": np.arange(chains), "draw": np.arange(next(iter(arrays.values())).shape[1])}
    variables = {name: (labels[name].dims, draws) for name, draws in arrays.items()}
    posterior = xr.Dataset(variables, {**numbers, **labels.coords}, labels.attrs)
    return {"posterior": add_deterministics(posterior, model, model.deterministics), **found}
