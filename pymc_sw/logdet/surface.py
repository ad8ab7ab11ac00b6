"""The log-determinant as exact low-order traces plus an interpolated remainder.

With W scaled to spectral radius at most 1, x the matching rho, and t_k = tr(W(gamma)^k),

    log|I - xW| = -sum_{k <= K} x^k t_k / k + x^(K+1) (1 + t_K) h(x, gamma).

Dividing by 1 + t_K takes most of the dependence on gamma out of h, which is interpolated.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numba import njit

from pymc_sw._typing import Array
from pymc_sw.logdet import chebyshev, polynomials, simplex
from pymc_sw.logdet.polynomials import MAX_ORDER, Traces
from pymc_sw.logdet.simplex import Spline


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
        traces, mixture = self._mix(self.remainder, gamma)
        x = rho * self.radius
        h = chebyshev.evaluate(mixture @ self.remainder.curves, x, self.low, self.high)
        return _assemble(x, h, traces, self.traces.order)

    def pairs(self, rho: Array, gamma: Array) -> Array:
        curves, spline = self.remainder
        return _pairs(rho * self.radius, gamma, self.low, self.high, *self.traces, curves, *spline)

    def gradient(self, rho: float, gamma: Array) -> tuple[float, float, Array]:
        x, order = rho * self.radius, self.traces.order
        traces, mixture = self._mix(self.remainder, gamma)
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
        traces, h, h_slope = self._at(self.remainder, x, gamma)
        return _expand(x, h, h_slope, traces, self.traces.order)[1] * self.radius

    def total(self, rho: float, gamma: Array) -> float:
        x = rho * self.radius
        # BW = W + x B W^2
        return (
            float(self.mean_sums @ gamma) + x * math.sinh(self._at(self.walks, x, gamma)[1])
        ) * self.radius

    def _mix(self, field: Field, gamma: Array) -> tuple[Array, Array]:
        return _mix(gamma, *self.traces[1:], *field.spline)

    def _at(self, field: Field, x: float, gamma: Array) -> tuple[Array, float, float]:
        """The traces, and the value and slope of a field."""
        traces, mixture = self._mix(field, gamma)
        value, slope = chebyshev.basis(x, self.low, self.high) @ (mixture @ field.curves)
        return traces, value, slope


@njit(cache=True)
def _mix(
    gamma: Array,
    words: Array,
    degrees: Array,
    coefficients: Array,
    centers: Array,
    offsets: Array,
    weights: Array,
) -> tuple[Array, Array]:
    """The traces at gamma, and the weight of each curve."""
    traces, covariates = polynomials.evaluate(words, degrees, coefficients, gamma), np.zeros(MAX_ORDER - 1)
    for k in range(2, MAX_ORDER + 1):
        covariates[k - 2] = math.log1p(traces[k])
    return traces, simplex.evaluate(centers, offsets, weights, gamma, covariates)


@njit(cache=True)
def _expand(x: float, h: float, h_slope: float, traces: Array, order: int) -> tuple[float, float]:
    """The log-determinant and its derivative in x, by Horner's rule."""
    value, slope = (1 + traces[order]) * h, (1 + traces[order]) * h_slope
    for k in range(order, 0, -1):
        value, slope = value * x - traces[k] / k, slope * x + value
    return value * x, slope * x + value


@njit(cache=True)
def _assemble(x: Array, h: Array, traces: Array, order: int) -> Array:
    for j in range(x.size):
        h[j] = _expand(x[j], h[j], 0.0, traces, order)[0]
    return h


@njit(cache=True, fastmath=True)
def _pairs(
    x: Array,
    gamma: Array,
    low: float,
    high: float,
    order: int,
    words: Array,
    degrees: Array,
    coefficients: Array,
    curves: Array,
    centers: Array,
    offsets: Array,
    weights: Array,
) -> Array:
    out = np.zeros(x.size)
    for j in range(x.size):
        traces, mixture = _mix(gamma[j], words, degrees, coefficients, centers, offsets, weights)
        basis = chebyshev.basis(x[j], low, high)
        h = 0.0
        for r in range(mixture.size):
            for k in range(chebyshev.NODES):
                h += mixture[r] * curves[r, k] * basis[0, k]
        out[j] = _expand(x[j], h, 0.0, traces, order)[0]
    return out
