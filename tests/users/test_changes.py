"""Whatever is done to a model, sampling gives the draws of one that was built afresh, or a clear refusal."""

import subprocess
import sys

import cloudpickle
import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytest
import xarray as xr
from pymc.sampling.mcmc import assign_step_methods
from scipy import special

import pymc_sw as sw
from pymc_sw._compat import groups
from pymc_sw.custom_steps.reading import read
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.steps import SpatialGibbs
from pymc_sw.custom_steps.target import Target
from tests.known.cases import nearest
from tests.links.models import INTERPRETED, QUIET, small_model
from tests.stats import assert_moments

N = 6
(W,) = nearest(N, 1)


def data(periods, seed=0):
    x, noise = np.random.default_rng(seed).normal(size=(2, periods, N))
    return x, np.linalg.solve(np.eye(N) - 0.5 * W, (x + noise).T).T


def by_hand(known, periods=5, seed=0, weight=1.0, p=0.4, scale=2.0):
    x, y = data(periods, seed)
    with pm.Model(coords={"time": range(periods), "unit": range(N)}) as model:
        x, y = pm.Data("x", x, dims=("time", "unit")), pm.Data("response", y, dims=("time", "unit"))
        mu = x * pm.Normal("beta", 0, pm.Data("scale", scale)) + pm.Normal("alpha", dims="time")[:, None]
        sigma = pm.math.sqrt(pm.InverseGamma("sigma2", 2, 1) / pm.Data("weight", weight))
        w = W if known else sw.Adjacency("omega", N, p=pm.Data("p", p))
        sw.SpatialLag("y", w, pm.Uniform("rho", -1, 1), mu, sigma, observed=y, dims=("time", "unit"))
    return model


def draws(model, **options):
    return sw.sample(model, 8, 8, 1, random_seed=1, log_likelihood=False, **QUIET, **options).posterior


def step_draws(model, steps):
    """As ``pm.sample`` runs steps, without the functions that it compiles."""
    point = model.initial_point()
    for step in steps:
        step.set_rng(np.random.default_rng(1))
    for _ in range(5):
        for step in steps:
            point = step.step(point)[0]
    return point


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize(
    "change", [{"weight": 9.0}, {"scale": 0.1}, {"seed": 1}, {"periods": 8}, {"p": 0.1}], ids=str
)
def test_set_data_after_a_fit_and_after_steps_were_made(known, change):
    model, fresh = by_hand(known), by_hand(known, **change)
    steps = sw.steps(model)
    before = step_draws(model, steps)
    values = {variable.name: variable.get_value() for variable in fresh.data_vars}
    pm.set_data(values, coords={"time": fresh.coords["time"]}, model=model)
    after = step_draws(model, steps)
    np.testing.assert_equal(after, step_draws(fresh, sw.steps(fresh)))
    assert after["beta"] != before["beta"] or (known and "p" in change)
    if known:
        xr.testing.assert_equal(draws(model), draws(fresh))


def test_set_initval_after_a_fit():
    model = by_hand(True)
    draws(model)
    model.set_initval(model["rho"], 0.9)
    assert read(model).start["rho_interval__"] == pytest.approx(special.logit(0.95))


COPIES = {
    "copy": lambda model: model.copy(),
    "pickle": lambda model: cloudpickle.loads(cloudpickle.dumps(model)),
}


@pytest.mark.parametrize("how", COPIES)
def test_a_copy_gets_the_same_steps_from_pymc_and_the_same_likelihood(how):
    model = small_model("sdm", fixed_effects="unit")
    copied = COPIES[how](model)
    chosen = [
        {
            value.name: kind.__name__
            for kind, values in assign_step_methods(each)[1].items()
            for value in values
        }
        for each in (model, copied)
    ]
    assert chosen[0] == chosen[1] and "NUTS" not in chosen[0].values()
    point = step_draws(copied, [SpatialGibbs(model=copied)])
    assert Replica(Target(read(copied)), point).fit() == pytest.approx(
        Replica(Target(read(model)), point).fit()
    )


def test_do_and_observe_give_the_conditional_posterior():
    """With rho and sigma set, the slope is Gaussian."""
    x, y = data(5)
    model = pm.do(by_hand(True), {"alpha": np.zeros(5), "sigma2": 0.5})
    precision = 1 / 4 + (x**2).sum() / 0.5
    mean = (x * (y - 0.3 * y @ W.T)).sum() / 0.5 / precision
    for changed in (pm.do(model, {"rho": 0.3}), pm.observe(model, {"rho": 0.3})):
        beta = sw.sample(changed, 2000, 0, 1, random_seed=1, **QUIET).posterior["beta"]
        assert_moments(beta, mean, mean**2 + 1 / precision)


def test_a_step_refuses_a_model_that_has_grown():
    model = by_hand(True)
    step = sw.ConjugateGibbs(model=model)
    with model:
        pm.Potential("late", -(model["beta"] ** 2))
    with pytest.raises(ValueError, match="gained a variable or a potential"):
        step.start_chain()


def test_a_step_refuses_new_data_that_let_rho_reach_a_singular_filter():
    with pm.Model() as model:
        sw.SpatialLag("y", W, pm.Uniform("rho", 0, pm.Data("upper", 1.0)), observed=data(3)[1])
    step = sw.GriddyGibbs(model=model)
    model.set_data("upper", 2.0)
    with pytest.raises(ValueError, match=r"spans \(0, 2\)"):
        step.start_chain()


