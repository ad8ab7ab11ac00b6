"""W as a function of one tensor ``w``: links, signed spillovers, or the shares of some sparse candidates.

Every kind answers the same questions, and the ``symbolic_`` methods wrap the answers for a PyTensor graph.
Below, ``A = I - rho W`` and ``B = inv(A)``. Values have the unit on their last axis. Many draws are served at
once if ``w`` has leading axes, which broadcast against those of (..., time, unit) values as in ``matmul``.
"""

from collections.abc import Callable, Iterable
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from pymc_sw._guards import one_blas_thread
from pymc_sw._typing import Array, Tensor
from pymc_sw.distributions.ops import Numeric, call
from pymc_sw.logdet import Candidates
from pymc_sw.logdet.iteration import solve_each

#: Up to this many units, products with a dense copy of a sparse matrix are faster.
_DENSE_UNITS = 150


class Operator:
    """The questions."""

    #: The core dimensions of ``w``.
    signature: str
    #: Is it known that every row sums to one?
    stochastic = False
    #: Are the rows of ``w`` divided by their sums to give W?
    standardize = False
    #: How many draws ``terms`` can take at once; None for any number.
    most_draws: int | None = None
    broadcasting: tuple[str, ...] = ("solve", "multipliers", "lags", "leads")

    def matrix(self, w: Array) -> Any:
        raise NotImplementedError

    def lag(self, w: Array, values: Array) -> Array:
        """W applied along the last axis."""
        raise NotImplementedError

    def terms(self, w: Array) -> list[tuple[Any, Any]]:
        """Draws of W as a sum of shares times matrices, which are (draw, n, n) or the same in all draws."""
        raise NotImplementedError

    def period(self, t: int) -> "Operator":
        """The operator of one period."""
        return self

    def radius(self, w: Array) -> Array | float:
        """A bound on the moduli of W's eigenvalues."""
        raise NotImplementedError

    def solve(self, rho: Any, w: Array, values: Array) -> Array:
        """B applied along the last axis. Draws of ``rho`` have the shape (..., 1, 1)."""
        raise NotImplementedError

    def solver(self, rho: Any, w: Array) -> Callable[[Array], Array]:
        """``solve`` for repeated use."""
        return partial(self.solve, rho, w)

    def multipliers(self, rho: Any, w: Array) -> Array:
        """``tr(B)``, ``tr(BW)``, ``sum(B)`` and ``sum(BW)``, each over n, along a last axis."""
        core = w.shape[w.ndim - len(self.signature.split(",")) :]
        draws = np.broadcast_shapes(np.shape(rho), w.shape[: -len(core)])
        rho, w = np.broadcast_to(rho, draws), np.broadcast_to(w, draws + core)
        with one_blas_thread():
            return np.reshape([self._multipliers(rho[at], w[at]) for at in np.ndindex(draws)], (*draws, 4))

    def _multipliers(self, rho: float, w: Array) -> Array:
        raise NotImplementedError

    def symbolic_lag(self, w: Tensor, values: Tensor) -> Tensor:
        raise NotImplementedError

    def symbolic_log_det(self, rho: Tensor, w: Tensor) -> Tensor:
        return call(self, "log_det", rho, w)

    def symbolic_solve(self, rho: Tensor, w: Tensor, values: Tensor) -> Tensor:
        periods = pt.atleast_2d(values)
        solved = call(self, "solve", pt.atleast_2d(rho), w, periods, shape=periods.type.shape)
        return solved if values.ndim > 1 else solved.squeeze(0)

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
        return f"{type(self).__name__}(standardize={self.standardize})"

    def matrix(self, w: Array) -> Array:
        w = np.asarray(w, dtype=np.float64)
        if not self.standardize:
            return w
        sums = w.sum(-1, keepdims=True)
        return w / np.where(sums > 0, sums, 1)

    def lag(self, w: Array, values: Array) -> Array:
        return values @ self.matrix(w).mT

    def terms(self, w: Array) -> list[tuple[Any, Any]]:
        return [(1.0, self.matrix(w))]

    def radius(self, w: Array) -> Array | float:
        return 1.0 if self.standardize else np.abs(w).sum(-1).max(-1)

    def solve(self, rho: Any, w: Array, values: Array) -> Array:
        with one_blas_thread():
            solved = np.linalg.solve(_filter(rho, self.matrix(w)), np.atleast_2d(values).mT).mT
        return solved if values.ndim > 1 else solved[0]

    def solver(self, rho: Any, w: Array) -> Callable[[Array], Array]:
        transposed = self.solve(rho, w, np.eye(w.shape[-1]))
        return lambda values: values @ transposed

    def unit_multipliers(self, rho: float, w: Array) -> Array:
        """(4, unit): the diagonals and the column sums whose means are the ``multipliers`` of one draw."""
        w = self.matrix(w)
        transposed = _inverse(_filter(rho, w).T) if rho else np.eye(len(w))
        own, total = np.einsum("ij,ij->j", transposed, w), transposed.sum(1) @ w
        return np.array([1 + rho * own, own, 1 + rho * total, total])  # B = I + rho B W

    def _multipliers(self, rho: float, w: Array) -> Array:
        return self.unit_multipliers(rho, w).mean(1)

    def log_det(self, rho: float, matrix: Array) -> float:
        """Takes W itself. NUTS asks again at every leapfrog step, so the last answer is kept."""
        last = self._last
        if last is None or last[0] != rho or not np.array_equal(last[1], matrix):
            with one_blas_thread():
                value = np.linalg.slogdet(_filter(rho, matrix))[1] if self._admits(rho, matrix) else -np.inf
            last = self._last = (float(rho), matrix.copy(), value)
        return last[2]

    def _admits(self, rho: float, matrix: Array) -> bool:
        return bool(abs(rho) * self.radius(matrix) < 1)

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
        return super().symbolic_log_det(rho, self._symbolic_matrix(w))


