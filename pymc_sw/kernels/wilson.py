"""Random rooted forests of a graph, whose total weight is ``|A|`` for a row-standardised W and rho >= 0.

Let each unit with links point at a random neighbour, and keep its pointer with probability rho. The
matrix-forest theorem says that ``|A|`` is the probability that the kept pointers form no cycle. So ``|A|^m``
is the marginal of m such forests, which a chain can hold in its place.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from pymc_sw._jit import inplace, leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.graph import Graph, neighbor
from pymc_sw.kernels.stream import Stream, streams_from, uniform

#: Threads repay their start from this many pointers on.
_THREADED = 100_000


class Walker(NamedTuple):
    """What all draws of a chain's forests share."""

    #: The units in an order that keeps neighbours close in memory, and each unit's rank in it.
    order: Array
    ranks: Array
    #: How many.
    forests: int
    threads: int = 1
    #: For ``regions.py``: how many, and its ``reach_of`` the candidates.
    regions: int = 1
    reach: Any = None


class _Links(NamedTuple):
    """Compressed rows, with units by rank. Each row ends with n, which a root points at."""

    starts: Array
    targets: Array


class _Chances(NamedTuple):
    #: That a unit with links points at one. A loop of length c is erased with the chance ``erasing ** c``.
    pointing: float
    erasing: float


def draw_forests(graph: Graph, rho: float, walker: Walker, rng: np.random.Generator) -> Array:
    """(forest, rank): the rank that each unit points at, or n for a root."""
    links, n = _links_of(graph, walker), len(walker.order)
    parents, streams = np.empty((walker.forests, n), np.uint32), streams_from(rng, walker.forests)

    def draw(forests: slice) -> None:
        work = np.empty((2, n + 1), np.uint32)
        _walk(parents[forests], np.empty(0, np.int64), links, _Chances(rho, 1.0), streams[forests], work)

    _share_out(draw, walker)
    return parents


def draw_log_det(graph: Graph, rho: float, walker: Walker, rng: np.random.Generator) -> Callable[[Any], Any]:
    """A random function that takes the place of ``log|A|`` in an exact update of rho.

    Given the forests themselves, rho could hardly move from the share of pointers that were kept. So every
    unit's pointer is drawn, and which are kept is summed out. Each cycle of length c then leaves the
    probability ``1 - rho^c`` that it is broken.
    """
    links, n = _links_of(graph, walker), len(walker.order)
    streams = streams_from(rng, walker.forests)

    def count(forests: slice) -> Array:
        cycles, work = np.zeros(n + 1, np.int64), np.empty((2, n + 1), np.uint32)
        _walk(np.empty((1, n), np.uint32), cycles, links, _Chances(1.0, rho), streams[forests], work)
        return cycles

    cycles = sum(_share_out(count, walker), np.zeros(n + 1))
    lengths = np.flatnonzero(cycles)

    def log_det(rhos: Any) -> Any:
        inside = np.abs(rhos) < 1
        broken = np.log1p(-np.power.outer(np.where(inside, rhos, 0.0), lengths))
        return np.where(inside, broken @ cycles[lengths] / walker.forests, -np.inf)

    return log_det


def _share_out(work: Callable[[slice], Any], walker: Walker) -> list[Any]:
    threads = min(walker.threads, walker.forests) if walker.forests * len(walker.order) >= _THREADED else 1
    ends = [walker.forests * part // threads for part in range(threads + 1)]
    return in_threads(work, list(map(slice, ends[:-1], ends[1:])), threads)


def in_threads(work: Callable[[Any], Any], tasks: list[Any], threads: int) -> list[Any]:
    """The pool lives for one call, since a chain's process may be a fork."""
    if min(threads, len(tasks)) <= 1:
        return [work(task) for task in tasks]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, tasks))


def _links_of(graph: Graph, walker: Walker) -> _Links:
    n = len(graph.counts)
    links = _Links(np.empty(n + 1, np.uint32), np.empty(n + graph.counts.sum(), np.uint32))
    _fill_links(links, graph, walker.order, walker.ranks)
    return links


@inplace
def _fill_links(links: _Links, graph: Graph, order: Array, ranks: Array) -> None:
    n, links.starts[0] = len(order), 0
    for rank in range(n):
        links.starts[rank + 1] = links.starts[rank] + graph.counts[order[rank]] + 1
    for i in range(n):
        first = links.starts[ranks[i]]
        for place in range(graph.counts[i]):
            links.targets[first + place] = ranks[neighbor(graph, i, place)]
        links.targets[first + graph.counts[i]] = n


@leaf
def _count(links: _Links, rank: Any) -> int:
    return links.starts[rank + np.uint32(1)] - np.int64(links.starts[rank]) - 1


@leaf
def _target(links: _Links, rank: Any, place: int) -> Any:
    """Unsigned indices spare numba's test for negative ones."""
    return links.targets[np.uint32(links.starts[rank] + place)]


@leaf
def draw_pointer(neighbors: int, rho: float, stream: Stream) -> Any:
    """The place of a random neighbour with probability rho, and otherwise their number, for a root."""
    return np.uint32(min(uniform(stream) / max(rho, 1e-100) * neighbors, neighbors))


@inplace
def _walk(
    parents: Array, cycles: Array, links: _Links, chances: _Chances, streams: Array, work: Array
) -> None:
    """Wilson's algorithm for a forest from each stream, which also counts the cycles that it keeps.

    From each unit it walks on until it meets an earlier walk. A loop on the way is erased, or ends the walk.
    """
    path, steps, n = work[0], work[1], parents.shape[1]
    unseen = np.uint32(n + 1)
    for forest in range(len(streams)):
        stream, pointers = streams[forest], parents[forest % len(parents)]
        steps[:], steps[n], step = unseen, 0, 1
        for i in range(n):
            at, first = np.uint32(i), step
            while steps[at] >= first:
                if steps[at] < unseen:
                    length = step - steps[at]
                    if uniform(stream) > chances.erasing**length:
                        cycles[length] += 1
                        break
                    for _ in range(length):
                        step -= 1
                        steps[path[step]] = unseen
                steps[at], path[np.uint32(step)], step = step, at, step + 1
                pointers[at] = _target(links, at, draw_pointer(_count(links, at), chances.pointing, stream))
                at = pointers[at]
