"""The known precision weights of the observations."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_sw._typing import Array
from pymc_sw.inputs.columns import NUMBERS
from pymc_sw.inputs.layout import Layout, named_column
from pymc_sw.inputs.messages import show


def read_case_weights(
    table: pd.DataFrame, layout: Layout, column: Hashable, observed: Array | None = None
) -> Array:
    """The (T, n) weights in a column, all positive and finite. Cells not ``observed`` may lack theirs."""
    subject = f"case_weights={column!r}"
    values = layout.known(named_column(table, "case_weights", column))
    if len(gaps := (layout if observed is None else layout.only(observed)).lacking(values)):
        raise ValueError(f"{subject} is missing (NaN) for {layout.locate(gaps)}. Fill in the weights.")
    if pd.api.types.infer_dtype(values) not in NUMBERS:
        # Point at a value that stopped the column from being read as numbers, if there is one.
        cell = int(pd.to_numeric(values.astype(str), errors="coerce").isna().idxmax())
        raise ValueError(
            f"{subject} must hold numbers, but it holds {pd.api.types.infer_dtype(values)} values, such as "
            f"{show(values[cell])} for {layout.locate(np.array([cell]))}. Convert it with pd.to_numeric."
        )
    weights = values.astype(np.float64).reindex(range(len(layout.rows))).to_numpy()
    for fault, cells in {
        "zero": weights == 0,
        "negative": weights < 0,
        "infinite": np.isinf(weights),
    }.items():
        if cells.any():
            raise ValueError(
                f"{subject} is {fault} for {layout.locate(np.flatnonzero(cells))}. An error's variance is "
                "sigma2 divided by its weight, so every weight must be positive and finite. Correct them, "
                "or drop those units or periods."
            )
    return _filled(weights.reshape(layout.shape), layout, subject)


def _filled(weights: Array, layout: Layout, subject: str) -> Array:
    """Each gap takes its unit's weight."""
    gaps = np.isnan(weights)
    if not gaps.any():
        return weights
    by_unit = pd.DataFrame(weights)
    if layout.missing == "absent":  # the weight of a unit that does not exist is never used
        return np.where(gaps, by_unit.mean().fillna(np.nanmean(weights)), weights)
    if len(unclear := np.flatnonzero(gaps & (by_unit.min() != by_unit.max()).to_numpy())):
        raise ValueError(
            f"{subject} is unknown for {layout.locate(unclear)}, and the unit has no single weight in other "
            "periods to stand in. Add the row, with a NaN response and its weight."
        )
    return np.where(gaps, by_unit.min(), weights)
