"""Draws among the points of a grid."""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import kernel, leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.stream import pick
from pymc_sw.kernels.vectors import assign

#: A log weight this far below the best is lost to rounding in their sum.
_NEGLIGIBLE = 40.0


class Choice(NamedTuple):
    position: int
    #: The log of the weights' sum.
    log_total: float
    #: The standard deviation of the position.
    spread: float


@leaf
def _weigh(logp: Array, weights: Array) -> tuple[float, float, float]:
    """Write the probabilities. Returns the log of their former sum, and the position's mean and sd."""
    best = -np.inf
    for g in range(logp.size):
        best = logp[g] if logp[g] > best else best
    total, first, second = 0.0, 0.0, 0.0
    for g in range(logp.size):
        weights[g] = np.exp(logp[g] - best) if logp[g] > best - _NEGLIGIBLE else 0.0
        total, first, second = total + weights[g], first + weights[g] * g, second + weights[g] * g * g
    assign(weights, 1 / total, weights)
    return best + np.log(total), first / total, np.sqrt(max(second / total - (first / total) ** 2, 0.0))


@kernel
def draw_position(logp: Array, draw: float) -> tuple[int, float, float]:
    weights = np.empty(logp.size)
    log_total, _, spread = _weigh(logp, weights)
    return pick(weights, draw), log_total, spread


def choose(logp: Array, draw: float) -> Choice:
    """A position by its log weight, for a uniform ``draw``. NaN counts as no weight."""
    return Choice(*draw_position(logp, draw))


@kernel
def overshooting(logp: Array, current: int, correlation: float) -> Array:
    """Log probabilities for a proposal: ``logp``, tilted so that the draw has this correlation with the last.

    If ``logp`` is Gaussian, so is the result, and it leaves ``logp`` as it is (Adler's over-relaxation).
    """
    tilted, work = np.empty(logp.size), np.empty(logp.size)
    _, mean, spread = _weigh(logp, work)
    variance = max(spread, 0.5) ** 2 * (1 - correlation**2)
    for g in range(logp.size):
        tilted[g] = (
            logp[g] + correlation * (g - mean) * (current - mean - correlation * (g - mean) / 2) / variance
        )
    log_total, _, _ = _weigh(tilted, work)
    for g in range(logp.size):
        tilted[g] -= log_total
    return tilted
