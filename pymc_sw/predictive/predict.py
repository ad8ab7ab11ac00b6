"""Draws of y from a fitted model, for the fitted data or for new regressors."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_sw._context import facts
from pymc_sw._guards import one_blas_thread
from pymc_sw._typing import Array, Result, Seed
from pymc_sw.distributions.likelihood import Form, Inputs
from pymc_sw.inputs import Panel
from pymc_sw.inputs.messages import listing, warn
from pymc_sw.inputs.times import clock
from pymc_sw.predictive.equations import Equations
from pymc_sw.results.stability import is_stable, warn_unstable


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
    >>> change = sw.predict(idata, model, changed, noise=False) - sw.predict(idata, model, noise=False)

    Parameters
    ----------
    data
        A table of the same units with the formula's regressors, for fitted periods, new ones or both. A new
        period's time effect is drawn from among the fitted ones. With ``time_lag``, predictions feed later
        periods of the table, and the observed y stands in for the initial periods and those outside it. By
        default the fitted data are replicated, each period given the observed earlier ones.
    noise
        False gives draws of the expected y.
    draws
        Limits the posterior draws used.
    """
    equations, rng = Equations(idata, model, draws), np.random.default_rng(random_seed)
    form, shape, coords = equations.form, equations.y.shape, equations.coords
    if data is not None:
        panel, lagged = equations.built_panel(), getattr(facts(model).get("recipe"), "lagged", [])
        x, times = panel.design_for(data)
        if not (initial := times.isin(panel.times[: panel.lag])).all():
            x, times = x[~initial], times[~initial]
        shape = x.shape[:2] if panel.is_panel else shape
        coords = coords | ({"time": times} if panel.is_panel else {})
        fitted, sources = _fitted_periods(panel, times), _lag_sources(panel, times)
    values, stable = np.full((*equations.shape, *shape), np.nan), np.ones(equations.shape, bool)
    with one_blas_thread():
        for at, given in equations:
            if equations.unrestricted and not is_stable(given.w):
                stable[at] = False
                continue
            errors = noise * given.sigma * rng.standard_normal(shape)
            if data is None:
                values[at] = form.generate(given, errors)
                continue
            mu = equations.mean(at, x) + equations.value("unit_effect", at)
            if "time_effect" in equations.posterior:
                effects = equations.value("time_effect", at)
                others = rng.choice(effects, len(times)) if noise else effects.mean()
                mu += np.where(fitted >= 0, effects[fitted], others)[:, None]
            lagged_mu = (x[..., lagged] * equations.value("theta", at)).sum(-1)
            given = given._replace(mu=mu, lagged_mu=lagged_mu, lagged_y=0 * mu, absorbed=0.0)
            y = _recurse(form, given, errors, panel.y, sources) if panel.lag else form.generate(given, errors)
            values[at] = y.reshape(shape)
    warn_unstable(stable, "Lambda", "The predictions of those draws are NaN.")
    return equations.labelled(values, equations.dims, coords)


def _fitted_periods(panel: Panel, times: pd.Index) -> Array:
    """Each period's position among the fitted ones, or -1."""
    if (times.dtype.kind in "iuf") != (panel.times.dtype.kind in "iuf") or (times.dtype.kind == "M") != (
        panel.times.dtype.kind == "M"
    ):
        raise ValueError(
            f"The new periods ({listing(times, 2)}) are not of the same type as the fitted ones "
            f"({listing(panel.times, 2)}). Convert the time column."
        )
    positions = panel.times[panel.lag :].get_indexer(times)
    if panel.fixed_effects in ("time", "both") and (positions < 0).any():
        warn(
            f"The time effects of {listing(times[positions < 0])} were not estimated, so they are taken to "
            "be like those of the fitted periods. A trend in them is not continued."
        )
    return positions


def _lag_sources(panel: Panel, times: pd.Index) -> Array:
    """For each period, the row of ``[observed y, predicted y]`` that W multiplies."""
    if not panel.lag:
        return np.empty(0, int)
    observed, new = len(panel.times), times[~times.isin(panel.times)]
    line = panel.times.append(new)
    steps = np.diff(clock(line))
    positions = line.get_indexer(times) - panel.lag
    gap = np.allclose(steps[: observed - 1], steps[0]) and not np.allclose(steps, steps[0])
    if positions.min() < 0 or gap or (steps < 0).any():
        raise ValueError(
            f"With time_lag={panel.lag}, each period needs y from {panel.lag} before it. Give fitted "
            f"periods from {panel.times[panel.lag]} on, or new ones that follow {panel.times[-1]} without a "
            "gap."
        )
    predicted = times.get_indexer(line[positions])
    return np.where(predicted >= 0, observed + predicted, positions)


def _recurse(form: Form, given: Inputs, errors: Array, observed: Array, sources: Array) -> Array:
    y = np.vstack([observed, form.generate(given, errors)])
    for t, source in enumerate(sources, len(observed)):
        y[t] += given.rho * form.operator.lag(given.w, y[source])
    return y[len(observed) :]
