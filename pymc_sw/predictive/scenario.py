"""A built model's equations for a new table.

The table gives the regressors and case weights. All else that differs between periods was estimated for the
fitted ones only, so each period has a *lender*: itself if it was fitted, and otherwise a random fitted one.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_sw._context import facts
from pymc_sw._typing import Array
from pymc_sw.distributions.form import Form, Inputs
from pymc_sw.inputs import Panel
from pymc_sw.inputs.messages import listing, show, warn
from pymc_sw.predictive.equations import Equations
from pymc_sw.predictive.estimates import Estimates, Table, imputed_entries, panel_of


def without_dynamics(form: Form) -> Form:
    """The same equation less its terms in ``y[t-1]``."""
    return replace(form, options=tuple(o for o in form.options if o not in ("phi", "eta", "initial_y")))


class Scenario:
    """Without ``rng``, the errors and all that is random about a new period are at their means."""

    def __init__(self, equations: Equations, table: Table, rng: np.random.Generator | None) -> None:
        self.table, self.rng, panel = table, rng, panel_of(equations)
        recipe = facts(equations.model).get("recipe")
        self.fitted = fitted_periods(panel, table.times)
        self.sources = lag_sources(panel, table.times)
        self.imputed = imputed_entries(panel, table, self.fitted)

        #: A prior of the user's own need not say what the factors of another period are.
        self.lends_factors = "factors" in getattr(recipe, "priors", ())
        lent = ["time effects"] * (panel.fixed_effects in ("time", "both")) + ["factors"] * self.lends_factors
        self.borrows = bool(lent) and bool((self.fitted < 0).any())
        if self.borrows:
            warn(
                f"The {' and '.join(lent)} of {listing(table.times[self.fitted < 0])} were not estimated, so "
                "they are taken to be like those of the fitted periods. A trend in them is not continued."
            )

    def generate(self, form: Form, estimates: Estimates, draws: int) -> Array:
        """y as (draw, time, unit)."""
        given, size = self.inputs(estimates, draws), (draws, *self.table.weights.shape)
        errors = np.zeros(size) if self.rng is None else form.draw_noise(given, size, self.rng)
        y = without_dynamics(form).generate(given, errors)
        return form.fed_forward(given, y, estimates.y, self.sources) if len(self.sources) else y

    def inputs(self, estimates: Estimates, draws: int) -> Inputs:
        """Those of the table's periods, with all effects in ``mu``, and an earlier y of 0."""
        table, slopes, x_missing = self.table, estimates.slopes, estimates.x_missing[:, self.imputed]
        lenders = np.broadcast_to(self.fitted, (draws, len(table.times)))
        if self.rng is not None and self.borrows:
            drawn = self.rng.integers(estimates.effects.shape[1], size=lenders.shape)
            lenders = np.where(lenders >= 0, lenders, drawn)
        return estimates.given._replace(
            mu=table.times_slopes(slopes.get("beta"), x_missing) + _lent(estimates.effects, lenders),
            lagged_mu=table.times_slopes(slopes.get("theta"), x_missing),
            sigma=estimates.scale / np.sqrt(table.weights),
            lagged_y=np.zeros(table.weights.shape),
            absorbed=0.0,
            time_effect=None,
            random_effect=None,
            **self._common_shocks(estimates, lenders),
        )

    def _common_shocks(self, estimates: Estimates, lenders: Array) -> dict[str, Array]:
        """``factors`` and ``loadings``, where a new period's factors come from their standard normal prior.

        The part that a group shares is identified only in sum with its time effect, so the lender gives both.
        """
        if (shared := estimates.shared_loadings) is None:
            return {}
        lent, loadings = _lent(estimates.given.factors, lenders), estimates.given.loadings
        if self.lends_factors:
            return {"factors": lent}
        drawn = 0.0 if self.rng is None else self.rng.standard_normal(lent.shape)
        factors = np.where(self.fitted[:, None] >= 0, lent, drawn)
        return {"factors": np.dstack([factors, lent]), "loadings": np.dstack([loadings - shared, shared])}


def _lent(values: Array, lenders: Array) -> Array:
    """From (draw, fitted period, column) values, each draw's rows ``lenders``. Row -1 is their mean."""
    rows = np.concatenate([values, values.mean(1, keepdims=True)], axis=1)
    return np.take_along_axis(rows, lenders[..., None], axis=1)


def fitted_periods(panel: Panel, times: pd.Index) -> Array:
    """Each period's position among the fitted ones, or -1."""
    if (times.dtype.kind in "iuf") != (panel.times.dtype.kind in "iuf") or (times.dtype.kind == "M") != (
        panel.times.dtype.kind == "M"
    ):
        raise ValueError(
            f"The new periods ({listing(times, 2)}) are not of the same type as the fitted ones "
            f"({listing(panel.times, 2)}). Convert the time column."
        )
    return panel.times[panel.lag :].get_indexer(times)


def lag_sources(panel: Panel, times: pd.Index) -> Array:
    """For each period, the predicted row that it follows from; if negative, the observed row from the end."""
    if not panel.lag:
        return np.empty(0, int)
    observed, new = len(panel.times), times[~times.isin(panel.times)]
    line = panel.times.append(new)
    positions = line.get_indexer(times) - panel.lag
    if positions.min() < 0 or (len(new) and not panel.is_followed_by(new)):
        option = f"dynamic={panel.dynamic!r}" if panel.dynamic else f"time_lag={panel.lag}"
        raise ValueError(
            f"With {option}, each period needs y from {panel.lag} before it, and the table has "
            f"{listing(times)}. Give fitted periods from {show(panel.times[panel.lag])} on, or new ones that "
            f"follow {show(panel.times[-1])} without a gap."
        )
    predicted = times.get_indexer(line[positions])
    return np.where(predicted >= 0, predicted, positions - observed)
