"""``A = I - rho W`` for a binary graph: its determinant, its inverse, and low-rank updates of both.

Inverses are stored transposed, so that the column of ``B = inv(A)`` that a row update needs is contiguous.
"""

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.kernels.base import add, dot, kernel, leaf, routine, row_count, share

#: Up to this size, plain elimination is quicker than LAPACK.
_SMALL = 120


@leaf
def fill_filter_row(row: Array, omega: Array, i: int, rho: float, standardize: bool) -> None:
    """Write row ``i`` of A."""
    weight = -rho * share(row_count(omega, i), standardize)
    for j in range(row.size):
        row[j] = weight * omega[i, j]
    row[i] = 1.0


@routine
def spatial_filter(omega: Array, rho: float, standardize: bool) -> Array:
    a = np.empty(omega.shape)
    for i in range(len(a)):
        fill_filter_row(a[i], omega, i, rho, standardize)
    return a


@leaf
def _eliminate(a: Array, invert: bool) -> float:
    """``log|a|`` by elimination in place, which with ``invert`` leaves the inverse.

    A is diagonally dominant, so it needs no pivoting, and the zeros of a sparse graph can be skipped.
    """
    n, total = len(a), 0.0
    for p in range(n):
        first, pivot = 0 if invert else p - p % 4, a[p, p]
        total += np.log(pivot)
        a[p, p] = 1.0
        row = a[p, first:]
        for j in range(row.size):
            row[j] *= 1 / pivot
        for r in range(0 if invert else p + 1, n):
            factor = a[r, p]
            if factor != 0 and r != p:
                a[r, p] = 0.0
                target = a[r, first:]
                for j in range(row.size):
                    target[j] -= factor * row[j]
    return total


@kernel
def log_det(omega: Array, rho: float, standardize: bool) -> float:
    """``log|A|``; minus infinity once a row of ``|rho| * W`` can sum to 1."""
    largest = 1
    if not standardize:
        largest = 0
        for i in range(len(omega)):
            largest = max(largest, row_count(omega, i))
    if not abs(rho) * largest < 1:
        return -np.inf
    a = spatial_filter(omega, rho, standardize)
    return _eliminate(a, False) if len(a) <= _SMALL else np.linalg.slogdet(a.T)[1]


@kernel
def log_det_terms(omega: Array, rhos: Array, standardize: bool) -> tuple[Array, Array]:
    """``log|A|`` as ``known + factor * shape``, for a factor that one exact value can fix.

    ``known`` is the exact term in rho^2, and ``shape`` the higher terms of one eigenvalue.
    """
    n = len(omega)
    shares, mean, largest, trace = np.empty(n), 0.0, 1.0 * standardize, 0.0
    for i in range(n):
        k = row_count(omega, i)
        shares[i] = share(k, standardize)
        mean, largest = mean + k * shares[i] / n, max(largest, k * shares[i])
        for j in range(i):
            if omega[i, j]:
                trace += 2 * omega[j, i] * shares[i] * shares[j]
    known, shape = np.empty(rhos.size), np.empty(rhos.size)
    for g in range(rhos.size):
        stable, x = abs(rhos[g]) * largest < 1, rhos[g] * mean
        known[g] = -trace * rhos[g] ** 2 / 2 if stable else -np.inf
        shape[g] = np.log1p(-x) + x + x * x / 2 if stable else 0.0
    return known, shape


@routine
def inverse_transposed(omega: Array, rho: float, standardize: bool) -> Array:
    a = spatial_filter(omega, rho, standardize)
    if len(a) > _SMALL:
        return np.ascontiguousarray(np.linalg.inv(a).T)
    _eliminate(a, True)
    return a.T.copy()


@leaf
def replace_row(inverse: Array, i: int, row: Array, start: int, stop: int) -> float:
    """Sherman-Morrison for a new row ``i`` of A, in columns ``start:stop`` of B. Returns ``|A'| / |A|``.

    ``|A|`` is linear in the row, so the ratio is ``row @ B[:, i]``; the old row is orthogonal to the
    other columns of B, so it is never needed.
    """
    ratio = dot(row, inverse[i])
    for j in range(inverse.shape[1]):
        inverse[i, j] /= ratio
    for c in range(start, stop):
        if c != i:
            add(inverse[c], -dot(row, inverse[c]), inverse[i])
    return ratio


@routine
def catch_up(inverse: Array, rows: Array, columns: Array, start: int) -> None:
    """Apply delayed ``replace_row`` updates to the columns of B from ``start`` on, as matrix products.

    ``rows`` are the new rows of A in turn, and ``columns`` what ``replace_row`` left in their columns of B.
    """
    rest = inverse[start:]
    overlap = np.dot(rows, columns.T)
    factors = np.dot(rows, rest.T)
    for p in range(len(rows)):
        for q in range(p):
            add(factors[p], -overlap[p, q], factors[q])
    change = np.dot(factors.T, columns)
    for c in range(len(rest)):
        add(rest[c], -1.0, change[c])


@routine
def rows_ratio(inverse: Array, changed: Array, rows: Array) -> float:
    """``|A'| / |A|`` when the rows ``changed`` become ``rows``: ``det(rows @ B[:, changed])``."""
    m = changed.size
    small = np.empty((m, m))
    for p in range(m):
        for q in range(m):
            small[p, q] = dot(rows[p], inverse[changed[q]])
    ratio = 1.0
    for p in range(m):  # each pivot is the ratio for one row, which is positive while A is stable
        ratio *= small[p, p]
        for q in range(p + 1, m):
            add(small[q], -small[q, p] / small[p, p], small[p])
    return ratio


@routine
def flush_symmetric(inverse: Array, left: Array, right: Array, start: int) -> None:
    """``inverse -= left @ right.T`` on the upper triangle from ``start`` on; then empty the buffers."""
    n = len(inverse)
    for top in range(start, n, 64):
        change = np.dot(left[top : top + 64], right[top:].T)
        for r in range(len(change)):
            add(inverse[top + r, top:], -1.0, change[r])
    left.fill(0.0)
    right.fill(0.0)


@leaf
def read_symmetric(column: Array, inverse: Array, left: Array, right: Array, j: int, start: int) -> None:
    """Column ``j`` of ``inverse - left @ right.T`` from row ``start`` on, read from the upper triangle."""
    for r in range(start, len(inverse)):
        value = inverse[min(r, j), max(r, j)]
        for p in range(left.shape[1]):
            value -= left[j, p] * right[r, p]
        column[r] = value
