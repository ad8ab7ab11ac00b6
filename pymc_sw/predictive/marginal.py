"""The effects of a table's variables, through all the terms that they enter."""

import numpy as np
import pandas as pd
import pymc as pm

from pymc_sw._draws import batches
from pymc_sw._typing import Array, Result
from pymc_sw.inputs.derivatives import derivatives, known_mean
from pymc_sw.inputs.formula import INTERCEPT
from pymc_sw.inputs.messages import check_count, listing, warn
from pymc_sw.predictive.equations import Equations
from pymc_sw.predictive.estimates import panel_of
from pymc_sw.results.effects import averages, effects_of_terms
from pymc_sw.results.feedback import KINDS
from pymc_sw.results.fit import Fit, Horizon, check_horizon
from pymc_sw.results.reduced_form import warn_two_stage
from pymc_sw.results.summary import summary_table

#: Up to this many units each one is moved in turn. Beyond, so many random probes move all at once.
_MOST_EXACT, _PROBES = 150, 16
#: The draws are thinned to about this many over the number of units, but to no fewer than so many.
_MOST_UNIT_DRAWS, _FEWEST_DRAWS = 300_000, 100


def marginal_effects(
    idata: Result, model: pm.Model, prob: float = 0.95, horizon: Horizon = None, *, draws: int | None = None
) -> pd.DataFrame:
    """Each variable's direct, indirect and total effect, averaged through squares, logs and interactions.

    >>> model = sw.sar("np.log(price) ~ age + I(age**2) + np.log(TLA)", houses, W)
    >>> sw.marginal_effects(sw.sample(model), model).loc["age"]

    An effect is the change in the formula's left side for one unit more of the variable, averaged over the
    fitted units and periods. That of a category is the change from its first level to each other one.

    Parameters
    ----------
    prob, horizon
        As in ``sw.effects``.
    draws
        Limits the posterior draws used. By default thousands of units get as few as 100. Beyond 150 units,
        the direct effects rest in part on random probes, whose error is small beside the posterior sd.

    Returns
    -------
    A ``DataFrame`` like that of ``sw.effects``, with the table's variables in place of the regressors.
    """
    check_horizon(horizon)
    panel = panel_of(Equations(idata, model, 1))
    if panel.terms.fitted is None:
        return effects_of_terms(idata, prob, horizon)
    fit, kept = Fit(idata), np.array(panel.regressors) != INTERCEPT
    by_variable = {name: derivatives(panel, name) for name in panel.terms.columns}
    if jumping := [name for name, found in by_variable.items() if not found]:
        warn(
            f"A term jumps at some values of {listing(jumping)}, so there is no marginal effect to report. "
            "Compare two calls of sw.predict instead."
        )
    changes = {label: values[..., kept] for found in by_variable.values() for label, values in found.items()}

    size = len(fit.units) if fit.periods is None else int(fit.periods.present.sum())
    check_count("draws", draws := max(_MOST_UNIT_DRAWS // size, _FEWEST_DRAWS) if draws is None else draws, 1)
    horizon = None if fit.description.time_lag and horizon == "long" else horizon
    stable = fit.stable("They are left out.", long_run=horizon == "long")
    of_terms = averages(fit, stable, horizon)
    chosen = np.flatnonzero(~np.isnan(of_terms).any((1, 2)))
    chosen = chosen[:: max(-(-len(chosen) // draws), 1)]

    found = np.empty((len(chosen), len(changes), len(KINDS)))
    for row, values in enumerate(changes.values()):
        mean = known_mean(values, (0, 1))
        uneven = np.nan_to_num(values - mean)
        by_unit = uneven.mean(0) if fit.periods is None else uneven[fit.periods.present]
        found[:, row] = mean @ of_terms[chosen] + _of_unevenness(fit, by_unit, chosen, horizon)
    warn_two_stage(fit.description)
    return summary_table(found, {"effect": list(changes), "kind": KINDS}, prob)


def _of_unevenness(fit: Fit, changes: Array, draws: Array, horizon: Horizon) -> Array:
    """(draw, kind): what it adds that the (unit, regressor) changes differ from their mean.

    With S the response to a change in the variable, the total effect is the mean of ``S @ 1``, and the direct
    one that of ``z * (S @ z)`` over probes z whose products average to the identity.
    """
    n, found, rng = len(changes), np.zeros((len(draws), len(KINDS))), np.random.default_rng(0)
    if not np.abs(changes).max(initial=0) > 1e-9:
        return found
    for batch in batches(len(draws), fit.w[0].size + n * (n if n <= _MOST_EXACT else _PROBES)):
        probes = np.sqrt(n) * np.eye(n) if n <= _MOST_EXACT else rng.choice([-1.0, 1.0], (_PROBES, n))
        pushed = fit.push_along(np.vstack([np.ones(n), probes]), changes, draws[batch])
        *_, response = fit.path(pushed, draws[batch], horizon, lasting=True)
        direct, total = (probes * response[:, 1:]).mean((1, 2)), response[:, 0].mean(1)
        found[batch] = np.column_stack([direct, total - direct, total])
    return found
