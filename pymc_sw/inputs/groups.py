"""The groups of units that have time effects of their own."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_sw._typing import Array
from pymc_sw.inputs.labels import natural_order, plain_labels, unique_labels
from pymc_sw.inputs.layout import Layout, named_column
from pymc_sw.inputs.messages import abridge, listing, show


def read_groups(table: pd.DataFrame, layout: Layout, column: Hashable) -> tuple[Array, pd.Index]:
    """Each unit's position among the groups of a column, and the groups' labels in natural order."""
    subject = f"time_groups={column!r}"
    known = layout.known(named_column(table, "time_groups", column))
    cells, n = known.index.to_numpy(), len(layout.units)
    if layout.missing == "raise" and len(gaps := layout.lacking(known)):
        raise ValueError(f"{subject} is missing for {layout.locate(gaps)}. Give every unit a group.")
    grouped, first = np.unique(cells % n, return_index=True)
    if len(grouped) < n:
        raise ValueError(
            f"{subject} is missing in every period for the units {listing(layout.units.delete(grouped))}. "
            "Give each a row with its group; the response may be NaN."
        )
    codes, distinct = known.factorize()
    labels = unique_labels(distinct, name=f"{subject} (once as text, once as a number)")
    order = natural_order(labels)
    labels, codes = labels[order], np.argsort(order)[codes]

    groups = codes[first]
    if len(moves := np.flatnonzero(codes != groups[cells % n])):
        t, i = divmod(cells[moves[0]], n)
        raise ValueError(
            f"{subject} changes within unit {show(layout.units[i])}: it is {show(labels[groups[i]])} in "
            f"period {show(layout.times[cells[first[i]] // n])} and {show(labels[codes[moves[0]]])} in "
            f"period {show(layout.times[t])}. Each unit must stay in one group."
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
    known = layout.known(named_column(table, "time_groups", column))
    cells, (codes, distinct) = known.index.to_numpy(), known.factorize()
    found, expected = plain_labels(distinct)[codes], fitted[cells % len(fitted)]
    if len(moved := np.flatnonzero(found.to_numpy(object) != expected.to_numpy(object))):
        new, old = found[moved[0]], expected[moved[0]]
        cause = "a unit cannot change its group" if new in fitted else "that group has no fitted time effects"
        raise ValueError(
            f"time_groups={column!r} is {show(new)} for {layout.locate(cells[moved[:1]])} of the new data, "
            f"but {cause}. It was fitted in {show(old)}. Correct the column, or leave it out."
        )
