"""The values that a fit has imputed for the gaps of its response."""

from contextlib import suppress

import pandas as pd
import xarray as xr

from pymc_sw._draws import flat_draws
from pymc_sw._typing import Result
from pymc_sw.inputs.messages import check_among, listing
from pymc_sw.results.finish import open_groups
from pymc_sw.results.graphs import posterior_with, posterior_with_graphs
from pymc_sw.results.summary import summary_table


def imputed(idata: Result, prob: float = 0.95, *, var_name: str | None = None) -> pd.DataFrame:
    """The missing values of the response, as a fit with ``missing="impute"`` has filled them in.

    >>> filled = sw.imputed(idata)
    >>> table.join(filled, on=["station", "day"])

    They are on the scale of the formula's left side: logs, for ``np.log(y) ~ x``.

    Parameters
    ----------
    prob
        The probability of the central interval, which holds the uncertainty about all parameters.
    var_name
        The name of the likelihood, if a hand-written model has several with gaps.

    Returns
    -------
    A ``DataFrame`` with the ``mean``, ``sd``, ``lower`` and ``upper`` of each missing cell, indexed by
    ``unit`` and ``time``, or in a cross-section by ``unit``. Missing initial values are among them.
    """
    found = open_groups(idata)
    observed = found.get("observed_data", xr.Dataset())
    name = _response(posterior_with_graphs(found), observed, var_name)
    draws = posterior_with(found, f"{name}_missing")[f"{name}_missing"].transpose("chain", "draw", ...)
    table = summary_table(flat_draws(draws), {"cell": range(draws.shape[2])}, prob)
    return table.set_axis(_cells(draws, observed.get(name)))


def _response(posterior: xr.Dataset, observed: xr.Dataset, chosen: str | None) -> str:
    names = [str(name) for name in observed.data_vars or ["y"] if f"{name}_missing" in posterior]
    if not names:
        raise ValueError(
            "This result holds no imputed response. That takes a y with gaps and missing='impute', or a "
            "hand-written likelihood with NaN; and var_names=, if given, must keep 'y_missing'."
            + " Imputed regressors are in the posterior's 'x_missing'."
            * ("x_missing" in posterior)
        )
    if chosen is not None:
        check_among(chosen, names, f"No response {chosen!r} was imputed.")
    elif len(names) > 1:
        raise ValueError(f"Several responses were imputed: {listing(names)}. Choose one with var_name=.")
    return chosen or names[0]


def _cells(draws: xr.DataArray, y: xr.DataArray | None) -> pd.Index:
    dim = draws.dims[2]
    labels = {
        axis: draws[f"{dim}_{axis}"].to_numpy()
        for axis in ("unit", "time")
        if f"{dim}_{axis}" in draws.coords
    }
    frame = pd.DataFrame(labels) if labels else _read_names(draws[dim].to_index().astype(str), y)
    return frame.set_index(list(frame)).index


def _read_names(names: pd.Index, y: xr.DataArray | None) -> pd.DataFrame:
    """Plain ``pm.sample`` keeps only each cell's name, "unit, time". The axes of y tell their types."""
    if y is None:
        raise ValueError("This result has lost its group observed_data, which says where the cells belong.")
    axes = {axis: y[dim].to_index() for axis, dim in zip(("unit", "time"), y.dims[::-1], strict=False)}
    texts = {"unit": names}
    if "time" in axes:
        parts, last = names.str.split(", "), 1 + str(axes["time"][0]).count(", ")
        texts = {"unit": parts.str[:-last].str.join(", "), "time": parts.str[-last:].str.join(", ")}
    for axis, labels in axes.items():
        with suppress(TypeError, ValueError):  # a hand-written model calls an initial period "initial 0"
            texts[axis] = texts[axis].astype(labels.dtype)
    return pd.DataFrame(texts)
