"""Flips and swaps within one row of a directed graph, each proposal in O(1).

With ``x`` the row's links, ``k`` their number and ``s`` the weight of each, its log conditional is

    count_weights[k] + x @ log_odds + s * (x @ linear) - s^2 * (x' Q x) / 2
        + power * log(1 - rho * s * (x @ returns)).

Under forests the last term is a sum of one such log for each. ``returns`` are then their means, at which the
formula is an upper bound, since the log is concave.
"""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import inlined, leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.graph import Graph, flip_sign, is_identified, slot_at, toggle
from pymc_sw.kernels.lanes import WIDE, if_greater, lane_product, load, repeated, store
from pymc_sw.kernels.quadratic import Quadratic, add_column
from pymc_sw.kernels.stream import (
    Stream,
    accepted,
    below,
    draw_roughly,
    exp_bounds,
    flips,
    roughness,
    uniform,
)


class Row(NamedTuple):
    """One unit's conditional, apart from its quadratic. Arrays over the slots are padded."""

    unit: int
    shares: Array
    count_weights: Array
    log_odds: Array
    returns: Array
    rho: float
    power: float
    identified: bool
    #: (slot, forest): each forest's own returns; empty without forests.
    ends: Array


class Tangent(NamedTuple):
    """``power * log(det)`` is at most ``intercept + slope * det``."""

    intercept: float
    slope: float


class Sums(NamedTuple):
    """``k``, ``x @ linear``, ``x' Q x`` and ``x @ returns``."""

    links: int
    linear: float
    square: float
    returns: float


@inlined
def sums_of(row: Row, graph: Graph, quadratic: Quadratic) -> Sums:
    links, linear, square, returns = graph.counts[row.unit], 0.0, 0.0, 0.0
    for place in range(links):
        slot = slot_at(graph, row.unit, place)
        linear += quadratic.linear[slot]
        square += quadratic.product[slot]
        returns += row.returns[slot]
    return Sums(links, linear, square, returns)


@inlined
def fit(row: Row, sums: Sums) -> float:
    """The count's weight and the Gaussian part."""
    s = row.shares[sums.links]
    return row.count_weights[sums.links] + s * (sums.linear - 0.5 * s * sums.square)


@inlined
def det(row: Row, links: int, returns: float) -> float:
    """``|A|``, up to a factor that does not depend on the row."""
    return 1 - row.rho * row.shares[links] * returns


@inlined
def log_jacobian(row: Row, graph: Graph, returns: float, flipped: int) -> float:
    """The last term of the conditional, if the slot ``flipped`` were toggled; -1 for none.

    ``returns`` is the sum over the links of that row.
    """
    i, sign = row.unit, flip_sign(graph, row.unit, flipped) if flipped >= 0 else 0
    links, forests = graph.counts[i], row.ends.shape[1]
    if not forests:
        return row.power * np.log(det(row, links + sign, returns))
    total = 0.0
    for first in range(0, forests if returns * row.power > 0.5 else 0, 2 * WIDE):
        product = repeated(1.0)
        for lane in range(first, min(first + 2 * WIDE, forests), WIDE):
            hits = sign * load(row.ends, max(flipped, 0) * forests + lane)
            for place in range(links):
                hits = hits + load(row.ends, slot_at(graph, i, place) * forests + lane)
            product = product * (1 - row.rho * row.shares[links + sign] * hits)
        total += np.log(lane_product(product))
    return total


@inlined
def toggle_link(graph: Graph, quadratic: Quadratic, i: int, slot: int) -> None:
    add_column(quadratic, float(flip_sign(graph, i, slot)), slot)
    toggle(graph, i, slot)


@inlined
def _after_flip(row: Row, quadratic: Quadratic, sums: Sums, slot: int, sign: int) -> Sums:
    return Sums(
        links=sums.links + sign,
        linear=sums.linear + sign * quadratic.linear[slot],
        square=sums.square + 2 * sign * quadratic.product[slot] + quadratic.diagonal[slot],
        returns=sums.returns + sign * row.returns[slot],
    )


@inlined
def flip_links(row: Row, graph: Graph, quadratic: Quadratic, odds: Array, stream: Stream) -> int:
    """Draw each free link from its full conditional. Returns how many changed."""
    i, sums, clock = row.unit, sums_of(row, graph, quadratic), uniform(stream)
    current = fit(row, sums) + log_jacobian(row, graph, sums.returns, -1)
    anchor = det(row, sums.links, sums.returns)
    tangent = Tangent(row.power * (np.log(anchor) - 1), row.power / anchor)
    changes, outdated = 0, True
    for slot in range(graph.linked.shape[1]):
        if outdated:
            _bound_odds(odds, slot, row, quadratic, sums, tangent, current)
            outdated = False
        if clock * odds[slot] <= 1:
            clock *= odds[slot]
            continue
        sign = flip_sign(graph, i, slot)
        new = _after_flip(row, quadratic, sums, slot, sign)
        proposed = fit(row, new) + log_jacobian(row, graph, new.returns, slot)
        if flips(sign * row.log_odds[slot] + proposed - current, clock):
            toggle(graph, i, slot)
            if row.identified and not is_identified(graph):
                toggle(graph, i, slot)
            else:
                add_column(quadratic, float(sign), slot)
                sums, current, changes, outdated = new, proposed, changes + 1, True
        clock = uniform(stream)
    return changes


