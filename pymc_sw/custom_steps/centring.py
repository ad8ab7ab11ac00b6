"""Columns less the means that effects can take over.

Held as they are, effects would pin rho and the slopes down, since each is strongly correlated with them. Net
of these means they are nearly independent of both.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.distributions.dummies import Dummies
from pymc_sw.kernels.likelihood import Regression


class Centring(NamedTuple):
    """What is taken from a regression's columns."""

    #: (column, group, time) and (column, unit).
    period_means: Array
    unit_means: Array
    #: (group, time): what is taken from ``W @ source``.
    level: Array
    #: (column, unit, time) and (unit, time): the same for each cell.
    from_columns: Array
    from_lag: Array

    def time_shift(self, coefs: Array, rho: float) -> Array:
        """The time effects, less those that go with the centred columns."""
        return combined(coefs, self.period_means) - rho * self.level

    def centred(self, regression: Regression) -> Regression:
        return regression._replace(own=regression.own - self.from_columns, level=self.from_lag)


def centring_of(regression: Regression, groups: Array | None, by_unit: bool) -> Centring:
    """By period within each of the units' ``groups``, if any, and by unit.

    Nothing here may depend on W, so a series' own mean stands in for that of its lag.
    """
    own, lag, (size, n, periods) = regression.own, regression.lag, regression.own.shape
    period_means, unit_means, level = (
        np.zeros((size, 0, periods)),
        np.zeros((size, n)),
        np.zeros((0, periods)),
    )
    from_columns, from_lag = np.zeros(own.shape), np.zeros((n, periods))
    if groups is not None:
        averaging = (groups == np.arange(groups.max() + 1)[:, None]) / np.bincount(groups)[:, None]
        period_means, level = averaging @ (own - lag), averaging @ regression.source * (not regression.error)
        from_columns[:], from_lag[:] = period_means[:, groups], level[groups]
    if by_unit:
        unit_means = (own - from_columns).mean(2) - lag.mean((1, 2))[:, None]
        from_columns += unit_means[..., None]
    return Centring(period_means, unit_means, level, from_columns, from_lag)


def uneven_centring(
    regression: Regression,
    groups: Array | None,
    by_unit: bool,
    dummies: Dummies,
    lag: Callable[[Array], Array],
) -> Centring:
    """The same for a known W that changes. With units that come and go, means give way to least squares."""
    size, n, periods = regression.own.shape
    columns = [own - lag(lagged) for own, lagged in zip(regression.own, regression.lag, strict=True)]
    of_units, of_periods = dummies.fit(np.stack([*columns, lag(regression.source) * (not regression.error)]))
    if groups is not None and of_units.size:  # each group's level goes to its time effects
        levels = of_units @ (groups[:, None] == np.arange(groups.max() + 1)) / np.bincount(groups)
        of_units, of_periods = of_units - levels[:, groups], of_periods + levels[..., None]
    by_cell = (
        np.zeros((size + 1, n, periods)) if groups is None else np.ascontiguousarray(of_periods[:, groups])
    )
    unit_means = of_units[:-1] if by_unit else np.zeros((size, n))
    return Centring(
        of_periods[:-1], unit_means, of_periods[-1], by_cell[:-1] + unit_means[..., None], by_cell[-1]
    )


def combined(coefs: Array, columns: Array) -> Array:
    """The sum of the arrays along the first axis, each times its coefficient."""
    return (coefs @ columns.reshape(len(columns), -1)).reshape(columns.shape[1:])
