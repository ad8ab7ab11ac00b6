"""Moves that may touch several rows, with every Gaussian slope integrated out."""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import inplace, leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.graph import Followers, Graph, LinkPrior, count_links, has_link
from pymc_sw.kernels.jacobian import Jacobian, close_rows, open_rows, rows_log_det
from pymc_sw.kernels.likelihood import Likelihood, Metric, add_spatial_term, fill_unfiltered, inner
from pymc_sw.kernels.proposals import (
    add_once,
    apply_move,
    apply_with_prior,
    empty_or_fill,
    link_buffer,
    list_rows,
    propose,
)
from pymc_sw.kernels.slopes import draw_from_factor, integrate_slopes
from pymc_sw.kernels.stream import Stream, accepted
from pymc_sw.kernels.vectors import add, assign, clear, dot


class Columns(NamedTuple):
    """The columns of ``u`` and of the residual, as (column, unit, time), and each unit's loading."""

    unfiltered: Array
    residual: Array
    loadings: Array


class Totals(NamedTuple):
    """Sums over units, from which the target follows."""

    square: Array  # (column, column)
    #: (column, time): ``(weights * a) @ residual``; without periods unless time effects are integrated out.
    by_period: Array
    #: ``sum(a ** 2)`` and ``sum(weights * a ** 2)``.
    loads: Array


class RewiringRoom(NamedTuple):
    columns: Columns
    current: Totals
    trial: Totals
    #: For a move, the units that it touches, and the slopes' factor.
    links: Array
    units: Array
    slopes: Array


def rewire(
    graph: Graph,
    prior: LinkPrior,
    likelihood: Likelihood,
    jacobian: Jacobian,
    affinity: Array,
    attempts: int,
    stream: Stream,
) -> tuple[int, float]:
    """Try some moves, and then redraw the slopes. Returns the moves made and the change in ``log|A|``.

    The graph, the ``jacobian`` and ``likelihood.coefs`` are updated in place.
    """
    return rewire_in(
        rewiring_room(graph, likelihood), graph, prior, likelihood, jacobian, affinity, attempts, stream
    )


def rewiring_room(graph: Graph, likelihood: Likelihood) -> RewiringRoom:
    size, n, periods = likelihood.regression.own.shape
    pooled = periods if likelihood.regression.time_effects else 0
    current, trial = (Totals(np.empty((size, size)), np.empty((size, pooled)), np.empty(2)) for _ in range(2))
    return RewiringRoom(
        Columns(np.empty((size, n, periods)), np.empty((size, n, periods)), np.empty(n)),
        current,
        trial,
        links=link_buffer(graph),
        units=np.empty(n, np.int64),
        slopes=np.empty((2, size, size)),
    )


