"""How a change in one unit reaches every other."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sw._typing import Array, Result
from pymc_sw.distributions.operators import DenseW, Operator, SparseW
from pymc_sw.inputs.messages import check_count, choices, show
from pymc_sw.logdet import Candidates
from pymc_sw.results.effects import check_names, slopes_by_name, summarize
from pymc_sw.results.finish import open_groups
from pymc_sw.results.graphs import constant_stat, find_graphs
from pymc_sw.results.known import stored_matrices
from pymc_sw.results.stability import is_stable, warn_unstable


def shock(
    idata: Result,
    unit: Any,
    regressor: str | None = None,
    size: float = 1.0,
    *,
    prob: float = 0.95,
    draws: int = 1000,
) -> pd.DataFrame:
    """The change in every unit's y when ``regressor`` rises by ``size`` in one ``unit``.

    >>> sw.shock(idata, "Texas").nlargest(5, "mean")

    Without ``regressor`` the shock is to that unit's error. The table has the mean, sd and central ``prob``
    interval over at most about ``draws`` draws. With ``time_lag`` the change is the long-run one.
    """
    check_count("draws", draws, 1)
    found = open_groups(idata)
    check_names(found)
    posterior, operator, w, units = _weights(idata, found)
    if unit not in units:
        raise ValueError(f"There is no unit {show(unit)}. {choices(unit, units)}")
    position, shape = units.get_loc(unit), w.shape[:2]
    free = "Lambda" in posterior
    rho = posterior["rho"].to_numpy() if "rho" in posterior else np.full(shape, float(free))
    beta, theta = np.ones(shape), np.zeros(shape)
    if regressor is not None:
        if "beta" not in posterior:
            raise ValueError("A shock to a regressor needs the slopes in the result under the name 'beta'.")
        slopes, lagged = slopes_by_name(posterior.isel(unit=position) if free else posterior)
        names = slopes["effect"].to_numpy().tolist()
        if regressor not in names:
            raise ValueError(f"There is no regressor {regressor!r}. {choices(regressor, names)}")
        beta, theta = slopes.to_numpy()[..., names.index(regressor)], lagged[..., names.index(regressor)]
        if posterior.attrs.get("spatial_error") or constant_stat(found, "lags_y") is False:
            rho = np.zeros(shape)  # there only the errors spread

    impulse, chosen = size * (np.arange(len(units)) == position), list(np.ndindex(shape))
    chosen = chosen[:: -(-len(chosen) // draws)]
    if free:
        stable = np.array([is_stable(w[at]) for at in chosen])
        warn_unstable(stable, "Lambda", "Those draws are left out.")
        chosen = [at for at, kept in zip(chosen, stable, strict=True) if kept]
    changes = np.empty((1, len(chosen), len(units)))
    for row, at in enumerate(chosen):
        first = beta[at] * impulse + theta[at] * operator.lag(w[at], impulse)
        changes[0, row] = operator.solve(float(rho[at]), w[at], first) if rho[at] else first
    return summarize(xr.DataArray(changes, {"unit": units}, ("chain", "draw", "unit")), prob)


def _weights(idata: Result, found: dict[str, xr.Dataset]) -> tuple[xr.Dataset, Operator, Array, pd.Index]:
    """The posterior at the draws whose W is known, with the operator, its tensor by draw, and the units."""
    posterior, graphs = found["posterior"], find_graphs(idata)
    if graphs is not None:
        return (
            posterior.sel(draw=graphs.draws["draw"]),
            DenseW(graphs.standardize),
            graphs.draws.to_numpy(),
            graphs.units,
        )
    if "Lambda" in posterior:
        if "equation" in posterior.dims:
            raise ValueError("For a system of equations use sw.unrestricted.impulse_responses.")
        return posterior, DenseW(False), posterior["Lambda"].to_numpy(), posterior.indexes["unit"]
    matrices, units = stored_matrices(found)
    ones = np.ones((posterior.sizes["chain"], posterior.sizes["draw"], 1))
    return (
        posterior,
        SparseW(Candidates(matrices)),
        posterior["gamma"].to_numpy() if len(matrices) > 1 else ones,
        units,
    )
