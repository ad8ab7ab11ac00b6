"""Impulse responses of a system of spatial equations.

With the responses stacked, the system is ``y[t] = B y[t] + sum_l C_l y[t-l] + ... + noise``, where B holds
each equation's Lambda and the slopes on the other responses, and each C_l is diagonal.
"""

from collections.abc import Iterator, Mapping
from itertools import accumulate, count
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sw._draws import flat_draws
from pymc_sw._typing import Array, Result
from pymc_sw.distributions.operators import SignedW
from pymc_sw.inputs.messages import check_count, check_option
from pymc_sw.results.feedback import Feedback
from pymc_sw.results.finish import stamp
from pymc_sw.results.fit import unrestricted_posterior
from pymc_sw.results.stability import is_stable, warn_unstable
from pymc_sw.results.summary import membership, summarize

#: Draws are thinned evenly until their response matrices for one horizon hold no more numbers than this.
MAX_VALUES = 2e7


def lag_name(response: str, lag: int) -> str:
    """The label of a response's own time lag among the regressors."""
    return f"{response}[t-{lag}]"


def _systems(posterior: Any, stride: int = 1) -> Iterator[Feedback]:
    """Each draw as one equation whose units are the pairs (equation, unit): W is B, with the C_l as lags."""
    names, regressors = posterior["equation"].to_numpy().tolist(), posterior["regressor"].to_numpy().tolist()
    links, beta = flat_draws(posterior["Lambda"])[::stride], flat_draws(posterior["beta"])[::stride]
    g, n = links.shape[1:3]
    lags = next(lag for lag in count() if lag_name(names[0], lag + 1) not in regressors)
    columns = np.array([[regressors.index(lag_name(y, lag + 1)) for y in names] for lag in range(lags)], int)
    for draw_links, draw_beta in zip(links, beta, strict=True):
        blocks = np.zeros((g, n, g, n))
        np.einsum("aiaj->aij", blocks)[:] = draw_links
        for b, name in enumerate(names):
            if name in regressors:
                np.einsum("aii->ai", blocks[:, :, b])[:] += draw_beta[:, :, regressors.index(name)]
        own = draw_beta[np.arange(g), :, columns.reshape(lags, g)].reshape(lags, 1, g * n)
        yield Feedback(SignedW(), blocks.reshape(g * n, g * n), 1.0, own)


def _dies_out(system: Feedback) -> bool:
    """Is one draw stable, both within a period and over time?"""
    if not is_stable(system.w):
        return False
    size = len(system.w)
    impact, companion = np.linalg.inv(np.eye(size) - system.w), np.eye(len(system.own_lags) * size, k=-size)
    for lag, own in enumerate(system.own_lags):
        companion[:size, lag * size : (lag + 1) * size] = impact * own
    return is_stable(companion)


def add_stability(result: Result, model: Any = None) -> None:
    """Record the share of stable draws."""
    stable = np.array([_dies_out(system) for system in _systems(unrestricted_posterior(result, system=True))])
    warn_unstable(stable, "The system", "Impulse responses leave those draws out.")
    stamp(result, stable_share=float(stable.mean()))


def _responses(posterior: Any, horizon: int) -> Iterator[Array]:
    """The responses (stable draw, equation, unit, shock, source) at each horizon from 0 to the given one."""
    check_count("horizon", horizon, 0)
    g, n = posterior.sizes["equation"], posterior.sizes["unit"]
    stride = int(np.ceil(posterior.sizes["chain"] * posterior.sizes["draw"] * (g * n) ** 2 / MAX_VALUES))
    systems = list(_systems(posterior, stride))
    stable = np.array([_dies_out(system) for system in systems])
    warn_unstable(stable, "The system", "Those draws are left out.")
    w, own = np.stack([s.w for s in systems])[stable], np.stack([s.own_lags for s in systems], 1)[:, stable]
    for response in Feedback(SignedW(), w, 1.0, own).responses(np.eye(g * n), horizon=horizon):
        yield response.mT.reshape(-1, g, n, g, n)


def impulse_responses(
    result: Result, horizon: int = 12, cumulative: bool = False, prob: float = 0.95
) -> xr.Dataset:
    """The response of each ``equation`` and ``unit`` to an error of 1 in equation ``shock`` of ``source``.

    >>> responses = sw.unrestricted.impulse_responses(result, horizon=12)
    >>> responses.sel(equation="spread", unit="ES", shock="rate", source="EL").to_pandas()

    Holds ``mean``, ``sd``, ``lower`` and ``upper`` at horizons 0 to ``horizon``, over the stable draws.

    Returns
    -------
    A ``Dataset`` over the horizons, the responding equations and units, and the shocks and their sources.
    """
    posterior = unrestricted_posterior(result, system=True)
    names, units, path = posterior["equation"], posterior["unit"], _responses(posterior, horizon)
    labels = {"equation": names, "unit": units, "shock": names, "source": units}
    summaries = [summarize(draws, labels, prob) for draws in (accumulate(path) if cumulative else path)]
    return xr.concat(summaries, pd.Index(np.arange(horizon + 1), name="horizon"))


def spillovers(
    result: Result,
    groups: Mapping[Any, Any] | pd.Series,
    horizon: int = 60,
    by: str = "unit",
    prob: float = 0.95,
) -> xr.Dataset:
    """The cumulative response to an error of 1 in another unit, averaged over each ``source`` group.

    >>> sw.unrestricted.spillovers(result, {"ES": "south", "EL": "south", "FR": "north", "NL": "north"})

    ``by="group"`` averages over the responding units of each ``group`` as well. A unit's response to its own
    errors is left out, so the spillover from a group that holds no other unit is NaN.

    Returns
    -------
    A ``Dataset`` with the ``mean``, ``sd``, ``lower`` and ``upper`` of each spillover.
    """
    posterior = unrestricted_posterior(result, system=True)
    check_option("by", by, ("unit", "group"))
    table = membership(groups, posterior["unit"])
    member, others = table.to_numpy(), 1 - np.eye(len(table))
    total = sum(_responses(posterior, horizon), np.zeros(()))
    sums, counts = (total * others[:, None]) @ member, others @ member
    if by == "group":
        sums, counts = np.einsum("daibs,ir->darbs", sums, member), member.T @ counts
    names, rows = posterior["equation"], table.index if by == "unit" else table.columns
    labels = {"equation": names, by: rows, "shock": names, "source": table.columns}
    return summarize(sums / np.where(counts > 0, counts, np.nan)[:, None], labels, prob)
