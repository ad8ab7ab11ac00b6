"""Reading a table of new units, with or without the fitted ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_sw._typing import Array
from pymc_sw.inputs import Panel, Weights, align_weights
from pymc_sw.inputs.groups import check_same_groups
from pymc_sw.inputs.labels import find_labels, natural_order, plain_labels
from pymc_sw.inputs.layout import Layout, flat_table, named_column
from pymc_sw.inputs.messages import listing, show
from pymc_sw.predictive.estimates import Table
from pymc_sw.predictive.scenario import fitted_periods


class NewRows:
    """A table's rows of new units, and any of fitted ones."""

    def __init__(self, panel: Panel, data: pd.DataFrame) -> None:
        self.panel, table = panel, flat_table(data)
        self.layout, is_new = find_new(panel, table)
        if not is_new.any():
            raise ValueError(
                "W= is for new units, but every unit of data was fitted. Give the new units ids of their "
                "own, or leave W out." + " The index labels the units." * (panel.unit is None)
            )
        rows = self.layout.rows.reshape(self.layout.shape)
        self.new, self.old = (
            table.iloc[np.sort(part[part >= 0])] for part in (rows[:, is_new], rows[:, ~is_new])
        )
        self.units = self.layout.units[is_new]
        self.everyone = plain_labels(panel.units.append(self.units))

    def table(self) -> Table:
        """Of the old and new units together, in the periods of the new ones."""
        panel = self.panel
        if panel.case_weights is not None:
            named_column(self.new, "case_weights", panel.case_weights_column)
        new = Table.read(replace(panel, units=self.units, group_labels=None, missing="raise"), self.new)
        old = Table.fitted(panel)
        if len(self.old):
            given = Table.read(panel, self.old)
            positions = fitted_periods(panel, given.times)
            self._check_unchanged(given.at(positions >= 0), old.at(positions[positions >= 0]))
            later = given.at(positions < 0)
            old = Table(
                old.times.append(later.times), *map(np.concatenate, zip(old[1:], later[1:], strict=True))
            )
        fitted_periods(panel, new.times)
        _check_history(panel, new.times)
        if ((rows := old.times.get_indexer(new.times)) < 0).any():
            raise ValueError(
                f"The periods {listing(new.times[rows < 0])} were not fitted, so the new units depend on the "
                "regressors of the fitted units there. Add those rows to data."
            )
        return Table(new.times, np.hstack([old.x[rows], new.x]), np.hstack([old.weights[rows], new.weights]))

    def _check_unchanged(self, given: Table, fitted: Table) -> None:
        tolerance = 1e-6 * np.nanmax(np.abs(self.panel.x), (0, 1))
        if len(changed := np.argwhere(np.abs(given.x - fitted.x) > tolerance)):
            t, i, k = changed[0]
            when = f" in period {show(given.times[t])}" * self.panel.is_panel
            raise ValueError(
                f"data has another {self.panel.regressors[k]!r} for unit {show(self.panel.units[i])}{when} "
                "than was fitted. New units are predicted given the fitted ones as they were observed. Leave "
                "those rows out or, if the unit is a new one, give it an id of its own."
            )

    def groups(self) -> Array:
        """Each new unit's position among the fitted time groups."""
        panel, labels = self.panel, self.panel.group_labels
        if labels is None:
            return np.zeros(len(self.units), int)
        layout = panel.arranged(self.new)
        first = named_column(self.new, "time_groups", panel.groups_column).iloc[
            layout.rows[: len(self.units)]
        ]
        if ((groups := labels.get_indexer(plain_labels(first.to_numpy()))) < 0).any():
            i = groups.argmin()
            raise ValueError(
                f"time_groups={panel.groups_column!r} is {show(first.iloc[i])} for the new unit "
                f"{show(self.units[i])}, but only these groups have fitted time effects: {listing(labels)}."
            )
        check_same_groups(self.new, layout, panel.groups_column, labels[groups])
        return groups

    def align(self, weights: Weights, name: str) -> csr_array:
        """The matrix in the order of ``everyone``. One without ids follows a table that has them all."""
        if weights.labels is None and len(self.layout.units) < len(self.everyone):
            raise ValueError(
                f"{name} has no ids, so its old and new units cannot be told apart. Label it, or pass the "
                "table of all units as data."
            )
        order = natural_order(self.everyone)
        appearance = self.layout.appearance if len(self.old) else np.arange(len(order))
        matrix = align_weights(
            weights, replace(self.panel, units=self.everyone[order], appearance=appearance), name=name
        )
        return matrix[np.argsort(order)][:, np.argsort(order)]


def find_new(panel: Panel, table: pd.DataFrame) -> tuple[Layout, Array]:
    """The table's layout, and which of its units were not fitted."""
    layout = replace(panel, missing="impute").arranged(table)
    return layout, find_labels(layout.units, panel.units, name="the new data", other="the fitted data") < 0


def _check_history(panel: Panel, times: pd.Index) -> None:
    explained = panel.times[panel.lag :]
    if panel.lag and len(lacking := explained[~explained.isin(times)]):
        raise ValueError(
            f"Each period of this model follows from an earlier one, so the new units need rows for all "
            f"fitted periods from {show(explained[0])} on. They lack {listing(lacking)}."
        )
