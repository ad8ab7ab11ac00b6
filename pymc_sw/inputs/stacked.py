"""The stacked arrays of the R package estimateW, as a long table."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_sw._typing import Array
from pymc_sw.inputs.messages import check_count, listing


def from_estimatew(Y: Any, tt: int, X: Any = None, Z: Any = None) -> pd.DataFrame:
    """A long table from arrays that stack ``tt`` periods, each with all units in the same order.

    >>> data = sw.from_estimatew(Y, tt=19, X=X, Z=Z)
    >>> sw.sdm("y ~ x1 + z2", data, sw.UnknownW(), unit="unit", time="time", lagged=["x1"])

    The columns are ``unit`` and ``time``, counted from 1 as in R, then ``y``, ``x1``... and ``z1``...;
    a DataFrame or named Series keeps its own names. ``X`` holds the regressors that belong in ``lagged=``.
    A column of ones is the intercept, which formulas add themselves: it is left out, and the other columns
    keep their numbers.

    Returns
    -------
    A ``DataFrame`` with the columns ``unit``, ``time``, ``y`` and the regressors.
    """
    check_count("tt", tt, 1)
    response = _columns(Y, "Y")
    if len(response) != 1:
        raise ValueError(
            f"Y must be one column with the periods stacked, but it has {len(response)} columns."
        )
    size = len(response[0][1])
    if not size or size % tt:
        raise ValueError(f"Y has {size} rows, which is not a number of units times tt={tt}. Check tt.")
    n = size // tt
    columns = [("unit", np.tile(np.arange(1, n + 1), tt)), ("time", np.repeat(np.arange(1, tt + 1), n))]
    columns += response
    for argument, block in (("X", X), ("Z", Z)):
        for name, values in [] if block is None else _columns(block, argument):
            if len(values) != size:
                raise ValueError(f"{argument} has {len(values)} rows but Y has {size}. They must be equal.")
            if not (values == 1).all():
                columns.append((name, values))
    names = pd.Index([name for name, _ in columns])
    if not names.is_unique:
        raise ValueError(f"The column names {listing(names[names.duplicated()])} occur twice. Rename them.")
    return pd.DataFrame(dict(columns))


def _columns(block: Any, argument: str) -> list[tuple[str, Array]]:
    if np.ndim(block) not in (1, 2):
        raise ValueError(f"{argument} must be a vector or a matrix, but it has shape {np.shape(block)}.")
    columns = []
    for number, (name, column) in enumerate(pd.DataFrame(block).items(), start=1):
        default = "y" if argument == "Y" else f"{argument.lower()}{number}"
        columns.append((name if isinstance(name, str) else default, column.to_numpy()))
    return columns
