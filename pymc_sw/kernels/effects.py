"""Effects of units and periods that are variables of the model: fixed effects, random effects and factors.

All are terms of one product, ``units.values.T @ periods.values``. A unit effect pairs with a row of ones, a
loading with its factor, and a time effect with its reach into each unit. Given one side, the other's free
rows are a small regression for each unit, or for each period.
"""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import inplace, kernel, leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.likelihood import Metric
from pymc_sw.kernels.stream import Stream, accepted, normal, pick, uniform
from pymc_sw.kernels.vectors import add, add_product, assign, dot, fill, largest, sum_log1p


class Side(NamedTuple):
    """(term, member): values, and their independent Gaussian priors. A precision of 0 is flat."""

    values: Array
    mean: Array
    precision: Array
    #: The terms that may be drawn, ascending.
    free: Array


def absorbing(metric: Metric, units: Side, periods: Side, precision: float) -> Metric:
    """The metric of residuals that are net of the prior means, with the units' free terms integrated out."""
    size, (n, length) = len(units.free), metric.weights.shape
    absorbed, factor = np.empty((n, size, length)), np.zeros((size, size, n))
    _factorize(factor, units, periods.values, metric.weights.T.copy(), precision)
    _fill_absorbed(absorbed, factor, periods.values[units.free], metric.weights, np.empty(size))
    return metric._replace(absorbed=absorbed)


@inplace
def _factorize(factor: Array, side: Side, design: Array, weights: Array, precision: float) -> None:
    """For each member, the Cholesky factor of ``Z' diag(weights) Z + prior / precision``.

    ``weights`` is (observation, member), and ``factor`` starts at zero with the members on its last axis.
    Zeros in the design are skipped, since a group's time effects reach few units.
    """
    free = side.free
    for b in range(free.size):
        for row in range(len(weights)):
            for a in range(b, free.size if design[free[b], row] else 0):
                if design[free[a], row]:
                    add(factor[a, b], design[free[a], row] * design[free[b], row], weights[row])
        add(factor[b, b], 1 / precision, side.precision[free[b]])
        for a in range(b, free.size):
            for c in range(b):
                _subtract_product(factor[a, b], factor[a, c], factor[b, c])
            for m in range(factor.shape[2]):
                factor[a, b, m] = np.sqrt(factor[a, b, m]) if a == b else factor[a, b, m] / factor[b, b, m]


@leaf
def _subtract_product(target: Array, first: Array, second: Array) -> None:
    for m in range(target.size):
        target[m] -= first[m] * second[m]


@inplace
def _fill_absorbed(absorbed: Array, factor: Array, design: Array, weights: Array, work: Array) -> None:
    """``inv(L) @ Z' diag(weights)`` for each unit."""
    for i in range(len(absorbed)):
        for a in range(len(design)):
            row = absorbed[i, a]
            for t in range(row.size):
                row[t] = design[a, t] * weights[i, t] * (1 / factor[a, a, i])
            for b in range(a):
                work[b] = -factor[a, b, i] / factor[a, a, i]
            add_product(row, work, absorbed[i, :a])


@kernel
def redraw(side: Side, design: Array, e: Array, weights: Array, precision: float, stream: Stream) -> None:
    """Draw the side's free terms, and keep the (observation, member) errors ``e`` in step."""
    free, members = side.free, e.shape[1]
    factor, change = np.zeros((free.size, free.size, members)), np.zeros((free.size, members))
    _factorize(factor, side, design, weights, precision)
    weighted = weights * e
    for a in range(free.size):
        term = free[a]
        for m in range(members):
            change[a, m] = side.precision[term, m] / precision * (side.mean[term, m] - side.values[term, m])
        for row in range(len(e)):
            if design[term, row]:
                add(change[a], design[term, row], weighted[row])
        for b in range(a):
            _subtract_product(change[a], factor[a, b], change[b])
        for m in range(members):
            change[a, m] /= factor[a, a, m]
    for a in range(free.size - 1, -1, -1):
        for b in range(a + 1, free.size):
            _subtract_product(change[a], factor[b, a], change[b])
        for m in range(members):
            change[a, m] = (change[a, m] + normal(stream) / np.sqrt(precision)) / factor[a, a, m]
        add(side.values[free[a]], 1.0, change[a])
        for row in range(len(e)):
            if design[free[a], row]:
                add(e[row], -design[free[a], row], change[a])