@inplace
def rewire_in(
    room: RewiringRoom,
    graph: Graph,
    prior: LinkPrior,
    likelihood: Likelihood,
    jacobian: Jacobian,
    affinity: Array,
    attempts: int,
    stream: Stream,
) -> tuple[int, float]:
    columns, current, trial, units = room.columns, room.current, room.trial, room.units
    for i in range(units.size):
        units[i] = i
    clear(current.square)
    clear(current.by_period)
    clear(current.loads)
    metric, links, moves, log_det_change = likelihood.metric, count_links(graph, units), 0, 0.0
    _recompute(columns, graph, likelihood, units, len(units))
    _tally(current, 1.0, columns, metric, units)
    fit = _fit(current, likelihood, room.slopes)
    for turn in range(-attempts, 2 * units.size if prior.symmetric else 0):
        if turn < 0:
            length, hastings = propose(graph, prior, affinity, room.links, stream)
        else:  # a symmetric scan has no other way to or from an empty row
            length, hastings = empty_or_fill(graph, turn // 2, 2 + turn % 2, affinity, room.links, stream)
        if not length:
            continue
        move = room.links[:length]
        rows = units[: list_rows(units, graph, move, prior.symmetric)]
        before, other_links = open_rows(jacobian, graph, rows), links - count_links(graph, rows)
        gain, kept = hastings + apply_with_prior(graph, move, rows, prior, links), False
        listed = (
            _list_followers(units, len(rows), graph, likelihood.followers)
            if likelihood.spreads
            else len(rows)
        )
        touched = units[:listed]
        if gain > -np.inf:
            _copy(trial, current)
            _tally(trial, -1.0, columns, metric, touched)
            _recompute(columns, graph, likelihood, touched, len(rows))
            _tally(trial, 1.0, columns, metric, touched)
            new_fit, log_ratio = (
                _fit(trial, likelihood, room.slopes),
                rows_log_det(jacobian, graph, rows) - before,
            )
            kept = accepted(gain + new_fit - fit + likelihood.jacobian_power * log_ratio, stream)
        if kept:
            _copy(current, trial)
            fit, moves, log_det_change = new_fit, moves + 1, log_det_change + log_ratio
            links = other_links + count_links(graph, rows)
        else:
            apply_move(graph, move, prior.symmetric)
            _recompute(columns, graph, likelihood, touched, len(rows))
        close_rows(jacobian, graph, rows, kept, stream)
    if _fit(current, likelihood, room.slopes) > -np.inf:
        draw_from_factor(room.slopes[1], likelihood.coefs, stream)
    return moves, log_det_change


@leaf
def _copy(target: Totals, source: Totals) -> None:
    assign(target.loads, 1.0, source.loads)
    for c in range(len(target.square)):
        assign(target.square[c], 1.0, source.square[c])
        assign(target.by_period[c], 1.0, source.by_period[c])


@leaf
def _list_followers(units: Array, changed: int, graph: Graph, followers: Followers) -> int:
    """Add the units that link to any of the first ``changed``, and return how many are listed."""
    listed = changed
    for place in range(changed):
        i = units[place]
        for u in followers.units[followers.starts[i] : followers.stops[i]]:
            if has_link(graph, u, i):
                listed = add_once(units, listed, u)
    return listed


@leaf
def _recompute(columns: Columns, graph: Graph, likelihood: Likelihood, units: Array, changed: int) -> None:
    """The columns of ``units``, of which the first ``changed`` have a new row."""
    for place in range(changed):
        fill_unfiltered(columns.unfiltered, graph, likelihood.regression, units[place])
    for i in units:
        columns.loadings[i] = likelihood.loadings[graph.counts[i]]
        for c in range(len(columns.residual)):
            assign(columns.residual[c, i], 1.0, columns.unfiltered[c, i])
        add_spatial_term(
            columns.residual, -likelihood.rho, columns.unfiltered, graph, likelihood.regression, i
        )
        add(columns.residual[0, i], -1.0, likelihood.regression.shocks[i])


@leaf
def _tally(totals: Totals, sign: float, columns: Columns, metric: Metric, units: Array) -> None:
    """Add or remove the units' share."""
    e = columns.residual
    for i in units:
        weight, a = metric.weights[i, 0], columns.loadings[i]
        totals.loads[0] += sign * a * a
        totals.loads[1] += sign * weight * a * a
        for c in range(len(e)):
            add(totals.by_period[c], sign * weight * a, e[c, i])
            for d in range(c + 1):
                totals.square[c, d] += sign * inner(metric, i, e[c, i], e[d, i])


@leaf
def _fit(totals: Totals, likelihood: Likelihood, work: Array) -> float:
    """The log target without ``|A|`` and the links' prior. Leaves the slopes' factor in ``work[1]``."""
    cross, load, weighted_load = work[0], totals.loads[0], totals.loads[1]
    for c in range(len(cross)):
        for d in range(c + 1):
            cross[c, d] = totals.square[c, d] - dot(totals.by_period[c], totals.by_period[d]) / weighted_load
    value = integrate_slopes(cross, likelihood.precision, likelihood.slope_prior, work[1])
    if totals.by_period.size:
        value -= likelihood.regression.time_effects / 2 * np.log(weighted_load)
    return value + likelihood.load_power * np.log(load)
