"""Proposals that rewire a graph, and what the prior makes of them.

A move is a list of (unit, slot) to toggle; in a symmetric graph, each with its reverse. A proposal writes it
into ``links``, and returns its length (0 for no move) and the log Hastings ratio.
"""

import numpy as np

from pymc_sw._jit import inplace, leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.graph import (
    Graph,
    LinkPrior,
    count_links,
    flip_sign,
    has_link,
    is_identified,
    pooled_gain,
    slot_at,
    slot_of,
    toggle,
    toggle_both,
    unit_in,
)
from pymc_sw.kernels.likelihood import Regression
from pymc_sw.kernels.stream import Stream, accepted, below, flips, uniform

#: No move changes more rows than this.
MOST_ROWS = 4


def even_affinities(candidates: Array) -> Array:
    """(unit, slot): the chance of proposing each candidate as a row's new neighbour."""
    others = candidates != np.arange(len(candidates))[:, None]
    return others / np.maximum(others.sum(1, keepdims=True), 1)


def affinities(candidates: Array, regression: Regression) -> Array:
    """Likewise, but most for units whose residuals move together.

    Those come from least squares without W, so they do not change with the graph.
    """
    (size, n, _), even = regression.own.shape, even_affinities(candidates)
    columns = (
        regression.own - bool(regression.time_effects) * regression.own.mean(1, keepdims=True)
    ).reshape(size, -1)
    e = (columns[0] - np.linalg.lstsq(columns[1:].T, columns[0])[0] @ columns[1:]).reshape(n, -1)
    scaled = e / np.maximum(np.linalg.norm(e, axis=1, keepdims=True), 1e-300)
    if candidates.shape[1] == n:
        likeness = e @ scaled.T
    else:
        likeness = np.column_stack([np.einsum("it,it->i", e, scaled[column]) for column in candidates.T])
    ranks = np.argsort(np.argsort(np.where(even > 0, -likeness, np.inf), kind="stable"))
    chance = (1.0 + ranks) ** -1.5 * (even > 0)
    return 0.75 * chance / np.maximum(chance.sum(1, keepdims=True), 1) + 0.25 * even


def link_buffer(graph: Graph) -> Array:
    """Room for the links of any one move."""
    return np.empty((graph.linked.shape[1] + 2 * MOST_ROWS, 2), np.int64)


@leaf
def apply_move(graph: Graph, move: Array, symmetric: bool) -> None:
    """A move is its own inverse."""
    for p in range(len(move)):
        if symmetric:
            toggle_both(graph, move[p, 0], move[p, 1])
        else:
            toggle(graph, move[p, 0], move[p, 1])


@leaf
def apply_with_prior(graph: Graph, move: Array, rows: Array, prior: LinkPrior, links: int) -> float:
    """Make a move, which changes ``rows`` of a graph of so many ``links``. Returns the log prior's gain."""
    gain, edges = 0.0, links // 2
    for p in range(len(move)):
        sign = flip_sign(graph, move[p, 0], move[p, 1])
        gain += sign * prior.log_odds[move[p, 0], move[p, 1]] + pooled_gain(prior, edges, sign)
        edges += sign
    for i in rows:
        gain -= prior.count_weights[prior.kinds[i], graph.counts[i]]
    apply_move(graph, move, prior.symmetric)
    for i in rows:
        gain += prior.count_weights[prior.kinds[i], graph.counts[i]]
    return gain if gain > -np.inf and (not prior.identified or is_identified(graph)) else -np.inf


@inplace
def sweep_prior(
    graph: Graph, prior: LinkPrior, affinity: Array, links: Array, rows: Array, stream: Stream
) -> None:
    """Update a graph under its prior alone: a flip of every link, and four proposals for each row."""
    (n, width), total = graph.linked.shape, graph.counts.sum()
    for i in range(n):
        for turn in range(width + 4):
            if turn >= width:
                length, hastings = propose(graph, prior, affinity, links, stream)
            elif abs(prior.log_odds[i, turn]) < np.inf:
                links[0, 0], links[0, 1], length, hastings = i, turn, 1, 0.0
            else:
                continue
            move = links[:length]
            changed = rows[: list_rows(rows, graph, move, prior.symmetric)]
            others = total - count_links(graph, changed)
            gain = apply_with_prior(graph, move, changed, prior, total)
            if not (accepted(gain + hastings, stream) if turn >= width else flips(gain, uniform(stream))):
                apply_move(graph, move, prior.symmetric)
            total = others + count_links(graph, changed)


@leaf
def list_rows(rows: Array, graph: Graph, move: Array, symmetric: bool) -> int:
    """List the rows that a move changes, and return their number."""
    listed = 0
    for p in range(len(move)):
        listed = add_once(rows, listed, move[p, 0])
        if symmetric:
            listed = add_once(rows, listed, unit_in(graph, move[p, 0], move[p, 1]))
    return listed


@leaf
def add_once(units: Array, listed: int, unit: int) -> int:
    for place in range(listed):
        if units[place] == unit:
            return listed
    units[listed] = unit
    return listed + 1


@leaf
def propose(
    graph: Graph, prior: LinkPrior, affinity: Array, links: Array, stream: Stream
) -> tuple[int, float]:
    i, kind = below(len(graph.counts), stream), below(8, stream)
    if kind < 2:
        return _resize(graph, i, 1 - 2 * kind, prior.count_weights[prior.kinds[i]], links, stream)
    if kind < 3 or (prior.symmetric and kind < 6):
        return _trade(graph, i, i, affinity, links, stream)
    if prior.symmetric:
        return _exchange(graph, i, links, stream)
    return _reverse_path(graph, i, kind > 3, affinity, links, stream)


