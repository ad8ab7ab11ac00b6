"""Effects and summaries of Lambda."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_sw._compat import set_group
from pymc_sw._typing import Array, Result
from pymc_sw.inputs.formula import INTERCEPT
from pymc_sw.inputs.messages import choices
from pymc_sw.results.finish import stamp
from pymc_sw.results.stability import is_stable, warn_unstable
from pymc_sw.results.summary import flat_draws, membership, posterior_of, summary_table


def slope_names(posterior: Any) -> list[str]:
    """The regressors less the intercept."""
    return [name for name in posterior["regressor"].to_numpy().tolist() if name != INTERCEPT]


def _slopes(posterior: Any, names: Any) -> Array:
    return flat_draws(posterior["beta"].sel(regressor=names))


def add_effects(result: Result, model: Any = None) -> None:
    """Add the average effects to the posterior. An unstable draw has no effects: they are NaN."""
    posterior = posterior_of(result, system=False)
    links = flat_draws(posterior["Lambda"])
    posterior["effect"] = names = slope_names(posterior)
    slopes = _slopes(posterior, names)
    stable, n = np.array([is_stable(matrix) for matrix in links]), links.shape[1]
    direct, total = np.full((2, len(links), slopes.shape[-1]), np.nan)
    for draw in np.flatnonzero(stable):
        # The effects of a regressor are (I - Lambda)^-1 diag(beta).
        multiplier = np.linalg.inv(np.eye(n) - links[draw])
        direct[draw] = multiplier.diagonal() @ slopes[draw] / n
        total[draw] = multiplier.sum(axis=0) @ slopes[draw] / n
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], -1)
    for name, values in (("direct", direct), ("indirect", total - direct), ("total", total)):
        posterior[name] = ("chain", "draw", "effect"), values.reshape(shape)
    set_group(result, "posterior", posterior)
    record_stability(result, stable, "Lambda", "The effects of those draws are NaN.")


def record_stability(result: Result, stable: Array, subject: str, consequence: str) -> None:
    """Keep the share of stable draws with the result, and warn unless all are."""
    stamp(result, stable_share=float(stable.mean()))
    warn_unstable(stable, subject, consequence)


def effect_matrix(result: Result, regressor: str, prob: float = 0.95) -> pd.DataFrame:
    """The effect on each ``unit`` of raising ``regressor`` by one in each ``neighbor``, with intervals.

    >>> sw.unrestricted.effect_matrix(result, "x")["mean"].unstack()

    Draws in which Lambda is not stable are left out, with a warning.
    """
    posterior = posterior_of(result, system=False)
    if regressor not in (names := slope_names(posterior)):
        raise ValueError(f"{regressor!r} is not a regressor. {choices(regressor, names)}")
    links, slopes = flat_draws(posterior["Lambda"]), _slopes(posterior, regressor)
    stable = np.array([is_stable(matrix) for matrix in links])
    warn_unstable(stable, "Lambda", "Those draws are left out.")
    effects = np.linalg.inv(np.eye(links.shape[1]) - links[stable]) * slopes[stable, None, :]
    return summary_table(effects, {"unit": posterior["unit"], "neighbor": posterior["neighbor"]}, prob)


def _equations(posterior: Any) -> dict[str, Any]:
    return {"equation": posterior["equation"]} if "equation" in posterior["Lambda"].dims else {}


def row_sums(result: Result, prob: float = 0.95) -> pd.DataFrame:
    """Each unit's own spatial parameter, the sum of its row of Lambda, with intervals.

    >>> sw.unrestricted.row_sums(result).sort_values("mean")
    """
    posterior = posterior_of(result)
    sums = flat_draws(posterior["Lambda"]).sum(axis=-1)
    return summary_table(sums, _equations(posterior) | {"unit": posterior["unit"]}, prob)


def group_weights(
    result: Result, groups: Mapping[Any, Any] | pd.Series, pairs: bool = False, prob: float = 0.95
) -> pd.DataFrame:
    """The average link within groups of units and between them, with intervals.

    >>> sw.unrestricted.group_weights(result, {region: region[:2] for region in regions})

    With ``pairs=True`` there is a row for each ``group`` and each ``source`` group that influences it. An
    average over no links, as within a group of one unit, is NaN.
    """
    posterior = posterior_of(result)
    table, links = membership(groups, posterior["unit"]), flat_draws(posterior["Lambda"])
    member = table.to_numpy()
    sums, counts = member.T @ links @ member, member.T @ (1 - np.eye(len(member))) @ member
    labels: dict[str, Any] = {"group": table.columns, "source": table.columns}
    if not pairs:
        same = np.eye(len(counts))
        sums, counts = (np.einsum("...ab,cab->...c", a, np.stack([same, 1 - same])) for a in (sums, counts))
        labels = {"links": ["within", "between"]}
    return summary_table(sums / np.where(counts > 0, counts, np.nan), _equations(posterior) | labels, prob)
