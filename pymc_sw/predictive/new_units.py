"""Prediction for units that were not fitted, given the y of those that were.

Each draw's parameters stay as they are, and W grows to hold the new units. What was estimated for each unit,
a new one draws from its population. Where the model has none, it takes that of a *donor*: a random fitted
unit of its time group. The fitted periods are then conditional on the old units, and later ones run on.
"""

from typing import Any

import numpy as np
import pandas as pd

from pymc_sw._context import facts
from pymc_sw._draws import flat_draws
from pymc_sw._typing import Array
from pymc_sw.distributions.form import Inputs
from pymc_sw.inputs.layout import flat_table
from pymc_sw.inputs.messages import listing, warn
from pymc_sw.predictive.conditional import conditional
from pymc_sw.predictive.enlarged import EnlargedW, has_w
from pymc_sw.predictive.equations import Equations
from pymc_sw.predictive.estimates import Estimates, Estimator, group_means, groups_of, panel_of
from pymc_sw.predictive.new_rows import NewRows, find_new
from pymc_sw.predictive.scenario import Scenario, fitted_periods

#: The hyperparameters of each variable's population, under its default prior.
_POPULATIONS = {
    "unit_effect": ("sigma2_unit",),
    "sigma2": ("sigma2_shape", "sigma2_scale"),
    "loadings": ("factor_scale",),
}


def has_new_units(equations: Equations, data: pd.DataFrame, W: Any) -> bool:
    """Does the table have any? Without W=, only a model that has no W can predict them."""
    panel = panel_of(equations)
    layout, is_new = find_new(panel, flat_table(data))
    if is_new.any() and equations.form.changes:
        raise ValueError(
            f"In the new data but not in the fitted data: {listing(layout.units[is_new])}. Where W changes "
            "over time, or units come and go, only fitted units can be predicted. Correct the ids, or add "
            "the units to the table with an empty response, and fit with missing='impute'."
        )
    if is_new.any() and has_w(equations.form.operator) and W is None:
        raise ValueError(
            f"In the new data but not in the fitted data: {listing(layout.units[is_new])}. To predict new "
            "units, pass W= over the old and new units together. Otherwise correct the ids."
        )
    return bool(is_new.any())


class NewUnits:
    """Without ``noise``, all that is random about a new unit or period is at its mean."""

    def __init__(
        self, equations: Equations, data: pd.DataFrame, W: Any, rng: np.random.Generator, noise: bool
    ) -> None:
        if equations.description.unrestricted:
            raise ValueError(
                "UnrestrictedW gives each unit slopes and spillovers of its own, so it cannot predict new "
                "units. Use KnownW, ConvexW or UnknownW."
            )
        self.estimator, self.panel, self.rng, self.noise = (
            Estimator(equations),
            panel_of(equations),
            rng,
            noise,
        )
        rows = NewRows(self.panel, data)
        self.units, self.groups, table = rows.units, rows.groups(), rows.table()
        self.times, self.enlarged = (
            table.times,
            EnlargedW(equations.form, W, rows.align, rows.everyone, len(self.panel.units)),
        )
        fitted = fitted_periods(self.panel, table.times) >= 0
        self.past, self.future = (
            Scenario(equations, table.at(part), rng if noise else None) if part.any() else None
            for part in (fitted, ~fitted)
        )
        self.order = np.argsort(np.argsort(~fitted, kind="stable"))

        own = facts(equations.model)["recipe"].priors
        self.populations = {
            variable: [flat_draws(equations.posterior[name]) for name in names]
            for variable, names in _POPULATIONS.items()
            if variable not in own and all(name in equations.posterior for name in names)
        }
        if self.panel.fixed_effects in ("unit", "both"):
            warn(
                "The new units have no fixed effects, so theirs are taken to be like those of the fitted "
                "units. The intervals hold that spread."
            )

    def generate(self, batch: slice, given: Inputs) -> Array:
        """The new units' y as (draw, time, unit), for a batch of the equations."""
        form, draws, first = self.enlarged.form, batch.stop - batch.start, len(self.panel.units)
        estimates, parts = self._with_new_units(self.estimator(batch, given), batch), []
        if self.past is not None:
            y, lag, periods = estimates.y, self.panel.lag, self.past.fitted
            inputs = self.past.inputs(estimates, draws)._replace(initial_y=y[:, :1], lagged_y=y[:, periods])
            parts.append(conditional(form, inputs, y[:, lag + periods], first, self.rng, self.noise))
            y[:, lag + periods, first:] = parts[0]
        if self.future is not None:
            parts.append(self.future.generate(form, estimates, draws)[..., first:])
        return np.concatenate(parts, axis=1)[:, self.order]

    def _with_new_units(self, old: Estimates, batch: slice) -> Estimates:
        """Their y is the donor's: a draw of the initial values, and a start for the rest."""
        given, draws = old.given, batch.stop - batch.start
        donors, n = self._donors(draws), len(self.panel.units)

        def extended(values: Array, new: Array | None = None) -> Array:
            """(draw, row, unit) values, followed by ``new`` or else by those of the donors."""
            values = np.broadcast_to(values, (draws, values.shape[1], n))
            if new is None and donors is not None:
                new = np.take_along_axis(values, donors, axis=2)
            elif new is None:
                new = group_means(values, groups_of(self.panel))[..., self.groups]
            return np.concatenate([values, new], axis=2)

        effects, drawn = extended(old.effects), self._from_populations(batch)
        if "unit_effect" in drawn:
            effects += extended(given.random_effect, drawn["unit_effect"]) - extended(given.random_effect)
        loadings = shared = None
        if old.shared_loadings is not None:
            loadings = extended(given.loadings.mT, drawn.get("loadings")).mT
            shared = extended(old.shared_loadings.mT).mT
        return old._replace(
            given=given._replace(w=self.enlarged.w(given), loadings=loadings),
            effects=effects,
            scale=np.sqrt(extended(old.scale**2, drawn.get("sigma2"))),
            y=extended(old.y),
            shared_loadings=shared,
        )

    def _donors(self, draws: int) -> Array | None:
        """(draw, 1, new unit); None if the mean of each group takes their place."""
        if not self.noise:
            return None
        groups = groups_of(self.panel)
        members, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
        chosen = self.rng.integers(sizes[self.groups], size=(draws, 1, len(self.units)))
        return members[(np.cumsum(sizes) - sizes)[self.groups] + chosen]

    def _from_populations(self, batch: slice) -> dict[str, Array]:
        """(draw, 1 or factor, new unit) values of the variables that have a population."""
        found = {}
        for name, parameters in self.populations.items():
            first, *rest = (values[batch].reshape(batch.stop - batch.start, -1, 1) for values in parameters)
            size = (*first.shape[:2], len(self.units))
            if name == "sigma2":  # its inverse is a Gamma with this shape, and the mean 1 / scale
                found[name] = rest[0] / (
                    self.rng.gamma(first, 1 / first, size) if self.noise else np.ones(size)
                )
            else:
                sd = np.sqrt(first) if name == "unit_effect" else first
                found[name] = self.rng.normal(0, sd, size) if self.noise else np.zeros(size)
        return found
