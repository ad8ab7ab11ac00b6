"""Direct, indirect and total effects, on average and unit by unit."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sw._draws import flat_draws
from pymc_sw._typing import Array, Result
from pymc_sw.distributions.operators import SignedW
from pymc_sw.inputs.formula import INTERCEPT
from pymc_sw.inputs.messages import warn
from pymc_sw.results.description import Description, describe
from pymc_sw.results.feedback import KINDS, LONG_KINDS, average_effects, long_run
from pymc_sw.results.finish import open_groups
from pymc_sw.results.fit import (
    DERIVATIVES,
    Fit,
    Horizon,
    check_horizon,
    dynamic_names,
    unrestricted_posterior,
)
from pymc_sw.results.horizons import cumulated_multipliers, is_shared
from pymc_sw.results.reduced_form import warn_two_stage
from pymc_sw.results.stability import warn_unstable
from pymc_sw.results.summary import summary_table

#: Where each draw has its own W, effects by horizon take this many draws times units, or else so many draws.
_MOST_UNIT_DRAWS, _FEWEST_DRAWS = 120_000, 200


def effects(idata: Result, prob: float = 0.95, horizon: Horizon = None) -> pd.DataFrame:
    """The mean, sd and central ``prob`` interval of each regressor's direct, indirect and total effect.

    >>> sw.effects(idata).loc["log_income_lag"]
    >>> sw.effects(idata, horizon="long")

    For a hand-written model they come from the variables named ``beta``, ``theta``, ``rho``, ``phi`` and
    ``eta``. Under ``UnrestrictedW`` the intervals are too narrow, and a warning points to
    ``sw.unrestricted.total_effects``. If W changes over time, the effects under each period's W are averaged
    over the units and periods that exist.

    Parameters
    ----------
    horizon
        The number of periods that a lasting change has had to work, after the one in which it was made;
        ``"long"`` is the limit. The default is 0, or ``"long"`` with ``time_lag``. A static model has the
        same effects at every horizon. With a number, beyond 128 units the direct effects may rest on
        estimated traces, and an estimated or convex W thins the draws, to at most 200 for many units.

    Returns
    -------
    A ``DataFrame`` indexed by ``effect`` and ``kind``, with the columns ``mean``, ``sd``, ``lower`` and
    ``upper``. Each row moves one term, so where a variable enters several, a warning points to
    ``sw.marginal_effects``.
    """
    table = effects_of_terms(idata, prob, horizon)
    if shared := open_groups(idata).get(DERIVATIVES, xr.Dataset()).attrs.get("variables"):
        warn(
            f"These effects move one term at a time and hold the others fixed, but several terms share "
            f"{shared}. sw.marginal_effects(idata, model) gives the effect of each variable as a whole."
        )
    return table


def effects_of_terms(idata: Result, prob: float, horizon: Horizon) -> pd.DataFrame:
    """``effects``, whatever variables the terms share."""
    check_horizon(horizon)
    found = open_groups(idata)
    posterior, description = found["posterior"], describe(found)
    horizon = _unless_default(horizon, description, posterior)
    names = LONG_KINDS if horizon == "long" else KINDS
    labels: dict[Any, Any]
    if names[-1] in posterior and horizon in (None, "long"):
        draws = np.stack([flat_draws(posterior[name]) for name in names], -1)
        labels = {dim: posterior[dim] for dim in posterior[names[-1]].dims if dim not in ("chain", "draw")}
        defined = ~np.isnan(draws).any(tuple(range(1, draws.ndim)))
        if description.unrestricted or horizon:
            warn_unstable(defined, "The dynamic model" if horizon else "Lambda", "They are left out.")
    else:
        _check_has_slopes(description, posterior)
        fit = Fit(idata)
        stable = fit.stable("They are left out.", long_run=horizon == "long")
        draws, labels = averages(fit, stable, horizon), {"effect": fit.slopes.names}
        defined = ~np.isnan(draws).any((1, 2))
    warn_two_stage(description)
    return summary_table(draws[defined], labels | {"kind": KINDS}, prob)


def _unless_default(horizon: Horizon, description: Description, posterior: xr.Dataset) -> Horizon:
    """None if the effects at ``horizon`` are those that are reported without one."""
    if horizon is None:
        return None
    if description.time_lag != 0:
        return None if horizon == "long" else horizon
    return horizon if horizon and dynamic_names(description, posterior) else None


def _check_has_slopes(description: Description, posterior: xr.Dataset) -> None:
    slopes = "beta" in posterior and list(posterior.indexes.get("regressor", ())) != [INTERCEPT]
    if not (description.misnamed or (slopes and (description.weights or "total" in posterior))):
        raise ValueError(
            "This result holds no effects. They need a regressor besides the intercept; in a hand-written "
            "model, name the slopes 'beta' (and 'theta'), rho 'rho', and sample with sw.sample."
        )


def effect_draws(fit: Fit, stable: Array | None = None) -> xr.Dataset:
    """Each draw's average effects, with a dynamic model's long-run ones. They are NaN unless ``stable``."""
    found = {KINDS: averages(fit, stable)}
    if fit.description.dynamic:
        found[LONG_KINDS] = averages(fit, fit.settles(), "long")
    coords = {"chain": fit.posterior["chain"], "draw": fit.posterior["draw"], "effect": fit.slopes.names}
    shape = [len(labels) for labels in coords.values()]
    variables = {
        name: (list(coords), draws[..., k].reshape(shape))
        for names, draws in found.items()
        for k, name in enumerate(names)
    }
    return xr.Dataset(variables, coords)


def averages(fit: Fit, stable: Array | None, horizon: Horizon = None) -> Array:
    """(draw, effect, kind). It is NaN in the draws that are not ``stable``, or that thinning skips."""
    (_, beta, theta), operator = fit.slopes, fit.operator
    chosen = np.arange(len(fit.w)) if stable is None else np.flatnonzero(stable)
    multipliers = np.full((*beta.shape[:2], 4), np.nan)
    if fit.description.unrestricted:  # each unit's slopes meet its own multipliers
        for draw in chosen:
            multipliers[draw] = SignedW().unit_multipliers(1.0, fit.w[draw]).T
    elif horizon is None:
        multipliers[:, 0] = operator.multipliers(fit.rho(), fit.w)
    elif horizon == "long":
        rho, scale = long_run(*fit.lags.at(chosen)[:3])
        multipliers[chosen, 0] = scale[:, None] * operator.multipliers(rho, fit.w[chosen])
    else:
        if not is_shared(fit.w):
            chosen = fit.thinned(max(_MOST_UNIT_DRAWS // len(fit.units), _FEWEST_DRAWS))
        multipliers[chosen, 0] = cumulated_multipliers(operator, fit.w[chosen], fit.lags.at(chosen), horizon)
    found = average_effects(np.moveaxis(multipliers, -1, 0)[..., None], beta, theta)
    return np.stack([found[kind].mean(1) for kind in KINDS], -1)


def effect_matrix(result: Result, regressor: str, prob: float = 0.95) -> pd.DataFrame:
    """The effect on each ``unit`` of raising ``regressor`` by one in each ``neighbor``, with intervals.

    >>> sw.unrestricted.effect_matrix(result, "x")["mean"].unstack()

    Draws in which Lambda is not stable are left out, with a warning.

    Returns
    -------
    A ``DataFrame`` indexed by ``unit`` and ``neighbor``, with the columns ``mean``, ``sd``, ``lower`` and
    ``upper``.
    """
    unrestricted_posterior(result, system=False)
    fit = Fit(result)
    stable = np.flatnonzero(fit.stable("Those draws are left out."))
    changes = fit.response(np.eye(len(fit.units)), regressor, stable)
    return summary_table(changes.mT, {"unit": fit.units, "neighbor": fit.units}, prob)