@leaf
def _pick_neighbor(graph: Graph, i: int, stream: Stream) -> int:
    """The slot of a uniform draw; -1 if there is none."""
    return slot_at(graph, i, below(graph.counts[i], stream)) if graph.counts[i] else -1


@leaf
def _pick_vacant(graph: Graph, i: int, stream: Stream) -> int:
    """Likewise among the slots without a link, spare ones included."""
    slot = below(graph.linked.shape[1] - graph.counts[i], stream)
    for place in range(graph.counts[i]):
        slot += graph.chosen[i, place] <= slot
    return slot


@leaf
def _pick_newcomer(graph: Graph, i: int, affinity: Array, stream: Stream) -> int:
    """The slot of a draw by affinity; -1 if that unit is a neighbour already."""
    rest = uniform(stream)
    for slot in range(affinity.shape[1]):
        rest -= affinity[i, slot]
        if rest < 0:
            return -1 if graph.linked[i, slot] else slot
    return -1


@leaf
def _resize(
    graph: Graph, i: int, sign: int, count_weights: Array, links: Array, stream: Stream
) -> tuple[int, float]:
    """Add or drop random links up to the next count that the prior allows, which may be across a gap."""
    n, width = graph.linked.shape
    most, target = min(width, n - 1), graph.counts[i] + sign
    while 0 <= target <= most and count_weights[target] == -np.inf:
        target += sign
    if not 0 <= target <= most:
        return 0, 0.0
    length, hastings, spare = abs(target - graph.counts[i]), 0.0, False
    for p in range(length):
        k = graph.counts[i]
        hastings += np.log((width - k) / (k + 1) if sign > 0 else k / (width - k + 1))
        slot = _pick_vacant(graph, i, stream) if sign > 0 else _pick_neighbor(graph, i, stream)
        links[p, 0], links[p, 1], spare = i, slot, spare or unit_in(graph, i, slot) == i
        toggle(graph, i, slot)
    for p in range(length):
        toggle(graph, i, links[p, 1])
    return 0 if spare else length, hastings


@leaf
def _trade(
    graph: Graph, loser: int, gainer: int, affinity: Array, links: Array, stream: Stream
) -> tuple[int, float]:
    """One row drops a neighbour and one gains a newcomer; in a swap they are the same row."""
    old, new = _pick_neighbor(graph, loser, stream), _pick_newcomer(graph, gainer, affinity, stream)
    if old < 0 or new < 0:
        return 0, 0.0
    links[0, 0], links[0, 1] = loser, old
    links[1, 0], links[1, 1] = gainer, new
    return 2, np.log(affinity[loser, old] / affinity[gainer, new])


@leaf
def empty_or_fill(
    graph: Graph, i: int, size: int, affinity: Array, links: Array, stream: Stream
) -> tuple[int, float]:
    """An empty row gains ``size`` neighbours at once, or a row with so many loses all.

    A single neighbour has all of a row's weight, and may fit far worse than both none and several do.
    """
    count, chance = graph.counts[i], 1.0
    if count != 0 and count != size:
        return 0, 0.0
    for p in range(size):
        slot = slot_at(graph, i, p) if count else _pick_newcomer(graph, i, affinity, stream)
        for earlier in range(p):
            slot = -1 if links[earlier, 1] == slot else slot
        if slot < 0:
            return 0, 0.0
        links[p, 0], links[p, 1], chance = i, slot, chance * (p + 1) * affinity[i, slot]
    return size, np.log(chance) if count else -np.log(chance)


@leaf
def _exchange(graph: Graph, i: int, links: Array, stream: Stream) -> tuple[int, float]:
    """The symmetric links i-j and u-v become i-v and u-j. This moves even when the limits leave no room."""
    width = graph.linked.shape[1]
    u = unit_in(
        graph, unit_in(graph, i, below(width, stream)), below(width, stream)
    )  # they share a candidate
    to_j, to_v = _pick_neighbor(graph, i, stream), _pick_neighbor(graph, u, stream)
    if to_j < 0 or to_v < 0:
        return 0, 0.0
    j, v = unit_in(graph, i, to_j), unit_in(graph, u, to_v)
    if v == i or j == u or has_link(graph, i, v) or has_link(graph, u, j):
        return 0, 0.0
    links[0, 0], links[0, 1] = i, to_j
    links[1, 0], links[1, 1] = u, to_v
    links[2, 0], links[2, 1] = i, slot_of(graph, i, v)
    links[3, 0], links[3, 1] = u, slot_of(graph, u, j)
    return 4 if min(links[2, 1], links[3, 1]) >= 0 else 0, 0.0


@leaf
def _reverse_path(
    graph: Graph, start: int, keep_counts: bool, affinity: Array, links: Array, stream: Stream
) -> tuple[int, float]:
    """Follow a few one-way links from ``start`` and turn them all round.

    The data say far more about who is linked than about which way, and the Jacobian keeps single flips from
    passing through a mutual link. With ``keep_counts`` the start gains a neighbour and the end drops one.
    """
    length, end = 2 * (1 + int(uniform(stream) ** 2 * (MOST_ROWS - 1))), start
    for p in range(0, length, 2):
        forward = _pick_neighbor(graph, end, stream)
        if forward < 0:
            return 0, 0.0
        following = unit_in(graph, end, forward)
        back = slot_of(graph, following, end)
        if back < 0 or graph.linked[following, back]:
            return 0, 0.0
        for earlier in range(0, p, 2):
            if links[earlier, 0] == following:
                return 0, 0.0
        links[p, 0], links[p, 1] = end, forward
        links[p + 1, 0], links[p + 1, 1] = following, back
        end = following
    if not keep_counts:
        return length, np.log(graph.counts[start] / (graph.counts[end] + 1))
    traded, hastings = _trade(graph, end, start, affinity, links[length:], stream)
    return length + traded if traded else 0, hastings
