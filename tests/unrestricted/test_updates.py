"""The closed-form updates against dense algebra, quadrature and Monte Carlo."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import pymc_sw as sw
from pymc_sw.kernels.shrinkage.cavi import fit_equations
from pymc_sw.kernels.shrinkage.equations import Equations, Gaussian
from pymc_sw.kernels.shrinkage.joint import fit_jointly
from pymc_sw.kernels.shrinkage.priors import DirichletLaplace, Horseshoe
from pymc_sw.kernels.shrinkage.wishart import pair_scale, start_pairs, update_precision
from pymc_sw.results.stability import is_stable

PRIORS = [Horseshoe(), DirichletLaplace(), DirichletLaplace(0.1)]


def problem(periods, m, pooled=False, n=3):
    """Equations with one slope and a constant, in which link i of equation i is removed."""
    rng = np.random.default_rng(0)
    shared, x = rng.normal(size=(periods, m)), rng.normal(size=(n, periods))
    shared, x = shared - shared.mean(0), x - x.mean(1, keepdims=True)
    y = shared[:, -1] + x + 0.5 * rng.normal(size=(n, periods)) + 0.5 * rng.normal(size=periods)
    scale = np.column_stack([0.7 * (1 - np.eye(n, m)), np.full((n, 2), 2.0)])
    shrunk = (scale > 0) & (np.arange(m + 2) < m)
    own = np.stack([x, np.ones_like(x)], axis=2)
    return Equations(y, shared, own, scale, shrunk, np.array([pooled, False]), 1.5, np.full(n, 0.3))


def dense(equations, variance, weight):
    """The joint law of all coefficients, and the stacked design, by the textbook formula."""
    n, size = variance.shape
    design = linalg.block_diag(*(np.hstack([equations.shared, own]) for own in equations.own))
    prior = np.diag(variance.ravel())
    if equations.pooled.any():
        prior[np.ix_(*[np.arange(n) * size + size - 2] * 2)] = variance[0, -2]
    marginal = design @ prior @ design.T + np.diag(np.repeat(1 / weight, equations.y.shape[1]))
    gain = prior @ design.T @ np.linalg.inv(marginal)
    return gain @ equations.y.ravel(), prior - gain @ design @ prior, design, marginal


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize(("periods", "m"), [(12, 5), (6, 11)])
def test_gaussian_matches_dense_algebra(periods, m, pooled):
    equations, rng = problem(periods, m, pooled), np.random.default_rng(1)
    variance = equations.scale**2 * np.where(equations.shrunk, rng.uniform(0.1, 2, (3, m + 2)), 1)
    weight = rng.uniform(1, 3, 3)
    gaussian = Gaussian(equations, variance, weight)
    mean, covariance, design, marginal = dense(equations, variance, weight)
    spread, fitted, log_det = gaussian.spread()
    np.testing.assert_allclose(gaussian.mean().ravel(), mean, atol=1e-10)
    np.testing.assert_allclose(spread.ravel(), covariance.diagonal(), atol=1e-10)
    np.testing.assert_allclose(fitted, (design @ covariance @ design.T).diagonal().reshape(3, -1).sum(1))
    assert -log_det.sum() == pytest.approx(np.linalg.slogdet(marginal)[1] + periods * np.log(weight).sum())
    draws = gaussian.draw(rng, 40_000).reshape(40_000, -1)
    np.testing.assert_allclose(draws.mean(0), mean, atol=5 * np.sqrt(spread.max() / 40_000))
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=5 * spread.max() * np.sqrt(2 / 40_000))


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize(("periods", "m", "pooled"), [(30, 8, False), (10, 25, False), (10, 25, True)])
def test_bound_never_falls(prior, periods, m, pooled):
    fit = fit_equations(problem(periods, m, pooled, n=6), prior)
    fits = [fit] if pooled else [fit, fit_jointly(fit, fit.weight**-0.5, prior).coefficients]
    for fit in fits:
        assert fit.converged and fit.elbo[-1] > fit.elbo[0]
        assert np.diff(fit.elbo).min() > -1e-8


@pytest.mark.parametrize("a", [0.1, 0.5, 1.0])
def test_dirichlet_laplace_update_matches_quadrature(a):
    root, mask = np.array([0.03, 0.4, 2.0]), np.ones(3, bool)
    precision, _, bound = DirichletLaplace(a).update(root**2, mask, np.ones(1))

    def moment(r, power):
        def integrand(s):
            return s**power * np.exp(-r / s) / (2 * s) * stats.gamma.pdf(s, a, scale=2 / (3 * a))

        return integrate.quad(integrand, 0, 200, points=[r / 10, r, 1])[0]

    assert bound == pytest.approx(sum(np.log(moment(r, 0)) for r in root))
    np.testing.assert_allclose(precision, [moment(r, -1) / moment(r, 0) / r for r in root], rtol=1e-6)


def test_horseshoe_bound_matches_monte_carlo():
    """Draw every factor of the approximation, and average log p - log q written out with SciPy."""
    equations, rng, size = problem(12, 4, n=1), np.random.default_rng(2), 100_000
    fit, k, gamma = fit_equations(equations, Horseshoe()), 3, stats.gamma
    mean, covariance, design, _ = dense(equations, equations.scale**2 / fit.precision, fit.weight)
    g, b = fit.overall.item(), fit.precision[0, 1:4] / fit.overall.item()
    factors = {
        "theta": stats.multivariate_normal(mean[1:], covariance[1:, 1:]),
        "w": gamma(7.5, scale=fit.weight.item() / 7.5),
        "g": gamma((k + 1) / 2, scale=2 * g / (k + 1)),
        "g_aux": gamma(1, scale=1 / (g + k**2)),
        "b": gamma(1, scale=b),
        "b_aux": gamma(1, scale=1 / (1 + b)),
    }
    d = {
        name: q.rvs(size=(size, k) if name[0] == "b" else size, random_state=rng)
        for name, q in factors.items()
    }
    terms = [
        stats.norm.logpdf(equations.y, d["theta"] @ design[:, 1:].T, d["w"][:, None] ** -0.5),
        stats.norm.logpdf(d["theta"][:, :k], 0, 0.7 / np.sqrt(d["b"] * d["g"][:, None])),
        stats.norm.logpdf(d["theta"][:, k:], 0, 2),
        gamma.logpdf(d["w"], 1.5, scale=1 / 0.3),
        gamma.logpdf(d["b"], 0.5, scale=1 / d["b_aux"]) + gamma.logpdf(d["b_aux"], 0.5),
        gamma.logpdf(d["g"], 0.5, scale=1 / d["g_aux"]) + gamma.logpdf(d["g_aux"], 0.5, scale=1 / k**2),
        *(-q.logpdf(d[name]) for name, q in factors.items()),
    ]
    values = sum(term.reshape(size, -1).sum(1) for term in terms)
    assert fit.elbo[-1] == pytest.approx(values.mean(), abs=4 * values.std() / np.sqrt(size))


def test_wishart_bound_matches_monte_carlo_and_is_at_its_maximum():
    rng, n, prior, rates = np.random.default_rng(3), 3, DirichletLaplace(), np.array([0.1, 0.2, 0.3])
    errors = rng.normal(size=(15, n)) + rng.normal(size=(15, 1))
    state, mean, dof = start_pairs(n), np.eye(n), 20.0
    for _ in range(300):
        state, mean, dof, bound = update_precision(errors.T @ errors, 15, prior, rates, state, mean, dof)

    def estimate(mean, dof, size=20_000):
        q, pairs = stats.wishart(dof, mean / dof), np.triu_indices(n, 1)
        omega = q.rvs(size, random_state=4)
        fit = 7.5 * (np.linalg.slogdet(omega)[1] - n * np.log(2 * np.pi)).mean()
        fit += np.log(rates).sum() - rates @ mean.diagonal() - np.sum(errors @ mean * errors) / 2
        square = np.mean(omega[:, *pairs] ** 2, axis=0) / pair_scale(n) ** 2
        return fit + q.entropy() + prior.update(square, np.ones(3, bool), 1)[2] - 3 * np.log(pair_scale(n))

    top = estimate(mean, dof)
    assert bound == pytest.approx(estimate(mean, dof, 200_000), abs=0.04)  # four Monte Carlo errors
    off = 0.1 * (1 - np.eye(n))
    others = [(1.15 * mean, dof), (mean / 1.15, dof), (mean + off, dof), (mean - off, dof)]
    assert all(estimate(*other) < top for other in [*others, (mean, 1.5 * dof), (mean, dof / 1.5)])


def test_joint_means_solve_the_kronecker_system():
    equations, prior = problem(15, 6, n=4), Horseshoe()
    start = fit_equations(equations, prior)
    sd = start.weight**-0.5
    fit, mean, *_ = fit_jointly(start, sd, prior)
    design = linalg.block_diag(*(np.hstack([equations.shared, own]) for own in equations.own))
    variance = np.diag((equations.scale**2 / fit.precision).ravel())
    noise = np.kron(np.linalg.inv(mean / np.outer(sd, sd)), np.eye(15))
    exact = variance @ design.T @ np.linalg.solve(design @ variance @ design.T + noise, equations.y.ravel())
    np.testing.assert_allclose(fit.mean.ravel(), exact, atol=0.01)
    assert np.abs(start.mean.ravel() - exact).max() > 0.05


@pytest.mark.parametrize("prior", ["horseshoe", "dirichlet_laplace"])
def test_sparse_precision_beats_the_sample_inverse(prior):
    truth = np.eye(20) + 0.4 * (np.eye(20, k=1) + np.eye(20, k=-1))
    values = np.random.default_rng(0).multivariate_normal(np.zeros(20), np.linalg.inv(truth), 100)
    series = pd.DataFrame(values).add_prefix("s")
    fit = sw.unrestricted.sparse_precision(series, prior)
    assert np.linalg.norm(fit.mean - truth) < 0.6 * np.linalg.norm(np.linalg.inv(series.cov()) - truth)
    assert np.diff(fit.elbo).min() > -1e-8
    sample = np.linalg.inv(series.corr())
    sample = -sample / np.sqrt(np.outer(sample.diagonal(), sample.diagonal()))
    # The strong partial correlations stay near their sample values, and the spurious ones shrink.
    assert np.diag(fit.partial_correlation, 1).mean() < 0.7 * np.diag(sample, 1).mean() < 0
    assert np.linalg.norm(np.triu(fit.partial_correlation, 2)) < 0.5 * np.linalg.norm(np.triu(sample, 2))
    moved = sw.unrestricted.sparse_precision(1e6 * series + 1e4, prior)
    np.testing.assert_allclose(1e12 * moved.mean, fit.mean, atol=1e-5)
    assert np.linalg.eigvalsh(sw.unrestricted.sparse_precision(series[:8], prior).mean).min() > 0


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([1, np.nan, 2], "'b' of series is nan in row 1"),
        ([1, 1, 1], "constant: 'b'"),
        (list("xyz"), "not numbers"),
    ],
)
def test_sparse_precision_names_a_bad_column(column, message):
    with pytest.raises(ValueError, match=message):
        sw.unrestricted.sparse_precision(pd.DataFrame({"a": [1.0, 2, 4], "b": column}))


def test_stability_matches_the_eigenvalues():
    rng = np.random.default_rng(5)
    for radius in [0.2, 0.99, 0.99999, 1.00001, 1.01, 3] * 10:
        matrix = rng.normal(size=(7, 7))
        assert is_stable(matrix * radius / np.abs(np.linalg.eigvals(matrix)).max()) == (radius < 1)
    assert not is_stable(np.array([[0.0, 1], [1, 0]]))
