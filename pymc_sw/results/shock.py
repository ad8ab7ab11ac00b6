"""How a change in one unit reaches every other."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_sw._draws import batches
from pymc_sw._typing import Result
from pymc_sw.inputs.messages import check_among, check_count, show
from pymc_sw.results.fit import Fit
from pymc_sw.results.summary import summary_table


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
    fit = Fit(idata)
    check_among(unit, fit.units, f"There is no unit {show(unit)}.")
    chosen = np.arange(len(fit.w))[:: -(-len(fit.w) // draws)]
    chosen = chosen[fit.stable("Those draws are left out.", chosen)]
    impulse = size * (np.arange(len(fit.units)) == fit.units.get_loc(unit))[None]
    changes = np.empty((len(chosen), len(fit.units)))
    for batch in batches(len(chosen), fit.w[0].size + len(fit.units)):
        changes[batch] = fit.response(impulse, regressor, chosen[batch])[:, 0]
    return summary_table(changes, {"unit": fit.units}, prob)
