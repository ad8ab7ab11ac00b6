"""Where each row of a long table belongs in the (period, unit) grid."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_sw._typing import Array, Missing
from pymc_sw.inputs.labels import natural_order, plain_labels, spelt_like, surplus, unique_labels
from pymc_sw.inputs.limits import MAX_CELLS_PER_ROW
from pymc_sw.inputs.messages import SHOWN, WAYS_OUT, abridge, check_among, listing, show, warn
from pymc_sw.inputs.tables import as_pandas, without_arrow
from pymc_sw.inputs.times import time_order


@dataclass(frozen=True, eq=False)
class Layout:
    """A grid. Cell ``t * n + i`` is period ``t`` of unit ``i``, from table row ``rows[cell]``, or -1."""

    units: pd.Index
    times: pd.Index
    is_panel: bool
    rows: Array
    #: Positions in ``units``, in the order in which the table first mentions them.
    appearance: Array
    #: ``times`` in the type that the table gave them, which may know more of their spacing.
    periods: pd.Index
    #: What a gap means. None refuses gaps in a table for which the user has no ``missing=`` to choose.
    missing: Missing | None = None
    #: The unit and time columns by cell, where those are known even without a row.
    ids: dict[Hashable, pd.Series] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.times), len(self.units)

    def known(self, column: pd.Series) -> pd.Series:
        """A column's values that are not missing, indexed by cell."""
        if column.name in self.ids:
            return self.ids[column.name]
        cells = np.flatnonzero(self.rows >= 0)
        return column.iloc[self.rows[cells]].set_axis(cells).dropna()

    def lacking(self, known: pd.Series) -> Array:
        """The cells that have a row, but no value in ``known``."""
        lacks = self.rows >= 0
        lacks[known.index] = False
        return np.flatnonzero(lacks)

    def only(self, cells: Array) -> "Layout":
        """The same grid, with rows only where the (T, n) ``cells`` are true."""
        return replace(self, rows=np.where(cells.ravel(), self.rows, -1))

    def locate(self, cells: Array, total: int | None = None) -> str:
        """Name the first few cells by unit and period."""
        places = []
        for cell in cells[:SHOWN]:
            t, i = divmod(int(cell), len(self.units))
            unit = f"unit {show(self.units[i])}"
            places.append(f"{unit} in period {show(self.times[t])}" if self.is_panel else unit)
        return abridge(places, len(cells) if total is None else total)


def flat_table(data: Any) -> pd.DataFrame:
    """A plain DataFrame in which named index levels are columns too."""
    data = as_pandas(data)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            "data must be a pandas, polars or Arrow table with a row per unit and period, not "
            f"{type(data).__name__}."
        )
    if len(data) == 0:
        raise ValueError("data has no rows.")
    table = pd.DataFrame(data).copy(deep=False)
    for level, name in enumerate(data.index.names):
        if name is not None and name not in table.columns:
            table[name] = data.index.get_level_values(level)
    return table


def column_of(table: pd.DataFrame, name: Hashable) -> pd.Series:
    """The one column of that name."""
    column = table[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"data has {column.shape[1]} columns named {name!r}. Rename or drop the others.")
    return without_arrow(column)


def named_column(table: pd.DataFrame, option: str, name: Any) -> pd.Series:
    """The values of the column that an option names."""
    if not isinstance(name, Hashable):
        raise TypeError(
            f"{option}= takes the name of one column or index level, not a {type(name).__name__}."
        )
    check_among(name, table.columns, f"{option}={name!r} is not a column or index level of data.")
    return column_of(table, name)


def _factorize(ids: pd.Index, source: str, table: pd.DataFrame) -> tuple[Array, pd.Index]:
    gaps = ids.to_frame().isna().any(axis=1).to_numpy()
    if gaps.any():
        raise ValueError(
            f"{source} is missing in rows {listing(table.index[gaps])} of data. Fill it in, or drop them."
        )
    return ids.factorize()


