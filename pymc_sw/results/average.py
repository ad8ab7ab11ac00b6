"""The models of an average, kept in its result so that they survive ``to_netcdf``."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sw._typing import Array, Result
from pymc_sw.results.finish import open_groups
from pymc_sw.results.printing import Page, Report

GROUP = "models"
_SHOWN = 8


def pack_models(
    names: Sequence[str],
    subsets: Sequence[tuple[int, ...]],
    found: Sequence[Any],
    probability: Array,
    rho: bool,
) -> xr.Dataset:
    """The models, likeliest first. Each of ``found`` has a ``value``, ``error``, ``rho`` and ``gamma``."""
    included, gamma = np.zeros((len(subsets), len(names)), np.int8), np.zeros((len(subsets), len(names)))
    for i, (subset, each) in enumerate(zip(subsets, found, strict=True)):
        included[i, subset], gamma[i, subset] = 1, each.gamma
    values, errors, rhos = np.array([(each.value, each.error, each.rho) for each in found]).T
    columns = {"log_marginal": values, "error": errors, "probability": probability}
    variables: dict[str, Any] = {name: ("model", column) for name, column in columns.items()}
    variables |= {"rho": ("model", rhos)} if rho else {}
    variables |= {"included": (("model", "matrix"), included), "gamma": (("model", "matrix"), gamma)}
    return xr.Dataset(variables, {"matrix": list(names)}).isel(model=np.argsort(-values, kind="stable"))


@dataclass(frozen=True, eq=False, repr=False)
class ModelAverage(Report):
    """What ``average_models`` returns. ``idata`` is the mixture posterior, and holds everything else.

    >>> sw.ModelAverage(az.from_netcdf("average.nc")).table
    """

    idata: Result

    @property
    def table(self) -> pd.DataFrame:
        """One row a model, likeliest first, with the posterior means of its rho and of its shares."""
        models = self._models
        names = models["matrix"].to_numpy()
        subsets = [tuple(names[row > 0].tolist()) for row in models["included"].to_numpy()]
        columns: dict[str, Any] = {"matrices": subsets}
        columns |= {str(name): column.to_numpy() for name, column in models.items() if column.ndim == 1}
        shares = zip(names, models["gamma"].to_numpy().T, strict=True)
        return pd.DataFrame(columns | {f"gamma[{name}]": column for name, column in shares})

    @property
    def inclusion(self) -> pd.Series:
        """The posterior probability that each matrix is in the model."""
        models = self._models
        return (
            (models["included"] * models["probability"])
            .sum("model")
            .clip(max=1)
            .to_series()
            .rename("inclusion")
        )

    @property
    def _models(self) -> xr.Dataset:
        found = open_groups(self.idata)
        if GROUP not in found:
            raise ValueError("This result is the fit of one model. Pass what sw.average_models returns.")
        return found[GROUP]

    def _page(self) -> Page:
        table = self.table
        top = table.head(_SHOWN)
        top = top.loc[:, [not name.startswith("gamma[") or top[name].any() for name in top]]
        inclusion = ", ".join(f"{name} {value:.3f}" for name, value in self.inclusion.items())
        verdict, style = (
            f"An average of {len(table):,} models. The likeliest:",
            {"index": False, "float_format": "{:.3f}".format},
        )
        return Page(verdict, [], top, style, [f"Inclusion: {inclusion}"], [])
