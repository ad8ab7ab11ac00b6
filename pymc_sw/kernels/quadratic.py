"""The Gaussian part of the target as a quadratic in one row of W: ``w @ linear - w @ Q @ w / 2``.

The row reaches its own residual through what its neighbours pass, and in an SDEM the residuals of its
followers through their ``lag``. In each such channel the log target has, in ``w @ series``, a gradient, and a
curvature that is diagonal but for a few directions. So Q is a weighted sum of outer products: one for each
period of each channel, and one for each direction. Where all periods weigh the same and all rows have the
same candidates, the periods' part is a multiple of a Gram matrix that the rows share.
"""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import inlined, inplace, leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.graph import Graph, add_row_lag, has_link, share, slot_at
from pymc_sw.kernels.lanes import WIDE, load, padded, repeated, store
from pymc_sw.kernels.likelihood import add_weighted
from pymc_sw.kernels.residuals import Residuals, shift_residual
from pymc_sw.kernels.vectors import add, add_product, assign, dot, fill


class Quadratic(NamedTuple):
    """``Q = sum_r weights[r] * outer(basis[r], basis[r])``. Its columns are computed when first asked for.

    The last axis of an array over the slots is ``padded``.
    """

    linear: Array
    diagonal: Array
    #: ``Q @ linked``, and the row's 0s and 1s as floats.
    product: Array
    linked: Array
    #: (term, slot): each channel's series by period, and then the images of the directions.
    basis: Array
    weights: Array
    #: The terms from ``span[0]`` to ``span[1]`` count; those before are covered by the ``grams``.
    span: Array
    #: (channel, unit, unit); there are none if the rows cannot share them.
    grams: Array
    #: (slot, slot): the columns of Q; for which row each was computed, and last the row that is described.
    columns: Array
    described: Array


def empty_quadratic(residuals: Residuals, graph: Graph) -> Quadratic:
    (n, width), series = graph.linked.shape, residuals.series
    periods, shared = len(series) * series.shape[2], residuals.metric.steady and width == n
    own_effects, slots = residuals.metric.absorbed.shape[1], padded(width)
    reached = 1 + (residuals.followers.stops - residuals.followers.starts).max() if len(series) > 1 else 1
    terms = periods + residuals.slope_means.size + own_effects * reached
    linear, diagonal, product, linked = np.zeros((4, slots))
    return Quadratic(
        linear,
        diagonal,
        product,
        linked,
        basis=np.zeros((terms, slots)),
        weights=np.empty(terms),
        span=np.array([periods * shared, periods]),
        grams=np.empty((len(series) * shared, n, slots)),
        columns=np.empty((width, slots)),
        described=np.empty(width + 1, np.int64),
    )


@inplace
def start_quadratic(quadratic: Quadratic, residuals: Residuals, graph: Graph) -> None:
    """Take in new residuals."""
    channels, n, periods = residuals.series.shape
    quadratic.described[:] = -1
    for channel in range(channels if graph.linked.shape[1] == n else 0):
        series, terms = (
            residuals.series[channel],
            quadratic.basis[channel * periods : (channel + 1) * periods],
        )
        _gather(terms, series, graph.candidates[0])
        for i in range(n if len(quadratic.grams) else 0):
            fill(quadratic.grams[channel, i], 0.0)
            add_product(quadratic.grams[channel, i], series[i], terms)


@inlined
def describe_row(quadratic: Quadratic, residuals: Residuals, graph: Graph, i: int, rho: float) -> None:
    """Fill in the quadratic of row ``i``."""
    (channels, n, periods), width = residuals.series.shape, graph.linked.shape[1]
    basis, weights, diagonal = quadratic.basis, quadratic.weights, quadratic.diagonal
    if width < n:  # complete rows all have the same candidates, whose series are in place
        for channel in range(channels):
            _gather(basis[channel * periods :], residuals.series[channel], graph.candidates[i])
    for first in range(0, diagonal.size, WIDE):
        for sums in (quadratic.linear, quadratic.product, quadratic.linked, diagonal):
            store(sums, first, repeated(0.0))
    quadratic.span[1], quadratic.described[width] = channels * periods, i
    _describe_own(quadratic, residuals, i)
    if channels > 1:
        _describe_followers(quadratic, residuals, graph, i, rho)

    for channel in range(len(quadratic.grams)):
        for slot in range(width):
            diagonal[slot] += weights[channel * periods] * quadratic.grams[channel, slot, slot]
    for first in range(0, diagonal.size, WIDE):
        total = load(diagonal, first)
        for r in range(quadratic.span[0], quadratic.span[1]):
            term = load(basis, r * diagonal.size + first)
            total = total + weights[r] * term * term
        store(diagonal, first, total)
    for place in range(graph.counts[i]):
        add_column(quadratic, 1.0, slot_at(graph, i, place))
    # The gradients are those at the current row; this moves the expansion to the empty one.
    add(quadratic.linear, share(graph, i), quadratic.product)


