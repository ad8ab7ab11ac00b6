"""Flips and swaps within one row of a directed graph, each proposal in O(1).

With ``x`` the row's links, ``k`` their number and ``s`` the weight of each, its log conditional is

    count_weights[k] + x @ log_odds + s * (x @ linear) - s^2 * (x' Q x) / 2
        + power * log(1 - rho * s * (x @ returns)).

Under forests, ``returns`` are means over them, and ``unevenness`` is added.
"""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.graph import Graph, flip_sign, is_identified, slot_at, toggle
from pymc_sw.kernels.quadratic import Quadratic, add_column
from pymc_sw.kernels.stream import (
    Stream,
    accepted,
    below,
    draw_roughly,
    exp_bound,
    exponential,
    flips,
    roughness,
)
from pymc_sw.kernels.vectors import add, fill, sum_log1p


class Row(NamedTuple):
    """One unit's conditional, apart from its quadratic."""

    unit: int
    shares: Array
    count_weights: Array
    log_odds: Array
    returns: Array
    rho: float
    power: float
    identified: bool
    #: (slot, forest): each forest's own returns, and room for their sums. Both are empty without forests.
    ends: Array
    hits: Array


class Sums(NamedTuple):
    """``k``, ``x @ linear``, ``x' Q x`` and ``x @ returns``."""

    links: int
    linear: float
    square: float
    returns: float


@leaf
def sums_of(row: Row, graph: Graph, quadratic: Quadratic) -> Sums:
    links, linear, square, returns = graph.counts[row.unit], 0.0, 0.0, 0.0
    for place in range(links):
        slot = slot_at(graph, row.unit, place)
        linear += quadratic.linear[slot]
        square += quadratic.product[slot]
        returns += row.returns[slot]
    return Sums(links, linear, square, returns)


@leaf
def fit(row: Row, sums: Sums) -> float:
    """The count's weight and the Gaussian part."""
    s = row.shares[sums.links]
    return row.count_weights[sums.links] + s * (sums.linear - 0.5 * s * sums.square)


@leaf
def det(row: Row, links: int, returns: float) -> float:
    """``|A|``, up to a factor that does not depend on the row."""
    return 1 - row.rho * row.shares[links] * returns


@leaf
def unevenness(row: Row, graph: Graph, returns: float, flipped: int) -> float:
    """The sum of the forests' own ``log(det)``, less ``power`` times that at their mean ``returns``.

    It is never positive. It is taken as if the slot ``flipped`` were toggled, unless that is -1.
    """
    if returns * row.hits.size < 0.5:
        return 0.0
    links = graph.counts[row.unit]
    fill(row.hits, 0.0)
    for place in range(links):
        add(row.hits, 1.0, row.ends[slot_at(graph, row.unit, place)])
    if flipped >= 0:
        add(row.hits, float(flip_sign(graph, row.unit, flipped)), row.ends[flipped])
        links += flip_sign(graph, row.unit, flipped)
    return sum_log1p(row.hits, -row.rho * row.shares[links]) - row.power * np.log(det(row, links, returns))


@leaf
def toggle_link(graph: Graph, quadratic: Quadratic, i: int, slot: int) -> None:
    add_column(quadratic, float(flip_sign(graph, i, slot)), slot)
    toggle(graph, i, slot)


@leaf
def _after_flip(row: Row, quadratic: Quadratic, sums: Sums, slot: int, sign: int) -> Sums:
    return Sums(
        links=sums.links + sign,
        linear=sums.linear + sign * quadratic.linear[slot],
        square=sums.square + 2 * sign * quadratic.product[slot] + quadratic.diagonal[slot],
        returns=sums.returns + sign * row.returns[slot],
    )


@leaf
def flip_links(row: Row, graph: Graph, quadratic: Quadratic, odds: Array, stream: Stream) -> int:
    """Draw each free link from its full conditional. Returns how many changed."""
    i, sums, clock = row.unit, sums_of(row, graph, quadratic), exponential(stream)
    changes, outdated, uneven = 0, True, unevenness(row, graph, sums.returns, -1)
    for slot in range(odds.size):
        if outdated:
            _bound_odds(odds, row, graph, quadratic, sums, uneven)
            outdated = False
        if clock >= odds[slot]:
            clock -= odds[slot]
            continue
        sign = flip_sign(graph, i, slot)
        new = _after_flip(row, quadratic, sums, slot, sign)
        ratio = det(row, new.links, new.returns) / det(row, sums.links, sums.returns)
        gain = sign * row.log_odds[slot] + fit(row, new) - fit(row, sums) + row.power * np.log(ratio)
        new_uneven = unevenness(row, graph, new.returns, slot)
        if flips(gain + new_uneven - uneven, clock):
            toggle(graph, i, slot)
            if row.identified and not is_identified(graph):
                toggle(graph, i, slot)
            else:
                add_column(quadratic, float(sign), slot)
                sums, uneven, changes, outdated = new, new_uneven, changes + 1, True
        clock = exponential(stream)
    return changes


