"""Sums of power series in x of which only the first terms are known."""

import numpy as np
from scipy.optimize import nnls
from scipy.sparse import csr_array

from pymc_sw._typing import Array

_TERMS = 4000
_DECAYS = np.exp(-np.geomspace(2.5e-3, 1.5, 50))
_ROOTS = np.concatenate([[1.0, -1.0], _DECAYS, -_DECAYS[::3]])


def mean_walks(w: csr_array, orders: int) -> Array:
    """1'W^k 1 / n for k from 0 to ``orders``."""
    means, current = [1.0], np.ones(w.shape[0])
    for _ in range(orders):
        current = w @ current
        means.append(float(current.mean()))
    return np.array(means)


class Series:
    """Continues a sequence such as tr(W^k) as a non-negative mixture of geometric sequences, and sums it.

    Near x = 1 the series converge slowly. The late terms come from the eigenvalues nearest to 1 and -1,
    which the mixture stands in for.
    """

    def __init__(self, x: Array) -> None:
        self.x = x
        self.k = np.arange(_TERMS)
        self.powers = x[:, None] ** self.k
        self.geometric = _ROOTS[:, None] ** self.k

    def log_sum(self, traces: Array, known: int) -> Array:
        """-sum_k x^k t_k / k over all k above the order up to which the traces are ``known`` exactly."""
        steady, alternating, rest = self._continue(traces)
        rest[: known + 1] -= traces[: known + 1]
        poles = steady * np.log1p(-self.x) + alternating * np.log1p(self.x)
        return poles - self.powers[:, 1:] @ (rest[1:] / self.k[1:])

    def geometric_sum(self, terms: Array) -> Array:
        """sum_k x^k m_k over all k."""
        steady, alternating, rest = self._continue(terms)
        return steady / (1 - self.x) + alternating / (1 + self.x) + self.powers @ rest

    def _continue(self, terms: Array) -> tuple[float, float, Array]:
        """a, b and the decaying r_k in terms_k = a + b (-1)^k + r_k."""
        start = terms.size // 4 * 2
        basis = self.geometric[:, : terms.size - start].T
        weights, _ = nnls(basis, terms[start:], maxiter=100 * _ROOTS.size)
        rest = np.empty(_TERMS)
        rest[start:] = weights[2:] @ self.geometric[2:, : _TERMS - start]
        rest[: terms.size] = terms - weights[:2] @ self.geometric[:2, : terms.size]
        return weights[0], weights[1], rest