@inplace
def reshuffle(units: Side, periods: Side, stream: Stream) -> None:
    """Moves that leave the product as it is, along which draws of one side given the other only creep.

    Adding ``c`` times unit term b to unit term a, and taking ``c`` times period term a from period term b,
    changes only the priors, which are Gaussian in ``c``.
    """
    for a in units.free:
        for b in periods.free:
            if a == b:
                _rescale(units, periods, a, stream)
                continue
            slope, curvature = _along(units, a, units.values[b])
            other_slope, other_curvature = _along(periods, b, periods.values[a])
            precision = curvature + other_curvature
            if precision > 0:
                c = (slope - other_slope) / precision + normal(stream) / np.sqrt(precision)
                add(units.values[a], c, units.values[b])
                add(periods.values[b], -c, periods.values[a])


@leaf
def _along(side: Side, term: int, direction: Array) -> tuple[float, float]:
    """Adding ``c * direction`` to a term adds ``slope * c - curvature * c^2 / 2`` to its log prior."""
    slope, curvature = 0.0, 0.0
    for m in range(direction.size):
        weighted = side.precision[term, m] * direction[m]
        slope += weighted * (side.mean[term, m] - side.values[term, m])
        curvature += weighted * direction[m]
    return slope, curvature


@leaf
def _rescale(units: Side, periods: Side, term: int, stream: Stream) -> None:
    """A Metropolis move that multiplies a factor by ``c``, and divides its loadings by it."""
    loadings, factor = units.values[term], periods.values[term]
    c = np.exp(normal(stream) * 1.7 / np.sqrt(loadings.size + factor.size))
    gain = (factor.size - loadings.size) * np.log(c)
    slope, curvature = _along(periods, term, factor)
    gain += (c - 1) * (slope - curvature * (c - 1) / 2)
    slope, curvature = _along(units, term, loadings)
    gain += (1 / c - 1) * (slope - curvature * (1 / c - 1) / 2)
    if accepted(gain, stream):
        assign(factor, c, factor)
        assign(loadings, 1 / c, loadings)


class ScaleGrid(NamedTuple):
    """(column, point): candidates for the prior variance of some of the units' terms."""

    terms: Array
    variances: Array
    log_prior: Array


@kernel
def redraw_scales(
    grid: ScaleGrid, units: Side, design: Array, e: Array, weights: Array, precision: float, stream: Stream
) -> Array:
    """Choose each term's variance with the term integrated out, and then redraw it. Returns the positions.

    If the data give a unit's term the precision q and the score z, a variance v has the marginal likelihood
    ``exp(z^2 v / (1 + v q) / 2) / sqrt(1 + v q)``.
    """
    (n, length), points = e.shape, grid.variances.shape[1]
    chosen, logp = np.empty(grid.terms.size, np.int64), np.empty(points)
    q, z, weighted = np.empty(n), np.empty(n), np.empty(length)
    for column in range(grid.terms.size):
        term = grid.terms[column]
        values, mean, series = units.values[term], units.mean[term], design[term]
        for i in range(n):
            for t in range(length):
                weighted[t] = precision * weights[i, t] * series[t]
            q[i] = dot(weighted, series)
            z[i] = dot(weighted, e[i]) + q[i] * (values[i] - mean[i])
        for g in range(points):
            v, fit = grid.variances[column, g], 0.0
            for i in range(n):
                fit += z[i] ** 2 * v / (1 + v * q[i])
            value = grid.log_prior[column, g] + (fit - sum_log1p(q, v)) / 2
            logp[g] = value if np.isfinite(value) and v > 0 else -np.inf
        best, total = largest(logp), 0.0
        for g in range(points):
            logp[g] = np.exp(logp[g] - best)
            total += logp[g]
        chosen[column] = pick(logp, uniform(stream) * total)
        v = grid.variances[column, chosen[column]]
        fill(units.precision[term], 1 / v)
        for i in range(n):
            variance = v / (1 + v * q[i])
            new = mean[i] + variance * z[i] + np.sqrt(variance) * normal(stream)
            add(e[i], values[i] - new, series)
            values[i] = new
    return chosen
