"""How a change in one unit reaches every other."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_sw._draws import batches
from pymc_sw._typing import Result
from pymc_sw.inputs.messages import check_among, check_count, show
from pymc_sw.results.fit import Fit, Horizon, check_horizon
from pymc_sw.results.summary import summary_table

#: A path's draws are thinned until it holds this many numbers, though never to fewer than so many.
_MOST_VALUES, _FEWEST_DRAWS = 20_000_000, 100


def shock(
    idata: Result,
    unit: Any,
    regressor: str | None = None,
    size: float = 1.0,
    *,
    prob: float = 0.95,
    draws: int = 1000,
    horizon: Horizon = None,
    lasting: bool = False,
    period: Any = None,
) -> pd.DataFrame:
    """The change in every unit's y when ``regressor`` rises by ``size`` in one ``unit``.

    >>> sw.shock(idata, "Texas").nlargest(5, "mean")
    >>> sw.shock(idata, "Texas", horizon=10)["mean"].unstack()

    Without ``regressor`` the shock is to that unit's error. A variable that enters several terms moves all of
    them, each by ``size`` times its derivative in that unit. At most about ``draws`` draws are used.

    Parameters
    ----------
    horizon
        A number gives the path from period 0 to that period, indexed by horizon and unit. ``"long"`` gives
        the limit after a lasting rise. By default the change is that of the same period, or with
        ``time_lag`` the long-run one.
    lasting
        Whether the rise of a path stays, or is taken back after period 0.
    period
        If W changes over time, the period whose W carries the shock, at all horizons. By default the changes
        are averaged over the periods in which ``unit`` exists.

    Returns
    -------
    A ``DataFrame`` with the ``mean``, ``sd`` and central ``prob`` interval of each unit's change.
    """
    check_count("draws", draws, 1)
    check_horizon(horizon)
    if lasting and horizon is None:
        raise ValueError("lasting=True needs a horizon: a number of periods, or 'long'.")
    fit = Fit(idata)
    check_among(unit, fit.units, f"There is no unit {show(unit)}.")
    copies = 1
    if fit.periods is not None:
        periods = fit.periods.choose(period) & fit.periods.present[:, fit.units.get_loc(unit)]
        if not periods.any():
            when = "any fitted period" if period is None else f"period {show(period)}"
            raise ValueError(f"The unit {show(unit)} takes no part in {when}.")
        fit, copies = fit.during(periods), int(periods.sum())
        draws = min(draws, max(_MOST_VALUES // (len(fit.units) * copies), _FEWEST_DRAWS))
    labels: dict[str, Any] = {"unit": fit.units}
    if horizon is not None and horizon != "long":
        labels = {"horizon": np.arange(horizon + 1)} | labels
        draws = min(draws, max(_MOST_VALUES // (len(fit.units) * copies * (horizon + 1)), _FEWEST_DRAWS))
    chosen = fit.thinned(draws)
    chosen = chosen[fit.stable("Those draws are left out.", chosen, long_run=horizon == "long")]
    impulse = size * np.tile(np.arange(len(fit.units)) == fit.units.get_loc(unit), (1, copies))

    changes = np.empty((len(chosen), len(labels.get("horizon", [0])), len(fit.units)))
    for batch in batches(len(chosen), fit.w[0].size + impulse.size):
        pushed = fit.push(impulse, regressor, chosen[batch])
        for step, change in enumerate(fit.path(pushed, chosen[batch], horizon, lasting)):
            changes[batch, step] = change.reshape(-1, copies, len(fit.units)).mean(1)
    return summary_table(changes if "horizon" in labels else changes[:, 0], labels, prob)
