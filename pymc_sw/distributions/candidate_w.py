"""W from a graph over candidate links. Each draw is a sparse matrix of its own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.sparse import csr_array

from pymc_sw._typing import Array, Tensor
from pymc_sw.distributions.candidate_links import CandidateLinks
from pymc_sw.distributions.operators import DenseW, Operator
from pymc_sw.distributions.ops import call
from pymc_sw.logdet import walks
from pymc_sw.logdet.exact import DENSE_SIZE, Exact
from pymc_sw.logdet.factors import Pattern
from pymc_sw.logdet.solve import solve_iteratively

#: The operations that one exact ``log|A|`` may take: some seconds' worth.
_MOST_WORK = 1e10
_ONE = np.ones(1)


def graph_operator(links: CandidateLinks, standardize: bool) -> Operator:
    """The operator of an ``Adjacency`` over these links."""
    return DenseW(standardize) if links.complete else CandidateW(links, standardize)


class CandidateW(Operator):
    """``w`` is (unit, slot), and holds 0s and 1s.

    Beyond ``DENSE_SIZE`` units, traces are estimated by random walks. So is ``log|A|`` if its factorisation
    would fill in; the library's steps never ask for it.
    """

    signature, most_draws = "(n,l)", 1
    broadcasting = (*Operator.broadcasting, "lag", "lead")

    def __init__(self, links: CandidateLinks, standardize: bool) -> None:
        self.links, self.standardize = links, standardize
        self._last: tuple[float, Array, float] | None = None

    def __repr__(self) -> str:
        return f"CandidateW(n={self.links.n}, standardize={self.standardize})"

    def matrix(self, w: Array) -> csr_array:
        """Of one draw."""
        matrix = self.links.matrix(w).astype(np.float64)
        if self.standardize:
            counts = np.diff(matrix.indptr)
            matrix.data /= np.repeat(counts, counts)
        return matrix

    def lag(self, w: Array, values: Array) -> Array:
        return self._by_draw(0.0, w, values, lambda rho, matrix, columns: matrix @ columns)

    def lead(self, w: Array, values: Array) -> Array:
        """``W.T`` applied along the last axis."""
        return self._by_draw(0.0, w, values, lambda rho, matrix, columns: matrix.T @ columns)

    def solve(self, rho: Any, w: Array, values: Array) -> Array:
        return self._by_draw(rho, w, values, _solve)

    def _by_draw(self, rho: Any, w: Array, values: Array, apply: Callable[..., Array]) -> Array:
        """``apply(rho, W, columns)`` for each draw, with the rows of its values as the columns."""
        rows = np.atleast_2d(values)
        draws = np.broadcast_shapes(np.shape(rho)[:-2], w.shape[:-2], rows.shape[:-2])
        rho, w = np.broadcast_to(rho, (*draws, 1, 1)), np.broadcast_to(w, (*draws, *w.shape[-2:]))
        rows, result = np.broadcast_to(rows, (*draws, *rows.shape[-2:])), np.empty((*draws, *rows.shape[-2:]))
        for at in np.ndindex(draws):
            result[at] = apply(rho[at].item(), self.matrix(w[at]), rows[at].T).T
        return result if draws or np.ndim(values) > 1 else result[0]

    def terms(self, w: Array) -> list[tuple[Any, Any]]:
        """For one draw at a time, since no array can hold the matrices of several."""
        (graph,) = w.reshape(-1, *self.links.shape)
        return [(1.0, self.matrix(graph))]

    def radius(self, w: Array) -> Array | float:
        return 1.0 if self.standardize else w.sum(-1).max(-1)

    def _multipliers(self, rho: float, w: Array) -> Array:
        matrix, n = self.matrix(w), self.links.n
        if not abs(rho) * self.radius(w) < 1:
            return np.full(4, np.nan)
        if n <= DENSE_SIZE:
            return DenseW(False).multipliers(rho, matrix.toarray())
        own, total = walks.traces(matrix, rho)[0] / n if rho else 0.0, walks.mean_multiplier(matrix, rho)
        return np.array([1 + rho * own, own, 1 + rho * total, total])

    def log_det(self, rho: float, w: Array) -> float:
        """NUTS asks again at every leapfrog step, so the last answer is kept."""
        last = self._last
        if last is None or last[0] != rho or not np.array_equal(last[1], w):
            value = sparse_log_det(self.matrix(w), float(rho)) if abs(rho) * self.radius(w) < 1 else -np.inf
            last = self._last = (float(rho), w.copy(), value)
        return last[2]

    def slope(self, rho: float, w: Array) -> float:
        """Of ``log|A|`` in rho."""
        return float(np.nan_to_num(-self.links.n * self._multipliers(float(rho), w)[1]))

    def log_det_pullback(self, cotangent: Tensor, rho: Tensor, w: Tensor) -> list[Tensor]:
        return [cotangent * call(self, "slope", rho, w), pt.zeros_like(w, dtype="float64")]

    def symbolic_lag(self, w: Tensor, values: Tensor) -> Tensor:
        periods = pt.atleast_2d(values)
        lag = call(self, "lag", w, periods, shape=periods.type.shape)
        return lag if values.ndim > 1 else lag.squeeze(0)

    def lag_pullback(self, cotangent: Tensor, w: Tensor, values: Tensor) -> list[Tensor]:
        return [pt.zeros_like(w, dtype="float64"), call(self, "lead", w, cotangent, shape=values.type.shape)]

    def lead_pullback(self, cotangent: Tensor, w: Tensor, values: Tensor) -> list[Tensor]:
        return [pt.zeros_like(w, dtype="float64"), call(self, "lag", w, cotangent, shape=values.type.shape)]


def sparse_log_det(matrix: csr_array, rho: float) -> float:
    """``log|I - rho W|`` of a graph's W."""
    if matrix.shape[0] <= 2000 or Pattern([matrix]).work <= _MOST_WORK:
        return Exact([matrix]).value(rho, _ONE)
    return walks.traces(matrix, rho)[1]


def _solve(rho: float, matrix: csr_array, columns: Array) -> Array:
    if matrix.shape[0] <= DENSE_SIZE:
        return Exact([matrix]).solver(rho, _ONE)(columns)
    return solve_iteratively(rho * matrix, columns)
