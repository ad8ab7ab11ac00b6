"""The density of each cell given the others, from the covariance of all cells."""

import numpy as np
from scipy import stats


def leave_one_out(residual, spread, variance, fixed_effects, error, step=1):
    """Flat fixed effects are the limit of very wide Normal ones, which makes y one large Gaussian."""
    periods, n = residual.shape
    effects = 1e7 * (
        (fixed_effects in ("unit", "both")) * np.kron(np.ones((periods, periods)), np.eye(n))
        + (fixed_effects in ("time", "both")) * np.kron(np.eye(periods), np.ones((n, n)))
    )
    covariance = spread * variance.ravel() @ spread.T + (effects if error else spread @ effects @ spread.T)
    residual, found = residual.ravel(), []
    for i in range(0, residual.size, step):
        rest = np.arange(residual.size) != i
        weights = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[rest, i])
        sd = np.sqrt(covariance[i, i] - weights @ covariance[rest, i])
        found.append(stats.norm.logpdf(residual[i], weights @ residual[rest], sd))
    return np.array(found)
