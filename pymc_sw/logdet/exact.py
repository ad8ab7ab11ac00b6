"""A factorisation for each evaluation."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import SuperLU, splu

from pymc_sw._typing import Array

#: Up to this many units, dense factorisations beat sparse ones.
DENSE_SIZE = 200
_BLOCK = 256


def combine(matrices: Sequence[csr_array], gamma: Array) -> csr_array:
    """W(gamma), without the entries of matrices whose weight is zero."""
    terms = [weight * w for weight, w in zip(gamma, matrices, strict=True) if weight]
    return sum(terms[1:], terms[0]) if terms else csr_array(matrices[0].shape)


class Exact:
    """Exact values from LU factors with pivoting."""

    def __init__(self, matrices: Sequence[csr_array]) -> None:
        self.matrices = matrices
        self.n = matrices[0].shape[0]

    def value(self, rho: float, gamma: Array) -> float:
        if self.n <= DENSE_SIZE:
            return float(np.linalg.slogdet(self._dense_system(rho, gamma))[1])
        return float(np.log(np.abs(self._sparse_factors(rho, gamma).U.diagonal())).sum())

    def values(self, rho: Array, gamma: Array) -> Array:
        return np.array([self.value(r, gamma) for r in rho])

    def pairs(self, rho: Array, gamma: Array) -> Array:
        return np.array([self.value(r, g) for r, g in zip(rho, gamma, strict=True)])

    def gradient(self, rho: float, gamma: Array) -> tuple[float, float, Array]:
        traces = self._traces(rho, gamma)
        return self.value(rho, gamma), -float(gamma @ traces), -rho * traces

    def slope(self, rho: float, gamma: Array) -> float:
        return -float(gamma @ self._traces(rho, gamma))

    def total(self, rho: float, gamma: Array) -> float:
        return float(self.solver(rho, gamma)(gamma @ self._row_sums).mean())

    def solver(self, rho: float, gamma: Array) -> Callable[[Array], Array]:
        """The map from a right-hand side to B times it."""
        if self.n <= DENSE_SIZE:
            return partial(lu_solve, lu_factor(self._dense_system(rho, gamma)))
        return self._sparse_factors(rho, gamma).solve

    @cached_property
    def _dense(self) -> Array:
        return np.stack([w.toarray() for w in self.matrices], axis=-1)

    @cached_property
    def _row_sums(self) -> Array:
        return np.stack([w.sum(axis=1) for w in self.matrices])

    def _dense_system(self, rho: float, gamma: Array) -> Array:
        return np.eye(self.n) - self._dense @ (rho * gamma)

    def _sparse_factors(self, rho: float, gamma: Array) -> SuperLU:
        system = (eye_array(self.n) - combine(self.matrices, rho * gamma)).tocsc()
        return splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})

    def _traces(self, rho: float, gamma: Array) -> Array:
        """tr(B W_l) for each l, from a block of the columns of B at a time."""
        solve = self.solver(rho, gamma)
        if self.n <= DENSE_SIZE:
            return np.einsum("ji,ijl->l", solve(np.eye(self.n)), self._dense)
        traces = np.zeros(len(self.matrices))
        for start in range(0, self.n, _BLOCK):
            columns = solve(np.eye(self.n, min(_BLOCK, self.n - start), -start))
            traces += [w[start : start + _BLOCK].multiply(columns.T).sum() for w in self.matrices]
        return traces
