"""The log-determinant as exact low-order traces plus an interpolated remainder.

With W scaled to spectral radius at most 1, x the matching rho, and t_k = tr(W(gamma)^k),

    log|I - xW| = -sum_{k <= K} x^k t_k / k + x^(K+1) (1 + t_K) h(x, gamma).

Dividing by 1 + t_K takes most of the dependence on gamma out of h, which is interpolated.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba import njit

from pymc_sw._typing import Array
from pymc_sw.logdet import chebyshev, polynomials, simplex
from pymc_sw.logdet.polynomials import MAX_ORDER, Traces
from pymc_sw.logdet.simplex import Spline

Triple: TypeAlias = tuple[Array, Array, Array]


class Field(NamedTuple):
    """A function of (x, gamma): a few curves in x, mixed by a spline in gamma."""

    #: One row of Chebyshev coefficients a curve.
    curves: Array
    spline: Spline

    @classmethod
    def fit(cls, points: Array, traces: Array, values: Array) -> "Field":
        """From the values at each point (rows) and each Chebyshev node (columns)."""
        coefficients = chebyshev.fit(values)
        _, strengths, curves = np.linalg.svd(coefficients, full_matrices=False)
        curves = np.ascontiguousarray(curves[strengths >= 1e-8 * strengths[0]][:24])
        return cls(curves, Spline.fit(points, np.log1p(traces[:, 2:]), coefficients @ curves.T))

    def restrict(self, indices: Array) -> "Field":
        return Field(self.curves, self.spline.restrict(indices))


@dataclass(frozen=True, eq=False)
class Surface:
    """Evaluates the expansion for x = rho * radius between ``low`` and ``high``."""

    radius: float
    low: float
    high: float
    traces: Traces
    remainder: Field
    #: asinh(1'BW^2 1 / n), which grows only logarithmically at a pole.
    walks: Field
    #: 1'W_l 1 / n for each matrix.
    mean_sums: Array

    def restrict(self, indices: Array) -> "Surface":
        """The same function on the face where only ``indices`` have weight."""
        return replace(
            self,
            traces=self.traces.restrict(indices),
            remainder=self.remainder.restrict(indices),
            walks=self.walks.restrict(indices),
            mean_sums=self.mean_sums[indices],
        )

    def values(self, rho: Array, gamma: Array) -> Array:
        return _values(rho * self.radius, gamma, *self._arguments(self.remainder))

    def pairs(self, rho: Array, gamma: Array) -> Array:
        return _pairs(rho * self.radius, gamma, *self._arguments(self.remainder))

    def gradient(self, rho: float, gamma: Array) -> tuple[float, float, Array]:
        x, order = rho * self.radius, self.traces.order
        traces, mixture = _mix(gamma, self.traces[1:], tuple(self.remainder.spline))
        curves, slopes = chebyshev.basis(x, self.low, self.high) @ self.remainder.curves.T
        h = float(curves @ mixture)
        value, slope = _expand(x, h, slopes @ mixture, traces, order)
        in_gamma, in_covariates = self.remainder.spline.gradient(gamma, curves)
        scale = x ** (order + 1) * (1 + traces[order])
        k = np.arange(2, MAX_ORDER + 1)
        in_traces = scale * in_covariates / (1 + traces[2:]) - x**k / k
        in_traces[order - 2] += x ** (order + 1) * h
        return value, slope * self.radius, scale * in_gamma + in_traces @ self.traces.jacobian(gamma)[2:]

    def slope(self, rho: float, gamma: Array) -> float:
        x = rho * self.radius
        traces, h, h_slope = _at(x, gamma, *self._arguments(self.remainder))
        return _expand(x, h, h_slope, traces, self.traces.order)[1] * self.radius

    def total(self, rho: float, gamma: Array) -> float:
        x = rho * self.radius
        # BW = W + x B W^2
        walks = math.sinh(_at(x, gamma, *self._arguments(self.walks))[1])
        return (float(self.mean_sums @ gamma) + x * walks) * self.radius

    def _arguments(self, field: Field) -> tuple[Any, ...]:
        """As plain tuples, whose types numba recognises several times faster than named ones."""
        return self.low, self.high, self.traces.order, self.traces[1:], field.curves, tuple(field.spline)


@njit(cache=True)
def _mix(gamma: Array, terms: Triple, spline: Triple) -> tuple[Array, Array]:
    """The traces at gamma, and the weight of each curve."""
    traces, covariates = polynomials.evaluate(*terms, gamma), np.zeros(MAX_ORDER - 1)
    for k in range(2, MAX_ORDER + 1):
        covariates[k - 2] = math.log1p(traces[k])
    return traces, simplex.evaluate(*spline, gamma, covariates)


@njit(cache=True, fastmath=True)
def _curve(mixture: Array, curves: Array) -> Array:
    coefficients = np.zeros(chebyshev.NODES)
    for r in range(mixture.size):
        for k in range(chebyshev.NODES):
            coefficients[k] += mixture[r] * curves[r, k]
    return coefficients


@njit(cache=True)
def _expand(x: float, h: float, h_slope: float, traces: Array, order: int) -> tuple[float, float]:
    """The log-determinant and its derivative in x, by Horner's rule."""
    value, slope = (1 + traces[order]) * h, (1 + traces[order]) * h_slope
    for k in range(order, 0, -1):
        value, slope = value * x - traces[k] / k, slope * x + value
    return value * x, slope * x + value


@njit(cache=True, fastmath=True)
def _at(
    x: float, gamma: Array, low: float, high: float, order: int, terms: Triple, curves: Array, spline: Triple
) -> tuple[Array, float, float]:
    """The traces, and the value and slope of a field."""
    traces, mixture = _mix(gamma, terms, spline)
    basis, coefficients = chebyshev.basis(x, low, high), _curve(mixture, curves)
    value = slope = 0.0
    for k in range(chebyshev.NODES):
        value += basis[0, k] * coefficients[k]
        slope += basis[1, k] * coefficients[k]
    return traces, value, slope


@njit(cache=True)
def _values(
    x: Array, gamma: Array, low: float, high: float, order: int, terms: Triple, curves: Array, spline: Triple
) -> Array:
    traces, mixture = _mix(gamma, terms, spline)
    out = chebyshev.evaluate(_curve(mixture, curves), x, low, high)
    for j in range(x.size):
        out[j] = _expand(x[j], out[j], 0.0, traces, order)[0]
    return out


@njit(cache=True)
def _pairs(
    x: Array, gamma: Array, low: float, high: float, order: int, terms: Triple, curves: Array, spline: Triple
) -> Array:
    out = np.zeros(x.size)
    for j in range(x.size):
        traces, h, _ = _at(x[j], gamma[j], low, high, order, terms, curves, spline)
        out[j] = _expand(x[j], h, 0.0, traces, order)[0]
    return out
