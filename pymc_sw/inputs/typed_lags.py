"""Regressors that are the response of an earlier period."""

from collections.abc import Sequence

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.inputs.messages import warn

_LONGEST_LAG = 4
#: A lag may differ from the earlier response, as by rounding, by this share of a period's typical change.
_TOLERANCE = 0.02
#: Fewer pairs than this could lie on a line by chance.
_FEWEST_PAIRS = 6


def warn_of_typed_lag(y: Array, x: Array, names: Sequence[str]) -> None:
    """Warn if a column of ``x`` is a lag of ``y``, in any units. Beside unit effects its slope is biased."""
    for lag in range(1, min(_LONGEST_LAG + 1, len(y))):
        for j, name in enumerate(names):
            if _repeats(x[lag:, :, j], y[:-lag], y[lag:]):
                warn(
                    f"{name!r} is the response of {lag} period{'s' * (lag > 1)} before. Beside unit effects "
                    f"its coefficient is biased, by the order of 1/T with T = {len(y)} periods (Nickell's "
                    "bias). For the first lag, remove it from the formula and pass dynamic='own', which "
                    "corrects for that."
                )
                return


def _repeats(column: Array, earlier: Array, later: Array) -> bool:
    seen = ~np.isnan(column + earlier + later)
    if seen.sum() < _FEWEST_PAIRS:
        return False
    change = np.std((later - earlier)[seen])
    column, earlier = column[seen] - column[seen].mean(), earlier[seen] - earlier[seen].mean()
    if not column.any():
        return False
    column /= np.abs(column).max()
    return bool(np.std(earlier - column * (column @ earlier) / (column @ column)) < _TOLERANCE * change)