def arrange(
    table: pd.DataFrame,
    unit: Hashable | None,
    time: Hashable | None,
    missing: Missing | None = None,
    all_units: Any = None,
    *,
    order_matters: bool = True,
    fitted_times: pd.Index | None = None,
) -> Layout:
    """Sort units and periods, and check that each pair has one row, or at most one if gaps are allowed.

    The grid also gets the units that only ``all_units`` has: the ids of W, or those of a fit.
    """
    if unit is not None and unit == time:
        raise ValueError(f"unit= and time= both name {unit!r}. They must be different columns.")
    if unit is not None:
        ids, source = pd.Index(named_column(table, "unit", unit)), f"The unit id {unit!r}"
    else:
        ids, source = table.index, "The index, which labels the units,"
        if time is not None and ids.nlevels > 1 and time in ids.names:
            ids = ids.droplevel(ids.names.index(time))
    unit_codes, distinct = _factorize(ids, source, table)
    units = unique_labels(distinct, name="the data (once as text, once as a number)")
    if all_units is not None and len(added := _surplus(all_units, units)):
        if missing == "impute":
            warn(
                f"W has units that the data lack: {listing(added)}. With missing='impute' they are taken to "
                "exist unobserved, and all their values are imputed. If they do not belong, remove them "
                "from W."
            )
        units = plain_labels(units.append(added))
        distinct = distinct if ids.nlevels > 1 else distinct.append(added)
    order = natural_order(units)
    appearance = np.argsort(order)
    cells = appearance[unit_codes]

    periods = pd.Index([0])
    if time is not None:
        periods = pd.Index(named_column(table, "time", time))
        time_codes, periods = _factorize(periods, f"The period {time!r}", table)
        chronology = time_order(periods, str(time), matters=order_matters, fitted=fitted_times)
        periods = periods[chronology]
        cells = cells + len(units) * np.argsort(chronology)[time_codes]

    times = plain_labels(periods)
    layout = Layout(units[order], times, time is not None, np.empty(0), appearance, periods, missing)
    _check_rows(layout, cells, indexed=unit is None)
    rows = np.full(len(times) * len(units), -1)
    rows[cells] = np.arange(len(cells))
    by_cell = {}
    if missing == "impute" and ids.nlevels == 1:
        by_cell[ids.name] = pd.Series(distinct.take(np.tile(order, len(times))), name=ids.name)
    if missing == "impute" and time is not None:
        by_cell[time] = pd.Series(periods.repeat(len(units)), name=time)
    return replace(layout, rows=rows, ids=by_cell)


def _surplus(all_units: Any, units: pd.Index) -> pd.Index:
    labels = unique_labels(all_units, name="W")
    added = labels[surplus(labels, units, name="W")]
    return spelt_like(added, units, name="W") if len(added) else added


def _check_rows(layout: Layout, cells: Array, *, indexed: bool) -> None:
    filled, counts = np.unique(cells, return_counts=True)
    size = len(layout.units) * len(layout.times)
    doubled = filled[counts > 1]
    hint = " The index labels the units; pass unit= if a column does." if indexed else ""
    if len(doubled) and not layout.is_panel:
        raise ValueError(
            f"data has more than one row for {layout.locate(doubled)}. "
            f"Pass time= if it is a panel; otherwise keep one row for each unit.{hint}"
        )
    gaps_allowed = layout.missing in ("impute", "absent")
    if gaps_allowed and size > max(10**6, MAX_CELLS_PER_ROW * len(filled)):
        raise ValueError(
            f"data has {len(layout.units):,} units and {len(layout.times):,} periods, but rows for only "
            f"{len(filled):,} of those {size:,} pairs. Check that unit= and time= name the right "
            f"columns, or use longer periods.{hint}"
        )
    faults = []
    if len(filled) < size and not gaps_allowed:
        # Only the start of the grid is searched: with a wrong id column the whole of it can be enormous.
        absent = np.setdiff1d(np.arange(min(size, len(filled) + SHOWN)), filled)
        faults.append(f"Missing: {layout.locate(absent, size - len(filled))}.")
    if len(doubled):
        faults.append(f"Doubled: {layout.locate(doubled)}.")
    if faults:
        way_out = "Correct those rows."
        if layout.missing == "raise" and not len(doubled):
            way_out = f"Add those rows, or say what their absence means. {WAYS_OUT}"
        raise ValueError(
            f"data must have {'at most' if gaps_allowed else 'exactly'} one row for each unit and period. "
            f"{' '.join(faults)} {way_out}{hint}"
        )
