"""Marginal likelihoods against dense quadrature and closed forms."""

import pickle

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.linalg import block_diag

import pymc_sw as sw
from pymc_sw.averaging import evidence
from tests.known import dense
from tests.known.cases import Case, assert_log_marginal, nearest

pytestmark = pytest.mark.numerical


@pytest.mark.parametrize(
    ("family", "count"),
    [("linear", 1), ("sar", 1), ("sar", 3), ("sdm", 2), ("sem", 2), ("sdem", 3), ("slx", 2)],
)
def test_families(family, count):
    case = Case(family, nearest(40, count), np.ones(count) / count)
    assert_log_marginal(sw.log_marginal(case.model()), case.exact()["log_marginal"])


def test_time_lag():
    case = Case("sdm", nearest(12, 2), (0.5, 0.5), periods=6, time_lag=2, fixed_effects="unit")
    assert_log_marginal(sw.log_marginal(case.model()), case.exact()["log_marginal"])


def test_other_priors_on_rho_gamma_and_sigma2():
    case = Case("sar", nearest(40, 2), (0.5, 0.5))

    def shares(name, dims):
        first = pm.Beta("first", 3, 0.7)
        return pm.Deterministic(name, pm.math.stack([first, 1 - first]), dims=dims)

    model = case.model(rho=pm.Beta.dist(2, 3), sigma2=pm.LogNormal.dist(0, 0.5), gamma=shares)
    exact = case.exact(rho_prior=stats.beta(2, 3), variance_prior=stats.lognorm(0.5), alpha=[3, 0.7])
    assert_log_marginal(sw.log_marginal(model), exact["log_marginal"])


def test_two_separate_peaks():
    """Half of the units follow one matrix, and their mirror images oppose the other: rho has either sign."""
    signs = np.repeat([1, -1], 25)
    first, second = (np.kron([[0, 1], [1, 0]], w) for w in nearest(25, 2, k=1))  # so that D W D = -W
    case = Case("sar", [block_diag(first, second), block_diag(second, first)])
    x, noise = case.x[0, :50], np.random.default_rng(0).normal(0, 0.7, 50)
    half = np.column_stack([np.linalg.solve(np.eye(50) - 0.7 * first, x @ [1, -1] + noise), x])
    case.data[["y", "x1", "x2"]] = both = np.vstack([half, signs[:, None] * half])
    case.y, case.x = both[None, :, 0], both[None, :, 1:]
    exact = case.exact(orders=(100, 20))
    assert abs(exact["rho"]) < np.sqrt(exact["rho2"]) / 2, "Both peaks should count."
    assert_log_marginal(sw.log_marginal(case.model()), exact["log_marginal"])


def test_flat_slopes_count_as_a_density_of_one_and_warn():
    case = Case("sdm", nearest(40, 1))
    with pytest.warns(UserWarning, match="'beta', 'theta' need not integrate to 1"):
        found = sw.log_marginal(case.model(flat=True))
    assert_log_marginal(found, case.exact(flat=True)["log_marginal"])


def hand_written(case, sigma, beta, **options):
    mu = pm.math.dot(np.insert(case.x[0], 0, 1, axis=1), beta)
    sw.SpatialLag("y", W=case.matrices[0], mu=mu, sigma=sigma, observed=case.y[0], **options)


def test_slopes_whose_scale_follows_sigma():
    case = Case("sar", nearest(40, 1))
    with pm.Model() as model:
        sigma = pm.Gamma("precision", dense.SHAPE, dense.SCALE) ** -0.5
        hand_written(case, sigma, pm.Normal("beta", 0, 2 * sigma, shape=3), rho=pm.Uniform("rho", -1, 1))
    exact = case.exact(slope_variance=lambda sigma2: 4 * sigma2)
    assert_log_marginal(sw.log_marginal(model), exact["log_marginal"])


def test_slopes_that_are_not_recognised_as_gaussian():
    """Student's t with 10^8 degrees of freedom is sampled, and must give what the exact integral gives."""
    case = Case("sem", nearest(40, 1))
    found = sw.log_marginal(case.model(beta=pm.StudentT.dist(np.float64(1e8), mu=0, sigma=dense.SLOPE_SD)))
    assert_log_marginal(found, case.exact()["log_marginal"])


def test_correlated_slopes_unit_variances_and_a_potential():
    """With rho and sigma fixed nothing is left to sample, and y is multivariate normal."""
    case, sigma = Case("sar", nearest(40, 1)), np.linspace(0.5, 2, 40)
    mean, covariance = np.array([1.0, 2, -1]), np.eye(3) + 0.5
    with pm.Model() as model:
        hand_written(case, sigma, pm.MvNormal("beta", mean, covariance), rho=0.3)
        pm.Potential("bonus", pm.math.constant(2.0))
    x, b = np.insert(case.x[0], 0, 1, axis=1), np.linalg.inv(np.eye(40) - 0.3 * case.matrices[0])
    law = stats.multivariate_normal(b @ x @ mean, b @ (x @ covariance @ x.T + np.diag(sigma**2)) @ b.T)
    with pytest.warns(UserWarning, match="'bonus'"):
        assert sw.log_marginal(model) == pytest.approx(law.logpdf(case.y[0]) + 2, abs=1e-8)


def test_the_stated_error_is_the_scatter_between_seeds():
    case = Case("sar", nearest(40, 3), (0.9, 0.1))
    model, exact = case.model(), case.exact()["log_marginal"]
    found = [sw.log_marginal(model, random_seed=seed) for seed in range(6)]
    squares = sum(((each - exact) / each.error) ** 2 for each in found)
    assert stats.chi2.ppf(1e-4, 6) < squares < stats.chi2.isf(1e-4, 6)
    assert pickle.loads(pickle.dumps(found[0])).error == found[0].error


def test_the_log_determinant_is_corrected_or_counted_as_error(monkeypatch):
    """On 700 units at rho = 0.97, thirty periods multiply a small error of the table into a large one."""
    monkeypatch.setattr("pymc_sw.logdet.methods._DENSE_WORK", 0)  # as on more units, estimate the traces
    case = Case("sar", nearest(700, 1, k=4), periods=30, rho=0.97)
    exact = sw.log_marginal(case.model(logdet="lu"))
    model = case.model(logdet="traces")
    corrected = sw.log_marginal(model)
    assert abs(corrected - exact) < 5 * np.hypot(corrected.error, exact.error)
    monkeypatch.setattr(evidence, "CHECKING_BUDGET", 0.0)
    unchecked = sw.log_marginal(model)
    assert 20 * corrected.error < abs(unchecked - exact) < 5 * unchecked.error


def test_refusals():
    case = Case("sar", nearest(50, 1), periods=3, fixed_effects="unit")
    with pytest.raises(ValueError, match=r"52 dimensions \('unit_effect'"):
        sw.log_marginal(case.model(unit_effect=pm.Laplace.dist(0, 1)))
    with pytest.raises(ValueError, match="KnownW or a ConvexW"):
        sw.log_marginal(sw.sar("y ~ x1", case.data, sw.UnknownW(), unit="unit", time="time"))
    with pytest.raises(TypeError, match="takes the model"):
        sw.log_marginal(case.data)
    with pm.Model() as model:
        hand_written(case, 1.0 + pm.Bernoulli("noisy", 0.5), np.ones(3))
    with pytest.raises(ValueError, match="discrete 'noisy'"):
        sw.log_marginal(model)
    with pm.Model() as model:
        pm.HalfFlat("unused")
        hand_written(case, 1.0, np.ones(3))
    with pytest.raises(ValueError, match="improper"):
        sw.log_marginal(model)
