"""A fit's parameters alone: without its links, effects, and all that it has for each unit or period."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sw._compat import arviz_summary, from_groups
from pymc_sw._typing import Result
from pymc_sw.inputs.messages import check_among, check_prob
from pymc_sw.results.diagnosis import no_parameters
from pymc_sw.results.finish import open_groups

#: A variable along one of these dims holds parameters, however many. Along another it may have so many.
_LISTS, _MOST_ENTRIES = {"regressor", "lagged", "matrix"}, 40
#: Where each unit has its own, their mean stands for them.
_AVERAGED = ("beta", "sigma2")


def parameters(idata: Result, var_names: Any = None) -> Result:
    """The result, with only those variables in its posterior: by default the parameters."""
    found = open_groups(idata)
    posterior = found["posterior"]
    if var_names is None:
        chosen = _parameters(found)
    else:
        names = [var_names] if isinstance(var_names, str) else list(var_names)
        for name in names:
            check_among(name, posterior.data_vars, f"The posterior has no variable {name!r}.")
        chosen = posterior[names]
    if not chosen.data_vars:
        raise ValueError("This result has no parameters besides its links and effects. Pass var_names=.")
    return from_groups(
        {"posterior": chosen} | {name: found[name] for name in found.keys() & {"sample_stats"}}
    )


def _parameters(found: dict[str, xr.Dataset]) -> xr.Dataset:
    by_cell = {"unit", "time", *found.get("observed_data", xr.Dataset()).dims}
    chosen, skipped = {}, no_parameters(found)
    for name, variable in found["posterior"].data_vars.items():
        if name in skipped or str(name).endswith("_missing") or variable.dtype.kind != "f":
            continue
        if name in _AVERAGED and "unit" in variable.dims:
            name, variable = f"mean_{name}", variable.mean("unit")
        dims = set(variable.dims) - {"chain", "draw"}
        size = np.prod([variable.sizes[dim] for dim in dims - _LISTS])
        if not dims & by_cell and size <= _MOST_ENTRIES:
            chosen[name] = variable
    return xr.Dataset(chosen)


def summary(idata: Result, prob: float = 0.95, *, var_names: Any = None, **kwargs: Any) -> pd.DataFrame:
    """ArviZ's summary of the parameters alone.

    >>> sw.summary(idata)

    It leaves out links, imputed values, the effects of ``sw.effects``, and all that each unit or period has
    of its own. Slopes or variances that differ between units appear as ``mean_beta`` and ``mean_sigma2``.

    Parameters
    ----------
    prob
        The probability of the interval.
    var_names
        Other variables of the posterior, in place of the parameters.
    **kwargs
        For ``az.summary``.

    Returns
    -------
    The ``DataFrame`` of ``az.summary``, with a row for each parameter. Its interval is the installed ArviZ's
    own kind: of highest density before version 1, and with equal tails from then on.
    """
    check_prob(prob)
    return arviz_summary(parameters(idata, var_names), prob, **kwargs)
