"""Sparse LU of I - xW at many x at once, with one fill-reducing ordering and no pivoting.

For |x| below the reciprocal of the spectral radius, I - xW is an H-matrix, so no pivot vanishes.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, tril
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import spilu

from pymc_sw._jit import kernel
from pymc_sw._typing import Array
from pymc_sw.logdet.simd import ROW_BYTES, add_scaled, zero_rows

#: Values of x in one pass: half a row for L and half for U, at 8 bytes each.
_LANES = ROW_BYTES // 16
#: A graph whose breadth-first levels are wider than these has no small separators; ordering it is slow.
_WIDEST_BAND, _USUAL_BAND = 4000, 1000


class Tree(NamedTuple):
    """The links below the diagonal, as CSR arrays, and their elimination tree."""

    indptr: Array
    indices: Array
    #: 0 marks a root.
    parent: Array
    #: The number of entries below the diagonal in each column of L.
    counts: Array


class _Factors(NamedTuple):
    """L by columns and U by rows, which have one pattern, at ``_LANES`` values of x."""

    starts: Array
    rows: Array
    #: A row holds L_kj for every x, and then U_jk.
    entries: Array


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

    @cached_property
    def order(self) -> Array:
        """An order of elimination with little fill."""
        order, tree = self._elimination
        return order[_postorder(tree.parent)]

    @cached_property
    def _elimination(self) -> tuple[Array, Tree]:
        """SuperLU's minimum-degree order, from a factorisation that drops every entry, and its tree."""
        dominant = (diags_array(self.graph.sum(axis=1) + 1) - self.graph).tocsc()
        options = {"SymmetricMode": True}
        factors = spilu(dominant, 1e10, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        order = np.argsort(factors.perm_c)
        return order, _tree(tril(permute(self.graph, order), -1, "csr"))

    @cached_property
    def work(self) -> float:
        """Multiplications for one triangular factor."""
        banded = permute(self.graph, self.banded_order).tocoo()
        spans = np.abs(banded.row - banded.col)
        if spans.max(initial=0) > _WIDEST_BAND and np.median(spans) > _USUAL_BAND:
            return np.inf
        _, tree = self._elimination
        return float(np.square(tree.counts, dtype=float).sum() / 2)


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
    tree = _tree(lower)
    size = tree.counts.sum()
    factors = _Factors(
        np.cumsum(tree.counts) - tree.counts, np.empty(size, np.uint32), zero_rows(size, float)
    )
    logs, last = [], []
    for lanes in np.resize(x, (-(-x.size // _LANES), _LANES)):
        pivots, front = np.ones((n + 1, _LANES)), zero_rows(n + 1, np.float64)
        _eliminate(tree, lower.data, lanes, factors, pivots, front, np.zeros(2 * _LANES))
        logs.append(np.log(np.abs(pivots[:n])).sum(axis=0))
        last.append(pivots[n].copy())
    return np.concatenate(logs)[: x.size], (1 - np.concatenate(last)[: x.size]) / x**2


def _tree(lower: csr_array) -> Tree:
    parent, counts = np.zeros((2, lower.shape[0]), np.int64)
    tree = Tree(lower.indptr.astype(np.int64), lower.indices.astype(np.int64), parent, counts)
    _grow(tree)
    return tree


@kernel
def _grow(tree: Tree) -> None:
    """Fill in the parents and counts: row k of L has an entry all along the paths from its links up to k."""
    indptr, indices, parent, counts = tree.indptr, tree.indices, tree.parent, tree.counts
    n = parent.size
    seen = np.zeros(n, np.int64)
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


def _postorder(parents: Array) -> list[int]:
    """Each subtree in one run, which has the same fill and keeps the columns in use in the cache."""
    n, parent = parents.size, parents.tolist()
    sizes, ends, order = [1] * n, [0] * n, [0] * n
    for j in range(n):
        if parent[j]:
            sizes[parent[j]] += sizes[j]
    ends[0] = n
    for j in range(n - 1, -1, -1):
        place = ends[parent[j]] - 1
        ends[parent[j]] -= sizes[j]
        order[place], ends[j] = j, place
    return order


@kernel
def _eliminate(
    tree: Tree, data: Array, x: Array, factors: _Factors, pivots: Array, front: Array, scale: Array
) -> None:
    """Find row k of L and column k of U for each k in turn, and write the diagonal of U to ``pivots``.

    ``data`` holds W_kj + i W_jk for j < k. A row of ``front`` holds column k and then row k of I - xW, so
    that one vector operation with a row of the factors updates both.
    """
    indptr, indices, parent = tree.indptr, tree.indices, tree.parent
    starts, rows, entries = factors.starts, factors.rows, factors.entries
    n, lanes = parent.size, _LANES
    seen, reach, ends = np.zeros(n, np.int64), np.zeros(n, np.int64), np.zeros(n, np.int64)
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
            for s in range(lanes):
                upper, lower = front[j, s], front[j, lanes + s] / pivots[j, s]
                entries[end, s], entries[end, lanes + s] = lower, upper
                scale[s], scale[lanes + s] = -upper, -lower
                pivots[k, s] -= lower * upper
                front[j, s] = front[j, lanes + s] = 0.0
            for p in range(np.uint64(starts[j]), np.uint64(end)):
                add_scaled(front, rows[p], entries, p, scale)
            rows[end], ends[j] = k, end + 1
