"""The samplers against dense quadrature."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_sw as sw
from pymc_sw.custom_steps.reading import read
from pymc_sw.sampling.independent import draw_independently
from tests.known.cases import FLAT_VARIANCE, Case, assert_log_marginal, assert_posterior, nearest, sample
from tests.stats import assert_mean, assert_moments

pytestmark = pytest.mark.numerical


@pytest.mark.parametrize(
    ("family", "fixed_effects", "count"),
    [("sar", "unit", 1), ("sar", "time", 1), ("sdm", "both", 2), ("sem", "time", 1), ("sdem", "both", 2)],
)
def test_fixed_effects(family, fixed_effects, count):
    case = Case(family, nearest(10, count), np.ones(count) / count, periods=4, fixed_effects=fixed_effects)
    model, exact = case.model(), case.exact()
    assert_posterior(sample(model, 1200), exact)
    if count == 1:  # the steps for shares have their own test
        assert_posterior(sample(model, 1200, "steps"), exact)
    assert_log_marginal(sw.log_marginal(model), exact["log_marginal"])


@pytest.mark.parametrize("family", ["sar", "sdem", "linear"])
def test_conjugate_priors_give_independent_draws_without_tuning(family, monkeypatch):
    monkeypatch.setattr("pymc_sw.sampling.mcmc.Run", None)
    case = Case(family, nearest(30, 1))
    idata = sw.sample(case.model(), 2000, 0, 2, random_seed=1)
    assert_posterior(idata, case.exact())
    assert sw.diagnose(idata).table["ess"].min() > 0.75 * 4000
    first = sw.sample(case.model(), 2000, 0, 1, random_seed=1).posterior
    np.testing.assert_array_equal(first["sigma2"][0], idata.posterior["sigma2"][0])


def test_independent_draws_find_a_variance_that_starts_far_out_in_the_tail():
    case = Case("linear", nearest(30, 1))
    model = case.model(True, sigma2=FLAT_VARIANCE)
    error = np.linalg.lstsq(np.c_[np.ones(30), case.x[0]], case.y[0])[1][0]
    exact = stats.invgamma((30 - 3) / 2, scale=error / 2)
    assert_moments(sample(model).posterior["sigma2"], exact.mean(), exact.moment(2))


@pytest.mark.parametrize("how", ["independent", "steps"])
def test_a_prior_in_conflict_with_the_data_has_a_second_mode_in_the_variance(how):
    """The mode in which noise explains the data holds all the mass. The steps' second chain starts there."""
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    y, (w,), variances = 100 * x + noise, nearest(200, 1), np.geomspace(0.3, 1e5, 2000)
    with pm.Model() as model:
        sigma = pm.InverseGamma("sigma2", 2, 1) ** 0.5
        sw.SpatialLag("y", w, 0.0, pm.Normal("beta") * x, sigma, observed=y)
    options = {"step": sw.steps(model)} if how == "steps" else {}
    idata = sw.sample(model, 1000, 100, 2, 1, 1, False, compute_convergence_checks=False, **options)
    draws = np.log(idata.posterior["sigma2"].to_numpy())
    error = (y @ y - (x @ y) ** 2 / (variances + x @ x)) / variances
    logp = (
        -(error + 199 * np.log(variances) + np.log(variances + x @ x)) / 2
        - 2 * np.log(variances)
        - 1 / variances
    )
    exact = [special.softmax(logp) @ np.log(variances) ** k for k in (1, 2)]
    assert_moments(draws[1:] if how == "steps" else draws, *exact)


def test_shares_with_a_sparse_prior_are_left_to_the_steps():
    model = Case("sar", nearest(30, 2), (0.9, 0.1)).model(gamma=pm.Dirichlet.dist([0.1, 0.1]))
    assert draw_independently(read(model), [model.initial_point()], 10, 1, None) is None


def test_independent_draws_follow_a_two_peaked_prior_and_a_potential():
    case, peaks = Case("sar", nearest(12, 1), rho=0.2), pm.Beta.dist([30, 60], [40, 30])
    model = case.model(rho=lambda name, dims: 2 * pm.Mixture("u", [0.7, 0.3], peaks) - 1)
    with model:
        pm.Potential("lean", 1.5 * model["rho"])

    def logpdf(rho):
        return (
            np.log(stats.beta.pdf((np.array(rho)[..., None] + 1) / 2, [30, 60], [40, 30]) @ [0.7, 0.3])
            + 1.5 * rho
        )

    idata = sample(model, 4000)
    assert idata.posterior.attrs["tuning_steps"] < 200 and 0.1 < (idata.posterior["rho"] > 0.1).mean() < 0.9
    assert_posterior(idata, case.exact(rho_prior=SimpleNamespace(support=lambda: (-1, 1), logpdf=logpdf)))


def test_fixed_effects_are_drawn_around_the_mean_residuals():
    case = Case("sar", nearest(10, 1), periods=4, fixed_effects="both")
    posterior, exact = sample(case.model()).posterior, case.exact()
    residuals = case.y - exact["rho"] * case.y @ case.matrices[0].T - case.x @ exact["beta"]
    assert_mean(posterior["unit_effect"], residuals.mean(0))
    assert_mean(posterior["time_effect"], residuals.mean(1) - residuals.mean())


