"""Draws among the points of a grid."""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import kernel
from pymc_sw._typing import Array


class Choice(NamedTuple):
    position: int
    #: The log of the weights' sum.
    log_total: float
    #: The standard deviation of the position.
    spread: float


@kernel
def _choose(logp: Array, draw: float) -> tuple[int, float, float]:
    best = -np.inf
    for g in range(logp.size):
        if logp[g] > best:
            best = logp[g]
    cumulative, total, first, second = np.empty(logp.size), 0.0, 0.0, 0.0
    for g in range(logp.size):
        weight = np.exp(logp[g] - best) if logp[g] > -np.inf else 0.0
        total, first, second = total + weight, first + weight * g, second + weight * g * g
        cumulative[g] = total
    position = 0
    while position < logp.size - 1 and cumulative[position] <= draw * total:
        position += 1
    return position, best + np.log(total), np.sqrt(max(second / total - (first / total) ** 2, 0.0))


def choose(logp: Array, draw: float) -> Choice:
    """A position by its log weight, for a uniform ``draw``. NaN counts as no weight."""
    return Choice(*_choose(logp, draw))
