"""Sums of a smooth function h over the eigenvalues of W, as a weighted sum over a few nodes.

For a large W the nodes are fixed, and the weights are those that get the sum right where it is known: for
h = 1, for h(x) = x, and for h(x) = log(1 - s x) at many s, whose sums are log-determinants. They then serve
any h that such logarithms approximate, which is one that stays small on the disc of the eigenvalues.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from pymc_sw._jit import kernel
from pymc_sw._typing import Array


def _crowded(reach: float, count: int = 48) -> Array:
    """Points between -tanh(reach) and tanh(reach) that crowd toward the ends."""
    return np.tanh(np.sinh(np.linspace(-1, 1, count) * np.arcsinh(reach)))


#: For a W of spectral radius 1: the nodes, and the values of s.
NODES = np.concatenate([[-1.0], _crowded(4.0)[1:-1], [1.0]])
PROBES = _crowded(3.5)
#: The logarithms are nearly collinear. This ridge keeps errors in their sums from being amplified.
_RIDGE = 1e-5
#: The count and the sum of the eigenvalues have no error, so their equations weigh this much more.
_CERTAIN = 100.0


class Rule(NamedTuple):
    """The real part of ``weights @ h(nodes)``. Both are real, or both are complex."""

    nodes: Array
    weights: Array


def exact_rules(eigenvalues: Array) -> list[Rule]:
    """A rule for the real eigenvalues, and one that takes the upper of each conjugate pair twice."""
    real, upper = eigenvalues.real[eigenvalues.imag == 0], eigenvalues[eigenvalues.imag > 0]
    return [Rule(real, np.ones(real.size)), *[Rule(upper, np.full(upper.size, 2 + 0j))] * bool(upper.size)]


def fitted_weights(count: float, total: float, log_sums: Array) -> Array:
    """The weights of ``NODES``, from the sums of 1, of x, and of log(1 - s x) for each s in ``PROBES``."""
    return _ridge_inverse() @ np.concatenate([[_CERTAIN * count, _CERTAIN * total], log_sums])


@cache
def _ridge_inverse() -> Array:
    equations = np.vstack([_CERTAIN * NODES**0, _CERTAIN * NODES, np.log1p(-np.outer(PROBES, NODES))])
    left, values, right = np.linalg.svd(equations, full_matrices=False)
    return np.asarray(right.T * (values / (values**2 + _RIDGE**2)) @ left.T)


@kernel
def polynomial_traces(coefficients: Array, points: Array, nodes: Array, weights: Array) -> Array:
    """sum_t coefficients[t] tr(B^t), B = inv(I - rho W)(phi I + eta W), for each row (rho, phi, eta).

    Horner's rule takes four coefficients in a pass over the nodes, so their number is a multiple of four.
    """
    sums, ratios, values = np.zeros(len(points)), nodes.copy(), nodes.copy()
    for p in range(len(points)):
        rho, phi, eta = points[p, 0], points[p, 1], points[p, 2]
        for j in range(nodes.size):
            below = 1 - rho * nodes[j]
            ratios[j] = (phi + eta * nodes[j]) * below.conjugate() * (1 / (below.real**2 + below.imag**2))
            values[j] = 0
        for t in range(coefficients.size - 4, -1, -4):
            c0, c1, c2, c3 = coefficients[t], coefficients[t + 1], coefficients[t + 2], coefficients[t + 3]
            for j in range(nodes.size):
                z = ratios[j]
                values[j] = (((values[j] * z + c3) * z + c2) * z + c1) * z + c0
        total = 0.0
        for j in range(nodes.size):
            total += (weights[j] * values[j]).real
        sums[p] = total
    return sums
