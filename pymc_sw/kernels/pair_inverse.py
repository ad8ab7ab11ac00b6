"""How the determinant of a symmetric graph changes with one link, at a cost that does not grow with n.

``|A| = |M| / |D|`` for the symmetric ``M = D - rho * omega``, where the diagonal ``D`` holds the reciprocals
of the rows' shares. A flip changes a 2 x 2 block of M. A scan visits the pairs ``i < j`` row by row, so the
rank-two updates of ``inv(M)`` are delayed, and reach only the units from ``i`` on.
"""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import inlined, leaf, routine
from pymc_sw._typing import Array
from pymc_sw.kernels.determinant import Determinant
from pymc_sw.kernels.graph import Graph, toggle_both
from pymc_sw.kernels.stream import Stream
from pymc_sw.kernels.vectors import add

_DELAY = 32


class End(NamedTuple):
    """One end of a flip. The row's weighted sum ``x`` gains ``keep * x + take * (the other's value)``."""

    #: 0 or 1.
    side: int
    unit: int
    other: int
    #: The row's number of links.
    before: int
    after: int
    keep: float
    take: float


class PairInverse(NamedTuple):
    """``inv(M) = upper + left @ right`` on the upper triangle."""

    upper: Array
    #: (unit, update) and (update, unit), with ``pending[0]`` updates in use.
    left: Array
    right: Array
    pending: Array
    #: Always up to date: the diagonal, and the column of the row being scanned.
    diagonal: Array
    own: Array
    other: Array
    rho: float


class PairBlock(NamedTuple):
    """A symmetric 2 x 2 matrix on the units ``i`` and ``j``."""

    ii: float
    ij: float
    jj: float


def pair_inverse(determinant: Determinant, graph: Graph) -> PairInverse:
    """Its ``inv(A).T`` is overwritten with ``inv(M) = inv(A) @ inv(D)``. That may be empty."""
    n, columns = len(graph.counts), determinant.columns
    diagonal, own, other = np.zeros((3, n))
    if columns.size:
        columns *= graph.shares[graph.counts][:, None]
        diagonal[:] = columns.diagonal()
    return PairInverse(
        columns,
        np.empty((n, _DELAY)),
        np.empty((_DELAY, n)),
        np.zeros(1, np.int64),
        diagonal,
        own,
        other,
        determinant.rho,
    )


@leaf
def open_pairs(inverse: PairInverse, i: int) -> None:
    read_column(inverse.own, inverse, i, i)


@inlined
def pair_ratio(inverse: PairInverse, graph: Graph, a: End, b: End) -> float:
    """``|A'| / |A|``."""
    return block_ratio(inverse, a.unit, b.unit, _change(inverse.rho, a, b)) * (1 + a.keep) * (1 + b.keep)


@leaf
def flip_pair(inverse: PairInverse, graph: Graph, slot: int, a: End, b: End, stream: Stream) -> bool:
    toggle_both(graph, a.unit, slot)
    if inverse.upper.size:
        change_block(inverse, a.unit, b.unit, _change(inverse.rho, a, b))
    return True


@inlined
def _change(rho: float, a: End, b: End) -> PairBlock:
    """Of M. D holds ``1 / share``."""
    return PairBlock(-a.keep / abs(a.take), -rho * (a.after - a.before), -b.keep / abs(b.take))


@leaf
def read_column(column: Array, inverse: PairInverse, j: int, start: int) -> None:
    """Column ``j`` of ``inv(M)``, from row ``start`` on."""
    upper, pending = inverse.upper, inverse.pending[0]
    for r in range(start, len(upper)):
        column[r] = upper[min(r, j), max(r, j)]
    for update in range(pending):
        add(column[start:], inverse.left[j, update], inverse.right[update, start:])


@inlined
def block_ratio(inverse: PairInverse, i: int, j: int, change: PairBlock) -> float:
    """``|M'| / |M| = det(I + change @ S)``, where S is that block of the inverse."""
    s = PairBlock(inverse.own[i], inverse.own[j], inverse.diagonal[j])
    trace = change.ii * s.ii + 2 * change.ij * s.ij + change.jj * s.jj
    return 1 + trace + _det(change) * _det(s)


@leaf
def _det(block: PairBlock) -> float:
    return block.ii * block.jj - block.ij**2


@leaf
def change_block(inverse: PairInverse, i: int, j: int, change: PairBlock) -> None:
    """Woodbury: ``inv(M)`` loses ``[own, other] @ inv(I + change @ S) @ change @ [own, other]'``."""
    if inverse.pending[0] == _DELAY:
        _flush(inverse, i)
    own, other, place = inverse.own, inverse.other, inverse.pending[0]
    read_column(other, inverse, j, i)
    s, ratio = PairBlock(own[i], own[j], inverse.diagonal[j]), block_ratio(inverse, i, j, change)
    g = PairBlock(  # (change + det(change) * adjugate(S)) / ratio
        (change.ii + _det(change) * s.jj) / ratio,
        (change.ij - _det(change) * s.ij) / ratio,
        (change.jj + _det(change) * s.ii) / ratio,
    )
    for u in range(i, len(own)):
        first, second = g.ii * own[u] + g.ij * other[u], g.ij * own[u] + g.jj * other[u]
        inverse.left[u, place], inverse.left[u, place + 1] = own[u], other[u]
        inverse.right[place, u], inverse.right[place + 1, u] = -first, -second
        inverse.diagonal[u] -= own[u] * first + other[u] * second
        own[u] -= s.ii * first + s.ij * second
    inverse.pending[0] += 2


@routine
def _flush(inverse: PairInverse, start: int) -> None:
    """Apply the pending updates from row ``start`` on, in strips that stay in the cache."""
    for top in range(start, len(inverse.upper), 64):
        change = np.dot(inverse.left[top : top + 64], inverse.right[:, top:].copy())
        for r in range(len(change)):
            add(inverse.upper[top + r, top:], 1.0, change[r])
    inverse.pending[0] = 0
