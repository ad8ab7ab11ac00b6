"""Direct, indirect and total effects."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sw._typing import Array, Result
from pymc_sw.distributions.operators import DenseW, Operator
from pymc_sw.inputs.messages import check_prob
from pymc_sw.results.finish import open_groups
from pymc_sw.results.graphs import constant_stat, find_graphs
from pymc_sw.results.stability import warn_unstable

KINDS = ("direct", "indirect", "total")


def effects(idata: Result, prob: float = 0.95) -> pd.DataFrame:
    """The mean, sd and central ``prob`` interval of each regressor's direct, indirect and total effect.

    >>> sw.effects(idata).loc["log_income_lag"]

    For a hand-written model they come from the variables named ``beta``, ``theta`` and ``rho``.
    """
    found = open_groups(idata)
    draws = found["posterior"]
    if "total" not in draws:
        if "equation" in draws.dims:
            raise ValueError("For a system of equations use sw.unrestricted.impulse_responses.")
        check_names(found)
        graphs, lags_y = find_graphs(idata), constant_stat(found, "lags_y")
        if graphs is None or lags_y is None or "beta" not in draws or graphs.draws.name not in draws:
            raise ValueError(
                draws.attrs.get("no_effects")
                or "This result holds no effects. They need a regressor besides the intercept; in a "
                "hand-written model, name the slopes 'beta' (and 'theta'), rho 'rho', and sample with "
                "sw.sample."
            )
        draws = effects_by_name(draws, DenseW(graphs.standardize), graphs.draws.to_numpy(), lags_y)
    if "Lambda" in draws and draws["total"].size:
        warn_unstable(draws["total"].notnull().any("effect").to_numpy(), "Lambda", "They are left out.")
    stacked = xr.concat([draws[kind] for kind in KINDS], pd.Index(KINDS, name="kind"))
    return summarize(stacked.transpose("chain", "draw", ..., "kind"), prob)


def check_names(found: dict[str, xr.Dataset]) -> None:
    """Refuse to read a result by the usual names if its model uses them otherwise."""
    cause = found["posterior"].attrs.get("misnamed")
    if cause or constant_stat(found, "usual_names") is False:
        raise ValueError(
            f"Effects cannot be read from this result, because {cause or 'its model uses other names'}. They "
            "take the likelihood's rho from 'rho', the slopes in mu from 'beta', and those in lagged_mu from "
            "'theta'. Name the variables so, or declare the effects as deterministics."
        )


def summarize(draws: xr.DataArray, prob: float) -> pd.DataFrame:
    """One row for each entry of a variable, over its chains and draws."""
    check_prob(prob)
    over = ("chain", "draw")
    lower, upper = draws.quantile([(1 - prob) / 2, (1 + prob) / 2], over)
    columns = {"mean": draws.mean(over), "sd": draws.std(over), "lower": lower, "upper": upper}
    return pd.DataFrame({name: column.to_series() for name, column in columns.items()})


def effects_by_name(posterior: xr.Dataset, operator: Operator, w: Array, lags_y: bool) -> xr.Dataset:
    """Each draw's effects, for a model that follows the library's names. ``w`` is (chain, draw, ...)."""
    beta, theta = slopes_by_name(posterior)
    shape = beta.shape[:2]
    rho: Any = posterior["rho"].to_numpy() if lags_y and "rho" in posterior else np.zeros(shape)
    if lags_y and "rho" not in posterior and "theta" not in posterior:
        raise ValueError("Effects need the spatial parameter in the posterior under the name 'rho'.")
    factors = np.reshape([operator.multipliers(rho[at], w[at]) for at in np.ndindex(shape)], (*shape, 4, 1))
    direct = beta * factors[:, :, 0] + theta * factors[:, :, 1]
    total = beta * factors[:, :, 2] + theta * factors[:, :, 3]
    return xr.Dataset({"direct": direct, "indirect": total - direct, "total": total})


def slopes_by_name(posterior: xr.Dataset) -> tuple[xr.DataArray, Array]:
    """``beta`` without the intercept, along ``effect``, and ``theta`` paired with it by label, or 0."""

    def labelled(name: str) -> xr.DataArray:
        values = posterior[name].transpose("chain", "draw", ...)
        if values.ndim > 3:
            raise ValueError(
                f"Effects need {name} to be a scalar or a vector, but it has dims {values.dims}."
            )
        values = values.expand_dims(effect=[0], axis=2) if values.ndim == 2 else values
        return values.rename({values.dims[2]: "effect"}) if values.dims[2] != "effect" else values

    beta = labelled("beta")
    theta = labelled("theta") if "theta" in posterior else xr.zeros_like(beta)
    names, lagged = beta["effect"].to_numpy(), theta["effect"].to_numpy()
    if not np.isin(lagged, names).all() or (lagged.dtype.kind == "i" and len(lagged) != len(names)):
        raise ValueError("theta cannot be paired with beta. Give both dims whose labels name the regressors.")
    beta = beta.isel(effect=[name != "Intercept" for name in names.tolist()])
    return beta, theta.reindex(effect=beta["effect"], fill_value=0.0).to_numpy()
