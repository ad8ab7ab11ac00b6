"""Whatever is done to a model after its fit gives the right number or a refusal."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pymc_sw as sw
from pymc_sw._compat import from_groups, groups, set_group
from tests.results.dense import leave_one_out

TRUTH = sw.simulate(n=5, periods=4, neighbors=2, random_seed=1)
W, Y, X = (
    TRUTH.W.to_numpy(),
    TRUTH.data["y"].to_numpy().reshape(4, 5),
    TRUTH.data["x1"].to_numpy().reshape(4, 5),
)


def one_draw(**values):
    variables = {k: (("chain", "draw", *[f"{k}_dim"] * np.ndim(v)), [[v]]) for k, v in values.items()}
    return from_groups({"posterior": xr.Dataset(variables)})


def pointwise(idata, model, name="y"):
    return sw.log_likelihood(idata, model).log_likelihood[name].to_numpy()


@pytest.mark.parametrize("case", [("unknown", "sdm", "both", 2), ("convex", "sdem", "both", 0)])
def test_a_copy_gives_the_same_numbers(fitted, case):
    _, model, idata = fitted(*case)

    def numbers(model):
        return (
            pointwise(idata, model),
            sw.predict(idata, model, noise=False),
            sw.moran(idata, model)["observed"],
        )

    y = idata.observed_data["y"].to_numpy()
    for copy in (model.copy(), pm.observe(model, {"y": y}), pickle.loads(cloudpickle.dumps(model))):
        for found, expected in zip(numbers(copy), numbers(model), strict=True):
            assert_allclose(found, expected, atol=1e-10)
    for function in (sw.log_likelihood, sw.moran):
        with pytest.raises(ValueError, match=r"(?i)build the model again"):
            function(idata, pm.observe(model, {"y": y[::-1]}))


def test_an_intervention_leaves_the_fixed_effects_as_fitted(fitted):
    table, model, idata = fitted("known", "slx", "unit", 0)
    changed = sw.predict(idata, pm.do(model, {"beta": np.zeros(2)}), noise=False)
    x = table[["x1", "x2"]].to_numpy().reshape(-1, 7, 2)
    removed = np.einsum("tnk,cdk->cdtn", x, idata.posterior["beta"])
    assert_allclose(changed, sw.predict(idata, model, noise=False) - removed, atol=1e-10)


@pytest.mark.parametrize("name", ["rho", "theta", "gamma"])
def test_a_shock_does_not_take_a_missing_variable_for_zero(fitted, name):
    idata = from_groups(groups(fitted("convex", "sdem", "both", 0)[2]))
    set_group(idata, "posterior", groups(idata)["posterior"].drop_vars(name))
    with pytest.raises(ValueError, match=f"'{name}'"):
        sw.shock(idata, 0, None if name == "rho" else "x1")


def test_new_data_are_read_and_other_observed_variables_kept():
    with pm.Model() as model:
        rho, mu = pm.Uniform("rho"), pm.Data("x", X) * pm.Normal("beta")
        sw.SpatialLag("y", W, rho, mu, observed=Y)
        pm.Normal("z", rho, observed=[0.1, 0.2])
    idata, inverse = one_draw(rho=0.5, beta=2.0), np.linalg.inv(np.eye(5) - 0.5 * W)
    assert_allclose(pointwise(idata, model, "z")[0, 0], stats.norm.logpdf([0.1, 0.2], 0.5))
    for x in (X, X[::-1] + 1):
        pm.set_data({"x": x}, model=model)
        assert_allclose(sw.predict(idata, model, noise=False)[0, 0], 2 * x @ inverse.T)


@pytest.mark.parametrize("fixed_effects", [None, "unit", "time", "both"])
@pytest.mark.parametrize(("error", "lag"), [(False, 0), (True, 0), (False, 1)])
def test_a_sigma_for_each_cell(fixed_effects, error, lag):
    sigma, before = np.random.default_rng(0).uniform(0.5, 2, Y.shape), np.vstack([np.zeros(5), Y[:-1]])
    options = {"fixed_effects": fixed_effects} | ({"lagged_y": before, "time_lag": 1} if lag else {})
    with pm.Model() as model:
        (sw.SpatialError if error else sw.SpatialLag)(
            "y", W, pm.Uniform("rho"), X, sigma, observed=Y, **options
        )
    # Under such a sigma the fixed effects are variables of the model, and so are given.
    effects = {"unit_effect": W[0], "time_effect": X[:, 0]}
    values = {rv.name: effects[rv.name.removesuffix("_filtered")] for rv in model.free_RVs[1:]}
    idata = one_draw(rho=0.6, **values)
    unit, time = (effects[f"{axis}_effect"] * (fixed_effects in (axis, "both")) for axis in ("unit", "time"))
    spread = np.linalg.inv(np.eye(Y.size) - 0.6 * np.kron(np.eye(4, k=-lag), W))
    direct, filtered = (X + time[:, None], unit + 0 * X) if error else (0, X + time[:, None] + unit)
    residual = Y - direct - (spread @ filtered.ravel()).reshape(Y.shape)
    exact = leave_one_out(residual, spread, sigma**2, None, error)
    assert_allclose(pointwise(idata, model)[0, 0].ravel(), exact, atol=1e-4)
