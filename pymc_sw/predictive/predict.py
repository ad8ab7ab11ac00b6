"""Draws of y from a fitted model, for the fitted data or for new regressors."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_sw._context import facts
from pymc_sw._typing import Array, Point, Result, Seed
from pymc_sw.distributions.form import Inputs
from pymc_sw.inputs import Panel
from pymc_sw.inputs.messages import listing, warn
from pymc_sw.inputs.times import clock
from pymc_sw.predictive.equations import Equations, regression_mean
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
    shape, coords = equations.y.shape, equations.coords
    scenario = None if data is None else _Scenario(equations, model, data)
    if scenario is not None and scenario.panel.is_panel:
        shape, coords = scenario.x.shape[:2], coords | {"time": scenario.times}
    values, stable = np.empty((equations.count, *shape)), np.ones(equations.count, bool)
    if equations.description.unrestricted:
        stable = stable_draws(equations.draws["Lambda"], "The predictions of those draws are NaN.")
    for batch, given in equations:
        if not stable[batch].all():
            given = given._replace(w=given.w * stable[batch, None, None])  # I - Lambda may be singular
        errors = (
            noise * given.sigma * rng.standard_normal((len(values[batch]), *np.atleast_2d(values[0]).shape))
        )
        if scenario is None:
            y = equations.form.generate(given, errors)
        else:
            draws_now = {name: each[batch] for name, each in equations.draws.items()}
            y = scenario.generate(given, draws_now, errors, rng if noise else None)
        values[batch] = y.reshape(-1, *shape)
    values[~stable] = np.nan
    return equations.labelled(values, equations.dims, coords)


class _Scenario:
    """New regressors for a built model."""

    def __init__(self, equations: Equations, model: pm.Model, data: pd.DataFrame) -> None:
        if equations.panel is None:
            raise ValueError(
                "New data need the model as a builder returned it; a copy from pm.do or pm.observe has no "
                "formula. In a hand-written model, hold the regressors in pm.Data, call pm.set_data, and "
                "predict without data=."
            )
        self.form, self.panel = equations.form, equations.panel
        self.lagged = getattr(facts(model).get("recipe"), "lagged", [])
        self.x, self.times = self.panel.design_for(data)
        if not (initial := self.times.isin(self.panel.times[: self.panel.lag])).all():
            self.x, self.times = self.x[~initial], self.times[~initial]
        self.fitted, self.sources = (
            _fitted_periods(self.panel, self.times),
            _lag_sources(self.panel, self.times),
        )

    def generate(self, given: Inputs, draws: Point, errors: Array, rng: np.random.Generator | None) -> Array:
        """A new period's time effect is drawn from the fitted ones, or without ``rng`` is their mean."""
        mu = regression_mean(self.x, draws)
        if (effects := draws.get("time_effect")) is not None:
            others = effects.mean(1, keepdims=True)
            if rng is not None:
                others = np.take_along_axis(effects, rng.integers(effects.shape[1], size=errors.shape[:2]), 1)
            mu = mu + np.where(self.fitted >= 0, effects[:, self.fitted], others)[..., None]
        zeros = np.zeros(errors.shape[1:])
        lagged_mu = (
            np.einsum("tnk,dk->dtn", self.x[..., self.lagged], draws["theta"]) if self.lagged else zeros
        )
        y = self.form.generate(
            given._replace(mu=mu, lagged_mu=lagged_mu, lagged_y=zeros, absorbed=0.0), errors
        )
        for t, source in enumerate(self.sources):
            earlier = self.panel.y[[source]] if source < 0 else y[:, [source]]
            y[:, [t]] += given.rho * self.form.operator.lag(given.w, earlier)
        return y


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
    """For each period, the predicted row that W multiplies; if negative, the observed row from the end."""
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
    return np.where(predicted >= 0, predicted, positions - observed)
