"""What random walks on a sparse W give at a cost that is linear in its size. Below, ``B = inv(I - rho W)``.

W is non-negative, and no row of ``|rho| W`` sums to 1.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pymc_sw._jit import kernel, leaf
from pymc_sw._typing import Array

#: Walks from each unit, and in all. The traces' error is then about a tenth of a slope's posterior sd.
_WALKS, _LEAST_WALKS = 4, 20_000
_TOLERANCE = 1e-7


class _Rows(NamedTuple):
    """Compressed rows, whose entries are all the same within a row."""

    starts: Array
    columns: Array
    shares: Array


def _rows_of(w: csr_array) -> _Rows:
    shares = np.append(w.data, 0.0)[w.indptr[:-1]]
    return _Rows(w.indptr.astype(np.uint32), w.indices.astype(np.uint32), shares)


def traces(w: csr_array, rho: float) -> tuple[float, float]:
    """Unbiased estimates of ``tr(B W)`` and ``log|I - rho W|``, for a W whose rows weigh their links equally.

    The terms in ``tr(W^2)`` are exact. The noise depends on the arguments alone, and is new for each rho.
    """
    n, square = w.shape[0], float(w.multiply(w.T).sum())
    rng = np.random.default_rng(np.float64(rho).view(np.uint64))
    walks = max(_WALKS, -(-_LEAST_WALKS // n))
    higher, higher_log = _returns(_rows_of(w), rho, walks, rng)
    return rho * square + higher / walks, -(rho**2) * square / 2 - rho * higher_log / walks


@kernel
def _returns(rows: _Rows, rho: float, walks: int, rng: np.random.Generator) -> tuple[float, float]:
    """Over walks from every unit, the sums of ``rho^(s-1) W^s[i, i]`` for s > 2, and of the same over s.

    After two steps a walk goes on with the probability that its next step weighs. The step home is not drawn:
    every visit to a unit that links to the start counts with the weight of that link.
    """
    starts, columns, shares = rows
    total, total_log = 0.0, 0.0
    for i in range(shares.size):
        for _ in range(walks):
            at, weight, steps = np.uint32(i), 1.0, 0
            while starts[at + 1] > starts[at]:
                count = starts[at + 1] - starts[at]
                gain = rho * shares[at] * count
                chance = 1.0 if steps < 2 else abs(gain)
                draw = rng.random()
                if draw >= chance:
                    break
                at, steps = columns[starts[at] + np.uint32(draw / chance * count)], steps + 1
                weight *= gain / chance
                if steps > 1 and _links_to(rows, at, i):
                    total += weight * shares[at]
                    total_log += weight * shares[at] / (steps + 1)
    return total, total_log


@leaf
def _links_to(rows: _Rows, unit: int, other: int) -> bool:
    found = False
    for place in range(rows.starts[unit], rows.starts[unit + 1]):
        found |= rows.columns[place] == other
    return found


def mean_multiplier(w: csr_array, rho: float) -> float:
    """The mean of ``B W @ 1``."""
    sums = w.sum(axis=1)
    if np.ptp(sums) < 1e-12:
        return float(sums[0] / (1 - rho * sums[0]))
    return float(_solve(_rows_of(w), rho, sums).mean())


@kernel
def _solve(rows: _Rows, rho: float, b: Array) -> Array:
    """``B @ b`` by Gauss-Seidel sweeps."""
    x, change = b / (1 - rho * b), np.inf
    while change > _TOLERANCE * b.size:
        change = 0.0
        for i in range(b.size):
            total = 0.0
            for place in range(rows.starts[i], rows.starts[i + 1]):
                total += x[rows.columns[place]]
            new = b[i] + rho * rows.shares[i] * total
            change, x[i] = change + abs(new - x[i]), new
    return x