@inlined
def _bound_odds(
    odds: Array, start: int, row: Row, quadratic: Quadratic, sums: Sums, tangent: Tangent, current: float
) -> None:
    """For the slots from ``start`` on, 1 plus at least the odds of a flip."""
    # As a row with one link more or fewer, but for what that link brings: the same for every slot.
    more = Sums(sums.links + 1, sums.linear, sums.square, sums.returns)
    fewer = Sums(max(sums.links - 1, 0), sums.linear, sums.square, sums.returns)
    adding = fit(row, more) + tangent.slope * det(row, more.links, sums.returns)
    dropping = fit(row, fewer) + tangent.slope * det(row, fewer.links, sums.returns)
    for first in range(start & -WIDE, odds.size, WIDE):
        linked = load(quadratic.linked, first)
        s = if_greater(linked, 0.0, row.shares[fewer.links], row.shares[more.links])
        pull = load(quadratic.linear, first) - tangent.slope * row.rho * load(row.returns, first)
        signed = load(row.log_odds, first) + s * (pull - s * load(quadratic.product, first))
        common = if_greater(linked, 0.0, dropping, adding) + (tangent.intercept - current)
        gain = common + (1 - 2 * linked) * signed - 0.5 * s * s * load(quadratic.diagonal, first)
        store(odds, first, 1 + exp_bounds(gain))


@inlined
def count_movable(row: Row, graph: Graph) -> int:
    """The neighbours that the prior does not fix."""
    movable = 0
    for place in range(graph.counts[row.unit]):
        movable += row.log_odds[graph.chosen[row.unit, place]] < np.inf
    return movable


@inlined
def pick_movable(row: Row, graph: Graph, stream: Stream) -> int:
    """The slot of one of them, at random."""
    chosen, place, remaining = graph.chosen[row.unit], -1, below(count_movable(row, graph), stream)
    while remaining >= 0:
        place += 1
        remaining -= row.log_odds[chosen[place]] < np.inf
    return slot_at(graph, row.unit, place)


@inlined
def det_slope(row: Row, links: int, returns: float) -> float:
    """Adding slots to reach ``links`` multiplies ``det`` by 1 plus this times their ``returns``."""
    return -row.rho * row.shares[links] / det(row, links, returns)


@inlined
def single_gains(gains: Array, row: Row, quadratic: Quadratic, links: int, slope: float) -> None:
    """What each slot adds to a row that is to have ``links``, with ``log|A|`` linearised."""
    s = row.shares[links]
    for first in range(0, gains.size, WIDE):
        square = load(quadratic.product, first) + 0.5 * load(quadratic.diagonal, first)
        gaussian = s * (load(quadratic.linear, first) - s * square)
        gain = load(row.log_odds, first) + gaussian + row.power * slope * load(row.returns, first)
        store(gains, first, if_greater(load(quadratic.linked, first), 0.0, -np.inf, gain))


@inlined
def swap_link(row: Row, graph: Graph, quadratic: Quadratic, work: Array, stream: Stream) -> bool:
    """Drop a neighbour at random, and draw its replacement from all candidates. Returns whether it is new.

    The proposal is the exact conditional but for a linearised ``log|A|`` and a rough exponential, which a
    Metropolis test corrects.
    """
    i, links, old = row.unit, graph.counts[row.unit], pick_movable(row, graph, stream)
    toggle_link(graph, quadratic, i, old)
    rest = sums_of(row, graph, quadratic).returns
    gains, weights, slope = work[0], work[1], det_slope(row, links, rest)
    single_gains(gains, row, quadratic, links, slope)
    new = draw_roughly(gains, weights, stream)
    if new != old:
        gain = roughness(gains, weights, old, new) - row.power * slope * (row.returns[new] - row.returns[old])
        for sign, slot in ((1, new), (-1, old)):
            gain += sign * log_jacobian(row, graph, rest + row.returns[slot], slot)
        kept = accepted(gain, stream) and (not row.identified or identifies(graph, i, (new, -1)))
        new = new if kept else old
    toggle_link(graph, quadratic, i, new)
    return new != old


@leaf
def identifies(graph: Graph, i: int, slots: tuple[int, int]) -> bool:
    """Would the graph be identified with these links added? -1 stands for none."""
    for _ in range(2):  # the second time takes them out again
        identified = is_identified(graph)
        for slot in slots:
            if slot >= 0:
                toggle(graph, i, slot)
    return identified