@pytest.mark.parametrize("kind", ["islands", "binary", "convex islands"])
def test_irregular_matrices_have_exact_effects(kind):
    matrices = nearest(30, 2 if kind.startswith("convex") else 1)
    if kind == "binary":  # directed, with rows of two to five links
        matrices = [1.0 * (sum(nearest(30, 1, 2) + nearest(30, 2, 1, seed=3)) > 0)]
        assert np.iscomplex(np.linalg.eigvals(matrices[0])).any()
    else:
        matrices[0][[2, 7, 11, 20]] = 0
    bound = 1 / np.abs(np.linalg.eigvals(matrices[0])).max() if kind == "binary" else 1
    case = Case("sdm", matrices, np.ones(len(matrices)) / len(matrices), rho=0.4 * bound)
    if kind == "binary":
        model = case.model()
    else:
        with pytest.warns(UserWarning, match="islands"):
            model = case.model()
    idata = sample(model)
    exact = case.exact(rho_prior=stats.uniform(-bound, 2 * bound))
    for name in ("rho", "beta", "theta", "sigma2"):
        assert_mean(idata.posterior[name], exact[name], name)
    for draw in range(0, 1500, 300):
        at = {name: values[0, draw].to_numpy() for name, values in idata.posterior.items()}
        w = np.tensordot(at.get("gamma", [1.0]), matrices, 1)
        s = np.linalg.solve(np.eye(30) - at["rho"] * w, at["beta"][1] * np.eye(30) + at["theta"][0] * w)
        tolerance = 1e-3 if len(matrices) > 1 else 1e-9  # a combination's traces are interpolated
        assert [at["direct"][0], at["total"][0]] == pytest.approx([np.trace(s) / 30, s.sum() / 30], tolerance)


@pytest.mark.parametrize(("family", "flat"), [("sar", False), ("sdm", True), ("slx", True)])
def test_block_metropolis(family, flat):
    """Under flat slopes it also integrates sigma2 out."""
    case, alpha = Case(family, nearest(60, 3), (0.7, 0.3), rho=0.4), [2.0, 1.0, 1.0 if flat else 0.5]
    model = case.model(flat, gamma=pm.Dirichlet.dist(alpha))
    assert sw.BlockMetropolis in map(type, sw.steps(model))
    exact = case.exact(flat=flat, alpha=alpha, orders=(40, 12))
    assert_posterior(sample(model, 1200, "steps"), exact)
    if flat:
        assert_posterior(sample(model), exact)


def test_block_metropolis_leaves_a_share_near_zero():
    case = Case("sar", nearest(80, 2), (0.6, 0.4))
    start = {"gamma": np.array([1e-200, 1.0])}
    idata = sample(case.model(), 1200, initvals=start, discard_tuned_samples=False)
    assert idata.warmup_posterior["gamma"][:, 20, 0].min() > 0.05
    assert "total" in idata.warmup_posterior
    assert_posterior(idata, case.exact(orders=(60, 24)))


@pytest.mark.parametrize(("least", "how"), [(1.0, "independent"), (0.4, "steps")])
def test_gamma_follows_its_prior_when_the_data_say_nothing(least, how):
    """Equal matrices give every gamma the same likelihood, whatever rho is."""
    case, alpha = Case("sar", nearest(30, 1) * 3), np.array([least, 1.0, 3.0])
    with pytest.warns(UserWarning, match="gamma is not identified"):
        model = case.model(gamma=pm.Dirichlet.dist(alpha))
    gamma = sample(model, how=how).posterior["gamma"].to_numpy()
    for level in (0.02, 0.25, 0.5, 0.75, 0.98):
        assert_mean(gamma < stats.beta.ppf(level, alpha, alpha.sum() - alpha), level, f"quantile {level}")


@pytest.mark.parametrize(("family", "count"), [("sem", 1), ("sar", 2)])
@pytest.mark.slow
def test_gradient_methods(family, count):
    """The gradient is that of the logp, NUTS finds the exact posterior, and ADVI lands near it."""
    case = Case(family, nearest(40, count), np.ones(count) / count, periods=3)
    model, exact = case.model(), case.exact(orders=(80, 20))
    density = model.logp_dlogp_function(ravel_inputs=True)
    density.set_extra_values({})
    size = sum(value.size for value in model.initial_point().values())
    point = np.random.default_rng(0).normal(0, 0.5, size)
    differences = [(density(point + h)[0] - density(point - h)[0]) / 2e-5 for h in 1e-5 * np.eye(size)]
    assert density(point)[1] == pytest.approx(np.array(differences), rel=1e-5, abs=1e-5)

    idata = sample(model, 600, step=pm.NUTS(model=model, logp_dlogp_func=density))
    assert "tree_depth" in idata.sample_stats
    assert_posterior(idata, exact)
    fitted = sw.fit(model, random_seed=1, progressbar=False).posterior
    for name in {"rho", "gamma", "beta", "sigma2", "direct"} & set(fitted):
        sd = idata.posterior[name].std(("chain", "draw"))
        assert (abs(fitted[name].mean(("chain", "draw")) - exact[name]) < sd / 2).all(), name
