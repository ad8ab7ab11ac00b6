"""A built model's equations for a new table.

The table gives the regressors and case weights. All else that differs between periods was estimated for the
fitted ones only, so each period has a *lender*: itself if it was fitted, and otherwise a random fitted one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_sw._context import facts
from pymc_sw._typing import Array, Point
from pymc_sw.distributions.form import Form, Inputs
from pymc_sw.inputs import Panel
from pymc_sw.inputs.messages import listing, show, warn
from pymc_sw.inputs.times import check_no_gap, clock
from pymc_sw.predictive.equations import Equations, regression_mean


def without_dynamics(form: Form) -> Form:
    """The same equation less its terms in ``y[t-1]``."""
    return replace(form, options=tuple(o for o in form.options if o not in ("phi", "eta", "initial_y")))


def panel_of(equations: Equations) -> Panel:
    """The fitted table, whose formula a new one is read with."""
    if equations.panel is None:
        raise ValueError(
            "New data need the model as a builder returned it; a copy from pm.do or pm.observe has no "
            "formula. In a hand-written model, hold the regressors in pm.Data, call pm.set_data, and "
            "predict without data=."
        )
    return equations.panel


class Table(NamedTuple):
    """The periods to predict, with their (time, unit, regressor) regressors and (time, unit) case weights."""

    times: pd.Index
    x: Array
    weights: Array

    @classmethod
    def read(cls, panel: Panel, data: pd.DataFrame, weighted: bool = True) -> "Table":
        """Initial periods are left out, unless there is no other. Weights that are not read are 1."""
        x, times = panel.design_for(data)
        weights = panel.case_weights_for(data) if weighted else None
        table = cls(times, x, np.ones(x.shape[:2]) if weights is None else weights)
        initial = times.isin(panel.times[: panel.lag])
        return table if initial.all() else table.at(~initial)

    @classmethod
    def fitted(cls, panel: Panel) -> "Table":
        """The periods that the model explains."""
        weights = np.ones(panel.y.shape) if panel.case_weights is None else panel.case_weights
        return cls(panel.times, panel.x, weights).at(slice(panel.lag, None))

    def at(self, periods: Array | slice) -> "Table":
        return Table(*(values[periods] for values in self))


class Estimates(NamedTuple):
    """What a batch of draws holds that is no part of a table. Arrays are (draw, time or 1, unit)."""

    given: Inputs
    #: ``beta`` and ``theta``, if the model has them.
    slopes: Point
    #: All that the mean of a fitted period has besides regressors and earlier y.
    effects: Array
    #: The scale of an error whose case weight is 1.
    scale: Array
    #: The fitted y, with its initial periods.
    y: Array
    #: (draw, unit, factor): the part of the loadings that time effects could take over.
    shared_loadings: Array | None

    @classmethod
    def of(cls, equations: Equations, batch: slice, given: Inputs) -> "Estimates":
        panel = panel_of(equations)
        table, draws = Table.fitted(panel), equations.draws
        slopes = {name: draws[name][batch] for name in ("beta", "theta") if name in draws}
        effects = given.mu - regression_mean(table.x, slopes) + given.absorbed + equations.form.effects(given)
        shared = None
        if given.loadings is not None:
            groups = groups_of(panel)
            shared = group_means(given.loadings.mT, groups)[..., groups].mT
            shared = shared * (panel.fixed_effects in ("time", "both"))
        scale = given.sigma[:, :1] * np.sqrt(table.weights[0])
        return cls(given, slopes, effects, scale, panel.y[None], shared)


class Scenario:
    """Without ``rng``, the errors and all that is random about a new period are at their means."""

    def __init__(self, equations: Equations, table: Table, rng: np.random.Generator | None) -> None:
        self.table, self.rng, panel = table, rng, panel_of(equations)
        recipe = facts(equations.model).get("recipe")
        self.lagged = getattr(recipe, "lagged", [])
        self.fitted = fitted_periods(panel, table.times)
        self.sources = _lag_sources(panel, table.times)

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
        x, slopes, zeros = self.table.x, estimates.slopes, np.zeros(self.table.weights.shape)
        lenders = np.broadcast_to(self.fitted, (draws, len(x)))
        if self.rng is not None and self.borrows:
            drawn = self.rng.integers(estimates.effects.shape[1], size=lenders.shape)
            lenders = np.where(lenders >= 0, lenders, drawn)
        lagged_mu = regression_mean(x[..., self.lagged], {"beta": slopes["theta"]}) if self.lagged else zeros
        return estimates.given._replace(
            mu=regression_mean(x, slopes) + _lent(estimates.effects, lenders),
            lagged_mu=lagged_mu,
            sigma=estimates.scale / np.sqrt(self.table.weights),
            lagged_y=zeros,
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


def groups_of(panel: Panel) -> Array:
    """Each unit's time group. Without any, all units are in one."""
    return np.zeros(len(panel.units), int) if panel.groups is None else panel.groups


def group_means(values: Array, groups: Array) -> Array:
    """The last axis goes from units to groups."""
    members = groups[:, None] == np.arange(groups.max() + 1)
    return values @ (members / members.sum(0))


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
