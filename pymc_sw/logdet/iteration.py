"""Solving (I - sum_l c_l W_l) x = b for many draws of c and b at once, by Gauss-Seidel sweeps.

The sweeps converge wherever |rho| is within its default bounds, in far less time than a factorisation for
each draw unless it is very near them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pymc_sw._jit import kernel
from pymc_sw._typing import Array

_TOLERANCE = 1e-12
#: A sparse factorisation costs about as much as this many sweeps.
_MOST_SWEEPS = 600
#: So many systems share a pass over the matrices: enough for vector instructions, and few enough for a cache.
_WIDTH = 32


class _Entries(NamedTuple):
    """The matrices, one below the other, as compressed rows."""

    starts: Array
    columns: Array
    weights: Array


def solve_each(matrices: Sequence[csr_array], coefficients: Array, rhs: Array) -> tuple[Array, Array]:
    """For each row of ``coefficients`` and of ``rhs``, the solution, and whether it has converged."""
    stacked = csr_array(vstack(matrices))
    entries = _Entries(stacked.indptr.astype(np.uint32), stacked.indices.astype(np.uint32), stacked.data)
    solutions, converged = np.empty(rhs.shape), np.zeros(len(rhs), bool)
    for first in range(0, len(rhs), _WIDTH):
        block = slice(first, first + _WIDTH)
        c, b = (np.array(values[block].T, float, order="C") for values in (coefficients, rhs))
        x, negligible = b.copy(), _TOLERANCE**2 * np.einsum("id,id->d", b, b)
        for _ in range(_MOST_SWEEPS):
            converged[block] = _sweep(entries, c, b, x) <= negligible
            if converged[block].all():
                break
        solutions[block] = x.T
    return solutions, converged


@kernel
def _sweep(entries: _Entries, c: Array, b: Array, x: Array) -> Array:
    """Set x[i] = b[i] + sum_l c[l] (W_l x)[i] for each unit in turn; return each system's squared change."""
    n, width = x.shape
    change, new = np.zeros(width), np.zeros(width)
    for i in range(n):
        for d in range(width):
            new[d] = b[i, d]
        for matrix in range(len(c)):
            for k in range(entries.starts[matrix * n + i], entries.starts[matrix * n + i + 1]):
                j, weight = entries.columns[k], entries.weights[k]
                for d in range(width):
                    new[d] += c[matrix, d] * weight * x[j, d]
        for d in range(width):
            change[d] += (new[d] - x[i, d]) ** 2
            x[i, d] = new[d]
    return change