class SignedW(DenseW):
    """An unrestricted Lambda, which stands for ``rho W`` as a whole: it goes with a rho of 1."""

    def __init__(self) -> None:
        super().__init__(standardize=False)

    def _admits(self, rho: float, matrix: Array) -> bool:
        return True


def _filter(rho: Any, w: Array) -> Array:
    a = -rho * w
    np.einsum("...ii->...i", a)[:] += 1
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
        self.n, self.stochastic = candidates.n, candidates.stochastic

    def __repr__(self) -> str:
        return f"SparseW(n={self.n}, matrices={len(self.candidates.matrices)})"

    @cached_property
    def _matrices(self) -> list[Any]:
        return [m.toarray() if self.n <= _DENSE_UNITS else m for m in self.candidates.matrices]

    def matrix(self, w: Array) -> Any:
        return self.candidates.matrix(w)

    def lag(self, w: Array, values: Array) -> Array:
        return _combine(w, (_times(values, matrix.T) for matrix in self._matrices))

    def terms(self, w: Array) -> list[tuple[Any, Any]]:
        return list(zip(w.T[..., None, None], self._matrices, strict=True))

    def radius(self, w: Array) -> float:
        return 1 / self.candidates.bounds[1]

    def solve(self, rho: Any, w: Array, values: Array) -> Array:
        if np.ndim(rho) <= 2 and w.ndim == 1:  # one draw
            return self.candidates.solve(np.asarray(rho).item(), w, _rows(values).T).T.reshape(values.shape)
        periods, n = values.shape[-2:]
        draws = np.broadcast_shapes(np.shape(rho)[:-2], w.shape[:-1], values.shape[:-2])
        rho, w = (
            np.broadcast_to(rho, (*draws, 1, 1)).ravel(),
            _rows(np.broadcast_to(w, (*draws, w.shape[-1]))),
        )
        rhs = np.broadcast_to(values, (*draws, periods, n)).reshape(-1, periods, n)
        coefficients = np.repeat(rho[:, None] * w, periods, axis=0)
        solved, converged = solve_each(self.candidates.matrices, coefficients, _rows(rhs))
        for draw in np.flatnonzero(~converged.reshape(-1, periods).all(1)):
            solved.reshape(rhs.shape)[draw] = self.solve(rho[draw], w[draw], rhs[draw])
        return solved.reshape(*draws, periods, n)

    def _multipliers(self, rho: float, w: Array) -> Array:
        if rho == 0 and self.stochastic:
            return np.array([1.0, 0.0, 1.0, 1.0])
        return self.candidates.multipliers(rho, w)

    def log_det(self, rho: float, w: Array) -> float:
        return self.candidates.log_det(rho, w)

    def log_det_gradient(self, rho: float, w: Array) -> tuple[float, Array]:
        return self.candidates.log_det_grad(rho, w)[1:]

    def lags(self, values: Array) -> Array:
        """Every candidate's lag, on a new last axis."""
        lags = [_times(values, matrix.T) for matrix in self._matrices]
        return np.stack(lags, -1) if len(lags) > 1 else lags[0][..., None]

    def leads(self, lags: Array) -> Array:
        """The transpose of ``lags``."""
        return reduce(np.add, (_times(lags[..., i], matrix) for i, matrix in enumerate(self._matrices)))

    def lags_pullback(self, cotangent: Tensor, values: Tensor) -> list[Tensor]:
        return [call(self, "leads", cotangent, shape=values.type.shape)]

    def leads_pullback(self, cotangent: Tensor, lags: Tensor) -> list[Tensor]:
        return [call(self, "lags", cotangent, shape=lags.type.shape)]

    def symbolic_lag(self, w: Tensor, values: Tensor) -> Tensor:
        count = len(self.candidates.matrices)
        lags = call(self, "lags", values, shape=(*values.type.shape, count))
        return (lags * w).sum(-1) if count > 1 else lags.squeeze(-1)  # a known W has the share 1


def _rows(values: Array) -> Array:
    return values.reshape(-1, values.shape[-1])


def _times(values: Array, matrix: Any) -> Array:
    """``values @ matrix`` as one product, whatever the leading axes. The matrix may span all periods."""
    return (values.reshape(-1, matrix.shape[0]) @ matrix).reshape(values.shape)


def _combine(shares: Array, terms: Iterable[Array]) -> Array:
    """The sum of the terms, each times its entry on the last axis of ``shares``."""
    by_term = shares if shares.ndim == 1 else np.moveaxis(shares, -1, 0)[..., None, None]
    return reduce(np.add, map(np.multiply, by_term, terms))
