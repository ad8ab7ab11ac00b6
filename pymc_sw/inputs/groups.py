"""The groups of units that have time effects of their own."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_sw._typing import Array
from pymc_sw.inputs.labels import natural_order, plain_labels, unique_labels
from pymc_sw.inputs.layout import Layout, named_column
from pymc_sw.inputs.messages import abridge, show


def read_groups(table: pd.DataFrame, layout: Layout, column: Hashable) -> tuple[Array, pd.Index]:
    """Each unit's position among the groups of a column, and the groups' labels in natural order."""
    subject = f"time_groups={column!r}"
    codes, distinct = named_column(table, "time_groups", column)[layout.rows].factorize()
    if len(gaps := np.flatnonzero(codes < 0)):
        raise ValueError(f"{subject} is missing for {layout.locate(gaps)}. Give every unit a group.")
    labels = unique_labels(distinct, name=f"{subject} (once as text, once as a number)")
    order = natural_order(labels)
    labels, codes = labels[order], np.argsort(order)[codes].reshape(len(layout.times), -1)

    groups = codes[0]
    if len(moves := np.argwhere(codes != groups)):
        t, i = moves[0]
        raise ValueError(
            f"{subject} changes within unit {show(layout.units[i])}: it is {show(labels[groups[i]])} in "
            f"period {show(layout.times[0])} and {show(labels[codes[t, i]])} in period "
            f"{show(layout.times[t])}. Each unit must stay in one group."
        )
    if len(alone := np.flatnonzero(np.bincount(groups)[groups] == 1)):
        singles = [f"{show(labels[groups[i]])} (unit {show(layout.units[i])})" for i in alone]
        raise ValueError(
            f"{subject} has groups with a single unit, which their time effects would absorb whole: "
            f"{abridge(singles)}. Merge each with another group, or drop those units."
        )
    return groups, labels


def check_same_groups(table: pd.DataFrame, layout: Layout, column: Hashable, fitted: pd.Index) -> None:
    """Refuse a new table that puts a unit in another group than ``fitted``, which has the layout's order."""
    codes, distinct = named_column(table, "time_groups", column)[layout.rows].factorize()
    cells = np.flatnonzero(codes >= 0)
    found, expected = plain_labels(distinct)[codes[cells]], fitted[cells % len(fitted)]
    if len(moved := np.flatnonzero(found.to_numpy(object) != expected.to_numpy(object))):
        new, old = found[moved[0]], expected[moved[0]]
        cause = "a unit cannot change its group" if new in fitted else "that group has no fitted time effects"
        raise ValueError(
            f"time_groups={column!r} is {show(new)} for {layout.locate(cells[moved[:1]])} of the new data, "
            f"but {cause}. It was fitted in {show(old)}. Correct the column, or leave it out."
        )
