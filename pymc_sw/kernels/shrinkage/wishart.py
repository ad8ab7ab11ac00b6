"""Variational updates for a precision matrix with shrunken off-diagonal entries.

The prior is exponential on the diagonal and a shrinkage prior off it, kept to positive definite matrices.
The approximation is a Wishart law with mean M and ``dof`` degrees of freedom, so every draw is positive
definite and the bound is exact: Var[omega_ij] = (M_ij**2 + M_ii M_jj) / dof.
"""

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize_scalar
from scipy.special import digamma, multigammaln

from pymc_sw._typing import Array
from pymc_sw.kernels.shrinkage.priors import Shrinkage


def pair_scale(n: int) -> float:
    """All pairs form one row of the shrinkage prior. In this unit each matrix row sums to order one."""
    return n / 2


def start_pairs(n: int) -> Array:
    """A start for ``update_precision``: each pair's prior precision, then the overall precision."""
    return np.full(n * (n - 1) // 2 + 1, n * pair_scale(n) ** 2)


def update_precision(
    scatter: Array, periods: int, prior: Shrinkage, rates: Array, state: Array, mean: Array, dof: float
) -> tuple[Array, Array, float, float]:
    """One sweep, given the expected sum of outer products: the new state, mean, dof and bound.

    ``rates`` are those of the diagonal's prior. The bound holds the Gaussian log-likelihood, and omits the
    prior's constant for positive definiteness.
    """
    n, scale = len(scatter), pair_scale(len(scatter))
    pairs = np.triu_indices(n, 1)
    scatter = scatter + 2 * np.diag(rates)
    penalty = np.zeros((n, n))
    penalty[pairs] = state[:-1] / scale**2
    mean = _update_columns(scatter, (periods + n + 1) / 2, penalty + penalty.T, mean, dof)

    spread = mean[pairs] ** 2 + np.outer(mean.diagonal(), mean.diagonal())[pairs]
    cost = penalty[pairs] @ spread / 2

    def loss(log_excess: float) -> float:
        trial = n - 1 + np.exp(log_excess)
        return cost / trial - _dof_terms(trial, n, periods)

    best = minimize_scalar(loss, bounds=(0, 25), method="bounded")
    if best.fun < loss(np.log(dof - n + 1)):
        dof = n - 1 + np.exp(best.x)

    square = (mean[pairs] ** 2 + spread / dof) / scale**2
    precision, overall, bound = prior.update(square, np.ones(len(square), bool), state[-1:])
    total = bound - len(square) * np.log(scale) + np.log(rates).sum()
    total += (periods + n + 1) / 2 * np.linalg.slogdet(mean)[1] + _dof_terms(dof, n, periods)
    total -= (np.sum(scatter * mean) + periods * n * np.log(2 * np.pi)) / 2
    return np.append(precision, overall), mean, dof, float(total)


def _dof_terms(dof: float, n: int, periods: int) -> float:
    """What (periods / 2) E[log|Omega|] plus the Wishart entropy holds beside log|M|."""
    log_det_gap = digamma((dof - np.arange(n)) / 2).sum() + n * np.log(2 / dof)
    entropy = dof * n / 2 * (1 + np.log(2 / dof)) + multigammaln(dof / 2, n)
    return (periods + n + 1 - dof) / 2 * log_det_gap + entropy


def _update_columns(scatter: Array, power: float, penalty: Array, mean: Array, dof: float) -> Array:
    """Maximise over each column of M in turn. With the rest A fixed, |M| = |A| (M_jj - b' A^-1 b)."""
    mean, covariance = mean.copy(), np.linalg.inv(mean)
    for j in range(len(mean)):
        # A^-1, bordered by zeros; a unit pivot and a zero right side then keep b_j at zero.
        rest = covariance - np.outer(covariance[j], covariance[j] / covariance[j, j])
        rest[j], rest[:, j] = 0, 0
        rate = scatter[j, j] + penalty[j] @ mean.diagonal() / dof
        system, right = rate * rest, -scatter[j]
        np.einsum("ii->i", system)[:] += penalty[j] * (1 + 1 / dof)
        system[j, j], right[j] = 1, 0
        column = lapack.dposv(system.T, right, overwrite_a=1)[1]
        schur, solved = 2 * power / rate, rest @ column
        column[j] = schur + column @ solved
        mean[j], mean[:, j] = column, column
        solved[j] = -1
        covariance = rest + np.outer(solved, solved / schur)
    return mean
