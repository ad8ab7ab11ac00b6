"""Impulse responses of a system of spatial equations.

With the responses stacked, the system is ``y[t] = B y[t] + sum_l C_l y[t-l] + ... + noise``, where B holds
each equation's Lambda and the slopes on the other responses, and each C_l is diagonal.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from itertools import count, islice
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sw._typing import Array, Result
from pymc_sw.inputs.messages import check_count, check_option
from pymc_sw.results.lambdas import record_stability
from pymc_sw.results.stability import is_stable, warn_unstable
from pymc_sw.results.summary import STATISTICS, flat_draws, membership, posterior_of, summarize

#: Draws are thinned evenly until their response matrices for one horizon hold no more numbers than this.
MAX_VALUES = 2e7


def lag_name(response: str, lag: int) -> str:
    """The label of a response's own time lag among the regressors."""
    return f"{response}[t-{lag}]"


def _systems(posterior: Any, stride: int = 1) -> Iterator[tuple[Array, Array] | None]:
    """For each draw, (I - B)^-1 and the diagonals of the C_l; None if it is not stable."""
    names, regressors = posterior["equation"].to_numpy().tolist(), posterior["regressor"].to_numpy().tolist()
    links, beta = flat_draws(posterior["Lambda"])[::stride], flat_draws(posterior["beta"])[::stride]
    g, n = links.shape[1:3]
    lags = next(lag for lag in count() if lag_name(names[0], lag + 1) not in regressors)
    columns = np.array([[regressors.index(lag_name(y, lag + 1)) for y in names] for lag in range(lags)], int)
    for draw_links, draw_beta in zip(links, beta, strict=True):
        feedback = np.zeros((g, n, g, n))
        np.einsum("aiaj->aij", feedback)[:] = draw_links
        for b, name in enumerate(names):
            if name in regressors:
                np.einsum("aii->ai", feedback[:, :, b])[:] += draw_beta[:, :, regressors.index(name)]
        matrix = feedback.reshape(g * n, g * n)
        if not is_stable(matrix):
            yield None
            continue
        impact = np.linalg.inv(np.eye(g * n) - matrix)
        own = draw_beta[np.arange(g), :, columns.reshape(lags, g)].reshape(lags, g * n)
        companion = np.eye(lags * g * n, k=-g * n)
        for lag in range(lags):
            companion[: g * n, lag * g * n : (lag + 1) * g * n] = impact * own[lag]
        yield (impact, own) if is_stable(companion) else None


def add_stability(result: Result, model: Any = None) -> None:
    """Record how many draws are stable, both within a period and over time."""
    posterior = posterior_of(result, system=True)
    stable = np.array([system is not None for system in _systems(posterior)])
    record_stability(result, stable, "The system", "Impulse responses leave those draws out.")


def _responses(posterior: Any) -> Iterator[Array]:
    """The responses (stable draw, equation, unit, shock, source) at horizons 0, 1, 2, ..."""
    g, n = posterior.sizes["equation"], posterior.sizes["unit"]
    stride = int(np.ceil(posterior.sizes["chain"] * posterior.sizes["draw"] * (g * n) ** 2 / MAX_VALUES))
    systems = list(_systems(posterior, stride))
    warn_unstable(np.array([s is not None for s in systems]), "The system", "Those draws are left out.")
    kept = [system for system in systems if system is not None]
    impact = np.reshape([system[0] for system in kept], (-1, g * n, g * n))
    own = np.array([system[1] for system in kept]) if kept else np.zeros((0, 0, g * n))
    past, current = deque[Array](maxlen=own.shape[1]), impact
    while True:
        yield current.reshape(-1, g, n, g, n)
        past.appendleft(current)
        pushed = sum((own[:, lag, :, None] * old for lag, old in enumerate(past)), np.zeros_like(impact))
        current = impact @ pushed


def impulse_responses(
    result: Result, horizon: int = 12, cumulative: bool = False, prob: float = 0.95
) -> xr.Dataset:
    """The response of each ``equation`` and ``unit`` to an error of 1 in equation ``shock`` of ``source``.

    >>> responses = sw.unrestricted.impulse_responses(result, horizon=12)
    >>> responses.sel(equation="spread", unit="ES", shock="rate", source="EL").to_pandas()

    Holds ``mean``, ``sd``, ``lower`` and ``upper`` at horizons 0 to ``horizon``, over the stable draws.
    """
    posterior = posterior_of(result, system=True)
    check_count("horizon", horizon, 0)
    summaries, total = [], np.zeros(())
    for response in islice(_responses(posterior), horizon + 1):
        total = total + response if cumulative else response
        summaries.append(summarize(total, prob))
    names, units = posterior["equation"].to_numpy(), posterior["unit"].to_numpy()
    coords = {"horizon": np.arange(horizon + 1), "equation": names, "unit": units}
    coords |= {"shock": names, "source": units}
    return xr.Dataset({s: (list(coords), np.stack([at[s] for at in summaries])) for s in STATISTICS}, coords)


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
    """
    posterior = posterior_of(result, system=True)
    check_count("horizon", horizon, 0)
    check_option("by", by, ("unit", "group"))
    table = membership(groups, posterior["unit"])
    member, others = table.to_numpy(), 1 - np.eye(len(table))
    total = sum(islice(_responses(posterior), horizon + 1), np.zeros(()))
    sums, counts = (total * others[:, None]) @ member, others @ member
    if by == "group":
        sums, counts = np.einsum("daibs,ir->darbs", sums, member), member.T @ counts
    names = posterior["equation"].to_numpy()
    coords = {
        "equation": names,
        by: posterior["unit"].to_numpy() if by == "unit" else table.columns.to_numpy(),
    }
    coords |= {"shock": names, "source": table.columns.to_numpy()}
    summary = summarize(sums / np.where(counts > 0, counts, np.nan)[:, None], prob)
    return xr.Dataset({name: (list(coords), values) for name, values in summary.items()}, coords)
