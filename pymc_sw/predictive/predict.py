"""Draws of y from a fitted model, for the fitted data or for a new table."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_sw._typing import Result, Seed
from pymc_sw.predictive.equations import Equations
from pymc_sw.predictive.scenario import Scenario, without_dynamics
from pymc_sw.results.stability import stable_draws


def predict(
    idata: Result,
    model: pm.Model,
    data: pd.DataFrame | None = None,
    *,
    noise: bool = True,
    draws: int | None = None,
    random_seed: Seed = None,
) -> xr.DataArray:
    """Posterior predictive draws of y, with the dims (chain, draw, time, unit) and the user's labels.

    >>> sw.predict(idata, model, next_year).mean(("chain", "draw"))
    >>> before, after = (sw.predict(idata, model, each, noise=False) for each in (table, changed))

    Parameters
    ----------
    data
        A table of the same units with the formula's regressors, and any case weights, for fitted periods, new
        ones or both. A new period draws new factors, and takes the time effects of a random fitted one. With
        ``dynamic`` or ``time_lag``, predictions feed later periods of the table, and the fitted y stands in
        for the initial periods and those outside it; a y in the table is not read. By default the fitted
        data are replicated, each period given the observed earlier ones.
    noise
        False gives draws of the expected y.
    draws
        Limits the posterior draws used.
    """
    equations, rng = Equations(idata, model, draws), np.random.default_rng(random_seed)
    form, shape, coords = equations.form, equations.y.shape, equations.coords
    scenario = None if data is None else Scenario(equations, data, rng if noise else None)
    if scenario is not None and scenario.panel.is_panel:
        shape, coords = scenario.x.shape[:2], coords | {"time": scenario.times}
    values, stable = np.empty((equations.count, *shape)), np.ones(equations.count, bool)
    if equations.description.unrestricted:
        stable = stable_draws(equations.draws["Lambda"], "The predictions of those draws are NaN.")
    for batch, given in equations:
        if not stable[batch].all():
            given = given._replace(w=given.w * stable[batch, None, None])  # I - Lambda may be singular
        if scenario is None:
            size = (batch.stop - batch.start, *np.atleast_2d(equations.y).shape)
            errors = form.draw_noise(given, size, rng) if noise else np.zeros(size)
            mu, lagged_mu = form.means(equations.y, given)
            y = without_dynamics(form).generate(given._replace(mu=mu, lagged_mu=lagged_mu), errors)
        else:
            y = scenario.generate(batch, given)
        values[batch] = y.reshape(-1, *shape)
    values[~stable] = np.nan
    return equations.labelled(values, equations.dims, coords)
