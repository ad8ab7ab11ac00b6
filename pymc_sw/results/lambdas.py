"""Summaries that only an unrestricted Lambda has."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_sw._compat import set_group
from pymc_sw._draws import flat_draws
from pymc_sw._typing import Result
from pymc_sw.results.effects import effect_draws
from pymc_sw.results.finish import stamp
from pymc_sw.results.fit import Fit, unrestricted_posterior
from pymc_sw.results.summary import membership, summary_table


def add_effects(result: Result, model: Any = None) -> None:
    """Add the average effects to the posterior. An unstable draw has no effects: they are NaN."""
    fit = Fit(result)
    stable = fit.stable("The effects of those draws are NaN.")
    set_group(result, "posterior", fit.posterior.assign(effect_draws(fit, stable)))
    stamp(result, stable_share=float(stable.mean()))


def _equations(posterior: Any) -> dict[str, Any]:
    return {"equation": posterior["equation"]} if "equation" in posterior["Lambda"].dims else {}


def row_sums(result: Result, prob: float = 0.95) -> pd.DataFrame:
    """Each unit's own spatial parameter, the sum of its row of Lambda, with intervals.

    >>> sw.unrestricted.row_sums(result).sort_values("mean")

    Returns
    -------
    A ``DataFrame`` with a row for each unit, and the columns ``mean``, ``sd``, ``lower`` and ``upper``.
    """
    posterior = unrestricted_posterior(result)
    sums = flat_draws(posterior["Lambda"]).sum(axis=-1)
    return summary_table(sums, _equations(posterior) | {"unit": posterior["unit"]}, prob)


def group_weights(
    result: Result, groups: Mapping[Any, Any] | pd.Series, pairs: bool = False, prob: float = 0.95
) -> pd.DataFrame:
    """The average link within groups of units and between them, with intervals.

    >>> sw.unrestricted.group_weights(result, {region: region[:2] for region in regions})

    With ``pairs=True`` there is a row for each ``group`` and each ``source`` group that influences it. An
    average over no links, as within a group of one unit, is NaN.

    Returns
    -------
    A ``DataFrame`` with the columns ``mean``, ``sd``, ``lower`` and ``upper``.
    """
    posterior = unrestricted_posterior(result)
    table, links = membership(groups, posterior["unit"]), flat_draws(posterior["Lambda"])
    member = table.to_numpy()
    sums, counts = member.T @ links @ member, member.T @ (1 - np.eye(len(member))) @ member
    labels: dict[str, Any] = {"group": table.columns, "source": table.columns}
    if not pairs:
        same = np.eye(len(counts))
        sums, counts = (np.einsum("...ab,cab->...c", a, np.stack([same, 1 - same])) for a in (sums, counts))
        labels = {"links": ["within", "between"]}
    return summary_table(sums / np.where(counts > 0, counts, np.nan), _equations(posterior) | labels, prob)
