"""Operations on short vectors. As plain loops they need no temporary array and no call to BLAS."""

import numpy as np

from pymc_sw._jit import inlined, leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.lanes import FEW, WIDE, load, load_few, store


@leaf
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for t in range(a.size):
        total += a[t] * b[t]
    return total


@leaf
def sum_log1p(values: Array, factor: float) -> float:
    """``sum(log(1 + factor * values))`` for values that are not negative, with one log for many of them."""
    total = 0.0
    for first in range(0, values.size, 128):
        run, product = values[first : first + 128], 1.0
        for t in range(run.size):
            product *= 1 + factor * run[t]
        if product < np.inf:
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


@inlined
def add(target: Array, factor: float, values: Array) -> None:
    """``target += factor * values``."""
    whole = target.size & -FEW
    for t in range(0, whole, FEW):
        store(target, t, load_few(target, t) + factor * load_few(values, t))
    for t in range(target.size & (FEW - 1)):
        target[whole + t] += factor * values[whole + t]


@inlined
def assign(target: Array, factor: float, values: Array) -> None:
    """``target[:] = factor * values``."""
    whole = target.size & -FEW
    for t in range(0, whole, FEW):
        store(target, t, factor * load_few(values, t))
    for t in range(target.size & (FEW - 1)):
        target[whole + t] = factor * values[whole + t]


@leaf
def fill(target: Array, value: float) -> None:
    for t in range(target.size):
        target[t] = value


@leaf
def clear(target: Array) -> None:
    """Of any number of axes."""
    for entry in range(target.size):
        target.flat[entry] = 0


@inlined
def add_product(target: Array, vector: Array, matrix: Array) -> None:
    """``target += vector @ matrix``."""
    whole = target.size & -WIDE
    for j in range(0, whole, WIDE):
        total = load(target, j)
        for t in range(len(matrix)):
            total = total + vector[t] * load(matrix, t * matrix.shape[1] + j)
        store(target, j, total)
    for t in range(len(matrix) if whole < target.size else 0):
        add(target[whole:], vector[t], matrix[t, whole:])
