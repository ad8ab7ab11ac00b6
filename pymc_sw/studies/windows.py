"""A model refitted on a moving window of periods."""

from collections.abc import Callable, Hashable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_sw._parallel import run_all
from pymc_sw._typing import Result, Seed
from pymc_sw.inputs.layout import arrange, flat_table
from pymc_sw.inputs.messages import check_count, check_option, show
from pymc_sw.inputs.tables import as_pandas
from pymc_sw.sampling.variational import fit


def rolling(
    build: Callable[[pd.DataFrame], pm.Model],
    data: pd.DataFrame,
    summary: Callable[[Result], xr.Dataset | pd.DataFrame],
    *,
    unit: Hashable,
    time: Hashable,
    window: int,
    step: int = 1,
    method: str = "cavi",
    random_seed: Seed = None,
    progressbar: bool = True,
    executor: Executor | None = None,
) -> xr.Dataset:
    """Build, fit and summarise a model on every ``step``-th window of ``window`` periods.

    >>> sw.rolling(
    ...     lambda part: sw.sar_system(formulas, part, unit="id", time="month"),
    ...     table,
    ...     lambda result: sw.unrestricted.spillovers(result, groups),
    ...     unit="id", time="month", window=25,
    ... )

    The summaries are joined along ``time``, the last period of each window; the last window ends with the
    data. A window includes the periods that supply time lags. ``converged`` and ``stable_share`` describe
    each fit. The numbers do not depend on ``executor``. A table with gaps needs ``missing=`` in ``build``.

    Returns
    -------
    A ``Dataset`` of the summaries, along ``time``.
    """
    check_count("window", window, 3)
    check_count("step", step, 1)
    check_option("method", method, ("advi", "cavi"))
    data = as_pandas(data)
    layout = arrange(flat_table(data), unit, time, "absent")  # what a gap means is for ``build`` to say
    rows, periods = layout.rows.reshape(layout.shape), len(layout.times)
    if window > periods:
        raise ValueError(f"window={window} is longer than the data, which have {periods} periods.")
    ends = np.arange(periods, window - 1, -step)[::-1]
    windows = (rows[end - window : end] for end in ends)
    parts = [data.iloc[cells[cells >= 0]] for cells in windows]
    times, seeds = layout.times[ends - 1], np.random.default_rng(random_seed).spawn(len(ends))
    tasks = zip(parts, times, seeds, strict=True)
    found = run_all(partial(_one_window, build, summary, method), tasks, executor, progressbar, "Windows")
    return xr.concat(found, pd.Index(times, name="time"), data_vars="all", join="outer")


def _one_window(build: Callable, summary: Callable, method: str, task: tuple[Any, ...]) -> xr.Dataset:
    part, end, seed = task
    try:
        result = fit(build(part), method, seed, progressbar=False)
    except ValueError as error:
        raise ValueError(f"In the window that ends at {show(end)}: {error}") from error
    found = summary(result)
    if not isinstance(found, xr.Dataset | pd.DataFrame):
        raise TypeError(f"summary must return a Dataset or a DataFrame, not {type(found).__name__}.")
    return (found if isinstance(found, xr.Dataset) else found.to_xarray()).assign(
        converged=bool(result.variational["converged"]),
        stable_share=result.posterior.attrs.get("stable_share", np.nan),
    )
