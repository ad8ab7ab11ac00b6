"""The determinant of ``A = I - rho W`` for a graph, and how it changes with a row.

``|A|`` is linear in each row. With ``s`` the weight of row ``i``'s links, it is proportional to

    1 - rho * s * sum(returns[slot] for each linked slot),

where ``returns`` does not depend on that row: it is the discounted weight of the walks from a candidate that
end on first reaching ``i``. That is all a row move asks. ``open_row`` answers it, and ``close_row`` takes in
the new row. Here the answer comes from ``B = inv(A)``, as ``B[j, i] / B[i, i]``.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from pymc_sw._jit import inplace, leaf, routine
from pymc_sw._typing import Array
from pymc_sw.kernels.graph import Graph, neighbor, return_weight, share
from pymc_sw.kernels.proposals import MOST_ROWS
from pymc_sw.kernels.stream import Stream
from pymc_sw.kernels.vectors import add, clear, fill

#: Up to this size, elimination that skips zeros is quicker than LAPACK.
SMALL = 120
_BLOCK = 48


class Determinant(NamedTuple):
    """A scan must visit the rows in order, and keeps only the columns of B that are still to come."""

    #: ``B.T``, so that a column is contiguous; empty if the likelihood has no Jacobian.
    columns: Array
    rho: float
    power: float
    #: A changed row updates the columns of its own block at once, and the later ones when the block ends.
    block: int
    #: Which rows have changed.
    changed: Array
    #: Room for a small determinant.
    work: Array


def log_det(graph: Graph, rho: float) -> float:
    """``log|A|``; minus infinity once a row of ``|rho| * W`` can sum to 1."""
    return _factorize(graph, rho, False)[1]


def invert(graph: Graph, rho: float, power: float) -> tuple[Determinant, float]:
    """For moves under ``|A| ** power``; and ``log|A|``, if that is part of the target."""
    columns, value = _factorize(graph, rho, True) if power else (np.empty((0, 0)), 0.0)
    changed, work = np.zeros(len(graph.counts), np.bool_), np.empty((MOST_ROWS, MOST_ROWS))
    return Determinant(columns, rho, power, _BLOCK, changed, work), value


def _factorize(graph: Graph, rho: float, inverse: bool) -> tuple[Array, float]:
    n = len(graph.counts)
    transposed = np.zeros((n, n))
    if not _fill_transposed(transposed, graph, rho):
        return transposed, -np.inf
    if n <= SMALL:
        return transposed, _eliminate(transposed, inverse)
    factors, pivots, _ = lapack.dgetrf(transposed.T, overwrite_a=True)
    value = np.log(np.abs(factors.diagonal())).sum()
    if inverse:
        factors = lapack.dgetri(factors, pivots, lwork=64 * n, overwrite_lu=True)[0]
    return factors.T, value


@leaf
def factorize_small(transposed: Array, graph: Graph, rho: float, inverse: bool) -> float:
    """The same inside a kernel, in room that is given."""
    clear(transposed)
    return _eliminate(transposed, inverse) if _fill_transposed(transposed, graph, rho) else -np.inf


@inplace
def _fill_transposed(zeros: Array, graph: Graph, rho: float) -> bool:
    """Write ``A.T``. Returns whether A is diagonally dominant."""
    largest = 0.0
    for i in range(len(zeros)):
        zeros[i, i], largest = 1.0, max(largest, graph.counts[i] * share(graph, i))
        for place in range(graph.counts[i]):
            zeros[neighbor(graph, i, place), i] = -rho * share(graph, i)
    return abs(rho) * (1.0 if graph.standardize else largest) < 1


@inplace
def _eliminate(a: Array, inverse: bool) -> float:
    """``log|a|`` by elimination in place, which can leave the inverse. A needs no pivoting."""
    n, total = len(a), 0.0
    for p in range(n):
        first, pivot = 0 if inverse else p - p % 4, a[p, p]
        total += np.log(pivot)
        a[p, p] = 1.0
        row = a[p, first:]
        for j in range(row.size):
            row[j] *= 1 / pivot
        for r in range(0 if inverse else p + 1, n):
            factor = a[r, p]
            if factor != 0 and r != p:
                a[r, p] = 0.0
                add(a[r, first:], -factor, row)
    return total


@routine
def approximate_log_det(graph: Graph, rhos: Array, anchor: float, exact: float) -> Array:
    """A stand-in for ``log|A|`` at each rho, which is ``exact`` at the ``anchor``.

    The term in rho^2 is exact. The higher ones are those of one eigenvalue, the mean row sum, scaled to fit.
    """
    n, trace, mean = len(graph.counts), 0.0, 0.0
    for i in range(n):
        trace += return_weight(graph, i)
        mean += graph.counts[i] * share(graph, i) / n
    higher = _beyond_square(mean * anchor)
    multiple = (exact + trace * anchor**2 / 2) / higher if abs(higher) > 1e-8 else 1.0
    values = np.empty(rhos.size)
    for g in range(rhos.size):
        value = multiple * _beyond_square(mean * rhos[g]) - trace * rhos[g] ** 2 / 2
        values[g] = value if np.isfinite(value) else -np.inf
    return values


@leaf
def _beyond_square(x: float) -> float:
    return np.log(1 - x) + x + x * x / 2


@leaf
def row_times(graph: Graph, i: int, rho: float, vector: Array) -> float:
    """``A[i] @ vector``."""
    total = 0.0
    for place in range(graph.counts[i]):
        total += vector[neighbor(graph, i, place)]
    return vector[i] - rho * share(graph, i) * total


@leaf
def replace_row(columns: Array, graph: Graph, i: int, rho: float, start: int, stop: int) -> float:
    """Sherman-Morrison for the graph's new row ``i``, in columns ``start:stop``. Returns ``|A'| / |A|``.

    The old row is orthogonal to the other columns of B, so it is never needed.
    """
    ratio = row_times(graph, i, rho, columns[i])
    for j in range(len(columns)):
        columns[i, j] *= 1 / ratio
    for c in range(start, stop):
        if c != i:
            add(columns[c], -row_times(graph, i, rho, columns[c]), columns[i])
    return ratio


@leaf
def open_rows(determinant: Determinant, graph: Graph, rows: Array) -> float:
    return 0.0


@leaf
def rows_log_det(determinant: Determinant, graph: Graph, rows: Array) -> float:
    """``log|A'| - log|A|`` for the graph's new ``rows``: that of ``det(A'[rows] @ B[:, rows])``."""
    if not determinant.columns.size:
        return 0.0
    for p in range(rows.size):
        for q in range(rows.size):
            determinant.work[p, q] = row_times(graph, rows[p], determinant.rho, determinant.columns[rows[q]])
    return np.log(small_det(determinant.work, rows.size))


@leaf
def close_rows(determinant: Determinant, graph: Graph, rows: Array, changed: bool, stream: Stream) -> None:
    for place in range(rows.size if changed and determinant.columns.size else 0):
        replace_row(determinant.columns, graph, rows[place], determinant.rho, 0, len(determinant.columns))


@leaf
def small_det(work: Array, size: int) -> float:
    """Of the leading block, in place. Each pivot is the ratio for one row, and positive while A is stable."""
    product = 1.0
    for p in range(size):
        product *= work[p, p]
        for q in range(p + 1, size):
            for r in range(p + 1, size):
                work[q, r] -= work[q, p] / work[p, p] * work[p, r]
    return product


def blocks(determinant: Determinant, graph: Graph) -> Iterator[Array]:
    """The runs of rows for a scan to visit, bringing the later columns up to date after each."""
    n, columns = len(graph.counts), determinant.columns
    for start in range(0, n, _BLOCK):
        yield np.arange(start, min(start + _BLOCK, n))
        if (
            start + _BLOCK < len(columns)
            and (rows := start + np.flatnonzero(determinant.changed[start:])).size
        ):
            later, directions, factors = columns[start + _BLOCK :], columns[rows], np.empty((n, len(rows)))
            _update_factors(factors, columns[start:], graph, rows, determinant.rho)
            factors = factors[_BLOCK : n - start]
            blas.dgemm(-1.0, directions.T, factors.T, beta=1.0, c=later.T, overwrite_c=True)


@inplace
def _update_factors(factors: Array, columns: Array, graph: Graph, rows: Array, rho: float) -> None:
    """The multiples of the changed rows' columns that ``replace_row`` would have taken from the later ones.

    ``columns`` start at the block. Its own entries of ``factors`` hold each changed row times those columns.
    """
    for c in range(len(columns)):
        for p in range(rows.size):
            factors[c, p] = row_times(graph, rows[p], rho, columns[c])
        for p in range(rows.size if c >= _BLOCK else 0):
            add(factors[c, p + 1 :], -factors[c, p], factors[rows[p] % _BLOCK, p + 1 :])


@leaf
def open_row(determinant: Determinant, graph: Graph, i: int, returns: Array) -> None:
    """Write ``returns`` for row ``i``."""
    if not determinant.columns.size:
        fill(returns, 0.0)
        return
    column = determinant.columns[i]
    for slot in range(returns.size):
        returns[slot] = column[graph.candidates[i, slot]] * (1 / column[i])


@leaf
def close_row(determinant: Determinant, graph: Graph, i: int, stream: Stream) -> float:
    """Take in a new row ``i``. Returns the change in ``log|A|``."""
    n, determinant.changed[i] = len(determinant.columns), True
    stop = min(i - i % determinant.block + determinant.block, n)
    return np.log(replace_row(determinant.columns, graph, i, determinant.rho, i + 1, stop)) if n else 0.0
