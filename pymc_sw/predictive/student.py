"""A cell's density given all others under Student errors, by quadrature along that cell.

Moving the cell by ``x`` moves each standardised error that it enters from ``z`` to ``z + c x``. The density
along it is then proportional to ``prod(1 + (z + c x)**2 / nu) ** -((nu + 1) / 2)``, which beside an outlier
has several peaks. Gauss-Legendre panels step outwards from one of them. They are short near any peak and grow
geometrically between peaks, so the cost grows only with the logarithm of an outlier's size.
"""

import math

import numpy as np
from scipy import sparse

from pymc_sw._jit import kernel, leaf
from pymc_sw._typing import Array

_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(5)) + np.array([[1], [0]])) / 2  # on [0, 1]
#: A panel spans at most so many local standard deviations, and this share of the way to a pole ahead.
_SPAN, _APPROACH = 2.5, 0.7
#: The share of the integral that each tail may leave out.
_TOLERANCE = 1e-5


def student_conditionals(e: Array, sigma: Array, nu: Array, columns: sparse.csr_array, lag: int) -> Array:
    """The log densities for (draw, time, unit) errors and scales, and each draw's ``nu``.

    Row ``draw * n + i`` of ``columns`` holds the slopes of ``e[t]`` and then ``e[t + lag]`` in ``y[t, i]``.
    """
    scale, nu = np.ascontiguousarray(1 / sigma), np.array(nu, dtype=float)
    indptr, indices = columns.indptr.astype(np.int64), columns.indices.astype(np.int64)
    return _conditionals(np.ascontiguousarray(e * scale), scale, nu, indptr, indices, columns.data, lag)


@kernel
def _conditionals(
    errors: Array, scale: Array, nu: Array, indptr: Array, indices: Array, slopes: Array, lag: int
) -> Array:
    draws, periods, n = errors.shape
    found, z, c = np.empty(errors.shape), np.empty(2 * n), np.empty(2 * n)
    for d in range(draws):
        for t in range(periods):
            for i in range(n):
                count = 0
                for entry in range(indptr[d * n + i], indptr[d * n + i + 1]):
                    period, j = (t, indices[entry]) if indices[entry] < n else (t + lag, indices[entry] - n)
                    if period < periods:
                        z[count], c[count] = errors[d, period, j], slopes[entry] * scale[d, period, j]
                        count += 1
                found[d, t, i] = _log_conditional(z[:count], c[:count], nu[d])
    return found


@leaf
def _log_conditional(z: Array, c: Array, nu: float) -> float:
    """The log density at ``x = 0``."""
    steepest = 0
    for m in range(len(c)):
        if abs(c[m]) > abs(c[steepest]):
            steepest = m
    start = -z[steepest] / c[steepest]
    # The integral is ``total * exp(peak)``, where ``peak`` is the largest log height so far.
    total, peak = 0.0, _log_height(z, c, nu, start)
    for direction in (1.0, -1.0):
        x = start
        length, _ = _outlook(z, c, nu, x, direction)
        while True:
            for k in range(len(_NODES)):
                height = _log_height(z, c, nu, x + direction * length * _NODES[k])
                if height > peak:
                    total, peak = total * math.exp(peak - height), height
                total += length * _WEIGHTS[k] * math.exp(height - peak)
            x += direction * length
            length, log_rest = _outlook(z, c, nu, x, direction)
            if not math.exp(log_rest - peak) > _TOLERANCE * total:
                break
    return _log_height(z, c, nu, 0.0) - peak - math.log(total)


@leaf
def _log_height(z: Array, c: Array, nu: float, x: float) -> float:
    """One logarithm serves many factors, as long as their product stays in range."""
    logs, product, inverse = 0.0, 1.0, 1 / nu
    for m in range(len(z)):
        product *= 1 + (z[m] + c[m] * x) ** 2 * inverse
        if product > 1e100:
            logs, product = logs + math.log(product), 1.0
    return -0.5 * (nu + 1) * (logs + math.log(product))


@leaf
def _outlook(z: Array, c: Array, nu: float, x: float, direction: float) -> tuple[float, float]:
    """The length of the next panel, and the log of a bound on the integral beyond ``x``.

    For the bound, a factor whose peak lies ahead counts as 1, and all others but one stay as they are. That
    one has a tail of at most its height times ``(nu + z**2) / (nu |z c|)``.
    """
    precision, ahead, logs, product, decay = 0.0, 0.0, 0.0, 1.0, 0.0
    for m in range(len(z)):
        moved = z[m] + c[m] * x
        inverse = 1 / (nu + moved**2)
        nearness = c[m] ** 2 * inverse  # one over the squared distance to its poles
        precision += (nu + 1) * nearness
        if direction * moved * c[m] < 0:
            ahead = max(ahead, nearness)
        else:
            product *= nu * inverse
            decay = max(decay, nu * abs(moved * c[m]) * inverse)
            if product < 1e-100:
                logs, product = logs + math.log(product), 1.0
    length = 1 / math.sqrt(max(precision / _SPAN**2, ahead / _APPROACH**2))
    return length, 0.5 * (nu + 1) * (logs + math.log(product)) - math.log(decay)
