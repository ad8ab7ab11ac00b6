"""Gaussian effects that reach the errors through ``A = I - rho W``, with a sparse W."""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import kernel, leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.vectors import add, assign, dot

#: Of the residual's norm, relative to the start.
_TOLERANCE = 1e-10


class SparseRows(NamedTuple):
    """``rho W``, in compressed rows."""

    starts: Array
    columns: Array
    entries: Array


@leaf
def _apply(result: Array, rows: SparseRows, weights: Array, prior: Array, x: Array) -> None:
    """``result = (A' diag(weights) A + diag(prior)) @ x``."""
    for i in range(x.size):
        result[i] = prior[i] * x[i]
    for i in range(x.size):
        value = x[i]
        for place in range(rows.starts[i], rows.starts[i + 1]):
            value -= rows.entries[place] * x[rows.columns[place]]
        _add_row(result, weights[i] * value, rows, i)


@leaf
def _add_row(target: Array, factor: float, rows: SparseRows, i: int) -> None:
    """``target += factor * A[i]``."""
    target[i] += factor
    for place in range(rows.starts[i], rows.starts[i + 1]):
        target[rows.columns[place]] -= factor * rows.entries[place]


@kernel
def solve_filtered(rows: SparseRows, weights: Array, prior: Array, scores: Array, shift: Array) -> Array:
    """Solve ``(A' diag(weights) A + diag(prior)) x = A' scores + shift`` by conjugate gradients."""
    n = weights.size
    x, residual, direction = np.zeros(n), shift.copy(), np.zeros(n)
    scaled, image = np.empty(n), np.empty(n)
    for i in range(n):
        _add_row(residual, scores[i], rows, i)
    first, last = -1.0, np.inf
    for _ in range(100 + 20 * n):
        for i in range(n):
            scaled[i] = residual[i] / (weights[i] + prior[i])
        norm = dot(residual, scaled)
        first = norm if first < 0 else first
        if not norm > _TOLERANCE**2 * first:
            break
        assign(direction, norm / last, direction)
        add(direction, 1.0, scaled)
        _apply(image, rows, weights, prior, direction)
        length, last = norm / dot(direction, image), norm
        add(x, length, direction)
        add(residual, -length, image)
    return x