@leaf
def _bound_odds(odds: Array, row: Row, graph: Graph, quadratic: Quadratic, sums: Sums, uneven: float) -> None:
    """For each slot, at least the odds of a flip, since the log of a ratio is at most the ratio less 1."""
    before, reciprocal = fit(row, sums) + uneven + row.power, row.power / det(row, sums.links, sums.returns)
    # As a row with one more link, but for what that link brings: the same for every slot.
    more = Sums(sums.links + 1, sums.linear, sums.square, sums.returns)
    s = row.shares[more.links]
    common = fit(row, more) + reciprocal * det(row, more.links, more.returns) - before
    linear, product, diagonal = quadratic.linear, quadratic.product, quadratic.diagonal
    for slot in range(odds.size):
        gaussian = s * (linear[slot] - s * (product[slot] + 0.5 * diagonal[slot]))
        odds[slot] = exp_bound(
            common + row.log_odds[slot] + gaussian - reciprocal * row.rho * s * row.returns[slot]
        )
    for place in range(sums.links):
        slot = slot_at(graph, row.unit, place)
        fewer = _after_flip(row, quadratic, sums, slot, -1)
        after = fit(row, fewer) + reciprocal * det(row, fewer.links, fewer.returns)
        odds[slot] = exp_bound(after - before - row.log_odds[slot])


@leaf
def count_movable(row: Row, graph: Graph) -> int:
    """The neighbours that the prior does not fix."""
    movable = 0
    for place in range(graph.counts[row.unit]):
        movable += row.log_odds[graph.chosen[row.unit, place]] < np.inf
    return movable


@leaf
def pick_movable(row: Row, graph: Graph, stream: Stream) -> int:
    """The slot of one of them, at random."""
    chosen, place, remaining = graph.chosen[row.unit], -1, below(count_movable(row, graph), stream)
    while remaining >= 0:
        place += 1
        remaining -= row.log_odds[chosen[place]] < np.inf
    return slot_at(graph, row.unit, place)


@leaf
def det_slope(row: Row, links: int, returns: float) -> float:
    """Adding slots to reach ``links`` multiplies ``det`` by 1 plus this times their ``returns``."""
    return -row.rho * row.shares[links] / det(row, links, returns)


@leaf
def single_gains(
    gains: Array, row: Row, linked: Array, quadratic: Quadratic, links: int, slope: float
) -> None:
    """What each slot adds to a row that is to have ``links``, with ``log|A|`` linearised."""
    linear, product, diagonal, s = quadratic.linear, quadratic.product, quadratic.diagonal, row.shares[links]
    for slot in range(gains.size):
        gaussian = s * (linear[slot] - s * (product[slot] + 0.5 * diagonal[slot]))
        gain = row.log_odds[slot] + gaussian + row.power * slope * row.returns[slot]
        gains[slot] = -np.inf if linked[slot] else gain


@leaf
def linearization_error(change: float) -> float:
    """What ``single_gains`` leaves out of ``log|A|`` when ``det`` grows by the share ``change``."""
    return np.log(1 + change) - change


@leaf
def swap_link(row: Row, graph: Graph, quadratic: Quadratic, work: Array, stream: Stream) -> bool:
    """Drop a neighbour at random, and draw its replacement from all candidates. Returns whether it is new.

    The proposal is the exact conditional but for a linearised ``log|A|`` and a rough exponential, which a
    Metropolis test corrects.
    """
    i, links, old = row.unit, graph.counts[row.unit], pick_movable(row, graph, stream)
    toggle_link(graph, quadratic, i, old)
    rest = sums_of(row, graph, quadratic).returns
    gains, weights, slope = work[0], work[1], det_slope(row, links, rest)
    single_gains(gains, row, graph.linked[i], quadratic, links, slope)
    new = draw_roughly(gains, weights, stream)
    if new != old:
        error = linearization_error(slope * row.returns[new]) - linearization_error(slope * row.returns[old])
        gain = roughness(gains, weights, old, new) + row.power * error
        gain += unevenness(row, graph, rest + row.returns[new], new)
        gain -= unevenness(row, graph, rest + row.returns[old], old)
        toggle(graph, i, new)
        kept = accepted(gain, stream) and (not row.identified or is_identified(graph))
        toggle(graph, i, new)
        new = new if kept else old
    toggle_link(graph, quadratic, i, new)
    return new != old
