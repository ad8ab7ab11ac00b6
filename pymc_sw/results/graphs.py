"""The sampled graphs of a result, wherever they are kept."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sw._typing import Array, Result
from pymc_sw.results.description import describe
from pymc_sw.results.finish import open_groups


@dataclass(frozen=True)
class Graphs:
    """Graphs are in the posterior, or thinned in the group ``graphs`` with averages in ``link_summary``."""

    #: (chain, draw, unit, neighbor)
    draws: xr.DataArray
    summary: xr.Dataset
    standardize: bool

    @property
    def units(self) -> pd.Index:
        return pd.Index(self.draws[self.draws.dims[2]].to_numpy(), name="unit")

    @cached_property
    def probability(self) -> Array:
        """Each chain's link probabilities, over all of its draws."""
        if "probability" in self.summary:
            return self.summary["probability"].to_numpy()
        return self.draws.to_numpy().mean(1)

    def weights(self) -> Array:
        if "weight" in self.summary:
            return self.summary["weight"].to_numpy().mean(0)
        if not self.standardize:
            return self.probability.mean(0)
        omega = self.draws.to_numpy()
        shares = 1 / np.maximum(omega.sum(3), 1) / (omega.shape[0] * omega.shape[1])
        return np.einsum("cdi,cdij->ij", shares, omega)

    def frame(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self.units, self.units.rename("neighbor"))


def find_graphs(result: Result, var_name: str | None = None) -> Graphs | None:
    """The graphs called ``var_name``, by default those of the likelihood's W, ``omega`` or the first."""
    found = open_groups(result)
    candidates = {
        str(name): values
        for group in ("graphs", "posterior")
        for name, values in found.get(group, xr.Dataset()).data_vars.items()
        if values.ndim == 4 and values.shape[2] == values.shape[3] and values.dtype.kind in "ib"
    }
    if var_name is None and not candidates:
        return None
    summary = found.get("link_summary", xr.Dataset())
    name = var_name or next(
        n for n in (summary.attrs.get("variable"), "omega", *candidates) if n in candidates
    )
    if name not in candidates:
        raise ValueError(f"var_name={name!r} is not among the result's graphs: {list(candidates)}.")
    summary = summary if summary.attrs.get("variable") == name else xr.Dataset()
    return Graphs(candidates[name], summary, describe(found).standardize)


def need_graphs(result: Result, var_name: str | None = None) -> Graphs:
    graphs = find_graphs(result, var_name)
    if graphs is None:
        raise ValueError(
            "This result has no estimated links: they come from a model with UnknownW or Adjacency. For "
            "other kinds of W, see sw.weights, sw.plot_gamma and sw.plot_lambda."
        )
    return graphs


def posterior_with_graphs(found: dict[str, xr.Dataset]) -> xr.Dataset:
    """The posterior at the draws whose graph was kept."""
    if "graphs" not in found:
        return found["posterior"]
    return xr.merge([found["posterior"], found["graphs"]], join="inner", compat="override")
