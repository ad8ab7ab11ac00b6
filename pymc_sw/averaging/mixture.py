"""The posterior of an average: a model is drawn, and then its parameters."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_sw._compat import from_groups
from pymc_sw._typing import Array, Point, Result
from pymc_sw.averaging.evidence import sample_of
from pymc_sw.custom_steps.target import Target
from pymc_sw.results.average import GROUP
from pymc_sw.results.finish import finish, stamp
from pymc_sw.sampling.assembly import as_groups, free_variables
from pymc_sw.sampling.completion import complete
from pymc_sw.sampling.importance import LEAST_ESS, Proposal
from pymc_sw.sampling.integrand import Integrand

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
    gamma = integrand.parameters(rows).gamma
    return Draws(integrand.split(rows), integrand.draw_slopes(rows, rng), gamma, integrand.stretch)


def mixture(
    target: Target,
    drawn: dict[tuple[int, ...], tuple[Array, Draws]],
    table: xr.Dataset,
    rng: np.random.Generator,
) -> Result:
    """The result, from each subset's draws and a mask of the positions that they take."""
    reading, parts = target.reading, [part for _, part in drawn.values()]
    order = np.argsort(np.concatenate([np.flatnonzero(mask) for mask, _ in drawn.values()]))
    values = {name: np.concatenate([part.values[name] for part in parts])[order] for name in parts[0].values}
    free = free_variables(target, values, np.concatenate([part.coefs for part in parts])[order], rng)
    gamma, stretch = np.zeros((len(order), table.sizes["matrix"])), np.ones(len(order))
    for subset, (mask, part) in drawn.items():
        gamma[np.ix_(mask, np.array(subset))], stretch[mask] = part.gamma, part.stretch
    free[reading.rv(reading.gamma).name] = gamma
    if (stretch != 1).any():
        free["rho"] = stretch * free["rho"]

    result = from_groups({**as_groups(reading.model, free, CHAINS), GROUP: table})
    complete(result, reading.model)
    finish(result, reading.model)
    stamp(result, sampler=f"Independent draws from an average of {table.sizes['model']:,} models.")
    return result
