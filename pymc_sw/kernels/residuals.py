"""The residuals that a scan over all links starts from.

A scan integrates out whatever enters the residual without passing through W: the slopes of X in SAR, SDM and
SLX, and their time effects unless those are variables. The other slopes are held. So are the error families'
time effects, which are first drawn from their full conditional. Up to a constant, the log target is then

    -precision * sum_i e[i]' M_i e[i] / 2 + pool * |totals|^2 / 2 + |slope_means|^2 / 2,

where ``totals = precision * sum_i M_i e[i]`` and ``slope_means = constant - sum_i design[i] e[i]``.
"""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import inlined, inplace, leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.graph import Followers, Graph, add_row_lag
from pymc_sw.kernels.likelihood import Likelihood, Metric, SlopePrior, add_weighted
from pymc_sw.kernels.slopes import integrate_slopes
from pymc_sw.kernels.stream import Stream, normal
from pymc_sw.kernels.vectors import add, assign, clear, dot, fill


class Residuals(NamedTuple):
    """``e = alone - W @ passed``."""

    e: Array
    #: What each unit's residual would be if it had no neighbours.
    alone: Array
    #: First ``passed``, which a unit passes to the rows that link to it. An SDEM also has ``lag``, and there
    #: ``passed = lag + rho * (alone + shocks - W @ lag)`` itself depends on W.
    series: Array
    shocks: Array
    metric: Metric
    precision: float
    totals: Array
    #: The posterior variance of a time effect that is integrated out, and else 0.
    pool: float
    #: The slopes that are integrated out.
    free: Array
    #: (unit, slope, time) and (slope,): for those, scaled to a posterior variance of 1.
    design: Array
    slope_means: Array
    followers: Followers
    #: Room for a series, and for four matrices of the free slopes.
    work: Array
    squares: Array


def empty_residuals(likelihood: Likelihood, integrate: bool) -> Residuals:
    """Without ``integrate`` all is held, which costs nothing in mixing where one row is one of many."""
    regression = likelihood.regression
    _, n, periods = regression.own.shape
    integrate = integrate and not regression.error
    free = np.flatnonzero(~regression.lagged[1:] & integrate)
    return Residuals(
        e=np.empty((n, periods)),
        alone=np.empty((n, periods)),
        series=np.empty((1 + likelihood.spreads, n, periods)),
        shocks=regression.shocks,
        metric=likelihood.metric,
        precision=0.0,
        totals=np.empty(periods),
        pool=float(bool(regression.time_effects and integrate)),
        free=free,
        design=np.empty((n, len(free), periods)),
        slope_means=np.empty(len(free)),
        followers=likelihood.followers,
        work=np.empty(periods),
        squares=np.empty((4, len(free) + 1, len(free) + 1)),
    )


@leaf
def at_precision(empty: Residuals, precision: float) -> Residuals:
    """The same arrays."""
    pool = 1 / (precision * empty.metric.weights[:, 0].sum()) if empty.pool else 0.0
    e, alone, series, shocks, metric, _, totals, _, free, design, means, followers, work, squares = empty
    return Residuals(
        e,
        alone,
        series,
        shocks,
        metric,
        precision,
        totals,
        pool,
        free,
        design,
        means,
        followers,
        work,
        squares,
    )


