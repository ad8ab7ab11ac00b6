"""The matrices of a known or convex W, and everything the models compute from them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pymc_sw._typing import Array
from pymc_sw.logdet import spectrum
from pymc_sw.logdet.eigen import Eigen
from pymc_sw.logdet.evaluator import Evaluator
from pymc_sw.logdet.exact import Exact, combine

METHODS = ("auto", "eigen", "exact")


class Candidates:
    """W(gamma) = sum_l gamma_l W_l for given sparse matrices; one matrix is a known W."""

    def __init__(self, matrices: Sequence[csr_array], method: str = "auto") -> None:
        self.matrices = tuple(csr_array(w, dtype=float) for w in matrices)
        self.n: int = self.matrices[0].shape[0]
        valid = [name for name in METHODS if name != "eigen" or len(matrices) == 1]
        if method not in valid:
            raise ValueError(f"logdet={method!r} is not available here; choose from {valid}.")
        automatic = "eigen" if len(matrices) == 1 and self.n <= 2000 else "exact"
        self.method = automatic if method == "auto" else method
        self.stochastic = spectrum.row_sums_in(self.matrices, (1.0,))
        self._exact = Exact(self.matrices)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        high = 1 / spectrum.radius(self.matrices)
        return -high, high

    @cached_property
    def _lowest(self) -> float:
        return min(self.bounds[0], 1 / min(spectrum.floor(self.matrices), -1e-3))

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Eigen(self.matrices[0]) if self.method == "eigen" else self._exact

    def admits(self, low: float, high: float) -> bool:
        return high <= self.bounds[1] * (1 + 1e-9) and low >= self._lowest * (1 + 1e-9)

    def matrix(self, gamma: Array) -> csr_array:
        return combine(self.matrices, gamma)

    def log_det(self, rho: float | Array, gamma: Array) -> Any:
        grid = np.atleast_1d(np.asarray(rho, dtype=float))
        inside = (grid > self._lowest) & (grid < self.bounds[1])
        out = np.full(grid.shape, -np.inf)
        out[inside] = self._evaluator.values(grid[inside], np.asarray(gamma, dtype=float))
        return out if np.ndim(rho) else float(out[0])

    def log_det_many(self, rho: Array, gamma: Array) -> Array:
        inside = (rho > self._lowest) & (rho < self.bounds[1])
        out = np.full(rho.shape, -np.inf)
        out[inside] = self._evaluator.pairs(rho[inside], gamma[inside])
        return out

    def log_det_grad(self, rho: float, gamma: Array) -> tuple[float, float, Array]:
        if not self._lowest < rho < self.bounds[1]:
            return -np.inf, 0.0, np.zeros(len(gamma))
        return self._evaluator.gradient(float(rho), np.asarray(gamma, dtype=float))

    def multipliers(self, rho: float, gamma: Array) -> Array:
        gamma = np.asarray(gamma, dtype=float)
        own = -self._evaluator.slope(rho, gamma) / self.n
        total = 1 / (1 - rho) if self.stochastic else self._evaluator.total(rho, gamma)
        return np.array([1 + rho * own, own, 1 + rho * total, total])

    def solve(self, rho: float, gamma: Array, rhs: Array) -> Array:
        return self._exact.solver(rho, np.asarray(gamma, dtype=float))(rhs)

    def subset(self, indices: Sequence[int]) -> "Candidates":
        return Candidates([self.matrices[i] for i in indices])

    def prepare(self) -> None:
        self.log_det(0.0, np.full(len(self.matrices), 1 / len(self.matrices)))

    def exact_log_det(self, rho: float, gamma: Array) -> float:
        return self._exact.value(rho, np.asarray(gamma, dtype=float))
