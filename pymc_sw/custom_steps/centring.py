"""Columns less the means that effects can take over.

Held as they are, effects would pin rho and the slopes down, since each is strongly correlated with them. Net
of these means they are nearly independent of both.
"""

from typing import NamedTuple

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.kernels.likelihood import Regression


class Centred(NamedTuple):
    regression: Regression
    #: (column, group, time) and (column, unit): what was taken from each column.
    period_means: Array
    unit_means: Array
    #: (group, time): what was taken from ``W @ source``.
    level: Array

    def time_shift(self, coefs: Array, rho: float) -> Array:
        """The time effects, less those that go with the centred columns."""
        return (coefs @ self.period_means.reshape(len(coefs), -1)).reshape(
            self.level.shape
        ) - rho * self.level


def centred(regression: Regression, groups: Array | None, by_unit: bool) -> Centred:
    """By period within each of the units' ``groups``, if any, and by unit.

    Nothing here may depend on W, so a series' own mean stands in for that of its lag.
    """
    own, lag, (size, n, periods) = regression.own, regression.lag, regression.own.shape
    period_means = np.zeros((size, 0, periods))
    unit_means = np.zeros((size, n))
    level = np.zeros((0, periods))
    if groups is not None:
        averaging = (groups == np.arange(groups.max() + 1)[:, None]) / np.bincount(groups)[:, None]
        period_means, level = averaging @ (own - lag), averaging @ regression.source * (not regression.error)
        own, regression = own - period_means[:, groups], regression._replace(level=level[groups])
    if by_unit:
        unit_means = own.mean(2) - lag.mean((1, 2))[:, None]
        own = own - unit_means[..., None]
    return Centred(regression._replace(own=np.ascontiguousarray(own)), period_means, unit_means, level)
