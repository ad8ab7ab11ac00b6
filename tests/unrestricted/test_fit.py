"""ADVI and the Gibbs sampler against independent answers."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_sw as sw
from pymc_sw.sampling import advi, gaussian_start
from pymc_sw.sampling.advi_coordinates import closed_form_start
from pymc_sw.simulation.designs import Design


@pytest.mark.filterwarnings("ignore:Weak instruments")
@pytest.mark.parametrize("options", [{"prior": "horseshoe"}, {}, {"concentration": 0.2}])
def test_gibbs_matches_importance_sampling_from_the_declared_prior(build, options):
    design = Design(np.array([[0, 0.5, 0], [0, 0, -0.4], [0.3, 0.3, 0]]), np.ones((3, 1)), 1.0)
    model = build(design.simulate(10, 0), design.formula, **options)
    (step,), rng = sw.steps(model), np.random.default_rng(0)
    step.set_rng(rng)
    point = {
        value.name: np.zeros(model[value.name.removesuffix("_log__")].shape.eval(mode="FAST_COMPILE"))
        for value in model.value_vars
    }
    chain = []
    for _ in range(1000):
        point, _ = step.step(point)
        scale = np.exp(point["local_scale_log__"][0] + point.get("global_scale_log__", [0])[0])
        chain.append([*(point["z"][0] * scale)[1:], point["sigma2_log__"][0]])
    chain = np.array(chain)[50:]

    def prior(name, law):
        """Draws for the first unit, by SciPy, with the parameters that the graph holds."""
        node = model[name].owner
        return law(*(p.eval(mode="FAST_COMPILE").flat[0] for p in node.op.dist_params(node)))

    size = (400_000, 2)
    if "global_scale" in model:
        local = prior("local_scale", lambda *p: stats.halfcauchy(0, p[-1])).rvs(size, rng)
        links = rng.normal(size=size) * local
        links *= prior("global_scale", lambda *p: stats.halfcauchy(0, p[-1])).rvs((size[0], 1), rng)
    else:
        links = rng.laplace(size=size) * prior("local_scale", lambda a, s: stats.gamma(a, scale=s)).rvs(
            size, rng
        )
    sigma2 = prior("sigma2", lambda a, s: stats.invgamma(a, scale=s)).rvs(size[0], rng)
    x = model["x"].get_value()[:, 0, 0] * prior("slope", stats.norm).std()
    errors = model["response"].get_value()[:, 0] - links @ model["shared"].get_value()[:, 1:].T
    squares = (errors**2).sum(1) - (errors @ x) ** 2 / (sigma2 + x @ x)  # the slope is integrated out
    weights = np.exp(-(squares / sigma2 + 9 * np.log(sigma2) + np.log(sigma2 + x @ x)) / 2)
    draws = np.column_stack([links, np.log(sigma2)])
    for moment in (lambda v: v, np.abs):
        exact = np.average(moment(draws), axis=0, weights=weights)
        # Four standard errors, if half of the draws are effective.
        assert (
            np.abs(moment(chain).mean(0) - exact) < 4 * moment(chain).std(0) / np.sqrt(len(chain) / 2)
        ).all()


@pytest.mark.parametrize("method", ["cavi", pytest.param("advi", marks=pytest.mark.slow)])
def test_variational_fits_lie_close_to_mcmc(build, method):
    design = sw.unrestricted.ring_design(15)
    model = build(design.simulate(40, 0), design.formula, prior="horseshoe")
    options = {"chains": 2, "cores": 1, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    mcmc = sw.sample(model, draws=500, tune=100, random_seed=1, **options)
    assert sw.diagnose(mcmc).ok and az.ess(mcmc, var_names=["Lambda"])["Lambda"].min() > 200
    result = sw.fit(model, method, random_seed=1, progressbar=False)
    assert result.variational["converged"]
    for name in ("Lambda", "beta", "total"):
        ours, exact = (r.posterior[name].stack(sample=("chain", "draw")) for r in (result, mcmc))
        sd = exact.std("sample").where(lambda sd: sd > 0)
        assert (((ours.mean("sample") - exact.mean("sample")) / sd) ** 2).mean() ** 0.5 < 0.3
        assert 0.75 < (ours.std("sample") / sd).mean() < 1.25


@pytest.mark.parametrize("options", [{"pooled_slopes": True}, {"shrink_slopes": True, "prior": "horseshoe"}])
def test_advi_change_of_variables_has_the_right_jacobian(build, options):
    model = build(sw.unrestricted.ring_design(5).simulate(30, 0), "y ~ x1", **options)
    start, rng = closed_form_start(model), np.random.default_rng(0)
    outputs = [*start.replace.values(), start.log_jacobian]
    warp = pm.compile(model.value_vars, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
    point = {
        name: value + start.sd[name] * rng.normal(size=value.shape) for name, value in start.center.items()
    }
    z, log_jacobian = warp(**point)
    steps = np.eye(z.size).reshape(-1, *z.shape)
    jacobian = [
        (warp(**point | {"z": point["z"] + step})[0] - z).ravel() for step in steps
    ]  # it is affine in z
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(log_jacobian)


@pytest.mark.numerical
def test_advi_copes_with_wild_scales_and_correlation(monkeypatch):
    rng = np.random.default_rng(0)
    x = 1e4 + rng.normal(size=200)
    y = 1e6 * (3 + 2 * x + rng.normal(size=200))
    with pm.Model() as model:
        line = pm.Normal("line", 0, np.array([1e13, 1e9]))
        pm.Deterministic("at_center", line[0] + line[1] * x.mean())
        pm.Normal("y", line[0] + line[1] * x, pm.HalfNormal("sigma", 1e7), observed=y)
    result = sw.fit(model, random_seed=1, progressbar=False, draws=4000)
    exact, posterior = stats.linregress(x, y), result.posterior
    pairs = [(posterior["line"][..., 1], exact.slope, exact.stderr)]
    pairs += [(posterior["at_center"], y.mean(), exact.stderr * x.std())]
    for draws, mean, sd in pairs:
        assert draws.mean() == pytest.approx(mean, abs=0.15 * sd)
        assert draws.std() == pytest.approx(sd, rel=0.1)
    np.testing.assert_array_equal(result.observed_data["y"], y)

    monkeypatch.setattr(advi, "MAX_STEPS", 1)
    with pytest.warns(UserWarning, match="ADVI fit has not converged"):
        sw.fit(model, random_seed=1, progressbar=False, draws=10)


def test_start_avoids_the_neck_of_a_funnel():
    def density(v):
        """Eight effects around 0 with sd exp(v[0]), each seen with sd 3: the mode is at v[0] = -32."""
        log_sd, effects = v[0], v[1:]
        squares, pull = effects @ effects * np.exp(-2 * log_sd), (1 - effects) / 9
        value = -(log_sd**2) / 8 - 8 * log_sd - squares / 2 - 4.5 * pull @ pull
        return value, np.append(squares - 8 - log_sd / 4, pull - effects * np.exp(-2 * log_sd))

    assert gaussian_start.find_start(density, np.zeros(9), np.random.default_rng(0)).center[0] > -3


def test_refusals(build, table):
    with pytest.raises(ValueError, match="discrete ones: 'omega'"):
        sw.fit(sw.sar("y ~ x1", table, sw.UnknownW(), unit="unit", time="time"))
    with pytest.raises(ValueError, match="Did you mean 'cavi'"):
        sw.fit(build(), "cav")
    with pytest.raises(MemoryError, match="Pass draws="):
        sw.fit(build(), draws=10**12)
