"""Draws of the fixed effects from their Gaussian conditional, for chains whose cells differ in weight."""

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from pymc_sw._typing import Array
from pymc_sw.kernels.likelihood import Metric


def metric_of(weights: Array, shape: tuple[int, int], unit_effects: bool) -> Metric:
    """For weights that are one number, one for each unit, or (time, unit)."""
    steady = weights.ndim < 2
    weights = np.array(np.broadcast_to(weights, shape[::-1]).T, np.float64, order="C")
    if steady or not unit_effects:  # under steady weights it is enough that every series has a mean of 0
        return Metric(weights, np.zeros((shape[0], 0, shape[1])), steady)
    return Metric(weights, (weights / np.sqrt(weights.sum(1, keepdims=True)))[:, None].copy(), steady)


def draw_time_effects(
    e: Array, loading: Array, metric: Metric, precision: float, unit_effects: bool, rng: np.random.Generator
) -> Array:
    """Given the residuals ``e``, with the unit effects integrated out. Beside those they sum to 0."""
    periods = e.shape[1]
    diagonal, shift = loading**2 @ metric.weights, loading @ (metric.weights * e)
    noise = rng.standard_normal(periods) / np.sqrt(precision)
    if not metric.absorbed.size:
        effects = shift / diagonal + noise / np.sqrt(diagonal)
    else:
        absorbed = (loading[:, None, None] * metric.absorbed).reshape(-1, periods)
        shift -= np.einsum("ikt,it->ik", metric.absorbed, e).ravel() @ absorbed
        # The precision is singular along the constant. Any weight there leaves the other directions alone.
        root = np.linalg.cholesky(np.diag(diagonal) - absorbed.T @ absorbed + diagonal.mean() / periods)
        effects = cho_solve((root, True), shift, check_finite=False)
        effects += solve_triangular(root, noise, trans="T", lower=True, check_finite=False)
    return effects - effects.mean() if unit_effects else effects


def draw_unit_effects(e: Array, metric: Metric, precision: float, rng: np.random.Generator) -> Array:
    """Given residuals ``e`` that are net of the time effects."""
    total = metric.weights.sum(1)
    return (metric.weights * e).sum(1) / total + rng.standard_normal(len(e)) / np.sqrt(precision * total)
