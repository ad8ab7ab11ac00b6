"""A built model's equations, split into what a table gives and what was estimated."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_sw._context import facts
from pymc_sw._typing import Array, Point
from pymc_sw.distributions.form import Inputs
from pymc_sw.distributions.gaps import Window
from pymc_sw.inputs import Panel
from pymc_sw.inputs.gaps import regressor_gaps
from pymc_sw.inputs.messages import show
from pymc_sw.predictive.equations import Equations, regression_mean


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
        x, times = panel.design_for(data, gaps=True)
        weights = panel.case_weights_for(data) if weighted else None
        table = cls(times, x, np.ones(x.shape[:2]) if weights is None else weights)
        initial = times.isin(panel.times[: panel.lag])
        return table if initial.all() else table.at(~initial)

    @classmethod
    def fitted(cls, panel: Panel) -> "Table":
        """The periods that the model explains."""
        weights = np.ones(panel.y.shape) if panel.case_weights is None else panel.case_weights
        x = np.where(panel.present[..., None], panel.x, 0.0)
        return cls(panel.times, x, weights).at(slice(panel.lag, None))

    def at(self, periods: Array | slice) -> "Table":
        return Table(*(values[periods] for values in self))

    def times_slopes(self, slopes: Array | None, x_missing: Array) -> Array:
        """``X @ slopes`` as (draw, time, unit), with (draw, entry) values for the NaN of X."""
        if slopes is None:
            return np.zeros((1, *self.weights.shape))
        if not x_missing.size:
            return regression_mean(self.x, {"beta": slopes})
        periods, units, columns = np.nonzero(np.isnan(self.x))
        mean = regression_mean(np.nan_to_num(self.x), {"beta": slopes})
        np.add.at(mean.T, (units, periods), (x_missing * slopes[:, columns]).T)
        return mean


class Estimates(NamedTuple):
    """What a batch of draws holds that is no part of a table. Arrays are (draw, time or 1, unit)."""

    #: Without ``unit_effect``, which is in ``effects``.
    given: Inputs
    #: ``beta`` and ``theta``, if the model has them, with an entry for every regressor.
    slopes: Point
    #: (draw, entry): the values in the gaps of the fitted regressors.
    x_missing: Array
    #: All that the mean of a fitted period has besides regressors and earlier y.
    effects: Array
    #: The scale of an error whose case weight is 1.
    scale: Array
    #: The fitted y, with its initial periods.
    y: Array
    #: (draw, unit, factor): the part of the loadings that time effects could take over.
    shared_loadings: Array | None


class Estimator:
    """Gives the ``Estimates`` of each batch of some equations."""

    def __init__(self, equations: Equations) -> None:
        self.form, self.draws, self.panel = equations.form, equations.draws, panel_of(equations)
        self.table = Table.fitted(self.panel)
        self.lagged = getattr(facts(equations.model).get("recipe"), "lagged", [])
        # A regressor that its effects give exactly is filled in as known, and is no part of ``x_missing``.
        unknown = np.isnan(self.table.x)
        self.guesses, self.uncertain = np.empty(0), np.empty(0, int)
        if unknown.any():
            filled, gaps = regressor_gaps(self.table.x)
            self.guesses = filled[unknown]
            self.uncertain = _entry_numbers(unknown)[gaps.periods, gaps.units, gaps.columns]

    def __call__(self, batch: slice, given: Inputs) -> Estimates:
        panel, table, draws = self.panel, self.table, batch.stop - batch.start
        slopes = {"beta": self.draws["beta"][batch]} if "beta" in self.draws else {}
        if self.lagged:
            slopes["theta"] = self.draws["theta"][batch] @ np.eye(len(panel.regressors))[self.lagged]
        x_missing = np.tile(self.guesses, (draws, 1))
        if len(self.uncertain):
            x_missing[:, self.uncertain] = self.draws["x_missing"][batch]
        effects = given.mu - table.times_slopes(slopes.get("beta"), x_missing)
        effects = effects + given.absorbed + self.form.effects(given)
        if (fixed := given.unit_effect) is not None and not self.form.filters_unit_effects:
            # An error family holds them times ``I - rho W``.
            effects = effects + (
                self.form.operator.solve(given.rho, given.w, fixed) if self.form.error else fixed
            )

        shared, y = None, panel.y[None]
        if given.loadings is not None:
            groups = groups_of(panel)
            shared = group_means(given.loadings.mT, groups)[..., groups].mT
            shared = shared * (panel.fixed_effects in ("time", "both"))
        if self.form.gaps is not None:
            y = Window(self.form.gaps.model, -panel.lag, panel.y.shape).fill(y, given.y_missing)
        scale = given.sigma[:, :1] * np.sqrt(table.weights[0])
        return Estimates(given._replace(unit_effect=None), slopes, x_missing, effects, scale, y, shared)


def imputed_entries(panel: Panel, table: Table, fitted: Array) -> Array:
    """For each NaN of a table's regressors, its entry in ``x_missing``. ``fitted`` numbers the periods."""
    periods, units, columns = np.nonzero(np.isnan(table.x))
    entries = _entry_numbers(np.isnan(Table.fitted(panel).x))[fitted[periods], units, columns]
    if len(lacking := np.flatnonzero((entries < 0) | (fitted[periods] < 0))):
        t, i, k = periods[lacking[0]], units[lacking[0]], columns[lacking[0]]
        when = f" in period {show(table.times[t])}" * panel.is_panel
        raise ValueError(
            f"data lacks {panel.regressors[k]!r} for unit {show(panel.units[i])}{when}. Only the gaps of the "
            "fitted data have imputed values, so fill in all others."
        )
    return entries


def _entry_numbers(marked: Array) -> Array:
    """The marked entries' numbers in row-major order, and -1 elsewhere."""
    return np.where(marked, np.cumsum(marked).reshape(marked.shape) - 1, -1)


def groups_of(panel: Panel) -> Array:
    """Each unit's time group. Without any, all units are in one."""
    return np.zeros(len(panel.units), int) if panel.groups is None else panel.groups


def group_means(values: Array, groups: Array) -> Array:
    """The last axis goes from units to groups."""
    members = groups[:, None] == np.arange(groups.max() + 1)
    return values @ (members / members.sum(0))
