"""Total effects of an unrestricted W whose intervals hold their level, and the warning that points to them.

The two stages leave small biases that all rows of Lambda share: the first stage's predictions keep some of
the errors, and the prior shrinks the links. An average over n rows keeps those biases whole, while its
posterior sd falls with the root of n. The reduced form needs neither a first stage nor shrinkage.
"""

import numpy as np
import pandas as pd
from scipy import stats

from pymc_sw._typing import Result
from pymc_sw.inputs.messages import check_prob, listing, warn
from pymc_sw.results.description import Description
from pymc_sw.results.finish import open_groups
from pymc_sw.results.fit import unrestricted_posterior

#: A Student t has a standard deviation from this many degrees of freedom on.
_FEWEST_FREE = 3
#: Smaller singular values, relative to the largest, are those of series that repeat others.
_TOLERANCE = 1e-7
_FOR_SHORT_PANELS = "use a known W, or sw.UnknownW() if links are few, positive and alike"


def warn_two_stage(description: Description) -> None:
    """Say that an unrestricted W's intervals for average effects miss too often, and what to use."""
    if description.unrestricted:
        warn(
            "With UnrestrictedW the intervals of the indirect and total effects are too narrow, under every "
            "fitting method: the two stages leave a bias that they ignore. For intervals that hold their "
            "coverage use sw.unrestricted.total_effects(result), which needs more periods than units times "
            f"regressors. With fewer, {_FOR_SHORT_PANELS}."
        )


def total_effects(result: Result, prob: float = 0.95) -> pd.DataFrame:
    """Each regressor's average total effect under an unrestricted W, from the reduced form.

    >>> sw.unrestricted.total_effects(result)

    Whatever Lambda is, the mean of y over the units is linear in all units' regressors, and the total effect
    is the sum of a regressor's coefficients. Under a flat prior that sum is Student t, so its interval is
    also an exact confidence interval for Gaussian errors and exogenous regressors. The estimates of Lambda
    play no part.

    Returns
    -------
    A row for each regressor, with the columns ``mean``, ``sd``, ``lower`` and ``upper``.
    """
    check_prob(prob)
    posterior, found = unrestricted_posterior(result, system=False), open_groups(result)
    y, x = found["observed_data"]["y"].mean("unit").to_numpy(), found["constant_data"]["x"]
    names = x.indexes["effect"]
    # A unit's slope on a regressor that it lacks is zero in every draw.
    used = posterior["beta"].sel(regressor=names.to_numpy()).any(("chain", "draw")).to_numpy()
    series = x.to_numpy().astype(float)[:, used]
    series, y = series - series.mean(axis=0), y - y.mean()
    sizes = np.linalg.norm(series, axis=0)
    sizes[sizes == 0] = 1
    sums = np.eye(len(names))[:, np.nonzero(used)[1]] / sizes

    left, values, right = np.linalg.svd(series / sizes, full_matrices=False)
    kept = values > _TOLERANCE * values[0]
    left, values, right = left[:, kept], values[kept], right[kept]
    if (free := len(y) - 1 - len(values)) < _FEWEST_FREE:
        distinct = np.unique(series, axis=1).shape[1]
        raise ValueError(
            f"The reduced form has a coefficient for each of {distinct:,} regressor series, so it needs "
            f"{distinct + 1 + _FEWEST_FREE:,} periods, but the panel has {len(y):,}. For intervals of the "
            f"effects in so short a panel, {_FOR_SHORT_PANELS}."
        )
    outside = np.linalg.norm(sums - sums @ right.T @ right, axis=1)
    if (unidentified := outside > _TOLERANCE**0.5 * np.linalg.norm(sums, axis=1)).any():
        raise ValueError(
            f"The reduced form does not identify the total effect of {listing(names[unidentified])}: the "
            "units' series are collinear, so the data never show the same rise in all of them. Leave it out."
        )
    weights, explained = sums @ right.T / values, left.T @ y
    scale = np.linalg.norm(weights, axis=1) * np.linalg.norm(y - left @ explained) / np.sqrt(free)
    mean, sd, half = weights @ explained, scale * stats.t.std(free), scale * stats.t.ppf((1 + prob) / 2, free)
    return pd.DataFrame({"mean": mean, "sd": sd, "lower": mean - half, "upper": mean + half}, names)
