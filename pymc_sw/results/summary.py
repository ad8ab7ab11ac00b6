"""What the result functions share: summaries of draws, and groups of units."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sw._typing import Array
from pymc_sw.inputs.labels import match_labels, plain_labels, unique_labels
from pymc_sw.inputs.messages import check_prob, listing


def summarize(draws: Array, labels: Mapping[Any, Any], prob: float) -> xr.Dataset:
    """The mean, sd and equal-tailed interval over the first axis; NaN when there are no draws.

    ``labels`` names the other axes in order, and their entries.
    """
    check_prob(prob)
    draws = draws if len(draws) else np.full((1, *draws.shape[1:]), np.nan)
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    columns = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper}
    coords = {dim: np.asarray(entries) for dim, entries in labels.items()}
    return xr.Dataset({name: (list(labels), values) for name, values in columns.items()}, coords)


def summary_table(draws: Array, labels: Mapping[Any, Any], prob: float) -> pd.DataFrame:
    """``summarize`` with one row for each combination of the labels."""
    return summarize(draws, labels, prob).to_dataframe(list(labels))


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
