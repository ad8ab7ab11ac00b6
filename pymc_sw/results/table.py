"""Several fits side by side, for a paper."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sw._compat import groups, leave_one_out
from pymc_sw._draws import flat_draws
from pymc_sw._typing import Result
from pymc_sw.inputs.messages import check_count, check_prob, show, warn
from pymc_sw.results.description import describe
from pymc_sw.results.effects import effects
from pymc_sw.results.finish import open_groups
from pymc_sw.results.markup import TextTable
from pymc_sw.results.parameters import parameters
from pymc_sw.results.printing import in_figures
from pymc_sw.results.summary import summary_table

#: The parts of the table, in their order. A row's key holds its part, since a regressor may be called rho.
_SLOPES, _LAGGED, _DEPENDENCE, _OTHERS, _EFFECTS, _LONG_RUN, _SIZES, _LOO = range(8)
Rows = dict[tuple[int, str], str]
#: Above this Pareto k, an observation's part of LOO is not reliable.
_HIGH_K = 0.7
_FEWEST_LOO_DRAWS = 100


def table(fits: Mapping[Any, Result], prob: float = 0.95, *, digits: int | None = None) -> pd.DataFrame:
    """Estimates, effects, sample sizes and LOO of several fits, side by side.

    >>> results = sw.table({"SAR": sar, "SDM": sdm})
    >>> results.to_latex("results.tex"); results.to_html(); results.to_markdown()

    Parameters
    ----------
    fits
        From each column's heading to a result. LOO needs the group that ``sw.log_likelihood`` adds.
    prob
        The probability of the central intervals.
    digits
        The number of decimals. By default each estimate is given to the second digit of its sd.

    Returns
    -------
    A ``DataFrame`` of text, with cells such as ``0.52 [0.41, 0.63]``: the posterior mean and the interval. A
    cell is empty where a fit lacks the row. Its ``to_latex``, ``to_html`` and ``to_markdown`` keep every
    label as text, and in LaTeX each interval stands under its estimate.
    """
    check_prob(prob)
    if digits is not None:
        check_count("digits", digits, 0)
    if not isinstance(fits, Mapping) or isinstance(fits, xr.DataTree) or hasattr(fits, "groups") or not fits:
        raise TypeError("sw.table takes a dict from each column's heading to a result, as in {'SAR': idata}.")
    with_effects = any(map(_spreads, fits.values()))
    columns = []
    for heading, idata in fits.items():
        estimates = _parameters(idata, prob) | (_effects(idata, prob) if with_effects else {})
        column = {key: in_figures(*values, digits=digits) for key, values in estimates.items()}
        columns.append(column | _sizes(open_groups(idata)) | _loo(idata, heading))
    keys = sorted(dict.fromkeys(key for column in columns for key in column), key=lambda key: key[0])
    cells = [[column.get(key, "") for column in columns] for key in keys]
    return TextTable(cells, [label for _, label in keys], pd.Index(list(fits), tupleize_cols=False))


def _spreads(idata: Result) -> bool:
    """Do its effects say more than its slopes?"""
    found = open_groups(idata)
    fitted = describe(found)
    lags_y = (
        (fitted.has_rho and not fitted.error) or fitted.unrestricted or "total_long" in found["posterior"]
    )
    return lags_y or fitted.durbin


def _parameters(idata: Result, prob: float) -> dict[tuple[int, str], Any]:
    rows = {}
    for name, variable in groups(parameters(idata))["posterior"].data_vars.items():
        draws = flat_draws(variable)
        axes = [variable[dim].to_numpy() for dim in variable.dims if dim not in ("chain", "draw")]
        summaries = summary_table(draws.reshape(len(draws), -1), {"entry": range(draws[0].size)}, prob)
        for at, values in zip(np.ndindex(draws.shape[1:]), summaries.to_numpy(), strict=True):
            label = ", ".join(str(axis[i]) for axis, i in zip(axes, at, strict=True))
            if name == "beta" and "regressor" in variable.dims:
                rows[_SLOPES, label] = values
            elif name == "theta" and "lagged" in variable.dims:
                rows[_LAGGED, f"W {label}"] = values
            elif name == "mean_beta":
                rows[_SLOPES, f"{label} (mean over units)"] = values
            else:
                part = _DEPENDENCE if name in ("rho", "phi", "eta", "gamma") else _OTHERS
                rows[part, f"{name}[{label}]" if at else str(name)] = values
    return rows


def _effects(idata: Result, prob: float) -> dict[tuple[int, str], Any]:
    found, rows = open_groups(idata), {}
    horizons: dict[str, Any] = {"total": None, "total_long": "long"}
    for horizon in [horizon for name, horizon in horizons.items() if name in found["posterior"]]:
        long_run = horizon or describe(found).time_lag != 0
        for (*names, kind), values in effects(idata, prob, horizon).iterrows():
            label = f"{', '.join(map(str, names))}: {'long-run ' if long_run else ''}{kind}"
            rows[_LONG_RUN if long_run else _EFFECTS, label] = values
    return rows


def _sizes(found: dict[str, xr.Dataset]) -> Rows:
    """Of the first observed variable. Initial periods and gaps are no observations."""
    observed = found.get("observed_data", xr.Dataset())
    if (y := observed.get("y", next(iter(observed.data_vars.values()), None))) is None:
        return {}
    sizes = dict(zip(("Units", "Periods"), y.shape[::-1], strict=False)) | {"Observations": int(y.count())}
    return {(_SIZES, name): f"{size:,}" for name, size in sizes.items()}


def _loo(idata: Result, heading: Any) -> Rows:
    pointwise = open_groups(idata).get("log_likelihood", xr.Dataset())
    if not (names := list(map(str, pointwise.data_vars))):
        return {}
    if (draws := pointwise.sizes["chain"] * pointwise.sizes["draw"]) < _FEWEST_LOO_DRAWS:
        warn(f"{show(heading)} has {draws} draws, too few for LOO, so those cells are empty.")
        return {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")  # the table has a row for that
        elpd, error, pareto_k = leave_one_out(idata, "y" if "y" in names else names[0])
    return {
        (_LOO, "LOO elpd (se)"): f"{elpd:,.1f} ({error:,.1f})",
        (_LOO, f"Pareto k above {_HIGH_K}"): f"{(pareto_k > _HIGH_K).sum():,}",
    }
