"""The log-determinant of one matrix from its eigenvalues."""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import rsf2csf, schur
from scipy.sparse import csr_array

from pymc_sw._jit import kernel
from pymc_sw._typing import Array


class Eigen:
    """log|I - rho W| = sum_i log|1 - rho lambda_i|."""

    def __init__(self, w: csr_array) -> None:
        self.w = w
        self.eigenvalues = np.linalg.eigvals(w.toarray()).astype(complex)

    def values(self, rho: Array, gamma: Array) -> Array:
        return _log_product(np.array(rho), self.eigenvalues)

    pairs = values

    def gradient(self, rho: float, gamma: Array) -> tuple[float, float, Array]:
        slope = self.slope(rho, gamma)
        return self.values(np.array([rho]), gamma).item(), slope, np.array([rho * slope])

    def slope(self, rho: float, gamma: Array) -> float:
        return -float((self.eigenvalues / (1 - rho * self.eigenvalues)).sum().real)

    def total(self, rho: float, gamma: Array) -> float:
        return _triangular_form(rho, *self._schur)

    @cached_property
    def _schur(self) -> tuple[Array, Array, Array]:
        """W = Q T Q*, so 1'BW1 = (1'Q) (I - rho T)^-1 (Q* W 1); eigenvectors may not exist."""
        t, q = rsf2csf(*schur(self.w.toarray()))
        return np.ascontiguousarray(t), q.mean(axis=0), q.conj().T @ self.w.sum(axis=1)


@kernel
def _log_product(rho: Array, eigenvalues: Array) -> Array:
    """Multiplies the squared moduli, and takes a logarithm only when a product nears the float range."""
    logs = np.zeros(rho.size)
    product = np.ones(rho.size)
    for i in range(eigenvalues.size):
        real, imag = eigenvalues[i].real, eigenvalues[i].imag
        for j in range(rho.size):
            product[j] *= (1 - rho[j] * real) ** 2 + (rho[j] * imag) ** 2
        if i % 8 == 7 or i == eigenvalues.size - 1:
            for j in range(rho.size):
                if not 1e-40 < product[j] < 1e40:
                    logs[j] += math.log(max(product[j], 1e-300))
                    product[j] = 1.0
    for j in range(rho.size):
        logs[j] = (logs[j] + math.log(product[j])) / 2
    return logs


@kernel
def _triangular_form(rho: float, t: Array, left: Array, right: Array) -> float:
    """left' (I - rho T)^-1 right, by back substitution."""
    x = right.copy()
    form = 0j
    for i in range(x.size - 1, -1, -1):
        row, known = t[i, i + 1 :], x[i + 1 :]
        above = 0j
        for j in range(row.size):
            above += row[j] * known[j]
        x[i] = (x[i] + rho * above) / (1 - rho * t[i, i])
        form += left[i] * x[i]
    return form.real
