"""Gaussian slopes, from the cross-products of the residual's columns."""

import numpy as np

from pymc_sw._jit import leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.likelihood import SlopePrior
from pymc_sw.kernels.stream import Stream, normal


@leaf
def integrate_slopes(cross: Array, precision: float, prior: SlopePrior, factor: Array) -> float:
    """The log of ``exp(-precision * coefs' cross coefs / 2)`` integrated over the unnormalised prior.

    Reads the lower triangle of ``cross``. Leaves the Cholesky factor L of the slopes' posterior precision in
    ``factor[:-1]``, and ``L' @ mean`` in ``factor[-1]``. Minus infinity if that precision is singular.
    """
    size = len(cross) - 1
    value = -0.5 * precision * cross[0, 0]
    for c in range(size):
        for r in range(c, size + 1):
            if r < size:
                entry = precision * cross[r + 1, c + 1] + prior.precision[r, c]
            else:
                entry = prior.shift[c] - precision * cross[c + 1, 0]
            for q in range(c):
                entry -= factor[r, q] * factor[c, q]
            if r > c:
                factor[r, c] = entry / factor[c, c]
            elif entry > 0:
                factor[c, c] = np.sqrt(entry)
            else:
                return -np.inf
        value += 0.5 * factor[size, c] ** 2 - np.log(factor[c, c])
    return value


@leaf
def draw_from_factor(factor: Array, coefs: Array, stream: Stream) -> None:
    """Overwrite ``coefs[1:]`` with a draw, by back-substitution in what ``integrate_slopes`` left."""
    size = len(factor) - 1
    for c in range(size - 1, -1, -1):
        value = factor[size, c] + normal(stream)
        for r in range(c + 1, size):
            value -= factor[r, c] * coefs[r + 1]
        coefs[c + 1] = value / factor[c, c]
