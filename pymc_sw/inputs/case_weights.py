"""The known precision weights of the observations."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_sw._typing import Array
from pymc_sw.inputs.layout import Layout, named_column
from pymc_sw.inputs.messages import show

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


def read_case_weights(table: pd.DataFrame, layout: Layout, column: Hashable) -> Array:
    """The (T, n) weights in a column, all positive and finite."""
    subject = f"case_weights={column!r}"
    values = named_column(table, "case_weights", column)[layout.rows]
    if len(gaps := np.flatnonzero(values.isna())):
        raise ValueError(f"{subject} is missing (NaN) for {layout.locate(gaps)}. Fill in the weights.")
    if pd.api.types.infer_dtype(values) not in _NUMBERS:
        # Point at a value that stopped the column from being read as numbers, if there is one.
        cell = int(pd.to_numeric(values.astype(str), errors="coerce").isna().argmax())
        raise ValueError(
            f"{subject} must hold numbers, but it holds {pd.api.types.infer_dtype(values)} values, such as "
            f"{show(values[cell])} for {layout.locate(np.array([cell]))}. Convert it with pd.to_numeric."
        )
    weights = values.to_numpy(dtype=np.float64)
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
    return np.asarray(weights.reshape(len(layout.times), len(layout.units)))
