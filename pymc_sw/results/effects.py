"""Direct, indirect and total effects, on average and unit by unit."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sw._draws import flat_draws
from pymc_sw._typing import Array, Result
from pymc_sw.distributions.operators import SignedW
from pymc_sw.inputs.formula import INTERCEPT
from pymc_sw.results.description import describe
from pymc_sw.results.feedback import KINDS, average_effects
from pymc_sw.results.finish import open_groups
from pymc_sw.results.fit import Fit, unrestricted_posterior
from pymc_sw.results.stability import warn_unstable
from pymc_sw.results.summary import summary_table


def effects(idata: Result, prob: float = 0.95) -> pd.DataFrame:
    """The mean, sd and central ``prob`` interval of each regressor's direct, indirect and total effect.

    >>> sw.effects(idata).loc["log_income_lag"]

    For a hand-written model they come from the variables named ``beta``, ``theta`` and ``rho``.
    """
    found = open_groups(idata)
    posterior, description = found["posterior"], describe(found)
    if "total" not in posterior:
        slopes = "beta" in posterior and list(posterior.indexes.get("regressor", ())) != [INTERCEPT]
        if not (description.misnamed or (description.weights and slopes)):
            raise ValueError(
                "This result holds no effects. They need a regressor besides the intercept; in a "
                "hand-written model, name the slopes 'beta' (and 'theta'), rho 'rho', and sample with "
                "sw.sample."
            )
        fit = Fit(idata)
        posterior = effect_draws(fit, fit.stable("They are left out."))
    draws = np.stack([flat_draws(posterior[kind]) for kind in KINDS], -1)
    defined = ~np.isnan(draws).any(tuple(range(1, draws.ndim)))
    if description.unrestricted and "total" in found["posterior"]:
        warn_unstable(defined, "Lambda", "They are left out.")
    labels = {dim: posterior[dim] for dim in posterior["total"].dims if dim not in ("chain", "draw")}
    return summary_table(draws[defined], labels | {"kind": KINDS}, prob)


def effect_draws(fit: Fit, stable: Array | None = None) -> xr.Dataset:
    """Each draw's average effects, which are NaN where Lambda is not ``stable``."""
    (names, beta, theta), rho = fit.slopes, fit.rho()
    if stable is not None and fit.description.unrestricted:  # each unit's slopes meet its own multipliers
        multipliers = np.full((4, *beta.shape[:2], 1), np.nan)
        for draw in np.flatnonzero(stable):
            multipliers[:, draw, :, 0] = SignedW().unit_multipliers(rho[draw], fit.w[draw])
    else:
        multipliers = fit.operator.multipliers(rho, fit.w).T[..., None, None]
    coords = {"chain": fit.posterior["chain"], "draw": fit.posterior["draw"], "effect": names}
    shape, found = [len(labels) for labels in coords.values()], average_effects(multipliers, beta, theta)
    return xr.Dataset({kind: (list(coords), found[kind].mean(1).reshape(shape)) for kind in KINDS}, coords)


def effect_matrix(result: Result, regressor: str, prob: float = 0.95) -> pd.DataFrame:
    """The effect on each ``unit`` of raising ``regressor`` by one in each ``neighbor``, with intervals.

    >>> sw.unrestricted.effect_matrix(result, "x")["mean"].unstack()

    Draws in which Lambda is not stable are left out, with a warning.
    """
    unrestricted_posterior(result, system=False)
    fit = Fit(result)
    stable = np.flatnonzero(fit.stable("Those draws are left out."))
    changes = fit.response(np.eye(len(fit.units)), regressor, stable)
    return summary_table(changes.mT, {"unit": fit.units, "neighbor": fit.units}, prob)