@pytest.mark.parametrize(
    "prior", [lambda: pm.Beta("gamma", 1, 1, shape=2), lambda: pm.math.constant([0.8, 0.8])]
)
def test_shares_off_the_simplex_are_refused_before_sampling(prior):
    with pm.Model() as model:
        matrices = sw.ConvexW(dict(zip("ab", nearest(N, 2), strict=True)))
        sw.SpatialLag("y", matrices, pm.Uniform("rho"), gamma=prior(), observed=data(3)[1])
    with pytest.raises(ValueError, match="must be non-negative and sum to 1"):
        sw.sample(model)


def test_other_types_of_variable_are_left_to_pymc():
    x, y = data(4)
    with pm.Model() as model:
        rho, beta = pmd.Beta("rho", 2, 2).values, pm.Normal("beta")
        sw.SpatialLag("y", W, rho, beta * x, pm.InverseGamma("sigma2", 2, 1) ** 0.5, observed=y)
    assert read(model).rho is None and len(sw.ConjugateGibbs.claims(read(model))) == 2
    assert np.isfinite(step_draws(model, [sw.ConjugateGibbs(model=model)])["beta"])
    with pytensor.config.change_flags(floatX="float32"):
        model = small_model()
        assert not sw.ConjugateGibbs.claims(read(model)) and not sw.GriddyGibbs.claims(read(model))
        point = step_draws(model, [sw.BinaryGibbs(model=model)])
    assert point["beta"].dtype == "float32" and (point["omega"] != model.initial_point()["omega"]).any()


def with_extras(extra):
    """A known-W model, and whatever ``extra(rho, beta)`` declares and adds to the mean."""
    x, y = data(3)
    with pm.Model(coords={"unit": range(N), "k": ["a", "b"]}) as model:
        rho, beta = pm.Uniform("rho", -1, 1), pm.Normal("beta", dims="k")
        sw.SpatialLag("y", W, rho, beta[0] * x + beta[1] + extra(rho, beta), observed=y)
    return model


EXTRAS = {
    "a transform with a shape": lambda rho, beta: pm.ZeroSumNormal("d", dims="unit"),
    "a bound that is a variable": lambda rho, beta: pm.Uniform("d", 0, pm.Uniform("top", 1, 2)),
    "a slope with dims": lambda rho, beta: pmd.Normal("d", dims=("unit",)).values,
    "a deterministic with dims": lambda rho, beta: (
        pmd.Deterministic("d", pmd.as_xtensor(beta, dims=("k",))).ndim
    ),
    "data with dims": lambda rho, beta: (
        pm.Deterministic("d", rho).ndim
        + pmd.Normal(
            "z", pmd.as_xtensor(rho), observed=pmd.as_xtensor(np.zeros(2), dims=("k",)), dims=("k",)
        ).ndim
    ),
    "a condition": lambda rho, beta: pm.Deterministic("d", pytensor.ifelse(rho > 0, rho, -rho)).ndim,
    "nothing at all": lambda rho, beta: pm.Normal("none", shape=0).ndim + pm.Deterministic("d", rho).ndim,
}


@pytest.mark.parametrize("extra", EXTRAS)
def test_ordinary_pymc_beside_the_likelihood(extra):
    model, options = with_extras(EXTRAS[extra]), {"compile_kwargs": {**INTERPRETED}, **QUIET}
    if extra in list(EXTRAS)[:3]:
        options["nuts"] = {"max_treedepth": 2}
    found = groups(sw.sample(model, 6, 6, 1, random_seed=1, **options))
    assert np.isfinite(found["posterior"]["d"]).all() and all(found.values())


def test_a_random_deterministic_is_drawn_anew():
    model = with_extras(lambda rho, beta: pm.Deterministic("d", rho + pm.Normal.dist()).ndim)
    posterior = draws(model)
    assert len(np.unique((posterior["d"] - posterior["rho"]).round(9))) == 8


def test_a_start_outside_the_prior_is_refused():
    with pytest.raises(ValueError, match="starting value of 'rho' lies outside"):
        draws(by_hand(True), initvals={"rho": 2.0})


@pytest.mark.parametrize("sample", [pm.sample, sw.sample])
def test_an_external_nuts_gets_every_variable_of_a_continuous_model(sample, monkeypatch):
    def external(sampler, **options):
        raise NotImplementedError(sampler)

    monkeypatch.setattr("pymc.sampling.mcmc._sample_external_nuts", external)
    with pytest.raises(NotImplementedError, match="nutpie"):
        sample(model=by_hand(True), nuts_sampler="nutpie")


@pytest.mark.numerical
def test_a_script_without_a_guard_works_where_processes_are_spawned(tmp_path):
    script = """
import pymc_sw as sw
print("started")
truth = sw.simulate(n=5, periods=5, neighbors=2, random_seed=0)
model = sw.sar(truth.formula, truth.data, sw.UnknownW(), unit="unit", time="time")
options = dict(mp_ctx="spawn", temperatures=1, progressbar=False, compute_convergence_checks=False)
print(*sw.sample(model, 5, 5, 2, 2, **options).posterior["rho"].shape)
"""
    (tmp_path / "script.py").write_text(script)
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=600
    )
    assert done.stdout.split() == ["started", "2", "5"], done.stderr
