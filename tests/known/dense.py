"""Posteriors and marginal likelihoods by quadrature on dense matrices, sharing no code with the library.

Fixed effects are removed by orthonormal contrasts, as Lee and Yu do, so the lost period and the factor
1 - rho are not put in by hand: they come out of the determinant of the transformed system.
"""

from itertools import product

import numpy as np
from scipy import linalg, stats
from scipy.special import logsumexp, roots_jacobi

SLOPE_SD, SHAPE, SCALE = 3.0, 2.0, 1.5


def simplex_rule(alpha, order):
    """Nodes and weights for the mean under Dirichlet(alpha), from its independent Beta sticks."""
    sticks = []
    for i in range(len(alpha) - 1):
        x, w = roots_jacobi(order, sum(alpha[i + 1 :]) - 1, alpha[i] - 1)
        sticks.append(list(zip((x + 1) / 2, w / w.sum(), strict=True)))
    for node in product(*sticks):
        cuts, weights = np.reshape(node, (-1, 2)).T
        yield np.append(cuts, 1) * np.append(1, np.cumprod(1 - cuts)), weights.prod()


def contrasts(size, remove):
    return linalg.null_space(np.ones((1, size))) if remove else np.eye(size)


def integrate(
    family,
    y,
    x,
    matrices,
    *,
    fixed_effects=None,
    time_lag=0,
    alpha=None,
    flat=False,
    rho_prior=None,
    variance_prior=None,
    slope_variance=lambda sigma2: SLOPE_SD**2 + 0 * sigma2,
    orders=(60, 10),
):
    """The log marginal likelihood and posterior means. ``y`` is (time, unit) and ``x`` (time, unit, column).

    Slopes are N(0, slope_variance) or flat; there is an intercept unless there are fixed effects.
    """
    rho_prior = rho_prior or stats.uniform(-1, 2)
    variance_prior = variance_prior or stats.invgamma(SHAPE, scale=SCALE)
    source, y, x = y[: len(y) - time_lag], y[time_lag:], x[time_lag:]
    periods, n, k = x.shape
    over_time = contrasts(periods, fixed_effects in ("unit", "both"))
    over_units = contrasts(n, fixed_effects in ("time", "both"))
    nodes, weights = np.polynomial.legendre.leggauss(orders[0])
    low, high = rho_prior.support()
    rho = (low + high) / 2 + (high - low) / 2 * nodes
    log_weights = np.log(weights * (high - low) / 2) + rho_prior.logpdf(rho)
    if family in ("slx", "linear"):
        rho, log_weights = np.zeros(1), np.zeros(1)
    log_sigma2, step = np.linspace(-3, 4, 141, retstep=True)
    sigma2 = np.exp(log_sigma2)
    log_weights = log_weights[:, None] + variance_prior.logpdf(sigma2) + log_sigma2 + np.log(step)

    logs, moments = [], []
    for gamma, weight in simplex_rule(alpha or [1] * len(matrices), orders[1]):
        w = np.tensordot(gamma, matrices, 1)
        a = np.eye(n) - rho[:, None, None] * w
        columns = [np.ones((periods, n, int(fixed_effects is None))), x]
        design = np.concatenate(columns + [w @ x] * (family in ("sdm", "sdem", "slx")), axis=2)
        design = a[:, None] @ design if family in ("sem", "sdem") else np.repeat(design[None], len(rho), 0)
        target = y - rho[:, None, None] * (source @ w.T)
        both = np.concatenate([target[..., None], design], axis=3)
        both = np.einsum("gtnc,ts,nm->gsmc", both, over_time, over_units, optimize=True)
        both = both.reshape(len(rho), -1, both.shape[-1])
        log_det = over_time.shape[1] * np.linalg.slogdet(over_units.T @ a @ over_units)[1] * (not time_lag)

        u, d, vt = np.linalg.svd(both[..., 1:], full_matrices=False)
        along = np.einsum("gic,gi->gc", u, both[..., 0])
        across = (both[..., 0] ** 2).sum(1) - (along**2).sum(1)
        rest = both.shape[1] - d.shape[1]
        log = -0.5 * (rest * np.log(2 * np.pi * sigma2) + across[:, None] / sigma2)
        d, along = d[:, None], along[:, None]
        if flat:
            log, rotated = log - np.log(d).sum(2), along / d + 0 * sigma2[:, None]
        else:
            signal = slope_variance(sigma2)[:, None] * d**2
            spread = signal + sigma2[:, None]
            log, rotated = log + stats.norm.logpdf(along, 0, spread**0.5).sum(2), signal / spread * along / d
        log += log_det[:, None] + log_weights + np.log(weight)
        logs.append(logsumexp(log))
        mass = np.exp(log - logs[-1])

        slopes = np.einsum("gs,gsc,gcd->gd", mass, rotated, vt)  # each rho's share of the mean
        first = int(fixed_effects is None)
        beta, theta = slopes[:, first : first + k], slopes[:, first + k :]
        theta = theta if theta.size else 0 * beta
        inverse = np.linalg.inv(a) if family in ("sar", "sdm") else np.eye(n) + 0 * a
        moments.append(
            {
                "rho": mass.sum(1) @ rho,
                "rho2": mass.sum(1) @ rho**2,
                "sigma2": mass.sum(0) @ sigma2,
                "gamma": gamma,
                "gamma2": gamma**2,
                "beta": slopes[:, : first + k].sum(0),
                "theta": theta.sum(0),
                "direct": (np.einsum("gii", inverse) @ beta + np.einsum("gij,ji", inverse, w) @ theta) / n,
                "total": (inverse.sum((1, 2)) @ beta + inverse.sum(1) @ w.sum(1) @ theta) / n,
            }
        )
    total = logsumexp(logs)
    shares = np.exp(logs - total)
    means = {name: np.tensordot(shares, [each[name] for each in moments], 1) for name in moments[0]}
    return {"log_marginal": total, **means}
