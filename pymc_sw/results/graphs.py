"""The sampled graphs of a result, wherever they are kept."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from pymc_sw._typing import Array, Result
from pymc_sw.distributions import CandidateLinks
from pymc_sw.results.description import describe
from pymc_sw.results.finish import open_groups


@dataclass(frozen=True)
class Graphs:
    """Graphs are in the posterior, or thinned in the group ``graphs`` with averages in ``link_summary``.

    Arrays end with the axes (unit, slot) of ``links``. Without candidates, slot j holds unit j.
    """

    #: (chain, draw, unit, slot)
    draws: xr.DataArray
    links: CandidateLinks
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

    def mean_probability(self) -> csr_array:
        """Over all chains, as an (n, n) matrix."""
        return self.links.matrix(self.probability.mean(0))


def graph_statistics(omega: Array, links: CandidateLinks) -> dict[str, float]:
    """Of one graph, by the names under which a thinned result keeps them for every draw."""
    counts = omega.sum(1, dtype=np.int32)
    mutual = np.count_nonzero(omega & links.reversed(omega))
    return {"links": counts.sum(), "mutual_links": mutual, "spread_of_neighbour_counts": counts.std()}


def find_graphs(result: Result, var_name: str | None = None) -> Graphs | None:
    """The graphs called ``var_name``, by default those of the likelihood's W, ``omega`` or the first."""
    found = open_groups(result)
    data = found.get("constant_data", xr.Dataset())
    stored = {
        str(name): values
        for group in ("graphs", "posterior")
        for name, values in found.get(group, xr.Dataset()).data_vars.items()
        if values.ndim == 4 and values.dtype.kind in "ib"
        if values.shape[2] == values.shape[3] or f"{name}_candidates" in data
    }
    if var_name is None and not stored:
        return None
    summary = found.get("link_summary", xr.Dataset())
    name = var_name or next(n for n in (summary.attrs.get("variable"), "omega", *stored) if n in stored)
    if name not in stored:
        raise ValueError(f"var_name={name!r} is not among the result's graphs: {list(stored)}.")
    summary = summary if summary.attrs.get("variable") == name else xr.Dataset()
    links = CandidateLinks.all_pairs(stored[name].shape[2])
    if f"{name}_candidates" in data:
        links = CandidateLinks.from_positions(data[f"{name}_candidates"].to_numpy().astype(np.int32))
    return Graphs(stored[name], links, summary, describe(found).standardize)


def need_graphs(result: Result, var_name: str | None = None) -> Graphs:
    graphs = find_graphs(result, var_name)
    if graphs is None:
        raise ValueError(
            "This result has no estimated links: they come from a model with UnknownW or Adjacency. For "
            "other kinds of W, see sw.weights, sw.plot_gamma and sw.plot_lambda."
        )
    return graphs


def posterior_with_graphs(found: dict[str, xr.Dataset]) -> xr.Dataset:
    """The posterior at the draws whose graph was kept, with all that was thinned along with it."""
    if "graphs" not in found:
        return found["posterior"]
    return xr.merge([found["posterior"], found["graphs"]], join="inner", compat="override")


def posterior_with(found: dict[str, xr.Dataset], name: str) -> xr.Dataset:
    """The most draws that hold a variable."""
    return found["posterior"] if name in found["posterior"] else posterior_with_graphs(found)
