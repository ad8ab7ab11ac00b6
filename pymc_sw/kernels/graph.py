"""A binary graph as rows of candidates, and its prior."""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import inlined, inplace, kernel, leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.vectors import add


class Followers(NamedTuple):
    """The units that may link to unit ``i`` are among ``units[starts[i] : stops[i]]``."""

    starts: Array
    stops: Array
    units: Array


class Graph(NamedTuple):
    """Row ``i`` has a slot for each unit that may be its neighbour. Change it only through ``toggle``."""

    #: (unit, slot): the unit in each slot, ascending. Spare slots hold the row's own unit.
    candidates: Array
    #: (unit, slot): 1 for a link.
    linked: Array
    #: (unit, slot): the first ``counts[i]`` entries of a row are its linked slots, ascending.
    chosen: Array
    counts: Array
    #: The weight in W of each link of a row that has 0, 1, 2... of them.
    shares: Array
    standardize: bool


class LinkPrior(NamedTuple):
    """``log p = sum(linked * log_odds) + sum(count_weights[kinds, counts])``, up to a constant."""

    #: (unit, slot): infinite where a link is fixed.
    log_odds: Array
    #: (kind of row, count), up to one more than a row's slots; and each row's kind.
    count_weights: Array
    kinds: Array
    #: For a symmetric graph with a shared Beta(1, b) link probability, b plus the number of pairs; else 0.
    pooled: float
    symmetric: bool
    identified: bool


def all_candidates(n: int) -> Array:
    """Slot ``j`` of every row holds unit ``j``."""
    return np.tile(np.arange(n, dtype=np.int32), (n, 1))


def candidates_among(allowed: Array) -> Array:
    """The rows for an (n, n) mask. Narrow ones pay only if they spare half of the slots."""
    n, width = len(allowed), allowed.sum(1).max()
    if 2 * width > n:
        return all_candidates(n)
    first = np.argsort(~allowed, axis=1, kind="stable")[:, :width]
    padded = np.where(np.take_along_axis(allowed, first, 1), first, np.arange(n)[:, None])
    return np.sort(padded, axis=1).astype(np.int32)


def followers_among(candidates: Array) -> Followers:
    n, width = candidates.shape
    if width == n:
        return Followers(np.zeros(n, np.int64), np.full(n, n), np.arange(n))
    rows, slots = np.nonzero(candidates != np.arange(n)[:, None])
    sizes = np.bincount(followed := candidates[rows, slots], minlength=n)
    return Followers(sizes.cumsum() - sizes, sizes.cumsum(), rows[np.argsort(followed, kind="stable")])


def in_slots(matrix: Array, candidates: Array, dtype: type) -> Array:
    """A copy of an (n, n) matrix's entries as (unit, slot), or of an array that is that already."""
    complete = candidates.shape == matrix.shape
    return np.array(matrix if complete else np.take_along_axis(matrix, candidates, 1), dtype, order="C")


def graph_of(omega: Array, candidates: Array, standardize: bool) -> Graph:
    linked, sizes = in_slots(omega, candidates, np.int8), np.arange(candidates.shape[1] + 2)
    shares = 1 / np.maximum(sizes, 1) if standardize else np.ones(len(sizes))
    chosen, counts = np.empty_like(candidates), np.zeros(len(omega), np.int64)
    graph = Graph(candidates, linked, chosen, counts, shares, standardize)
    _list_links(graph)
    return graph


def omega_of(graph: Graph) -> Array:
    """The (n, n) matrix of links."""
    n, width = graph.linked.shape
    if width == n:
        return graph.linked.copy()
    omega = np.zeros((n, n), np.int8)
    np.put_along_axis(omega, graph.candidates, graph.linked, 1)
    return omega


@inplace
def _list_links(graph: Graph) -> None:
    n, width = graph.linked.shape
    for i in range(n):
        for slot in range(width):
            if graph.linked[i, slot]:
                graph.chosen[i, graph.counts[i]] = slot
                graph.counts[i] += 1


