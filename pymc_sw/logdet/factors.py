"""Sparse LU of I - xW at many x at once, with one fill-reducing ordering and no pivoting.

For |x| below the reciprocal of the spectral radius, I - xW is an H-matrix, so no pivot vanishes.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numba import njit
from scipy.sparse import block_array, csr_array, diags_array, tril
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import spilu

from pymc_sw._typing import Array
from pymc_sw.logdet.simd import ROW_BYTES, add_scaled, finish_entry, zero_rows

#: Values of x in one pass: half a row for L and half for U, at 8 bytes each.
_LANES = ROW_BYTES // 16
#: A graph whose breadth-first levels are wider than these has no small separators; ordering it is slow.
_WIDEST_BAND, _USUAL_BAND = 4000, 1000


class Pattern:
    """The links of all the matrices, and what it costs to factorise a combination of them."""

    def __init__(self, matrices: Sequence[csr_array]) -> None:
        self.matrices = matrices

    @cached_property
    def graph(self) -> csr_array:
        return csr_array(sum(w + w.T for w in self.matrices)).astype(bool).astype(float)

    @cached_property
    def banded_order(self) -> Array:
        """Breadth first from each component's least linked unit, which keeps neighbours close in memory.

        SciPy's Cuthill-McKee order is alike, but the way in which it breaks ties depends on the processor.
        """
        n = self.graph.shape[0]
        _, component = connected_components(self.graph, directed=False)
        by_degree = np.argsort(np.diff(self.graph.indptr), kind="stable")
        firsts = by_degree[np.unique(component[by_degree], return_index=True)[1]]
        # One search covers all components, from an extra unit that is linked to the first of each.
        indices, indptr = np.append(self.graph.indices, firsts), self.graph.indptr
        rooted = csr_array((np.ones(indices.size), indices, np.append(indptr, indices.size)), (n + 1, n + 1))
        visited = breadth_first_order(rooted, n, return_predecessors=False)[1:]
        return visited[np.argsort(component[visited], kind="stable")]

    @property
    def order(self) -> Array:
        """An order of elimination with little fill."""
        return self._elimination[0]

    @cached_property
    def _elimination(self) -> tuple[Array, Array]:
        """SuperLU's minimum-degree order, from a factorisation that drops every entry; L's column counts."""
        dominant = (diags_array(self.graph.sum(axis=1) + 1) - self.graph).tocsc()
        options = {"SymmetricMode": True}
        factors = spilu(dominant, 1e10, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        order = np.argsort(factors.perm_c)
        parent, counts = _elimination_tree(*_indices(tril(permute(self.graph, order), -1, "csr")))
        return order[_postorder(parent)], counts

    @cached_property
    def work(self) -> float:
        """Multiplications for one triangular factor."""
        banded = permute(self.graph, self.banded_order).tocoo()
        spans = np.abs(banded.row - banded.col)
        if spans.max(initial=0) > _WIDEST_BAND and np.median(spans) > _USUAL_BAND:
            return np.inf
        return float(np.square(self._elimination[1], dtype=float).sum() / 2)


def permute(w: csr_array, order: Array) -> csr_array:
    """The same links, with the units in another order."""
    return w[order][:, order]


def factorise(w: csr_array, x: Array) -> tuple[Array, Array]:
    """log|I - xW| and 1'BW^2 1 / n at each nonzero x, eliminating the units in their present order."""
    n = w.shape[0]
    # With this border the last pivot is the Schur complement 1 - x^2 1'BW^2 1 / n.
    column = csr_array((w @ w.sum(axis=1))[:, None])
    bordered = block_array([[w, column], [csr_array(np.full((1, n), 1 / n)), None]], format="csr")
    lower = tril(bordered + 1j * bordered.T, -1, "csr")
    indptr, indices = _indices(lower)
    parent, counts = _elimination_tree(indptr, indices)
    starts = np.cumsum(counts) - counts
    factors = zero_rows(counts.sum(), np.float64)
    rows = np.empty(counts.sum(), np.uint32)
    logs, last = [], []
    for lanes in np.resize(x, (-(-x.size // _LANES), _LANES)):
        pivots, front = np.ones((n + 1, _LANES)), zero_rows(n + 1, np.float64)
        _eliminate(indptr, indices, lower.data, parent, starts, lanes, factors, rows, pivots, front)
        logs.append(np.log(np.abs(pivots[:n])).sum(axis=0))
        last.append(pivots[n].copy())
    return np.concatenate(logs)[: x.size], (1 - np.concatenate(last)[: x.size]) / x**2


def _indices(w: csr_array) -> tuple[Array, Array]:
    return w.indptr.astype(np.int64), w.indices.astype(np.int64)


@njit(cache=True)
def _elimination_tree(indptr: Array, indices: Array) -> tuple[Array, Array]:
    """Each unit's parent, and the number of entries below the diagonal in its column of L."""
    n = indptr.size - 1
    parent, seen, counts = np.zeros(n, np.int64), np.zeros(n, np.int64), np.zeros(n, np.int64)
    for k in range(n):
        seen[k] = k
        for p in range(indptr[k], indptr[k + 1]):
            j = indices[p]
            while seen[j] != k:
                if counts[j] == 0:
                    parent[j] = k
                counts[j] += 1
                seen[j] = k
                j = parent[j]
    return parent, counts


@njit(cache=True)
def _postorder(parent: Array) -> Array:
    """Each subtree in one run, which has the same fill and keeps the columns in use in the cache."""
    n = parent.size
    sizes, ends, order = np.ones(n, np.int64), np.zeros(n, np.int64), np.zeros(n, np.int64)
    for j in range(n):
        if parent[j]:  # 0 marks a root
            sizes[parent[j]] += sizes[j]
    ends[0] = n
    for j in range(n - 1, -1, -1):
        place = ends[parent[j]] - 1
        ends[parent[j]] -= sizes[j]
        order[place], ends[j] = j, place
    return order


@njit(cache=True, fastmath=True, error_model="numpy")
def _eliminate(
    indptr: Array,
    indices: Array,
    data: Array,
    parent: Array,
    starts: Array,
    x: Array,
    factors: Array,
    rows: Array,
    pivots: Array,
    front: Array,
) -> None:
    """Find row k of L and column k of U for each k in turn, and write the diagonal of U to ``pivots``.

    ``data`` holds W_kj + i W_jk for j < k. A row of ``factors`` holds L_kj for every x and then U_jk, and a
    row of ``front`` holds column k and then row k of I - xW, so one vector operation updates both.
    """
    n, lanes = parent.size, _LANES
    seen, reach, ends = np.zeros(n, np.int64), np.zeros(n, np.int64), np.zeros(n, np.int64)
    scale = np.zeros(2 * lanes)
    for k in range(n):
        seen[k], ends[k], top = k, starts[k], n
        for p in range(indptr[k], indptr[k + 1]):
            j, length = indices[p], 0
            for s in range(lanes):
                front[j, s] = -x[s] * data[p].imag
                front[j, lanes + s] = -x[s] * data[p].real
            # Row k of L fills along the paths up the tree; children are listed before their parents.
            while seen[j] != k:
                reach[length], seen[j] = j, k
                j, length = parent[j], length + 1
            while length:
                top, length = top - 1, length - 1
                reach[top] = reach[length]
        for q in range(top, n):
            j = reach[q]
            end = ends[j]
            finish_entry(front, j, factors, end, pivots, k, scale)
            for p in range(np.uint64(starts[j]), np.uint64(end)):
                add_scaled(front, rows[p], factors, p, scale)
            rows[end], ends[j] = k, end + 1
