"""Where each row of a long table belongs in the (period, unit) grid."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_sw._typing import Array
from pymc_sw.inputs.labels import natural_order, plain_labels, unique_labels
from pymc_sw.inputs.messages import SHOWN, abridge, check_among, listing, show
from pymc_sw.inputs.times import time_order


@dataclass(frozen=True, eq=False)
class Layout:
    """A balanced grid. Cell ``t * n + i`` is period ``t`` of unit ``i``, from table row ``rows[cell]``."""

    units: pd.Index
    times: pd.Index
    is_panel: bool
    rows: Array
    #: Positions in ``units``, in the order in which the table first mentions them.
    appearance: Array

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
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"data must be a pandas DataFrame with a row per unit and period, not {type(data).__name__}."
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
    return column


def named_column(table: pd.DataFrame, option: str, name: Any) -> pd.Index:
    """The values of the column that an option names."""
    if not isinstance(name, Hashable):
        raise TypeError(
            f"{option}= takes the name of one column or index level, not a {type(name).__name__}."
        )
    check_among(name, table.columns, f"{option}={name!r} is not a column or index level of data.")
    return pd.Index(column_of(table, name))


def _factorize(ids: pd.Index, source: str, table: pd.DataFrame) -> tuple[Array, pd.Index]:
    gaps = ids.to_frame().isna().any(axis=1).to_numpy()
    if gaps.any():
        raise ValueError(
            f"{source} is missing in rows {listing(table.index[gaps])} of data. Fill it in, or drop them."
        )
    return ids.factorize()


def arrange(table: pd.DataFrame, unit: Hashable | None, time: Hashable | None) -> Layout:
    """Sort units and periods, and check that each pair has exactly one row."""
    if unit is not None and unit == time:
        raise ValueError(f"unit= and time= both name {unit!r}. They must be different columns.")
    if unit is not None:
        ids, source = named_column(table, "unit", unit), f"The unit id {unit!r}"
    else:
        ids, source = table.index, "The index, which labels the units,"
        if time is not None and ids.nlevels > 1 and time in ids.names:
            ids = ids.droplevel(ids.names.index(time))
    unit_codes, distinct = _factorize(ids, source, table)
    units = unique_labels(distinct, name="the data (once as text, once as a number)")
    order = natural_order(units)
    appearance = np.argsort(order)
    cells = appearance[unit_codes]

    times = pd.Index([0])
    if time is not None:
        time_codes, periods = _factorize(named_column(table, "time", time), f"The period {time!r}", table)
        chronology = time_order(periods, str(time))
        times = plain_labels(periods)[chronology]
        cells = cells + len(units) * np.argsort(chronology)[time_codes]

    layout = Layout(units[order], times, time is not None, np.argsort(cells), appearance)
    _check_balance(layout, cells, indexed=unit is None)
    return layout


def _check_balance(layout: Layout, cells: Array, *, indexed: bool) -> None:
    filled, counts = np.unique(cells, return_counts=True)
    size = len(layout.units) * len(layout.times)
    doubled = filled[counts > 1]
    if len(filled) == size and not len(doubled):
        return
    hint = " The index labels the units; pass unit= if a column does." if indexed else ""
    if not layout.is_panel:
        raise ValueError(
            f"data has more than one row for {layout.locate(doubled)}. "
            f"Pass time= if it is a panel; otherwise keep one row for each unit.{hint}"
        )
    faults = []
    if len(filled) < size:
        # Only the start of the grid is searched: with a wrong id column the whole of it can be enormous.
        missing = np.setdiff1d(np.arange(min(size, len(filled) + SHOWN)), filled)
        faults.append(f"Missing: {layout.locate(missing, size - len(filled))}.")
    if len(doubled):
        faults.append(f"Doubled: {layout.locate(doubled)}.")
    raise ValueError(
        f"data must have exactly one row for each unit and period. {' '.join(faults)} "
        f"Correct those rows, or drop the units or periods that are incomplete.{hint}"
    )
