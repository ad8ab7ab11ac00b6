"""Stochastic estimates of tr(W^k), from probe vectors on which neighbouring units do not meet."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from scipy.sparse import csr_array

from pymc_sw._jit import kernel
from pymc_sw._typing import Array
from pymc_sw.logdet.simd import ROW_BYTES, add_scaled, zero_rows

#: Probes are multiplied in blocks of this many, in single precision.
BLOCK = ROW_BYTES // 4
#: Added to every product, where it is lost in rounding but keeps out slow subnormal numbers.
_FLOOR = 1e-20
_FEWEST_ORDERS = 12
_SIGN_SETS = 64


class Probes:
    """Each unit has a random sign in the one probe z_c of its colour, and zero in the others.

    The error of sum_c z_c' W^k z_c comes only from the entries of W^k that join two units of one colour.
    It is zero when there are as many probes as units.
    """

    def __init__(self, graphs: Sequence[csr_array], blocks: int, seed: int) -> None:
        n = graphs[0].shape[0]
        enough = -(-n // BLOCK)
        # Exact traces are worth twice the cost.
        self.count = count = BLOCK * (enough if enough <= 2 * blocks else blocks)
        self.colors = np.arange(n)
        if count < n:
            indptr = np.cumsum(np.concatenate([[0], *(np.diff(g.indptr) for g in graphs)]))
            indices = np.concatenate([g.indices for g in graphs]).astype(np.int32)
            _color(indptr, indices, self.colors, *np.zeros((2, count)))
        self.signs = _balanced_signs(self.colors, np.random.default_rng(seed))
        #: The trace of the zeroth power.
        self.rank: int = n

    def spread(self, z: csr_array) -> None:
        """Turn probes of groups into probes of units, for tr(Z'W^k Z). A row of Z has one entry."""
        self.colors, self.signs = self.colors[z.indices], z @ self.signs

    def centered_traces(self, w: csr_array, orders: int, negligible: float) -> Array:
        """tr(W^k) - 1'W^k 1 / n from k = 0, up to ``orders`` or until under ``negligible`` times ``rank``.

        Centring removes the Perron root of a stochastic W, whose noise would never decay.
        """
        n = w.shape[0]
        block, lane = np.divmod(self.colors, BLOCK)
        own = (block * n + np.arange(n)) * BLOCK + lane
        current, following = zero_rows(2 * n * self.count // BLOCK, np.float32).reshape(2, -1, n, BLOCK)
        current.put(own, self.signs)
        means = np.bincount(self.colors, self.signs, self.count) / n
        arrays = w.indptr.astype(np.int64), w.indices.astype(np.uint32), w.data.astype(np.float32)
        traces = [self.rank - 1.0]
        for k in range(1, orders + 1):
            sums = np.zeros((len(current), BLOCK), np.float32)
            _multiply(*arrays, current, following, sums)
            current, following = following, current
            traces.append(self.signs @ current.take(own) - means @ sums.ravel())
            if k >= _FEWEST_ORDERS and max(map(abs, traces[-2:])) < negligible * self.rank:
                break
        return np.array(traces)


def _balanced_signs(colors: Array, rng: np.random.Generator) -> Array:
    """The random signs, out of several sets, that come nearest to the true trace of 11', which is n.

    Otherwise centring would add that error to every trace of a W whose walks spread slowly.
    """
    sets = (rng.choice([-1.0, 1.0], colors.size) for _ in range(_SIGN_SETS))
    return min(sets, key=lambda signs: abs(np.square(np.bincount(colors, signs)).sum() - colors.size))


def dense_traces(w: csr_array, orders: int) -> Array:
    """tr(W^k) exactly, from k = 0 to at least ``orders``. tr(W^(8a + b)) takes only W^(8a) and W^b."""
    dense, identity = w.toarray(), np.eye(w.shape[0])
    *short, stride = accumulate([dense] * 8, np.matmul, initial=identity)
    transposed = accumulate([stride.T] * (orders // 8), np.matmul, initial=identity)
    return np.array([np.vdot(long, power) for long in transposed for power in short])


def gaussian_traces(w: csr_array, orders: int, count: int) -> Array:
    """Barry and Pace's estimate of tr(W^k) from k = 0: the mean of n z'W^k z / z'z over normal z."""
    n = w.shape[0]
    start = np.random.default_rng(0).standard_normal((n, count))
    start /= np.linalg.norm(start, axis=0)
    traces, current = [float(n)], start
    for _ in range(orders):
        current = w @ current
        traces.append(n * float(np.vdot(start, current)) / count)
    return np.array(traces)


@kernel
def _color(indptr: Array, indices: Array, colors: Array, used: Array, penalty: Array) -> None:
    """Give each unit the colour that is rarest among the units nearest to it in any of the stacked graphs."""
    n, count, limit = colors.size, used.size, 3 * used.size
    seen, queue = np.zeros(n, np.int64), np.zeros(limit, np.int64)
    search = 0
    for i in range(n):
        for c in range(count):
            penalty[c] = 1e-9 * used[c]
        for offset in range(0, indptr.size - 1, n):
            search += 1
            seen[i], queue[0], head, tail = search, i, 0, 1
            while head < tail < limit:
                row = offset + queue[head]
                head += 1
                for p in range(indptr[row], indptr[row + 1]):
                    j = indices[p]
                    if seen[j] != search and tail < limit:
                        seen[j], queue[tail] = search, j
                        tail += 1
                        if j < i:
                            penalty[colors[j]] += 1 / ((tail + 8) * (tail + 8))
        best = 0
        for c in range(count):
            if penalty[c] < penalty[best]:
                best = c
        colors[i] = best
        used[best] += 1


@kernel
def _multiply(
    indptr: Array, indices: Array, data: Array, blocks: Array, products: Array, sums: Array
) -> None:
    """Write W times each of ``blocks`` to ``products``, and add its column sums to a row of ``sums``."""
    for b in range(len(blocks)):
        block, out = blocks[b], products[b]
        for i in range(len(block)):
            for s in range(BLOCK):
                out[i, s] = _FLOOR
            for p in range(indptr[i], indptr[i + 1]):
                add_scaled(out, i, block, indices[np.uint64(p)], data[np.uint64(p)])
            add_scaled(sums, b, out, i, np.float32(1))
