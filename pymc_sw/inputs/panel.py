"""The labelled arrays of a panel, and how a new table lines up with them."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pymc_sw._typing import Array, Dynamic, FixedEffects, Missing
from pymc_sw.inputs.case_weights import read_case_weights
from pymc_sw.inputs.formula import Terms
from pymc_sw.inputs.groups import check_same_groups
from pymc_sw.inputs.labels import match_labels
from pymc_sw.inputs.layout import Layout, arrange, flat_table
from pymc_sw.inputs.messages import listing, warn
from pymc_sw.inputs.times import continues

FIXED_EFFECTS = (None, "unit", "time", "both")


@dataclass(frozen=True, eq=False)
class Panel:
    """A panel: ``y`` is (T, n) and ``x`` is (T, n, K). A cross-section has T = 1.

    Both are NaN where a value is not known, but for the intercept's column, which is always 1.
    """

    response: str
    y: Array = field(repr=False)
    x: Array = field(repr=False)
    regressors: tuple[str, ...]
    units: pd.Index
    times: pd.Index
    is_panel: bool
    fixed_effects: FixedEffects
    #: The ``unit=`` and ``time=`` that the table was read with.
    unit: Hashable | None
    time: Hashable | None
    #: How many periods are initial values: ``lag=``, or 1 in a dynamic panel.
    lag: int
    #: Positions in ``units``, in the order in which the table first mentions them.
    appearance: Array = field(repr=False)
    terms: Terms = field(repr=False)
    #: ``times`` in the type that the table gave them, which may know more of their spacing.
    periods: pd.Index = field(repr=False)
    dynamic: Dynamic = None
    #: With ``time_groups=``, each unit's position in ``group_labels``, and the name of their column.
    groups: Array | None = field(default=None, repr=False)
    group_labels: pd.Index | None = None
    groups_column: Hashable | None = None
    #: With ``case_weights=``, the (T, n) weights and the name of their column.
    case_weights: Array | None = field(default=None, repr=False)
    case_weights_column: Hashable | None = None
    missing: Missing = "raise"
    #: How many of the units only W has. They come last in ``appearance``.
    added_units: int = 0
    #: Whether the ids are a column or a named index, and so not just the table's row labels.
    has_named_ids: bool = True

    @property
    def present(self) -> Array:
        """Whether each unit exists in each period, (T, n). Only ``missing="absent"`` makes any false."""
        return ~np.isnan(self.y) if self.missing == "absent" else np.ones(self.y.shape, dtype=bool)

    @property
    def observed_x(self) -> Array:
        """``x`` with NaN wherever ``y`` is: the cells from which coefficients are learned."""
        return where_observed(self.y, self.x)

    def is_followed_by(self, times: pd.Index) -> bool:
        """Whether ``times`` are the next periods after the fitted ones, in order and without a gap."""
        return continues(self.periods, times)

    def without_absent(self) -> "Panel":
        """A cross-section of the units that exist, with a warning that names the others."""
        kept = self.present[0]
        if kept.all():
            return self
        warn(
            f"The response is missing for {listing(self.units[~kept])}. With missing='absent' they are taken "
            "not to exist, and are left out of the data and of W."
        )
        return replace(
            self,
            y=self.y[:, kept],
            x=self.x[:, kept],
            units=self.units[kept],
            terms=self.terms.renumbered(np.cumsum(kept) - 1),
            appearance=(np.cumsum(kept) - 1)[self.appearance[kept[self.appearance]]],
            case_weights=None if self.case_weights is None else self.case_weights[:, kept],
        )

    def design_for(self, data: pd.DataFrame, *, gaps: bool = False) -> tuple[Array, pd.Index]:
        """The same regressors for a new table of the same units, and its periods.

        >>> x, times = panel.design_for(next_year)  # the response is not needed

        The units keep their time groups, so the table may leave those out, but not contradict them.
        Gaps are refused, unless the panel has a meaning for its own and the caller asks for ``gaps``.
        """
        table, layout, order = (self if gaps else replace(self, missing="raise"))._arrange(data)
        if layout.missing == "absent":
            layout = layout.only(~self._absent_in(layout, order))
        if self.group_labels is not None and self.groups_column in table.columns:
            fitted = self.group_labels[self.groups][np.argsort(order)]
            check_same_groups(table, layout, self.groups_column, fitted)
        values, _ = self.terms.evaluate(table, layout)
        x = values.reshape(len(layout.times), len(self.units), values.shape[1])
        return np.ascontiguousarray(x[:, order, bool(self.fixed_effects) :]), layout.times

    def case_weights_for(self, data: pd.DataFrame) -> Array | None:
        """The case weights of a new table of the same units, in the shape of its ``design_for``.

        A table without their column takes the fitted weights, if those are constant over time.
        """
        if self.case_weights is None:
            return None
        table, layout, order = self._arrange(data)
        if self.case_weights_column in table.columns:
            needed = ~self._absent_in(layout, order) & (self.missing != "impute")
            return read_case_weights(table, layout, self.case_weights_column, needed).take(order, axis=1)
        if (self.case_weights != self.case_weights[0]).any():
            raise ValueError(
                f"The new data have no column {self.case_weights_column!r}, and the fitted case weights "
                "change over time, so they cannot stand in. Add the column."
            )
        return np.tile(self.case_weights[0], (len(layout.times), 1))

    def rows_in(self, data: pd.DataFrame) -> Array:
        """Which cells of its ``design_for`` a new table has a row for."""
        _, layout, order = self._arrange(data)
        return (layout.rows >= 0).reshape(layout.shape)[:, order]

    def arranged(self, table: pd.DataFrame) -> Layout:
        """The layout of a new table, which may have gaps if the panel has a meaning for its own."""
        absent = self.missing == "absent" and self.is_panel
        missing = self.missing if self.missing == "impute" or absent else None
        return arrange(
            table,
            self.unit,
            self.time,
            missing,
            self.units if absent else None,
            order_matters=bool(self.lag),
            fitted_times=self.times,
        )

    def _absent_in(self, layout: Layout, order: Array) -> Array:
        """The cells of a new table's layout that were fitted as absent."""
        periods = self.times.get_indexer(layout.times)
        return ~self.present[periods][:, np.argsort(order)] & (periods >= 0)[:, None]

    def _arrange(self, data: pd.DataFrame) -> tuple[pd.DataFrame, Layout, Array]:
        """A new table, its layout, and where each fitted unit is among its units."""
        table = flat_table(data)
        layout = self.arranged(table)
        positions = match_labels(layout.units, self.units, name="the new data", other="the fitted data")
        return table, layout, np.argsort(positions)


def where_observed(y: Array, x: Array) -> Array:
    """``x`` with NaN wherever ``y`` is."""
    return np.where(np.isnan(y)[:, :, None], np.nan, x)
