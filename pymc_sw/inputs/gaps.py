"""The entries of a panel that are not known, and a Gaussian model of them that the known ones give.

Each column is a unit effect plus a period effect plus a residual. The residuals of one cell are jointly
Normal, and independent of the other cells'. All of this is estimated once, by least squares.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_sw._typing import Array

#: Effects that leave less than this share of a column's spread give its missing entries exactly.
_EXACT = 1e-8
#: Added to the residuals' correlations, since effects can leave two columns the same residual.
_RIDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Gaps:
    """Entries in the order of (period, unit, column). ``root @ (values - mean)`` is standard normal."""

    periods: Array
    units: Array
    columns: Array
    mean: Array
    root: sparse.coo_array
    #: The entries that have an equation of their own. Their prior is flat, and this model only a guess.
    flat: Array

    def __len__(self) -> int:
        return len(self.mean)


class AdditiveFit(NamedTuple):
    """(period, unit): the fitted values, and the sd of a new value around each."""

    mean: Array
    sd: Array


def additive_fit(values: Array) -> AdditiveFit:
    """Of (period, unit) values with NaN. A kind of effect is left out if one of its members has no value."""
    known, (periods, n) = ~np.isnan(values), values.shape
    by_period, by_unit = known.sum(1, keepdims=True), known.sum(0, keepdims=True)
    level = np.nanmean(values)
    deviations, cells = np.where(known, values - level, 0.0), known.sum()
    has_periods = by_period.all() and cells > periods
    has_units = by_unit.all() and cells > n + has_periods * (periods - 1)
    if has_periods and has_units:
        effects = _two_way(deviations, known) if periods <= n else _two_way(deviations.T, known.T).T
        parameters, leverage = n + periods - 1, 1 / by_period + 1 / by_unit
    elif has_periods or has_units:
        counts = by_period if has_periods else by_unit
        effects = deviations.sum(int(has_periods), keepdims=True) / counts
        parameters, leverage = counts.size, 1 / counts
    else:
        effects, parameters, leverage = np.zeros(()), 1, 1 / cells
    variance = ((deviations - effects)[known] ** 2).sum() / max(cells - parameters, 1)
    zeros = np.zeros(values.shape)
    return AdditiveFit(level + effects + zeros, np.sqrt(variance * (1 + leverage)) + zeros)


def _two_way(deviations: Array, known: Array) -> Array:
    """Row plus column effects. The columns' are eliminated, which leaves one equation for each row."""
    shares = known / known.sum(0)
    normal = np.diag(known.sum(1)) - shares @ known.T
    rows = np.linalg.lstsq(normal, deviations.sum(1) - shares @ deviations.sum(0))[0]
    return rows[:, None] + deviations.sum(0) / known.sum(0) - rows @ shares


def guessed(values: Array) -> Array:
    """(period, unit) values, or columns of them, with the ``additive_fit`` in their gaps."""
    filled = np.atleast_3d(values).copy()
    for column in np.flatnonzero(np.isnan(filled).any((0, 1))):
        part = filled[..., column]
        np.copyto(part, additive_fit(part).mean, where=np.isnan(part))
    return filled.reshape(values.shape)


def response_gaps(y: Array, initial_periods: int) -> Gaps:
    """Of a (period, unit) response. Its first periods have no equation, and negative numbers."""
    periods, units = np.nonzero(np.isnan(y))
    mean, sd = (part[periods, units] for part in additive_fit(y))
    sd = np.where(sd > _EXACT * np.nanstd(y), sd, np.nanstd(y) or 1.0)
    root = sparse.diags_array(1 / sd, format="coo")
    return Gaps(periods - initial_periods, units, 0 * units, mean, root, periods >= initial_periods)


def regressor_gaps(x: Array) -> tuple[Array, Gaps]:
    """(period, unit, column) regressors with the model's means in their gaps, and the uncertain entries.

    A column that is nothing but effects, such as a unit's area or a trend, has none.
    """
    fits = [additive_fit(column) for column in np.moveaxis(x, -1, 0)]
    mean, sd = (np.stack(part, -1) for part in zip(*fits, strict=True))
    varies = sd.max((0, 1)) > _EXACT * np.nanstd(x, (0, 1)) + 1e-14 * np.nanmax(np.abs(x), (0, 1))
    unknown = np.isnan(x) & varies
    scores = np.where(np.isnan(x) | ~varies, 0.0, (x - mean) / np.where(varies, sd, 1.0))
    precision = np.linalg.inv(_correlations(scores.reshape(-1, x.shape[2])))

    entry = np.cumsum(unknown).reshape(x.shape) - 1
    rows, columns, values = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
    for pattern in np.unique(unknown[unknown.any(2)], axis=0):
        cells, own = (unknown == pattern).all(2), precision[np.ix_(pattern, pattern)]
        # Given a cell's other columns, these have the precision ``own`` and this shift of their mean.
        shift = -np.linalg.solve(own, precision[pattern] @ scores[cells].T).T
        at, scale = entry[cells][:, pattern], sd[cells][:, pattern]
        mean[cells[..., None] & pattern] += (scale * shift).ravel()
        first, second = np.triu_indices(len(own))
        rows.append(at[:, first].ravel())
        columns.append(at[:, second].ravel())
        values.append((np.linalg.cholesky(own).T[first, second] / scale[:, second]).ravel())
    positions = np.concatenate(rows), np.concatenate(columns)
    root = sparse.coo_array((np.concatenate(values), positions), (unknown.sum(),) * 2)
    periods, units, regressors = np.nonzero(unknown)
    gaps = Gaps(periods, units, regressors, mean[unknown], root, np.zeros(unknown.sum(), bool))
    return np.where(np.isnan(x), mean, x), gaps


def _correlations(scores: Array) -> Array:
    """Of (cell, column) residuals that are 0 where not known, which keeps the matrix positive definite."""
    gram = scores.T @ scores
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    correlations = gram / np.outer(scale, scale)
    np.fill_diagonal(correlations, 1 + _RIDGE)
    return correlations
