"""Interpolation in x over an interval at whose ends the function may have logarithmic poles.

With u = log((x - low) / (high - x)) such a function is asymptotically linear in u. It is expanded in
Chebyshev polynomials of t = asinh(u / 2), scaled to [-1, 1], which thins the nodes out along those tails.
"""

import math

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from pymc_sw._jit import leaf
from pymc_sw._typing import Array

#: Even, so that no node lies at the centre.
NODES = 64
#: Beyond this u, about 1e-9 of the interval from an end, the curve continues as a straight line.
_EDGE = 20.0
_SPAN = math.asinh(_EDGE / 2)
_POINTS = chebpts1(NODES)


def nodes(low: float, high: float) -> Array:
    """The values of x at which the function must be known."""
    return low + (high - low) / (1 + np.exp(-2 * np.sinh(_SPAN * _POINTS)))


def fit(values: Array) -> Array:
    """A row of coefficients for each row of values at the nodes."""
    return np.linalg.solve(chebvander(_POINTS, NODES - 1), values.T).T


@leaf
def evaluate(
    coefficients: Array, x: Array, interval: tuple[float, float], value: Array, slope: Array, work: Array
) -> None:
    """Write the curve and its slope at each x, by Clenshaw's recurrence. ``work`` has three such rows."""
    low, high = interval
    t, last_value, last_slope = work[0], work[1], work[2]
    for j in range(x.size):
        t[j] = _locate(x[j], low, high)[0]
        value[j] = last_value[j] = slope[j] = last_slope[j] = 0.0
    for k in range(NODES - 1, 0, -1):
        coefficient = coefficients[k]
        for j in range(x.size):
            last_slope[j], slope[j] = slope[j], 2 * value[j] + 2 * t[j] * slope[j] - last_slope[j]
            last_value[j], value[j] = value[j], coefficient + 2 * t[j] * value[j] - last_value[j]
    for j in range(x.size):
        in_u = (value[j] + t[j] * slope[j] - last_slope[j]) * _dt_du(t[j])
        beyond = _locate(x[j], low, high)[1] if abs(t[j]) > 0.999 else 0.0
        value[j] = coefficients[0] + t[j] * value[j] - last_value[j] + beyond * in_u
        slope[j] = in_u * (1 / (x[j] - low) + 1 / (high - x[j]))


@leaf
def _locate(x: float, low: float, high: float) -> tuple[float, float]:
    """t, and how far u lies beyond the edge."""
    u = math.log((x - low) / (high - x))
    if abs(u) < _EDGE:
        return math.asinh(u / 2) / _SPAN, 0.0
    return math.copysign(1.0, u), u - math.copysign(_EDGE, u)


@leaf
def _dt_du(t: float) -> float:
    return 1 / (2 * _SPAN * math.cosh(_SPAN * t))
