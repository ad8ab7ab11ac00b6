"""Exact low-order traces tr(W(gamma)^k), as polynomials in gamma."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pymc_sw._jit import kernel
from pymc_sw._typing import Array

MAX_ORDER = 4


class Traces(NamedTuple):
    """tr(W^k) is the sum, over the terms of degree k, of a coefficient times a product of weights."""

    order: int
    #: One row a term: the matrices that it multiplies, padded with -1.
    words: Array
    degrees: Array
    coefficients: Array

    @classmethod
    def from_terms(cls, order: int, terms: dict[tuple[int, ...], float]) -> "Traces":
        """From the coefficient of each product of weights."""
        words = np.array([word + (-1,) * (MAX_ORDER - len(word)) for word in terms])
        return cls(order, words, (words >= 0).sum(axis=1), np.array(list(terms.values()), dtype=float))

    def restrict(self, indices: Array) -> "Traces":
        """The polynomials on the face of the simplex where only ``indices`` have weight."""
        matches = self.words[:, :, None] == indices
        keep = matches.sum(axis=(1, 2)) == self.degrees
        words = np.where(self.words < 0, -1, matches.argmax(axis=2))
        return Traces(self.order, words[keep], self.degrees[keep], self.coefficients[keep])

    def at(self, gamma: Array) -> Array:
        """tr(W^k) for k from 0 to ``MAX_ORDER``, with zeros where it is not known."""
        add_traces(self, gamma, traces := np.zeros(MAX_ORDER + 1))
        return traces


class _Links(NamedTuple):
    """CSR arrays in which row i L + l is row i of W_l."""

    indptr: Array
    indices: Array
    data: Array


def paths_of_two(matrices: Sequence[csr_array]) -> float:
    """The number of paths of two links, which sets the cost of the third and fourth traces."""
    leaving = sum(np.diff(w.indptr).astype(float) for w in matrices)
    return float(sum(np.take(leaving, w.indices).sum() for w in matrices))


def exact_traces(matrices: Sequence[csr_array], order: int) -> Traces:
    """The traces up to ``order``, which is 2 or 4. No product of matrices is ever stored."""
    size = len(matrices)
    pairs = list(combinations_with_replacement(range(size), 2))
    terms: dict[tuple[int, ...], float] = {
        (a, b): (1 if a == b else 2) * matrices[a].multiply(matrices[b].T).sum() for a, b in pairs
    }
    if order > 2:
        halves = [(a,) for a in range(size)] + pairs
        position = np.array(
            [[halves.index((min(a, b), max(a, b))) for b in range(size)] for a in range(size)]
        )
        loops = np.zeros((len(halves), len(halves)))
        forward, backward = _interleave(matrices), _interleave([w.T.tocsr() for w in matrices])
        _close_loops(forward, backward, position, loops, np.zeros((matrices[0].shape[0], len(halves))))
        for back in range(size, len(halves)):
            for out, half in enumerate(halves):
                word = tuple(sorted(halves[back] + half))
                terms[word] = terms.get(word, 0.0) + loops[back, out]
    return Traces.from_terms(order, terms)


def _interleave(matrices: Sequence[csr_array]) -> _Links:
    size, n = len(matrices), matrices[0].shape[0]
    stacked = vstack(matrices, format="csr")[np.arange(size * n).reshape(size, n).T.ravel()]
    return _Links(stacked.indptr.astype(np.int64), stacked.indices.astype(np.int32), stacked.data)


@kernel
def _close_loops(forward: _Links, backward: _Links, position: Array, loops: Array, reached: Array) -> None:
    """Join the paths of one or two links from i to j with the paths of two links from j to i.

    The W_l do not commute, so each order of multiplication is walked; ``position`` then pools those that
    share a product of weights.
    """
    size, (n, width) = position.shape[0], reached.shape
    slot, units = np.zeros(n, np.int64), np.zeros(n + 1, np.int64)
    for i in range(n):
        count = 0
        indptr, indices, data = forward.indptr, forward.indices, forward.data
        for a in range(size):
            for p in range(indptr[i * size + a], indptr[i * size + a + 1]):
                k = indices[p]
                if not slot[k]:
                    count += 1
                    slot[k], units[count] = count, k
                reached[slot[k] - 1, a] += data[p]
                for b in range(size):
                    for q in range(indptr[k * size + b], indptr[k * size + b + 1]):
                        j = indices[q]
                        if not slot[j]:
                            count += 1
                            slot[j], units[count] = count, j
                        reached[slot[j] - 1, position[a, b]] += data[p] * data[q]
        indptr, indices, data = backward.indptr, backward.indices, backward.data
        for a in range(size):
            for p in range(indptr[i * size + a], indptr[i * size + a + 1]):
                k = indices[p]
                for b in range(size):
                    for q in range(indptr[k * size + b], indptr[k * size + b + 1]):
                        row = slot[indices[q]]
                        if row:
                            weight, back = data[p] * data[q], position[a, b]
                            for s in range(width):
                                loops[back, s] += weight * reached[row - 1, s]
        for row in range(count):
            slot[units[row + 1]] = 0
            for s in range(width):
                reached[row, s] = 0.0


@kernel
def add_traces(traces: Traces, gamma: Array, out: Array) -> None:
    """Add tr(W^k) to ``out[k]``."""
    for term in range(traces.degrees.size):
        product = traces.coefficients[term]
        for place in range(traces.degrees[term]):
            product *= gamma[traces.words[term, place]]
        out[traces.degrees[term]] += product
