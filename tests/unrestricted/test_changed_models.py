"""Whatever is done to a model, it gives the posterior of a fresh one or a refusal."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.model.transform.conditioning import change_value_transforms
from scipy import stats

import pymc_sw as sw
from pymc_sw._evaluation import Function
from pymc_sw.custom_steps.shrinkage_gibbs import ShrinkageGibbs, best_steps

PLAIN = {"mode": "FAST_COMPILE"}
SHORT = {"draws": 5, "tune": 0, "chains": 1, "progressbar": False, "compute_convergence_checks": False}


@pytest.fixture(params=["single", "system", "first", "joint"])
def model(request, build, system, system_table):
    if request.param == "system":
        return sw.sar_system(system.formulas, system_table, unit="unit", time="time")
    if request.param == "single":
        return build()
    return sw.first_stage_model(build(first_stage="joint" if request.param == "joint" else "separate"))


def set_data(model, name, values):
    pm.set_data({name: values}, model=model)
    return model


def pickled(thing):
    return cloudpickle.loads(cloudpickle.dumps(thing))


def first_draw(result, model):
    """A point of the model, with its logarithms taken."""
    draw = {rv: result.posterior[rv.name][0, 0].values for rv in model.free_RVs}
    return {
        model.rvs_to_values[rv].name: np.log(v) if model.rvs_to_transforms[rv] else v
        for rv, v in draw.items()
    }


def likelihood(model, point):
    return Function([model.logp(model["y"])], model.value_vars)(point)[0]


def one_sweep(step, point):
    step.set_rng(np.random.default_rng(0))
    return step.step(point)[0]["z"]


CHANGES = {
    "set response": lambda m: set_data(m, "response", m["response"].get_value()[..., ::-1, :]),
    "set x": lambda m: set_data(m, "x", 2 * m["x"].get_value()),
    "observe": lambda m: pm.observe(m, {"y": 2 * m["response"].get_value()}),
    "do x": lambda m: pm.do(m, {"x": 2 * m["x"].get_value()}),
}


@pytest.mark.parametrize("change", CHANGES)
def test_other_data_are_refused(model, cavi, change):
    point = first_draw(cavi(model, 2), model)
    changed = CHANGES[change](model)
    for use in (cavi, sw.fit, lambda m: likelihood(m, point)):
        with pytest.raises(ValueError, match=r"have changed.*build the model again"):
            use(changed)


@pytest.mark.parametrize("priors", [None, pytest.param({"Lambda": pm.Normal.dist()}, marks=pytest.mark.slow)])
def test_every_sampler_refuses_other_data(build, priors):
    model = CHANGES["set response"](build(priors=priors))
    for use in (sw.first_stage_model, lambda m: sw.sample(m, **SHORT)):
        with pytest.raises(ValueError, match=r"'response' .* have changed"):
            use(model)


def test_another_number_of_periods_is_refused(build, cavi):
    model = build()
    data = {name: model[name].get_value()[:30] for name in ("response", "shared", "x")}
    pm.set_data(data, model=model, coords={"time": range(30)})
    with pytest.raises(ValueError, match="have changed"):
        cavi(model)


def test_steps_read_the_model_when_a_chain_starts(build, result):
    model, other = build(), build(first_stage="joint")
    (step,), point = sw.steps(model), first_draw(result, model)
    before = one_sweep(step, point)
    set_data(model, "shared", other["shared"].get_value())
    assert_array_equal(one_sweep(step, point), one_sweep(*sw.steps(other), point))
    assert_array_equal(one_sweep(pickled(step), point), one_sweep(step, point))
    assert not np.allclose(one_sweep(step, point), before)
    with pytest.raises(ValueError, match=r"'x' .* have changed"):
        CHANGES["set x"](model), one_sweep(step, point)
    with model, pytest.raises(ValueError, match="has gained 'tilt'"):
        pm.Potential("tilt", model["Lambda"].sum()), one_sweep(step, point)


def test_fitted_values_can_change_only_where_nothing_follows_from_them(model, cavi):
    before = cavi(model, 50)
    set_data(model, "shared", -model["shared"].get_value())
    if "equation" in model.coords or "Pi" in model:
        with pytest.raises(ValueError, match=r"'shared' .* have changed"):
            cavi(model)
    else:
        assert_allclose(sw.weights(cavi(model, 50)), -sw.weights(before), atol=0.03)


def test_copies_are_fitted_as_the_original(model, cavi):
    expected, same_y = cavi(model, 5).posterior, {"y": model["response"].get_value()}
    for copy in (model.copy(), pickled(model), pickled(model.copy()), pm.observe(model, same_y)):
        assert len(best_steps(copy)) == ("sigma2" in model)
        found = cavi(copy, 5).posterior
        assert set(found) == set(expected)
        for name in expected:
            assert_array_equal(found[name], expected[name])


def test_a_copy_has_the_first_stage(build, cavi):
    original, copy = (cavi(sw.first_stage_model(m), 5) for m in (build(), build().copy()))
    assert_array_equal(copy.posterior["Pi"], original.posterior["Pi"])


def test_an_initial_value_only_starts_the_chain(build, cavi, result):
    model = build()
    model.set_initval(model["sigma2"], np.full(8, 50.0))
    assert_array_equal(cavi(model).posterior["Lambda"], result.posterior["Lambda"])
    drawn = sw.sample(model, **SHORT | {"draws": 100, "tune": 20}, random_seed=1, compile_kwargs=PLAIN)
    assert_allclose(drawn.posterior["sigma2"].mean(), result.posterior["sigma2"].mean(), rtol=0.1)


@pytest.mark.parametrize(
    "change",
    [
        lambda m: pm.do(m, {"sigma2": np.ones(8)}),
        lambda m: pm.do(m, {"Lambda": np.zeros((8, 8))}),
        lambda m: pm.do(m, {"Lambda": m["z"]}),
        lambda m: pm.observe(m, {"level": np.zeros(8)}),
        lambda m: change_value_transforms(m, {"sigma2": pm.distributions.transforms.log_exp_m1}),
    ],
)
def test_another_structure_is_left_to_pymc(build, cavi, change):
    model = change(build())
    assert best_steps(model) == []
    for use in (cavi, lambda m: ShrinkageGibbs(model=m)):
        with pytest.raises(ValueError, match="fixed, observed, replaced or transformed"):
            use(model)


@pytest.mark.parametrize("fixed_effects", [None, "unit"])
def test_interventions_reach_the_likelihood(build, result, fixed_effects):
    model, links = build(fixed_effects=fixed_effects), 0.3 * np.eye(8, k=1)
    fixed = (
        {"beta": np.ones((8, 2)), "unit_effect": np.ones(8)} if fixed_effects else {"beta": np.ones((8, 3))}
    )
    changed = pm.do(model, fixed | {"Lambda": links, "sigma2": np.full(8, 4.0)})
    mean = 1 + model["x"].get_value().sum(-1) + model["shared"].get_value() @ links.T
    expected = stats.norm.logpdf(model["response"].get_value(), mean, 2).sum()
    assert likelihood(changed, first_draw(result, model)) == pytest.approx(expected)


@pytest.mark.slow
def test_a_model_without_links_is_fitted_without_effects(build, table):
    result = sw.fit(pm.do(build(), {"Lambda": np.zeros((8, 8))}), random_seed=1, progressbar=False)
    own = table[table["unit"] == 0]
    slopes = np.linalg.lstsq(np.column_stack([np.ones(50), own[["x1", "x2"]]]), own["y"])[0]
    beta = result.posterior["beta"][0, :, 0]
    assert (abs(beta.mean("draw") - slopes) < 0.3 * beta.std("draw")).all()
    assert "total" not in result.posterior


def test_joint_errors_have_their_precision_matrix(build, cavi):
    model = sw.first_stage_model(build(first_stage="joint"))
    result = cavi(model, 2)
    mean, precision = (result.posterior[name][0, 0].values for name in ("fitted", "error_precision"))
    law = stats.multivariate_normal(cov=np.linalg.inv(precision))
    expected = law.logpdf(model["response"].get_value() - mean).sum()
    assert likelihood(model, first_draw(result, model)) == pytest.approx(expected)
    fixed = pm.do(model, {"fitted": mean, "error_precision": precision})
    white = (pm.draw(fixed["y"], 200, random_seed=1, **PLAIN) - mean) @ np.linalg.cholesky(precision)
    assert_allclose(np.cov(white.reshape(-1, 8).T), np.eye(8), atol=5 * np.sqrt(2 / 10_000))


def test_independent_errors_are_drawn_with_their_variances(build):
    sd = np.arange(1.0, 9)
    fixed = pm.do(sw.first_stage_model(build()), {"fitted": np.ones((50, 8)), "sigma2": sd**2})
    white = (pm.draw(fixed["y"], 200, random_seed=1, **PLAIN) - 1) / sd
    assert_allclose(np.cov(white.reshape(-1, 8).T), np.eye(8), atol=5 * np.sqrt(2 / 10_000))
