"""Draws for the steps, from random numbers made beforehand: handing numba a generator takes longer."""

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.kernels import regression
from pymc_sw.kernels.base import Slopes, kernel


def draw_slopes(
    pencil: regression.Pencil,
    rho: float,
    scale: float,
    slopes: Slopes,
    coefs: Array,
    rng: np.random.Generator,
) -> float:
    """Redraw ``coefs[1:]``, and return the weighted sum of squared residuals that they leave."""
    return regression.draw_slopes(pencil, rho, scale, slopes, coefs, rng.standard_normal(coefs.size - 1))


@kernel
def pick(values: Array, logp: Array, uniform: float) -> tuple[int, float, float]:
    """A position drawn by its log weight, the log of the total weight, and the weighted sd of the values."""
    best = -np.inf
    for g in range(logp.size):
        best = max(best, logp[g])
    weights, total, mean, variance = np.empty(logp.size), 0.0, 0.0, 0.0
    for g in range(logp.size):
        weights[g] = np.exp(logp[g] - best)
        total += weights[g]
        mean += weights[g] * values[g]
    chosen, below = 0, 0.0
    for g in range(logp.size):
        variance += weights[g] * (values[g] - mean / total) ** 2
        if weights[g] > 0 and below <= uniform * total:
            chosen = g
        below += weights[g]
    return chosen, best + np.log(total), np.sqrt(variance / total)
