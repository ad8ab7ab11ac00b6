"""The log-determinant as exact low-order traces plus an interpolated remainder.

With W scaled to spectral radius at most 1, x the matching rho, and t_k = tr(W(gamma)^k),

    log|I - xW| = -sum_{k <= K} x^k t_k / k + x^(K+1) (1 + t_K) h(x, gamma).

Dividing by 1 + t_K takes most of the dependence on gamma out of h, which is interpolated.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_sw._jit import kernel
from pymc_sw._typing import Array
from pymc_sw.logdet import chebyshev, polynomials, simplex
from pymc_sw.logdet.polynomials import MAX_ORDER, Traces
from pymc_sw.logdet.simplex import Spline

#: The expansion is smooth in gamma, so differences of this size give its gradient to about six digits.
_STEP = 1e-7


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
        values, _ = self._log_det(rho[None] * self.radius, gamma[None])
        return values.ravel()

    def pairs(self, rho: Array, gamma: Array) -> Array:
        values, _ = self._log_det(rho[:, None] * self.radius, gamma)
        return values.ravel()

    def slope(self, rho: float, gamma: Array) -> float:
        _, slope = self._log_det(np.array([[rho * self.radius]]), gamma[None])
        return slope.item() * self.radius

    def total(self, rho: float, gamma: Array) -> float:
        x = rho * self.radius
        walks, _, _ = self._interpolate(self.walks, np.array([[x]]), gamma[None])
        # BW = W + x B W^2
        return (float(self.mean_sums @ gamma) + x * math.sinh(walks.item())) * self.radius

    def gradient(self, rho: float, gamma: Array) -> tuple[float, float, Array]:
        points = np.vstack([gamma, gamma + _STEP * np.eye(gamma.size)])
        values, slopes = self._log_det(np.full((len(points), 1), rho * self.radius), points)
        return values.item(0), slopes.item(0) * self.radius, (values[1:, 0] - values[0]) / _STEP

    def _log_det(self, x: Array, gamma: Array) -> tuple[Array, Array]:
        """The value and the slope in x. Each row of ``x`` has its own row of ``gamma``."""
        value, slope, traces = self._interpolate(self.remainder, x, gamma)
        _expand(x, traces, self.traces.order, value, slope)
        return value, slope

    def _interpolate(self, field: Field, x: Array, gamma: Array) -> tuple[Array, Array, Array]:
        """A field and its slope in the shape of ``x``, and the traces for each row of ``gamma``."""
        return _interpolate(x, gamma, (self.low, self.high), self.traces, field.curves, field.spline)


@kernel
def _interpolate(
    x: Array, gamma: Array, interval: tuple[float, float], exact: Traces, curves: Array, spline: Spline
) -> tuple[Array, Array, Array]:
    values, slopes, traces = np.zeros(x.shape), np.zeros(x.shape), np.zeros((len(x), MAX_ORDER + 1))
    covariates, terms = np.zeros(MAX_ORDER - 1), np.zeros(spline.weights.shape[1])
    work = np.zeros((3, x.shape[1]))
    for row in range(len(x)):
        polynomials.add_traces(exact, gamma[row], traces[row])
        for k in range(2, MAX_ORDER + 1):
            covariates[k - 2] = math.log1p(traces[row, k])
        simplex.fill_terms(spline, gamma[row], covariates, terms)
        coefficients = np.zeros(chebyshev.NODES)
        for curve in range(len(curves)):
            weight = 0.0
            for j in range(terms.size):
                weight += spline.weights[curve, j] * terms[j]
            for k in range(chebyshev.NODES):
                coefficients[k] += weight * curves[curve, k]
        chebyshev.evaluate(coefficients, x[row], interval, values[row], slopes[row], work)
    return values, slopes, traces


@kernel
def _expand(x: Array, traces: Array, order: int, values: Array, slopes: Array) -> None:
    """Overwrite h and its slope by the log-determinant and its slope, by Horner's rule."""
    for row in range(len(x)):
        for j in range(x.shape[1]):
            at, scale = x[row, j], 1 + traces[row, order]
            value, slope = scale * values[row, j], scale * slopes[row, j]
            for k in range(order, 0, -1):
                value, slope = value * at - traces[row, k] / k, slope * at + value
            values[row, j], slopes[row, j] = value * at, slope * at + value
