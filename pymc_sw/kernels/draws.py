"""Draws from random numbers made beforehand: handing numba a generator takes longer than these draws do."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload_method

from pymc_sw._typing import Array
from pymc_sw.kernels import regression
from pymc_sw.kernels.base import Slopes, kernel
from pymc_sw.kernels.empty import NO_SLOPES


class _Normals(NamedTuple):
    """Stands in for a generator in a kernel that only calls ``standard_normal()``."""

    values: Array
    used: Array


@overload_method(types.NamedTuple, "standard_normal")
def _standard_normal(self: Any) -> Callable[..., float] | None:
    def take(self: Any) -> Any:
        self.used[0] += 1
        return self.values[self.used[0] - 1]

    return take if self.instance_class is _Normals else None


def draw_slopes(
    pencil: regression.Pencil,
    rho: float,
    scale: float,
    slopes: Slopes,
    coefs: Array,
    rng: np.random.Generator,
) -> float:
    """``regression.draw_slopes``, with the same numbers."""
    return _draw_slopes(pencil, rho, scale, slopes, coefs, rng.standard_normal(coefs.size - 1))


@kernel
def _draw_slopes(
    pencil: regression.Pencil, rho: float, scale: float, slopes: Slopes, coefs: Array, normals: Array
) -> float:
    source: Any = _Normals(normals, np.zeros(1, np.int64))
    return regression.draw_slopes(pencil, rho, scale, slopes, coefs, source)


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


def compile_draws() -> None:
    """Load these kernels before chains fork, so that no chain has to."""
    pencil = regression.pencil_from(np.eye(2), np.zeros((4, 0)), np.array([1.0, 0.0, 0.0]))
    _draw_slopes(pencil, 0.0, 1.0, NO_SLOPES, np.ones(1), np.zeros(0))
    pick(np.zeros(1), np.zeros(1), 0.5)
