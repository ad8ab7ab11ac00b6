"""Draws of y from a fitted model: for the fitted data, for a new table, or for new units."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_sw._typing import Array, Result, Seed
from pymc_sw.distributions.form import Form, Inputs
from pymc_sw.predictive.by_period import differs_by_period, scenario_by_period
from pymc_sw.predictive.equations import Equations
from pymc_sw.predictive.estimates import Estimator, Table, panel_of
from pymc_sw.predictive.new_units import NewUnits, has_new_units
from pymc_sw.predictive.scenario import Scenario, without_dynamics
from pymc_sw.results.stability import stable_draws


def predict(
    idata: Result,
    model: pm.Model,
    data: pd.DataFrame | None = None,
    W: Any = None,
    *,
    noise: bool = True,
    draws: int | None = None,
    random_seed: Seed = None,
) -> xr.DataArray:
    """Posterior predictive draws of y: for other regressors, later periods or new units.

    >>> sw.predict(idata, model, next_year).mean(("chain", "draw"))
    >>> sw.predict(idata, model, unsold_houses, W=sw.nearest_neighbors(all_houses[["x", "y"]], 10))
    >>> before, after = (sw.predict(idata, model, each, noise=False) for each in (table, changed))

    Parameters
    ----------
    data
        A table of the same units with the formula's regressors, and any case weights, for fitted periods, new
        ones or both. A new period draws new factors, and takes the time effects of a random fitted one. With
        ``dynamic`` or ``time_lag``, predictions feed later periods of the table, and the fitted y stands in
        for the initial periods and those outside it; a y in the table is not read. By default the fitted
        data are replicated, each period given the observed earlier ones. Where the fitted data have gaps,
        each draw's imputed values stand in, also for the same gaps in the table's regressors.
    W
        Weights over the fitted units and new ones together; for a ``ConvexW`` fit, a dict of them. The new
        units of ``data`` are then predicted, given the y of the fitted ones, whose rows ``data`` needs only
        for new periods. W is standardised if the fitted one was. Beside estimated links, its nonzero entries
        to and from new units are added to each drawn graph. A new unit draws its effect, variance and
        loadings from their population, or else takes those of a random fitted unit. If W changes over time,
        this is instead the dict of the table's periods, where the fitted one lacks them.
    noise
        False gives draws of the expected y.
    draws
        Limits the posterior draws used.

    Returns
    -------
    A ``DataArray`` with the dims (chain, draw, time, unit) and the user's labels; a cross-section has no
    ``time``. With new units it holds those alone. Under ``missing="absent"`` it is NaN where a unit does not
    exist: in a fitted period as in the fit, and in a new one where ``data`` has no row for it.
    """
    equations, rng = Equations(idata, model, draws), np.random.default_rng(random_seed)
    shape, coords = equations.y.shape, equations.coords
    generate: Callable[[slice, Inputs], Array]
    if data is None and W is not None:
        raise ValueError("W= is for new units, so it needs data= with their regressors.")
    if data is None:
        generate = partial(_replicate, equations, rng if noise else None)
    else:
        panel = panel_of(equations)
        if has_new_units(equations, data, W) or not (W is None or differs_by_period(equations)):
            new = NewUnits(equations, data, W, rng, noise)
            generate, times, units = new.generate, new.times, new.units
        else:
            form, scenario = _scenario(equations, data, W, rng if noise else None)
            generate = partial(_follow, form, Estimator(equations), scenario)
            times, units = scenario.table.times, panel.units
        labels = {"time": times, "unit": units}
        coords = {dim: labels[dim] for dim in equations.dims}
        shape = tuple(map(len, coords.values()))

    values, stable = np.empty((equations.count, *shape)), np.ones(equations.count, bool)
    if equations.description.unrestricted:
        stable = stable_draws(equations.draws["Lambda"], "The predictions of those draws are NaN.")
    for batch, given in equations:
        if not stable[batch].all():
            given = given._replace(w=given.w * stable[batch, None, None])  # I - Lambda may be singular
        values[batch] = generate(batch, given).reshape(-1, *shape)
    values[~stable] = np.nan
    return equations.labelled(values, equations.dims, coords)


def _replicate(equations: Equations, rng: np.random.Generator | None, batch: slice, given: Inputs) -> Array:
    form, size = equations.form, (batch.stop - batch.start, *np.atleast_2d(equations.y).shape)
    errors = np.zeros(size) if rng is None else form.draw_noise(given, size, rng)
    mu, lagged_mu = form.means(equations.completed(given), given)
    return without_dynamics(form).generate(given._replace(mu=mu, lagged_mu=lagged_mu), errors)


def _scenario(
    equations: Equations, data: pd.DataFrame, W: Any, rng: np.random.Generator | None
) -> tuple[Form, Scenario]:
    if differs_by_period(equations):
        return scenario_by_period(equations, data, W, rng)
    return equations.form, Scenario(equations, Table.read(panel_of(equations), data, rng is not None), rng)


def _follow(form: Form, estimator: Estimator, scenario: Scenario, batch: slice, given: Inputs) -> Array:
    return scenario.generate(form, estimator(batch, given), batch.stop - batch.start)
