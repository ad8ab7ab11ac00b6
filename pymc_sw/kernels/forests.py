"""How ``|A|^m`` changes with some rows of a graph, given the m forests of ``wilson.py``.

Take row ``i``'s pointer out of a forest. It may go back to any neighbour but those whose own path ends at
``i``, so summing over it leaves ``1 - rho * s * (the number of such neighbours)``. That is the formula of
``determinant.py`` with returns of 0 or 1. They are found by going down the tree below ``i``, which is small.
"""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import inlined, inplace, leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.determinant import small_det
from pymc_sw.kernels.graph import Graph, neighbor, share, slot_at, toggle_both, unit_in
from pymc_sw.kernels.lanes import padded
from pymc_sw.kernels.pair_inverse import End
from pymc_sw.kernels.proposals import MOST_ROWS
from pymc_sw.kernels.stream import Stream, accepted
from pymc_sw.kernels.vectors import clear
from pymc_sw.kernels.wilson import Walker, draw_pointer


class Trees(NamedTuple):
    """Each unit's children in each forest, as linked lists. Unit n ends every list, and a root is in none."""

    #: (cell, forest): cell ``2 i`` holds unit ``i``'s first child, and cell ``2 i + 1`` its next sibling.
    cells: Array
    #: (unit, forest): the cell that holds the unit.
    holders: Array
    #: (2, entry): room to list units, and their forests.
    queue: Array


class Forests(NamedTuple):
    """For moves that visit the rows in any order. That of ``order`` is the quickest."""

    trees: Trees
    rho: float
    power: float
    order: Array
    #: (slot, forest): 1 if the path from that candidate of the open row ends at it. Other units share one
    #: more slot, and a last one stays 0.
    ends: Array
    #: Each unit's slot in the open row.
    slots: Array
    #: (unit, forest): at which of several open rows the unit's path ends, counted from 1; else 0.
    owners: Array
    #: Room for an open row's slots and units, for the open rows' pointers, and for a small determinant.
    options: Array
    pointers: Array
    work: Array


def plant(graph: Graph, rho: float, walker: Walker, parents: Array) -> Forests:
    """From the ``parents`` that ``draw_forests`` gives."""
    (n, width), m = graph.linked.shape, walker.forests
    trees = Trees(
        np.full((2 * n, m), n, np.uint32),
        np.empty((n, m), np.uint32),
        np.empty((2, n * m + 2), np.uint32),
    )
    _plant(trees, parents, np.append(walker.order, n))
    return Forests(
        trees,
        rho,
        float(m),
        walker.order,
        ends=np.zeros((width + 2, padded(m)), np.uint8),
        slots=np.full(n, width, np.uint32),
        owners=np.zeros((n + 1, m), np.uint8),
        options=np.empty((2, width + 1), np.int64),
        pointers=np.empty((2, MOST_ROWS), np.int64),
        work=np.empty((MOST_ROWS, MOST_ROWS)),
    )


def for_thread(forests: Forests) -> Forests:
    """The same forests, with room of their own to work in."""
    trees = forests.trees._replace(queue=np.empty_like(forests.trees.queue))
    return forests._replace(
        trees=trees, ends=np.zeros_like(forests.ends), options=np.empty_like(forests.options)
    )


@inplace
def _plant(trees: Trees, parents: Array, units: Array) -> None:
    for rank in range(parents.shape[1]):
        for forest in range(len(parents)):
            _attach(trees, units[rank], units[parents[forest, rank]], forest)


@leaf
def _attach(trees: Trees, i: int, parent: int, forest: int) -> None:
    """Without a parent or a sibling, the unit's own entries take the write, which spares branches."""
    n, unit, following = len(trees.holders), np.uint32(i), np.uint32(2 * i + 1)
    first = np.uint32(2 * parent) if parent < n else following
    trees.cells[following, forest] = n
    sibling = trees.cells[first, forest]
    trees.cells[following, forest], trees.holders[sibling if sibling < n else unit, forest] = (
        sibling,
        following,
    )
    trees.cells[first, forest], trees.holders[unit, forest] = i, first


@leaf
def _detach(trees: Trees, i: int, forest: int) -> None:
    n, unit = len(trees.holders), np.uint32(i)
    holder, sibling = trees.holders[unit, forest], trees.cells[np.uint32(2 * i + 1), forest]
    trees.cells[holder, forest], trees.holders[sibling if sibling < n else unit, forest] = sibling, holder


@leaf
def _list_descendants(trees: Trees, i: int) -> int:
    """Of all forests, in the queue. Each entry is written first and then counted, which spares a branch."""
    units, forests, n = trees.queue[0], trees.queue[1], len(trees.holders)
    listed, visited = 0, 0
    for forest in range(trees.cells.shape[1]):
        units[listed], forests[listed] = trees.cells[2 * i, forest], forest
        listed += units[listed] < n
    while visited < listed:
        unit, forest = units[visited], forests[visited]
        for cell in (np.uint32(2 * unit), np.uint32(2 * unit + 1)):
            found = trees.cells[cell, forest]
            units[listed], forests[listed] = found, forest
            listed += found < n
        visited += 1
    return listed


