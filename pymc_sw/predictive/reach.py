"""How a change in y reaches the errors: the matrices ``d e[t] / d y[t]`` and ``d e[t + lag] / d y[t]``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pymc_sw._typing import Array
from pymc_sw.distributions.form import Form, Inputs, is_zero


@dataclass(frozen=True)
class Reach:
    """``L = own * I + sum(coefficient * matrix)`` for a batch of draws.

    Numbers are floats or (draw, 1, 1). A matrix is (draw, n, n), or one for all draws, which may be sparse.
    That of a W that changes spans all periods, and so must the values that it is applied to.
    """

    own: Any
    terms: list[tuple[Any, Any]]

    def __matmul__(self, other: "Reach") -> "Reach":
        terms = [(other.own * a, left) for a, left in self.terms]
        terms += [(self.own * b, right) for b, right in other.terms]
        terms += [(a * b, left @ right) for a, left in self.terms for b, right in other.terms]
        return Reach(self.own * other.own, terms)

    def lead(self, values: Array) -> Array:
        """``L'`` applied along the last axis."""
        return sum((a * _times(values, matrix) for a, matrix in self.terms), self.own * values)

    def inner(self, other: "Reach", weights: Array) -> Array:
        """The diagonal of ``L' diag(weights) other``, along the last axis."""
        pairs = (a * b * _times(weights, left * right) for a, left in self.terms for b, right in other.terms)
        n = weights.shape[-1]
        diagonal = self.own * (other.own + other._diagonal(n)) + other.own * self._diagonal(n)
        return sum(pairs, weights * diagonal)

    def _diagonal(self, n: int) -> Any:
        """That of the terms."""
        return sum(
            a * (m.diagonal().reshape(-1, n) if m.ndim == 2 else m.diagonal(0, 1, 2)[:, None])
            for a, m in self.terms
        )

    def columns(self, draws: int, n: int, first: int = 0) -> sparse.csr_array:
        """Each column of each draw's L, as a row of length n. The columns before ``first`` are left out."""
        ones, total = np.ones((draws, 1, 1)), sparse.csr_array((draws * (n - first), n))
        for a, matrix in [(self.own, sparse.eye_array(n, format="csr")), *self.terms]:
            if sparse.issparse(matrix):
                total = total + sparse.kron((a * ones)[:, 0], matrix[:, first:].T, format="csr")
            else:
                total = total + sparse.csr_array((a * ones * matrix[..., first:].mT).reshape(-1, n))
        return total


def reaches(form: Form, given: Inputs) -> tuple[Reach, Reach | None]:
    """Into the errors of the same period, and into those of one later period, if any."""
    w = form.operator.terms(given.w)

    def less(own: Any, spatial: Any) -> Reach:
        """``own * I - spatial * W``."""
        return Reach(own, [] if is_zero(spatial) else [(-spatial * share, matrix) for share, matrix in w])

    now = less(1.0, given.rho if form.simultaneous else 0.0)
    if form.dynamic:
        _, phi, eta = form.feedback(given.rho, given.phi, given.eta)
        return now, now @ less(-phi, eta) if form.error else less(-phi, eta)
    return now, less(0.0, given.rho) if form.time_lag else None


def whole_reach(form: Form, given: Inputs, periods: int, n: int) -> Reach:
    """For a W that changes: from all cells into all errors, as if the panel were one period."""
    now, after = reaches(form, given)
    if after is None:
        return now
    earlier = sparse.eye_array(periods * n, k=-n * (form.time_lag or 1), format="csr")
    return Reach(now.own, now.terms + (after @ Reach(0.0, [(1.0, earlier)])).terms)


def _times(values: Array, matrix: Any) -> Array:
    if matrix.ndim > 2:
        return values @ matrix
    return (values.reshape(-1, matrix.shape[0]) @ matrix).reshape(values.shape)
