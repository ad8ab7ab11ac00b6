"""A scan over every pair of a symmetric graph; a proposal's cost does not grow with the number of units."""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import inlined, inplace, leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.determinant import Determinant
from pymc_sw.kernels.forests import Forests
from pymc_sw.kernels.graph import (
    Graph,
    LinkPrior,
    count_links,
    flip_sign,
    graph_lag,
    has_link,
    is_identified,
    neighbor,
    pooled_gain,
    share,
    toggle_both,
    unit_in,
)
from pymc_sw.kernels.jacobian import Jacobian, flip_pair, open_pairs, pair_ratio
from pymc_sw.kernels.likelihood import Likelihood, inner, total_load
from pymc_sw.kernels.pair_inverse import End, PairInverse, pair_inverse
from pymc_sw.kernels.residuals import Residuals, at_precision, empty_residuals, fill_residuals, shift_residual
from pymc_sw.kernels.stream import Stream, exp_bound, flips, uniform
from pymc_sw.kernels.vectors import add, dot


class Changes(NamedTuple):
    """(side, time): what a flip does to its ends' residuals and, in an SDEM, to what they pass on."""

    residual: Array
    passed: Array
    #: SDEM: ``W @ lag``, kept up to date; otherwise empty.
    neighbors_lag: Array


def scan_symmetric(
    graph: Graph, prior: LinkPrior, likelihood: Likelihood, jacobian: Jacobian, stream: Stream
) -> tuple[int, float]:
    """Update the graph, using up an inverse. Returns the moves and, under that, the change in ``log|A|``."""
    residuals = at_precision(
        empty_residuals(likelihood, isinstance(jacobian, Determinant)), likelihood.precision
    )
    fill_residuals(residuals, graph, likelihood, stream)
    neighbors_lag = graph_lag(graph, residuals.series[1]) if likelihood.spreads else np.empty((0, 0))
    residual, passed = np.zeros((2, 2, residuals.e.shape[1]))
    changes = Changes(residual, passed, neighbors_lag)
    state = graph, prior, likelihood, residuals
    if isinstance(jacobian, Determinant):
        return _scan(np.arange(len(graph.counts)), *state, pair_inverse(jacobian, graph), changes, stream)
    return _scan(jacobian.order, *state, jacobian, changes, stream)


@inplace
def _scan(
    rows: Array,
    graph: Graph,
    prior: LinkPrior,
    likelihood: Likelihood,
    residuals: Residuals,
    jacobian: PairInverse | Forests,
    changes: Changes,
    stream: Stream,
) -> tuple[int, float]:
    (n, width), count_weights, loadings = graph.linked.shape, prior.count_weights[0], likelihood.loadings
    rho, power, load_power = likelihood.rho, likelihood.jacobian_power, likelihood.load_power
    load, edges, moves, log_det_change = total_load(graph, loadings), count_links(graph, rows) // 2, 0, 0.0
    adding, dropping = pooled_gain(prior, edges, 1), pooled_gain(prior, edges, -1)
    clock = uniform(stream)
    for i in rows:
        open_pairs(jacobian, i)
        for slot in range(i + 1 if width == n else 0, width):
            j, sign = unit_in(graph, i, slot), flip_sign(graph, i, slot)
            if j <= i or abs(prior.log_odds[i, slot]) == np.inf:
                continue
            a, b = _end(graph, 0, i, j, sign), _end(graph, 1, j, i, sign)
            gain = sign * prior.log_odds[i, slot] + (adding if sign > 0 else dropping)
            gain += _gained(count_weights, a) + _gained(count_weights, b)
            if gain == -np.inf:
                continue
            _describe_changes(changes, residuals, a, b)
            if likelihood.spreads:
                _describe_spread(changes, residuals.series[1], a, b, rho)
                gain += _followers_gain(changes.passed, residuals, graph, a, b)
            gain += _fit_gain(changes.residual, residuals, i, j)
            new_load = load + _load_change(loadings, a) + _load_change(loadings, b)
            if load_power and new_load != load:
                gain += load_power * np.log(new_load / load)
            ratio = pair_ratio(jacobian, graph, a, b)
            odds = exp_bound(gain + power * (ratio - 1))  # a log is at most its argument less 1
            if clock * (1 + odds) <= 1:
                clock *= 1 + odds
                continue
            flipped, clock = flips(gain + power * np.log(ratio), clock), uniform(stream)
            allowed = flipped and (not prior.identified or _stays_identified(graph, i, slot))
            if not (allowed and flip_pair(jacobian, graph, slot, a, b, stream)):
                continue

            moves, edges, load = moves + 1, edges + sign, new_load
            adding, dropping = pooled_gain(prior, edges, 1), pooled_gain(prior, edges, -1)
            for end in (a, b):
                _commit(changes, residuals, graph, end)
            log_det_change += np.log(ratio) if power else 0.0
    return moves, log_det_change