@inlined
def _gather(target: Array, series: Array, units: Array) -> None:
    """``target[t, slot] = series[units[slot], t]``."""
    for slot in range(units.size):
        own = series[np.uint32(units[slot])]
        for t in range(own.size):
            target[t, slot] = own[t]


@inlined
def _describe_own(quadratic: Quadratic, residuals: Residuals, i: int) -> None:
    gradient, metric, precision = residuals.work, residuals.metric, residuals.precision
    passed, pool = quadratic.basis[: gradient.size], residuals.pool
    for t in range(gradient.size):
        h = precision * metric.weights[i, t]
        gradient[t], quadratic.weights[t] = -pool * h * residuals.totals[t], h - pool * h * h
    add_weighted(gradient, precision, metric, i, residuals.e[i])
    for p in range(residuals.slope_means.size):
        add(gradient, residuals.slope_means[p], residuals.design[i, p])
        _add_direction(quadratic, -1.0, residuals.design[i, p], passed)
    for k in range(metric.absorbed.shape[1]):
        _add_direction(quadratic, -precision, metric.absorbed[i, k], passed)
    add_product(quadratic.linear, gradient, passed)


@leaf
def _describe_followers(quadratic: Quadratic, residuals: Residuals, graph: Graph, i: int, rho: float) -> None:
    """The residual of a unit ``u`` holds ``rho * W[u, i] * (W[i] @ lag)``."""
    gradient, metric, precision = residuals.work, residuals.metric, residuals.precision
    terms = slice(gradient.size, 2 * gradient.size)
    lag, curvature = quadratic.basis[terms], quadratic.weights[terms]
    fill(gradient, 0.0)
    fill(curvature, 0.0)
    followers = residuals.followers
    for u in followers.units[followers.starts[i] : followers.stops[i]]:
        if has_link(graph, u, i):
            reach = rho * share(graph, u)
            add_weighted(gradient, -precision * reach, metric, u, residuals.e[u])
            add(curvature, precision * reach**2, metric.weights[u])
            for k in range(metric.absorbed.shape[1]):
                _add_direction(quadratic, -precision * reach**2, metric.absorbed[u, k], lag)
    add_product(quadratic.linear, gradient, lag)


@inlined
def _add_direction(quadratic: Quadratic, weight: float, direction: Array, series: Array) -> None:
    r = quadratic.span[1]
    quadratic.span[1], quadratic.weights[r] = r + 1, weight
    fill(quadratic.basis[r], 0.0)
    add_product(quadratic.basis[r], direction, series)


@inlined
def compute_column(quadratic: Quadratic, slot: int) -> None:
    """Make sure of ``columns[slot]``."""
    if quadratic.described[slot] != quadratic.described[-1]:
        quadratic.described[slot] = quadratic.described[-1]
        terms = slice(quadratic.span[0], quadratic.span[1])
        _fill_column(quadratic.columns[slot], quadratic.basis[terms], quadratic.weights[terms], slot)
        for channel in range(len(quadratic.grams)):
            weight = quadratic.weights[quadratic.span[0] // 2 * channel]
            add(quadratic.columns[slot], weight, quadratic.grams[channel, slot])


@leaf
def _fill_column(column: Array, basis: Array, weights: Array, slot: int) -> None:
    for first in range(0, column.size, WIDE):
        total = repeated(0.0)
        for r in range(weights.size):
            total = total + weights[r] * basis[r, np.uint32(slot)] * load(basis, r * column.size + first)
        store(column, first, total)


@inlined
def add_column(quadratic: Quadratic, sign: float, slot: int) -> None:
    """Keep ``product`` and ``linked`` in step with a link that is added or dropped."""
    compute_column(quadratic, slot)
    column, product = quadratic.columns[slot], quadratic.product
    for first in range(0, product.size, WIDE):
        store(product, first, load(product, first) + sign * load(column, first))
    quadratic.linked[slot] += sign


@inlined
def commit_row(quadratic: Quadratic, residuals: Residuals, graph: Graph, i: int, rho: float) -> None:
    """Bring the residuals up to the graph's new row ``i``."""
    change, passed, e, alone = residuals.work, residuals.series[0], residuals.e, residuals.alone
    assign(change, 1.0, alone[i])
    add_row_lag(change, -1.0, graph, i, passed)
    add(change, -1.0, e[i])
    shift_residual(residuals, i, change)
    if len(residuals.series) == 1:
        return
    lag, (n, width) = residuals.series[1], graph.linked.shape
    for t in range(change.size):
        change[t] = lag[i, t] + rho * (alone[i, t] + residuals.shocks[i, t]) - passed[i, t]
    add_row_lag(change, -rho, graph, i, lag)
    add(passed[i], 1.0, change)
    for t in range(change.size if width == n else 0):
        quadratic.basis[t, i] = passed[i, t]
    followers = residuals.followers
    for u in followers.units[followers.starts[i] : followers.stops[i]]:
        if has_link(graph, u, i):
            add(e[u], -share(graph, u), change)
        if len(quadratic.grams):
            quadratic.grams[0, i, u] = quadratic.grams[0, u, i] = dot(passed[i], passed[u])
