"""Least squares for many unknowns, each of which enters few equations, by conjugate gradients.

Unlike a factorisation they need no ordering and suffer no fill-in, whatever a new graph's pattern is.
"""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import kernel, leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.vectors import add, assign, dot, fill

#: Of the gradient's norm, relative to the start.
_TOLERANCE = 1e-6


class Entries(NamedTuple):
    """Of a sparse matrix. Those at the same place add up."""

    rows: Array
    columns: Array
    values: Array


@kernel
def least_squares(matrix: Entries, targets: Array, size: int) -> Array:
    """The x that brings ``L @ x`` closest to the targets, for the ``matrix`` L."""
    lengths, by_row = np.zeros(targets.size, np.int64), np.empty(targets.size)
    for row in matrix.rows:
        lengths[row] += 1

    # Most rows have one entry, which adds to the diagonal of L'L and to nothing else.
    gradient, diagonal, alone = np.zeros(size), np.zeros(size), np.zeros(size)
    shared, count = Entries(matrix.rows.copy(), matrix.columns.copy(), matrix.values.copy()), 0
    for place in range(matrix.rows.size):
        row, column, value = matrix.rows[place], matrix.columns[place], matrix.values[place]
        gradient[column] += value * targets[row]
        diagonal[column] += value * value
        if lengths[row] == 1:
            alone[column] += value * value
        else:
            shared.rows[count], shared.columns[count], shared.values[count] = row, column, value
            count += 1
    shared = Entries(shared.rows[:count], shared.columns[:count], shared.values[:count])

    x, direction, scaled, image = np.zeros(size), np.zeros(size), np.empty(size), np.empty(size)
    first, last = -1.0, np.inf
    for _ in range(100 + 20 * size):
        for j in range(size):
            scaled[j] = gradient[j] / diagonal[j]
        norm = dot(gradient, scaled)
        first = norm if first < 0 else first
        if not norm > _TOLERANCE**2 * first:
            break
        assign(direction, norm / last, direction)
        add(direction, 1.0, scaled)
        _apply(image, shared, alone, direction, by_row)
        length, last = norm / dot(direction, image), norm
        add(x, length, direction)
        add(gradient, -length, image)
    return x


@leaf
def _apply(result: Array, matrix: Entries, diagonal: Array, x: Array, by_row: Array) -> None:
    """``result = (L'L + diag(diagonal)) @ x``."""
    rows, columns, values = matrix
    fill(by_row, 0.0)
    for place in range(rows.size):
        by_row[rows[place]] += values[place] * x[columns[place]]
    for j in range(x.size):
        result[j] = diagonal[j] * x[j]
    for place in range(rows.size):
        result[columns[place]] += values[place] * by_row[rows[place]]
