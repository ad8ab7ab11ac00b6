"""A move that changes up to two of a row's neighbours at once, at the square of the cost of a swap.

A row that fits well often fits as well with two other neighbours, and badly with one of each. The move drops
``d <= 2`` neighbours at random, and draws what to add from all sets of up to two slots. Each set is weighed
by the row's conditional, times the chance that the move would drop just that set again.
"""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.graph import Graph
from pymc_sw.kernels.lanes import WIDE, if_greater, lane_max, load, padded, repeated
from pymc_sw.kernels.quadratic import Quadratic, compute_column
from pymc_sw.kernels.row_moves import (
    Row,
    Sums,
    count_movable,
    det,
    det_slope,
    fit,
    identifies,
    pick_movable,
    single_gains,
    sums_of,
    toggle_link,
)
from pymc_sw.kernels.stream import Stream, accepted, draw_roughly, roughness, uniform
from pymc_sw.kernels.vectors import fill, largest

#: The chances that d is 0, 1 and 2.
_CHANCES = (0.1, 0.2, 0.7)
#: A set this far below the best, in log weight, is neither left nor proposed.
_NEGLIGIBLE = 8.0
#: A set is two slots, the higher first, with this for none.
_NONE = -1
_LANES = np.arange(float(WIDE))


class Pairs(NamedTuple):
    """Room to work in."""

    #: The log weight of each slot as a set of its own.
    alone: Array
    #: Each slot's share of the log weight of a pair, before their interaction.
    paired: Array
    #: The log weight of each slot's best pair with a lower one.
    best_pair: Array
    #: The sets that are not negligible, their log weights, and the rough exponentials of those.
    sets: Array
    log_weights: Array
    weights: Array


def empty_pairs(width: int) -> Pairs:
    size, slots = padded(2 + width * (width + 1) // 2), padded(width)
    sets = np.empty((size, 2), np.int64)
    return Pairs(np.empty(slots), np.empty(slots), np.empty(width), sets, np.empty(size), np.empty(size))


@leaf
def redraw_pair(row: Row, graph: Graph, quadratic: Quadratic, pairs: Pairs, stream: Stream) -> bool:
    """Returns whether the row changed. As in a swap, a Metropolis test corrects the proposal."""
    draw, old = uniform(stream), (_NONE, _NONE)
    dropped = int(draw > _CHANCES[0]) + int(draw > 1 - _CHANCES[2])
    movable = count_movable(row, graph) - dropped
    if movable < 0:
        return False
    for _ in range(dropped):
        slot = pick_movable(row, graph, stream)
        toggle_link(graph, quadratic, row.unit, slot)
        old = max(old[0], slot), min(old[0], slot)

    rest, new = sums_of(row, graph, quadratic), old
    for added in range(1, 3):
        gains, links = pairs.alone if added == 1 else pairs.paired, rest.links + added
        base = _base_weight(row, rest, added, movable)
        if base > -np.inf:
            single_gains(gains, row, quadratic, links, det_slope(row, links, rest.returns))
        for slot in range(gains.size):
            gains[slot] = gains[slot] + base / added if base > -np.inf else -np.inf
    interaction = row.shares[min(rest.links + 2, row.shares.size - 1)] ** 2
    listed, current = _list_sets(pairs, quadratic, interaction, _base_weight(row, rest, 0, movable), old)
    if current >= 0:
        size = (listed + WIDE - 1) & -WIDE
        log_weights, weights = pairs.log_weights[:size], pairs.weights[:size]
        fill(log_weights[listed:], -np.inf)
        chosen = draw_roughly(log_weights, weights, stream)
        new = pairs.sets[chosen, 0], pairs.sets[chosen, 1]
        error = _left_out(row, rest, new) - _left_out(row, rest, old)
        gain = roughness(log_weights, weights, current, chosen) + row.power * error
        if not (accepted(gain, stream) and (not row.identified or identifies(graph, row.unit, new))):
            new = old
    for slot in new:
        if slot != _NONE:
            toggle_link(graph, quadratic, row.unit, slot)
    return new != old


@leaf
def _base_weight(row: Row, rest: Sums, added: int, movable: int) -> float:
    """The part of a set's log weight that depends only on its size."""
    links = rest.links + added
    if links >= row.shares.size or row.count_weights[links] == -np.inf:
        return -np.inf
    ways = (1.0, movable + 1.0, (movable + 2) * (movable + 1) / 2)[added]
    jacobian = row.power * np.log(det(row, links, rest.returns))
    return (
        fit(row, Sums(links, rest.linear, rest.square, rest.returns))
        + jacobian
        + np.log(_CHANCES[added] / ways)
    )


@leaf
def _list_sets(
    pairs: Pairs, quadratic: Quadratic, interaction: float, empty: float, old: tuple[int, int]
) -> tuple[int, int]:
    """List the sets that are not negligible. Returns their number, and the place of ``old`` or -1."""
    alone, paired, best_pair = pairs.alone, pairs.paired, pairs.best_pair
    q = quadratic.columns
    for high in range(best_pair.size):
        partners = repeated(-np.inf)
        if paired[high] > -np.inf:
            compute_column(quadratic, high)
            for low in range(0, high, WIDE):
                values = load(paired, low) - interaction * load(q, high * paired.size + low)
                values = if_greater(high - low, load(_LANES, 0), values, -np.inf)
                partners = if_greater(values, partners, values, partners)
        best_pair[high] = paired[high] + lane_max(partners)

    floor, listed = max(empty, largest(alone), largest(best_pair)) - _NEGLIGIBLE, 0
    sets, log_weights = pairs.sets, pairs.log_weights
    for high in range(_NONE, best_pair.size):
        sets[listed, 0] = high
        sets[listed, 1] = _NONE
        log_weights[listed] = empty if high == _NONE else alone[high]
        listed += log_weights[listed] > floor
        for low in range(high if high > 0 and best_pair[high] > floor else 0):
            value = paired[high] + paired[low] - interaction * q[high, low]
            sets[listed, 0], sets[listed, 1], log_weights[listed] = high, low, value
            listed += value > floor  # written first and then counted, which spares a branch
    for place in range(listed):
        if (sets[place, 0], sets[place, 1]) == old:
            return listed, place
    return listed, -1


@leaf
def _left_out(row: Row, rest: Sums, slots: tuple[int, int]) -> float:
    """What the weight of a set leaves out of ``log|A|``."""
    links, returns = rest.links, 0.0
    for slot in slots:
        if slot != _NONE:
            links, returns = links + 1, returns + row.returns[slot]
    change = det_slope(row, links, rest.returns) * returns
    return np.log(1 + change) - change
