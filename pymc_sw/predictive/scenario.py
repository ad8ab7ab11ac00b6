"""A built model's equations for a new table of the same units.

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
from pymc_sw.inputs.times import check_no_gap, clock
from pymc_sw.predictive.equations import Equations, regression_mean


def without_dynamics(form: Form) -> Form:
    """The same equation less its terms in ``y[t-1]``."""
    return replace(form, options=tuple(o for o in form.options if o not in ("phi", "eta", "initial_y")))


class Scenario:
    """Without ``rng``, the errors and all that is random about a new period are at their means."""

    def __init__(self, equations: Equations, data: pd.DataFrame, rng: np.random.Generator | None) -> None:
        if equations.panel is None:
            raise ValueError(
                "New data need the model as a builder returned it; a copy from pm.do or pm.observe has no "
                "formula. In a hand-written model, hold the regressors in pm.Data, call pm.set_data, and "
                "predict without data=."
            )
        self.form, self.panel, self.draws, self.rng = equations.form, equations.panel, equations.draws, rng
        recipe = facts(equations.model).get("recipe")
        self.lagged = getattr(recipe, "lagged", [])
        x, times = self.panel.design_for(data)
        initial = times.isin(self.panel.times[: self.panel.lag])
        kept = slice(None) if initial.all() else ~initial
        self.x, self.times = x[kept], times[kept]
        self.fitted = _fitted_periods(self.panel, self.times)
        self.sources = _lag_sources(self.panel, self.times)

        #: The errors' scale, relative to that of the first fitted period.
        self.sigma_ratio = 1.0
        if rng is not None and self.panel.case_weights is not None:
            weights = self.panel.case_weights_for(data)[kept]
            self.sigma_ratio = np.sqrt(self.panel.case_weights[self.panel.lag] / weights)

        self.has_time_effects = self.panel.fixed_effects in ("time", "both")
        #: A prior of the user's own need not say what the factors of another period are.
        self.lends_factors = "factors" in getattr(recipe, "priors", ())
        lent = ["time effects"] * self.has_time_effects + ["factors"] * self.lends_factors
        self.borrows = bool(lent) and bool((self.fitted < 0).any())
        if self.borrows:
            warn(
                f"The {' and '.join(lent)} of {listing(self.times[self.fitted < 0])} were not estimated, so "
                "they are taken to be like those of the fitted periods. A trend in them is not continued."
            )

    def generate(self, batch: slice, given: Inputs) -> Array:
        """y as (draw, time, unit), for a batch of the equations."""
        draws = {name: values[batch] for name, values in self.draws.items()}
        size, fitted_x = (batch.stop - batch.start, *self.x.shape[:2]), self.panel.x[self.panel.lag :]
        errors, lenders = np.zeros(size), np.broadcast_to(self.fitted, size[:2])
        if self.rng is not None:
            sigma = given.sigma[:, :1] * self.sigma_ratio
            errors = self.form.draw_noise(given._replace(sigma=sigma), size, self.rng)
            if self.borrows:
                lenders = np.where(lenders >= 0, lenders, self.rng.integers(len(fitted_x), size=size[:2]))

        effects = given.mu - regression_mean(fitted_x, draws) + given.absorbed + self.form.effects(given)
        zeros = np.zeros(size[1:])
        lagged_mu = (
            np.einsum("tnk,dk->dtn", self.x[..., self.lagged], draws["theta"]) if self.lagged else zeros
        )
        new = given._replace(
            mu=regression_mean(self.x, draws) + _lent(effects, lenders),
            lagged_mu=lagged_mu,
            lagged_y=zeros,
            absorbed=0.0,
            time_effect=None,
            random_effect=None,
            factors=None,
        )
        if given.factors is not None:
            errors += self._common_shocks(given, lenders)
        y = without_dynamics(self.form).generate(new, errors)
        return self.form.fed_forward(given, y, self.panel.y, self.sources) if self.panel.lag else y

    def _common_shocks(self, given: Inputs, lenders: Array) -> Array:
        """``loadings @ factors[t]``, where a new period's factors come from their standard normal prior.

        The part that a group shares is identified only in sum with its time effect, so the lender gives both.
        """
        lent, loadings = _lent(given.factors, lenders), given.loadings
        if self.lends_factors:
            return lent @ loadings.mT
        drawn = 0.0 if self.rng is None else self.rng.standard_normal(lent.shape)
        factors = np.where(self.fitted[:, None] >= 0, lent, drawn)
        shared = _group_means(loadings, self.panel.groups) * self.has_time_effects
        return factors @ (loadings - shared).mT + lent @ shared.mT


def _group_means(loadings: Array, groups: Array | None) -> Array:
    """For (draw, unit, factor) loadings, the mean of each unit's group. None is one group of all."""
    groups = np.zeros(loadings.shape[1], int) if groups is None else groups
    members = groups == np.arange(groups.max() + 1)[:, None]
    return (members / members.sum(1, keepdims=True) @ loadings)[:, groups]


def _lent(values: Array, lenders: Array) -> Array:
    """From (draw, fitted period, column) values, each draw's rows ``lenders``. Row -1 is their mean."""
    rows = np.concatenate([values, values.mean(1, keepdims=True)], axis=1)
    return np.take_along_axis(rows, lenders[..., None], axis=1)


def _fitted_periods(panel: Panel, times: pd.Index) -> Array:
    """Each period's position among the fitted ones, or -1."""
    if (times.dtype.kind in "iuf") != (panel.times.dtype.kind in "iuf") or (times.dtype.kind == "M") != (
        panel.times.dtype.kind == "M"
    ):
        raise ValueError(
            f"The new periods ({listing(times, 2)}) are not of the same type as the fitted ones "
            f"({listing(panel.times, 2)}). Convert the time column."
        )
    return panel.times[panel.lag :].get_indexer(times)


def _lag_sources(panel: Panel, times: pd.Index) -> Array:
    """For each period, the predicted row that it follows from; if negative, the observed row from the end."""
    if not panel.lag:
        return np.empty(0, int)
    observed, new = len(panel.times), times[~times.isin(panel.times)]
    line = panel.times.append(new)
    steps = np.diff(clock(line))
    positions = line.get_indexer(times) - panel.lag
    gap = np.allclose(steps[: observed - 1], steps[0]) and not np.allclose(steps, steps[0])
    if positions.min() < 0 or gap or (steps < 0).any():
        option = f"dynamic={panel.dynamic!r}" if panel.dynamic else f"time_lag={panel.lag}"
        raise ValueError(
            f"With {option}, each period needs y from {panel.lag} before it, and the table has "
            f"{listing(times)}. Give fitted periods from {show(panel.times[panel.lag])} on, or new ones that "
            f"follow {show(panel.times[-1])} without a gap."
        )
    if panel.dynamic:
        check_no_gap(line)
    predicted = times.get_indexer(line[positions])
    return np.where(predicted >= 0, predicted, positions - observed)
