"""What the result functions share: reading draws, grouping units, and summarising."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sw._typing import Array, Result
from pymc_sw.inputs.labels import match_labels, plain_labels, unique_labels
from pymc_sw.inputs.messages import check_prob, listing
from pymc_sw.results.finish import open_groups

STATISTICS = ("mean", "sd", "lower", "upper")


def posterior_of(result: Result, system: bool | None = None) -> Any:
    """The posterior group of an ``UnrestrictedW`` fit; ``system`` demands one kind of fit."""
    posterior = open_groups(result)["posterior"]
    if "Lambda" not in posterior:
        raise ValueError(
            "This takes the result of sw.fit or sw.sample on a model with W=sw.UnrestrictedW(...)."
        )
    if system is not None and system != ("equation" in posterior["Lambda"].dims):
        raise ValueError(
            "This takes a fit of sw.sar_system; for sw.sar, see effect_matrix."
            if system
            else "This takes a fit of sw.sar; for sw.sar_system, see impulse_responses."
        )
    return posterior


def flat_draws(variable: xr.DataArray) -> Array:
    """The values with chains and draws on one axis."""
    values = variable.transpose("chain", "draw", ...).to_numpy()
    return values.reshape(-1, *values.shape[2:])


def summarize(draws: Array, prob: float) -> dict[str, Array]:
    """The mean, sd and equal-tailed interval over the first axis; NaN when there are no draws."""
    check_prob(prob)
    if not len(draws):
        return {name: np.full(draws.shape[1:], np.nan) for name in STATISTICS}
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return dict(zip(STATISTICS, (draws.mean(axis=0), draws.std(axis=0), lower, upper), strict=True))


def summary_table(draws: Array, labels: Mapping[str, Any], prob: float) -> pd.DataFrame:
    """``summarize`` with one row for each combination of the labels."""
    index = pd.MultiIndex.from_product([np.asarray(axis) for axis in labels.values()], names=list(labels))
    columns = {name: values.ravel() for name, values in summarize(draws, prob).items()}
    return pd.DataFrame(columns, index if len(labels) > 1 else index.get_level_values(0))


def membership(groups: Mapping[Any, Any] | pd.Series, units: Any) -> pd.DataFrame:
    """An indicator of each unit's group, (unit, group), from a mapping of units to groups."""
    if not isinstance(groups, Mapping | pd.Series):
        raise TypeError("groups must be a dict or a Series from each unit to its group.")
    series, units = pd.Series(groups), plain_labels(np.asarray(units))
    positions = match_labels(
        unique_labels(series.index, name="groups"), units, name="groups", other="the fit"
    )
    if series.isna().any():
        raise ValueError(f"groups has no group for {listing(series.index[series.isna()])}.")
    if not series.map(pd.api.types.is_scalar).all():
        raise TypeError("groups must map each unit to one group, not each group to a list of units.")
    return pd.get_dummies(series.iloc[np.argsort(positions)].to_numpy(), dtype=float).set_index(units)