@inlined
def open_row(forests: Forests, graph: Graph, i: int, returns: Array) -> None:
    """Write ``ends`` for row ``i``, and their means over the forests as ``returns``."""
    ends, slots, queue, width = forests.ends, forests.slots, forests.trees.queue, returns.size
    counts = forests.options[0]
    clear(ends)
    for slot in range(width):
        slots[unit_in(graph, i, slot)], counts[slot] = slot, 0
    for entry in range(_list_descendants(forests.trees, i)):
        place = slots[queue[0, entry]]
        ends[place, queue[1, entry]] = 1
        counts[place] += 1
    for slot in range(width):
        slots[unit_in(graph, i, slot)], returns[slot] = width, counts[slot] * (1 / forests.power)


@inlined
def close_row(forests: Forests, graph: Graph, i: int, stream: Stream) -> float:
    """Draw the pointers of a new row ``i``, each until it closes no cycle. ``log|A|`` is not tracked."""
    slots, units, count = forests.options[0], forests.options[1], graph.counts[i]
    for place in range(count):
        slots[place], units[place] = slot_at(graph, i, place), neighbor(graph, i, place)
    slots[count], units[count] = len(forests.ends) - 1, len(graph.counts)
    for forest in range(forests.owners.shape[1]):
        place = draw_pointer(count, forests.rho, stream)
        while forests.ends[slots[place], forest]:
            place = draw_pointer(count, forests.rho, stream)
        _detach(forests.trees, i, forest)
        _attach(forests.trees, i, units[place], forest)
    return 0.0


@leaf
def open_rows(forests: Forests, graph: Graph, rows: Array) -> float:
    """Take out the pointers of several rows, and return their ``rows_log_det``."""
    for i in rows:
        for forest in range(forests.owners.shape[1]):
            _detach(forests.trees, i, forest)
    for p in range(rows.size):
        _mark(forests, rows[p], p + 1)
    return rows_log_det(forests, graph, rows)


@leaf
def _mark(forests: Forests, i: int, owner: int) -> None:
    queue = forests.trees.queue
    for forest in range(forests.owners.shape[1]):
        forests.owners[i, forest] = owner
    for entry in range(_list_descendants(forests.trees, i)):
        forests.owners[queue[0, entry], queue[1, entry]] = owner


@leaf
def rows_log_det(forests: Forests, graph: Graph, rows: Array) -> float:
    """The mean log of the probability that the open rows' pointers close no cycle.

    By the matrix-forest theorem again, that is the determinant of ``I - rho W`` among those rows, where a
    link counts towards the row at which its neighbour's path ends.
    """
    work, size, total, product = forests.work, rows.size, 0.0, 1.0
    for forest in range(forests.owners.shape[1]):
        for p in range(size):
            for q in range(size):
                work[p, q] = p == q
            for place in range(graph.counts[rows[p]]):
                owner = forests.owners[neighbor(graph, rows[p], place), forest]
                if owner:
                    work[p, owner - 1] -= forests.rho * share(graph, rows[p])
        product *= small_det(work, size)
        if product < 1e-200:
            total, product = total + np.log(product), 1.0
    return (total + np.log(product)) / forests.power


@leaf
def close_rows(forests: Forests, graph: Graph, rows: Array, changed: bool, stream: Stream) -> None:
    """Draw the open rows' pointers, changed or not, until they close no cycle."""
    parents, owners, n = forests.pointers[0], forests.pointers[1], len(graph.counts)
    for forest in range(forests.owners.shape[1]):
        cyclic = True
        while cyclic:
            for p in range(rows.size):
                place = draw_pointer(graph.counts[rows[p]], forests.rho, stream)
                parents[p] = neighbor(graph, rows[p], place) if place < graph.counts[rows[p]] else n
                owners[p] = forests.owners[parents[p], forest]
            cyclic = _has_cycle(owners[: rows.size])
        for p in range(rows.size):
            _attach(forests.trees, rows[p], parents[p], forest)
    for i in rows:
        _mark(forests, i, 0)


@leaf
def _has_cycle(following: Array) -> bool:
    """``following`` is each member's successor, counted from 1, or 0 for none."""
    for first in following:
        at = first
        for _ in range(following.size):
            at = following[at - 1] if at else 0
        if at:
            return True
    return False


@leaf
def open_pairs(forests: Forests, i: int) -> None:
    """Nothing is shared between the pairs of a unit."""


@leaf
def pair_ratio(forests: Forests, graph: Graph, a: End, b: End) -> float:
    """A stand-in for ``|A'| / |A|``, from the change in ``tr(W^2)``. ``flip_pair`` corrects it.

    It is a Padé approximant of the exponential, so that the reverse flip has exactly the reciprocal.
    """
    change = a.take * abs(b.take) if a.take > 0 else -share(graph, a.unit) * share(graph, b.unit)
    for end in (a, b):
        for place in range(end.before):
            u = neighbor(graph, end.unit, place)
            if u != end.other:
                change += end.keep * share(graph, end.unit) * share(graph, u)
    half = forests.rho**2 * change / 2
    return (1 - half) / (1 + half)


@leaf
def flip_pair(forests: Forests, graph: Graph, slot: int, a: End, b: End, stream: Stream) -> bool:
    """Make a flip that was drawn under the stand-in, if it passes a Metropolis test."""
    rows = forests.options[1, :2]
    rows[0], rows[1] = a.unit, b.unit
    assumed = np.log(pair_ratio(forests, graph, a, b)) + open_rows(forests, graph, rows)
    toggle_both(graph, a.unit, slot)
    kept = accepted(forests.power * (rows_log_det(forests, graph, rows) - assumed), stream)
    if not kept:
        toggle_both(graph, a.unit, slot)
    close_rows(forests, graph, rows, kept, stream)
    return kept