@leaf
def _stays_identified(graph: Graph, i: int, slot: int) -> bool:
    toggle_both(graph, i, slot)
    identified = is_identified(graph)
    toggle_both(graph, i, slot)
    return identified


@inlined
def _end(graph: Graph, side: int, unit: int, other: int, sign: int) -> End:
    before = graph.counts[unit]
    new_share = graph.shares[before + sign]
    return End(
        side, unit, other, before, before + sign, new_share / graph.shares[before] - 1, sign * new_share
    )


@leaf
def _gained(by_count: Array, end: End) -> float:
    return by_count[end.after] - by_count[end.before]


@leaf
def _load_change(loadings: Array, end: End) -> float:
    return loadings[end.after] ** 2 - loadings[end.before] ** 2


@inlined
def _describe_changes(changes: Changes, residuals: Residuals, a: End, b: End) -> None:
    change, e, alone, passed = changes.residual, residuals.e, residuals.alone, residuals.series[0]
    for t in range(change.shape[1]):
        change[0, t] = a.keep * (e[a.unit, t] - alone[a.unit, t]) - a.take * passed[b.unit, t]
        change[1, t] = b.keep * (e[b.unit, t] - alone[b.unit, t]) - b.take * passed[a.unit, t]


@leaf
def _describe_spread(changes: Changes, lag: Array, a: End, b: End, rho: float) -> None:
    """SDEM: what the two units pass on changes too, and a new link carries that to its other end."""
    passed, neighbors_lag = changes.passed, changes.neighbors_lag
    for t in range(passed.shape[1]):
        passed[0, t] = -rho * (a.keep * neighbors_lag[a.unit, t] + a.take * lag[b.unit, t])
        passed[1, t] = -rho * (b.keep * neighbors_lag[b.unit, t] + b.take * lag[a.unit, t])
    if a.take > 0:
        add(changes.residual[0], -a.take, passed[1])
        add(changes.residual[1], -b.take, passed[0])


@inlined
def _fit_gain(change: Array, residuals: Residuals, i: int, j: int) -> float:
    """The change in the three terms of the log target that ``Residuals`` describes."""
    e = residuals.e
    weights = residuals.metric.weights
    absorbed = residuals.metric.absorbed
    design = residuals.design
    precision, gain = residuals.precision, 0.0
    for t in range(change.shape[1]):
        first, second = precision * weights[i, t] * change[0, t], precision * weights[j, t] * change[1, t]
        gain -= first * (e[i, t] + change[0, t] / 2) + second * (e[j, t] + change[1, t] / 2)
        gain += residuals.pool * (first + second) * (residuals.totals[t] + (first + second) / 2)
    for k in range(absorbed.shape[1]):
        for side, unit in enumerate((i, j)):
            moved = dot(absorbed[unit, k], change[side])
            gain += precision * moved * (dot(absorbed[unit, k], e[unit]) + moved / 2)
    for p in range(design.shape[1]):
        moved = 0.0
        for t in range(change.shape[1]):
            moved += design[i, p, t] * change[0, t] + design[j, p, t] * change[1, t]
        gain += moved * (moved / 2 - residuals.slope_means[p])
    return gain


@leaf
def _followers_gain(passed: Array, residuals: Residuals, graph: Graph, a: End, b: End) -> float:
    """SDEM: the residual of each other neighbour ``u`` of an end loses ``share(u) * passed``."""
    metric, change, gain = residuals.metric, residuals.work, 0.0
    for end in (a, b):
        for place in range(end.before):
            u = neighbor(graph, end.unit, place)
            if u == end.other:
                continue
            # A neighbour of both ends is met twice, and each time gives half of the cross term.
            s, both = share(graph, u), has_link(graph, u, end.other)
            for t in range(change.size):
                change[t] = residuals.e[u, t] - s / 2 * (passed[end.side, t] + both * passed[1 - end.side, t])
            gain += s * inner(metric, u, passed[end.side], change)
    return residuals.precision * gain


@leaf
def _commit(changes: Changes, residuals: Residuals, graph: Graph, end: End) -> None:
    shift_residual(residuals, end.unit, changes.residual[end.side])
    if not changes.neighbors_lag.size:
        return
    neighbors_lag, passed = changes.neighbors_lag[end.unit], changes.passed[end.side]
    for t in range(passed.size):
        neighbors_lag[t] += end.keep * neighbors_lag[t] + end.take * residuals.series[1, end.other, t]
    add(residuals.series[0, end.unit], 1.0, passed)
    for place in range(end.after):
        u = neighbor(graph, end.unit, place)
        if u != end.other:
            add(residuals.e[u], -share(graph, u), passed)
