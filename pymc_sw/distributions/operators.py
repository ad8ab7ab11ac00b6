"""W as a function of one tensor: a dense matrix of links, or the shares of some sparse candidates.

Both operators have the same numeric methods, and the ``symbolic_`` ones wrap those for a PyTensor graph.
Arrays have the unit on their last axis.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from pymc_sw._guards import one_blas_thread
from pymc_sw._typing import Array, Tensor
from pymc_sw.distributions.ops import Numeric, call
from pymc_sw.logdet import Candidates


class Operator:
    """What the two kinds share."""

    #: The core dimensions of the tensor that W is a function of.
    signature: str
    #: Is it known that every row sums to one?
    stochastic = False

    def matrix(self, w: Array) -> Any:
        raise NotImplementedError

    def solve(self, rho: float, w: Array, values: Array) -> Array:
        """``inv(A)`` applied along the last axis."""
        raise NotImplementedError

    def multipliers(self, rho: float, w: Array) -> Array:
        """With ``B = inv(A)``: ``tr(B)``, ``tr(BW)``, ``sum(B)`` and ``sum(BW)``, each over n."""
        raise NotImplementedError

    def symbolic_lag(self, w: Tensor, values: Tensor) -> Tensor:
        raise NotImplementedError

    def symbolic_log_det(self, rho: Tensor, w: Tensor) -> Tensor:
        raise NotImplementedError

    def lag(self, w: Array, values: Array) -> Array:
        """W applied along the last axis."""
        return (self.matrix(w) @ values.reshape(-1, values.shape[-1]).T).T.reshape(values.shape)

    def symbolic_solve(self, rho: Tensor, w: Tensor, values: Tensor) -> Tensor:
        return call(self, "solve", rho, w, values, shape=values.type.shape)

    def symbolic_multipliers(self, rho: Tensor, w: Tensor) -> Tensor:
        return call(self, "multipliers", rho, w, shape=(4,))

    def log_det_pullback(self, cotangent: Tensor, rho: Tensor, w: Tensor) -> list[Tensor]:
        slopes = Numeric(self, "log_det_gradient", (("float64", ()), ("float64", w.type.shape)))(rho, w)
        return [cotangent * slope for slope in slopes]


class DenseW(Operator):
    """W from a non-negative matrix that is part of the model, such as an ``Adjacency``."""

    signature = "(n,n)"

    def __init__(self, standardize: bool) -> None:
        self.standardize = standardize
        self._last: tuple[float, Array, float] | None = None

    def __repr__(self) -> str:
        return f"DenseW(standardize={self.standardize})"

    def matrix(self, w: Array) -> Array:
        w = np.asarray(w, dtype=np.float64)
        sums = w.sum(1, keepdims=True)
        return w / np.where(sums > 0, sums, 1) if self.standardize else w

    def solve(self, rho: float, w: Array, values: Array) -> Array:
        with one_blas_thread():
            solved = np.linalg.solve(_filter(rho, self.matrix(w)), values.reshape(-1, len(w)).T)
        return solved.T.reshape(values.shape)

    def multipliers(self, rho: float, w: Array) -> Array:
        w = self.matrix(w)
        if rho == 0:
            return np.array([1, 0, 1, w.sum() / len(w)])
        with one_blas_thread():
            transposed = _inverse(_filter(rho, w).T)
            own, total = np.einsum("ij,ij->", transposed, w) / len(w), transposed.sum(1) @ w.sum(1) / len(w)
        return np.array([1 + rho * own, own, 1 + rho * total, total])  # B = I + rho B W

    def log_det(self, rho: float, matrix: Array) -> float:
        """Takes W itself. NUTS asks again at every leapfrog step, so the last answer is kept."""
        last = self._last
        if last is None or last[0] != rho or not np.array_equal(last[1], matrix):
            stable = abs(rho) * (1 if self.standardize else matrix.sum(1).max()) < 1
            with one_blas_thread():
                value = np.linalg.slogdet(_filter(rho, matrix))[1] if stable else -np.inf
            last = self._last = (float(rho), matrix.copy(), value)
        return last[2]

    def log_det_gradient(self, rho: float, matrix: Array) -> tuple[float, Array]:
        if self.log_det(rho, matrix) == -np.inf:
            return 0.0, np.zeros(matrix.shape)
        with one_blas_thread():
            transposed = _inverse(_filter(rho, matrix).T)
        return -(transposed * matrix).sum(), -rho * transposed

    def _symbolic_matrix(self, w: Tensor) -> Tensor:
        w = pt.cast(w, "float64")
        sums = w.sum(1, keepdims=True)
        return w / pt.switch(sums > 0, sums, 1) if self.standardize else w

    def symbolic_lag(self, w: Tensor, values: Tensor) -> Tensor:
        return pt.dot(values, self._symbolic_matrix(w).T)

    def symbolic_log_det(self, rho: Tensor, w: Tensor) -> Tensor:
        return call(self, "log_det", rho, self._symbolic_matrix(w))


def _filter(rho: float, w: Array) -> Array:
    a = -rho * w
    a.flat[:: len(w) + 1] += 1
    return a


def _inverse(a: Array) -> Array:
    """In place and without checks, at three quarters of the work of ``numpy.linalg.inv``."""
    factors, pivots, _ = linalg.lapack.dgetrf(a, overwrite_a=True)
    return linalg.lapack.dgetri(factors, pivots, lwork=64 * len(a), overwrite_lu=True)[0]


class SparseW(Operator):
    """``W = sum_l gamma[l] * W_l`` for given sparse matrices; a known W is the case of one."""

    signature = "(l)"

    def __init__(self, candidates: Candidates, names: tuple[str, ...] = ("W",)) -> None:
        self.candidates, self.names = candidates, names
        self.stochastic = candidates.stochastic

    def __repr__(self) -> str:
        return f"SparseW(n={self.candidates.n}, matrices={len(self.candidates.matrices)})"

    def matrix(self, w: Array) -> Any:
        return self.candidates.matrix(w)

    def solve(self, rho: float, w: Array, values: Array) -> Array:
        return self.candidates.solve(float(rho), w, values.reshape(-1, values.shape[-1]).T).T.reshape(
            values.shape
        )

    def multipliers(self, rho: float, w: Array) -> Array:
        if rho == 0 and self.stochastic:
            return np.array([1.0, 0.0, 1.0, 1.0])
        return self.candidates.multipliers(rho, w)

    def log_det(self, rho: float, w: Array) -> float:
        return self.candidates.log_det(rho, w)

    def log_det_gradient(self, rho: float, w: Array) -> tuple[float, Array]:
        return self.candidates.log_det_grad(rho, w)[1:]

    def lags(self, values: Array) -> Array:
        """Every candidate's lag, on a new last axis."""
        flat = values.reshape(-1, values.shape[-1]).T
        return np.stack([(matrix @ flat).T.reshape(values.shape) for matrix in self.candidates.matrices], -1)

    def leads(self, lags: Array) -> Array:
        """The transpose of ``lags``."""
        flat = lags.reshape(-1, *lags.shape[-2:])
        total: Any = sum(flat[..., i] @ matrix for i, matrix in enumerate(self.candidates.matrices))
        return total.reshape(lags.shape[:-1])

    def lags_pullback(self, cotangent: Tensor, values: Tensor) -> list[Tensor]:
        return [call(self, "leads", cotangent, shape=values.type.shape)]

    def leads_pullback(self, cotangent: Tensor, lags: Tensor) -> list[Tensor]:
        return [call(self, "lags", cotangent, shape=lags.type.shape)]

    def symbolic_lag(self, w: Tensor, values: Tensor) -> Tensor:
        lags = call(self, "lags", values, shape=(*values.type.shape, len(self.candidates.matrices)))
        return (lags * w).sum(-1)

    def symbolic_log_det(self, rho: Tensor, w: Tensor) -> Tensor:
        return call(self, "log_det", rho, w)