@inlined
def toggle(graph: Graph, i: int, slot: int) -> None:
    chosen, count = graph.chosen[i], graph.counts[i]
    place = 0
    while place < count and chosen[place] < slot:
        place += 1
    if graph.linked[i, slot]:
        for later in range(place + 1, count):
            chosen[later - 1] = chosen[later]
    else:
        for later in range(count, place, -1):
            chosen[later] = chosen[later - 1]
        chosen[place] = slot
    graph.counts[i] += flip_sign(graph, i, slot)
    graph.linked[i, slot] ^= 1


@leaf
def toggle_both(graph: Graph, i: int, slot: int) -> None:
    """Toggle a link and its reverse."""
    j = unit_in(graph, i, slot)
    toggle(graph, i, slot)
    toggle(graph, j, slot_of(graph, j, i))


@leaf
def flip_sign(graph: Graph, i: int, slot: int) -> int:
    """1 if toggling adds a link, and -1 if it drops one."""
    return -1 if graph.linked[i, slot] else 1


@leaf
def neighbor(graph: Graph, i: int, place: int) -> int:
    """Row ``i``'s first, second... neighbour."""
    return unit_in(graph, i, slot_at(graph, i, place))


@leaf
def slot_at(graph: Graph, i: int, place: int) -> int:
    """The slot of row ``i``'s first, second... neighbour. Widened, so that its users compile only once."""
    return np.int64(graph.chosen[i, place])  # type: ignore[return-value]


@leaf
def unit_in(graph: Graph, i: int, slot: int) -> int:
    return np.int64(graph.candidates[i, slot])  # type: ignore[return-value]


@leaf
def slot_of(graph: Graph, i: int, j: int) -> int:
    """The slot of unit ``j`` in row ``i``; -1 if it is no candidate."""
    n, width = graph.candidates.shape
    if width == n:
        return j
    low, high = 0, width - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if graph.candidates[i, middle] < j else (low, middle)
    return low if graph.candidates[i, low] == j else -1


@leaf
def has_link(graph: Graph, i: int, j: int) -> bool:
    slot = slot_of(graph, i, j)
    return slot >= 0 and graph.linked[i, slot] == 1


@leaf
def share(graph: Graph, i: int) -> float:
    """The weight of each of row ``i``'s links."""
    return graph.shares[graph.counts[i]]


@inlined
def add_row_lag(target: Array, factor: float, graph: Graph, i: int, values: Array) -> None:
    """``target += factor * W[i] @ values``."""
    for place in range(graph.counts[i]):
        add(target, factor * share(graph, i), values[neighbor(graph, i, place)])


@kernel
def graph_lag(graph: Graph, values: Array) -> Array:
    """``W @ values``."""
    lag = np.zeros(values.shape)
    for i in range(len(lag)):
        add_row_lag(lag[i], 1.0, graph, i, values)
    return lag


@leaf
def return_weight(graph: Graph, i: int) -> float:
    """Entry ``i`` of the diagonal of ``W @ W``."""
    total = 0.0
    for place in range(graph.counts[i]):
        j = neighbor(graph, i, place)
        if has_link(graph, j, i):
            total += share(graph, j)
    return share(graph, i) * total


@leaf
def is_identified(graph: Graph) -> bool:
    """Does the diagonal of ``W @ W`` vary, as de Paula, Rasul and Souza's identification needs?"""
    first, i = return_weight(graph, 0), 1
    while i < len(graph.counts) and abs(return_weight(graph, i) - first) <= 1e-12:
        i += 1
    return i < len(graph.counts)


@leaf
def count_links(graph: Graph, rows: Array) -> int:
    links = 0
    for i in rows:
        links += graph.counts[i]
    return links


@leaf
def pooled_gain(prior: LinkPrior, edges: int, sign: int) -> float:
    """The change in ``log B(1 + edges, b + pairs - edges)`` when ``edges`` moves by ``sign``."""
    if prior.pooled == 0:
        return 0.0
    fewer = min(edges, edges + sign)
    return sign * np.log((1 + fewer) / (prior.pooled - fewer - 1))
