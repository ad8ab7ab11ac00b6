"""Interpolation in x over an interval at whose ends the function may have logarithmic poles.

With u = log((x - low) / (high - x)) such a function is asymptotically linear in u. It is expanded in
Chebyshev polynomials of t = asinh(u / 2), scaled to [-1, 1], which thins the nodes out along those tails.
"""

import math

import numpy as np
from numba import njit
from numpy.polynomial.chebyshev import chebpts1, chebvander

from pymc_sw._typing import Array

#: Even, so that no node lies at the centre.
NODES = 64
#: Beyond this u, about 1e-9 of the interval from an end, the curve continues as a straight line.
_EDGE = 20.0
_SPAN = math.asinh(_EDGE / 2)
_POINTS = chebpts1(NODES)
_END_SLOPE = np.arange(NODES) ** 2 / (_SPAN * math.hypot(2, _EDGE))
_PARITY = (-1.0) ** np.arange(NODES)


def nodes(low: float, high: float) -> Array:
    """The values of x at which the function must be known."""
    return low + (high - low) / (1 + np.exp(-2 * np.sinh(_SPAN * _POINTS)))


def fit(values: Array) -> Array:
    """A row of coefficients for each row of values at the nodes."""
    return np.linalg.solve(chebvander(_POINTS, NODES - 1), values.T).T


@njit(cache=True, fastmath=True, error_model="numpy")
def evaluate(coefficients: Array, x: Array, low: float, high: float) -> Array:
    """The curve at each x, by Clenshaw's recurrence."""
    t, out, later, latest = np.zeros(x.size), np.zeros(x.size), np.zeros(x.size), np.zeros(x.size)
    for j in range(x.size):
        t[j], beyond = _locate(x[j], low, high)
        if beyond:
            for k in range(NODES):
                out[j] += abs(beyond) * coefficients[k] * _END_SLOPE[k] * (1.0 if beyond > 0 else _PARITY[k])
    for k in range(NODES - 1, 0, -1):
        coefficient = coefficients[k]
        for j in range(x.size):
            later[j], latest[j] = latest[j], coefficient + 2 * t[j] * latest[j] - later[j]
    for j in range(x.size):
        out[j] += coefficients[0] + t[j] * latest[j] - later[j]
    return out


@njit(cache=True, fastmath=True, error_model="numpy")
def basis(x: float, low: float, high: float) -> Array:
    """Two rows whose products with the coefficients are the curve at x and its derivative."""
    t, beyond = _locate(x, low, high)
    out = np.zeros((2, NODES))
    out[0, 0], out[0, 1], out[1, 1] = 1.0, t, 1.0
    for k in range(2, NODES):
        out[0, k] = 2 * t * out[0, k - 1] - out[0, k - 2]
        out[1, k] = 2 * out[0, k - 1] + 2 * t * out[1, k - 1] - out[1, k - 2]
    dt_du = 1 / (2 * _SPAN * math.cosh(_SPAN * t))
    du_dx = 1 / (x - low) + 1 / (high - x)
    for k in range(NODES):
        out[0, k] += beyond * out[1, k] * dt_du
        out[1, k] *= dt_du * du_dx
    return out


@njit(cache=True, error_model="numpy")
def _locate(x: float, low: float, high: float) -> tuple[float, float]:
    """t, and how far u lies beyond the edge."""
    u = math.log((x - low) / (high - x))
    inside = min(max(u, -_EDGE), _EDGE)
    return math.log(inside / 2 + math.sqrt(inside * inside / 4 + 1)) / _SPAN, u - inside
