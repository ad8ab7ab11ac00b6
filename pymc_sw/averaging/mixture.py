"""The posterior of an average: a model is drawn, and then its parameters."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sw._compat import from_groups, groups
from pymc_sw._evaluation import Function
from pymc_sw._typing import Array, Point, Result
from pymc_sw.averaging.evidence import sample_of
from pymc_sw.averaging.importance import LEAST_ESS, Proposal
from pymc_sw.averaging.integrand import Integrand
from pymc_sw.custom_steps.conditional import conditional_of
from pymc_sw.custom_steps.graph_tools import over_grid
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.results.average import GROUP
from pymc_sw.results.finish import finish, stamp
from pymc_sw.sampling.completion import complete
from pymc_sw.sampling.deferred import add_deterministics

CHAINS = 4


class Draws(NamedTuple):
    """From one model's posterior, along the first axis."""

    values: Point
    coefs: Array
    gamma: Array
    stretch: float


def draw_model(integrand: Integrand, proposal: Proposal, count: int, rng: np.random.Generator) -> Draws:
    """Resampled from so many more points that the draws are as good as independent."""
    rows = sample_of(integrand, proposal, 4 * count + 5 * LEAST_ESS, rng).resample(count, rng)
    gamma = integrand.parameters(rows)[3]
    return Draws(integrand.split(rows), integrand.draw_slopes(rows, rng), gamma, integrand.stretch)


def mixture(
    reading: Reading,
    drawn: dict[tuple[int, ...], tuple[Array, Draws]],
    table: xr.Dataset,
    rng: np.random.Generator,
) -> Result:
    """The result, from each subset's draws and a mask of the positions that they take."""
    model, free = reading.model, _free_variables(reading, drawn, table.sizes["matrix"], rng)
    found = groups(pm.to_inference_data(prior=free, model=model))  # PyMC's labels for one chain
    flat = found.pop("prior").isel(chain=0, drop=True).drop_vars("draw")
    length = flat.sizes["draw"] // CHAINS
    posterior = xr.concat(
        [flat.isel(draw=slice(c * length, (c + 1) * length)) for c in range(CHAINS)], "chain"
    )
    posterior = posterior.assign_coords(chain=np.arange(CHAINS), draw=np.arange(length))
    posterior = add_deterministics(posterior, model, model.deterministics)
    result = from_groups({"posterior": posterior, GROUP: table, **found})
    complete(result, model)
    finish(result, model)
    stamp(result, sampler=f"Independent draws from an average of {table.sizes['model']:,} models.")
    return result


def _free_variables(
    reading: Reading, drawn: dict[tuple[int, ...], tuple[Array, Draws]], size: int, rng: np.random.Generator
) -> Point:
    model, conditional = reading.model, conditional_of(reading)
    total = sum(len(part.coefs) for _, part in drawn.values())
    values = {name: np.repeat(value[None], total, axis=0) for name, value in reading.start.items()}
    gamma, stretch = np.zeros((total, size)), np.ones(total)
    for subset, (mask, part) in drawn.items():
        gamma[np.ix_(mask, np.array(subset))], stretch[mask] = part.gamma, part.stretch
        for j, at in enumerate(np.flatnonzero(mask)):
            point = reading.start | {name: value[j] for name, value in part.values.items()}
            for name, value in conditional.with_noise(
                conditional.with_coefs(point, part.coefs[j]), rng
            ).items():
                values[name][at] = value
    graphs, *grids = over_grid(model.replace_rvs_by_values(model.free_RVs), *reading.values)
    constrained = Function(graphs, grids)(values)
    free = {rv.name: value for rv, value in zip(model.free_RVs, constrained, strict=True)}
    free[model.values_to_rvs[reading.gamma].name] = gamma
    if (stretch != 1).any():
        free["rho"] = stretch * free["rho"]
    return free