@inplace
def fill_residuals(residuals: Residuals, graph: Graph, likelihood: Likelihood, stream: Stream) -> None:
    regression, coefs, rho = likelihood.regression, likelihood.coefs, likelihood.rho
    e, alone, passed, lag = residuals.e, residuals.alone, residuals.series[0], residuals.series[-1]
    for i in range(len(e)):
        assign(alone[i], 1.0, regression.own[0, i])
        fill(lag[i], 0.0)
        fill(passed[i], 0.0)
        for c in range(coefs.size):
            if c:
                add(alone[i], coefs[c], regression.own[c, i])
            if regression.lagged[c]:
                add(lag[i], coefs[c], regression.lag[c, i])  # straight into ``passed``, but in an SDEM
    for i in range(len(e)):
        add(passed[i], rho, alone[i] if regression.error else regression.source[i])
        add(alone[i], rho, regression.level[i])
        add(alone[i], -1.0, regression.shocks[i])
        if likelihood.spreads:
            add(passed[i], 1.0, lag[i])
            add_row_lag(passed[i], -rho, graph, i, lag)

    totals, weighted_load = residuals.totals, 0.0
    fill(totals, 0.0)
    for i in range(len(e)):
        assign(e[i], 1.0, alone[i])
        add_row_lag(e[i], -1.0, graph, i, passed)
        a, h = likelihood.loadings[graph.counts[i]], likelihood.precision * likelihood.metric.weights[i, 0]
        add(totals, h * a, e[i])
        weighted_load += h * a * a
    if regression.time_effects > 0 and not residuals.pool:
        effects = residuals.work
        _draw_time_effects(effects, totals, 1 / weighted_load, regression.time_effects < totals.size, stream)
        for i in range(len(e)):
            add(alone[i], -1.0, effects)
            add(passed[i], -rho * regression.error, effects)
            add(e[i], -likelihood.loadings[graph.counts[i]], effects)
    if residuals.free.size:
        _whiten_slopes(residuals, likelihood)


@leaf
def _draw_time_effects(
    effects: Array, totals: Array, variance: float, sum_to_zero: bool, stream: Stream
) -> None:
    mean = 0.0
    for t in range(totals.size):
        effects[t] = variance * totals[t] + np.sqrt(variance) * normal(stream)
        mean += effects[t] / totals.size
    for t in range(totals.size if sum_to_zero else 0):
        effects[t] -= mean


@leaf
def _whiten_slopes(residuals: Residuals, likelihood: Likelihood) -> None:
    """Fill in ``design`` and ``slope_means``, for a change in the ``free`` slopes."""
    columns, metric, prior = likelihood.regression.own[1:], likelihood.metric, likelihood.slope_prior
    design, period_means, precision = residuals.design, residuals.work, likelihood.precision
    free, squares = residuals.free, residuals.squares
    cross, factor, prior_of_change = squares[0], squares[1], SlopePrior(squares[2], squares[3, 0])
    clear(cross)
    clear(design)
    for p in range(free.size):
        fill(period_means, 0.0)
        for i in range(len(design) if residuals.pool else 0):
            add(period_means, residuals.pool * precision * metric.weights[i, 0], columns[free[p], i])
        for i in range(len(design)):
            add_weighted(design[i, p], precision, metric, i, columns[free[p], i])
            add(design[i, p], -precision * metric.weights[i, 0], period_means)
            cross[p + 1, 0] += dot(design[i, p], residuals.e[i])
            for q in range(p + 1):
                cross[p + 1, q + 1] += dot(design[i, p], columns[free[q], i])
        prior_of_change.shift[p] = prior.shift[free[p]] - dot(prior.precision[free[p]], likelihood.coefs[1:])
        for q in range(free.size):
            prior_of_change.precision[p, q] = prior.precision[free[p], free[q]]

    integrate_slopes(cross, 1.0, prior_of_change, factor)
    assign(residuals.slope_means, 1.0, factor[free.size])
    for i in range(len(design)):  # design = inv(L) @ design
        for p in range(free.size):
            for q in range(p):
                add(design[i, p], -factor[p, q], design[i, q])
            for t in range(period_means.size):
                design[i, p, t] *= 1 / factor[p, p]


@inlined
def shift_residual(residuals: Residuals, i: int, change: Array) -> None:
    """Add ``change`` to unit ``i``'s residual, and keep the sums over units in step."""
    add(residuals.e[i], 1.0, change)
    add(residuals.totals, residuals.precision * residuals.metric.weights[i, 0], change)
    for p in range(residuals.slope_means.size):
        residuals.slope_means[p] -= dot(residuals.design[i, p], change)
