"""Operations on short vectors. As plain loops they need no temporary array and no call to BLAS."""

import numpy as np

from pymc_sw._jit import leaf
from pymc_sw._typing import Array


@leaf
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for t in range(a.size):
        total += a[t] * b[t]
    return total


@leaf
def sum_log1p(values: Array, factor: float) -> float:
    """``sum(log(1 + factor * values))`` for terms that are all finite, with one log for many of them."""
    total = 0.0
    for first in range(0, values.size, 128):
        run, product = values[first : first + 128], 1.0
        for t in range(run.size):
            product *= 1 + factor * run[t]
        if 1e-300 < product < np.inf:
            total += np.log(product)
        else:
            for t in range(run.size):
                total += np.log1p(factor * run[t])
    return total


@leaf
def largest(values: Array) -> float:
    """Two at a time, since each comparison waits for the last."""
    even, odd = values[-1], values[-1]
    for t in range(0, values.size - 1, 2):
        even, odd = even if even > values[t] else values[t], odd if odd > values[t + 1] else values[t + 1]
    return even if even > odd else odd


@leaf
def add(target: Array, factor: float, values: Array) -> None:
    """``target += factor * values``."""
    for t in range(target.size):
        target[t] += factor * values[t]


@leaf
def assign(target: Array, factor: float, values: Array) -> None:
    """``target[:] = factor * values``."""
    for t in range(target.size):
        target[t] = factor * values[t]


@leaf
def fill(target: Array, value: float) -> None:
    for t in range(target.size):
        target[t] = value


@leaf
def add_product(target: Array, vector: Array, matrix: Array) -> None:
    """``target += vector @ matrix``, four rows at a time."""
    rows = len(matrix)
    for t in range(0, rows - 3, 4):
        a, b, c, d = vector[t], vector[t + 1], vector[t + 2], vector[t + 3]
        w, x, y, z = matrix[t], matrix[t + 1], matrix[t + 2], matrix[t + 3]
        for j in range(target.size):
            target[j] += a * w[j] + b * x[j] + c * y[j] + d * z[j]
    for t in range(rows - rows % 4, rows):
        add(target, vector[t], matrix[t])
