"""A model, its data and its result must mean the same; where they do not, no number is returned."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_sw as sw
from pymc_sw._compat import groups, set_group
from tests.links.models import INTERPRETED, QUIET

TRUTH = sw.simulate("sdm", n=6, periods=8, neighbors=2, random_seed=1)
Y, X = TRUTH.data["y"].to_numpy().reshape(8, 6), TRUTH.data[["x1", "x2"]].to_numpy().reshape(8, 6, 2)
IDS = {"unit": "unit", "time": "time"}
SHORT = {"draws": 5, "tune": 5, "chains": 1, "random_seed": 1, "compile_kwargs": INTERPRETED, **QUIET}


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (("beta", "delta", "rho"), "lagged_mu are not named 'theta'"),
        (("beta", "theta", "lambda"), "rho is not a variable named 'rho'"),
        (("theta", "beta", "rho"), "'beta' does not enter mu"),
        (("beta", "delta", "rho"), None),
    ],
)
def test_effects_are_not_read_from_misleading_names(names, cause):
    """Without a cause the fit is plain ``pm.sample``, which stores only that the names differ."""
    with pm.Model() as model:
        own, lagged = (X @ pm.Normal(name, shape=2) for name in names[:2])
        W = TRUTH.W if cause else sw.Adjacency("omega", 6)
        sw.SpatialLag("y", W, pm.Beta(names[2], 1, 1), own, lagged_mu=lagged, observed=Y)
    idata = (sw.sample if cause else pm.sample)(model=model, **SHORT)
    assert "total" not in idata.posterior
    for read in (sw.effects, lambda result: sw.shock(result, 0, 0)):
        with pytest.raises(ValueError, match=cause or "other names"):
            read(idata)


def test_deterministics_may_carry_the_names_but_theta_must_pair_with_beta():
    with pm.Model() as model:
        rho, mu = 0.9 * pm.Beta("share", 1, 1), X @ pm.Normal("beta", shape=2)
        pm.Deterministic("rho", rho)
        sw.SpatialLag("y", TRUTH.W, rho, mu, lagged_mu=X[..., :1] @ pm.Normal("theta", shape=1), observed=Y)
    idata = sw.sample(model, **SHORT)
    assert sw.shock(idata, 0)["mean"].sum() > 1
    with pytest.raises(ValueError, match="theta cannot be paired with beta"):
        sw.effects(idata)


def test_another_model_is_refused(fitted):
    table, model, idata = fitted("known", "sdm", "both", 0)
    W, options = sw.weights(idata), {**IDS, "fixed_effects": "both"}
    again = sw.sdm("y ~ x1 + x2", table, W, **options)
    np.testing.assert_allclose(*(sw.predict(idata, each, noise=False) for each in (model, again)))
    for cause, other in {
        "SDM.*against SAR": sw.sar("y ~ x1 + x2", table, W, **options),
        "SDM.*against SDEM": sw.sdem("y ~ x1 + x2", table, W, **options),
        "fixed_effects=unit": sw.sdm("y ~ x1 + x2", table, W, **IDS, fixed_effects="unit"),
        "lagged labels": sw.sdm("y ~ x1 + x2", table, W, **options, lagged=["x2"]),
        "observed y": sw.sdm("I(2 * y) ~ x1 + x2", table, W, **options),
        "weights": sw.sdm("y ~ x1 + x2", table, W + W.T, **options),
    }.items():
        with pytest.raises(ValueError, match=f"{cause}.*Pass the model that was fitted"):
            sw.log_likelihood(idata, other)


def test_fixed_effects_add_no_lag_to_the_description():
    with pm.Model(coords={"time": range(8), "unit": range(6)}) as model:
        options = {"fixed_effects": "unit", "observed": Y, "dims": ("time", "unit")}
        sw.SpatialLag("y", TRUTH.W, pm.Uniform("rho"), X @ pm.Normal("beta", shape=2), **options)
    idata = sw.sample(model, **SHORT)
    attributes = idata.posterior.attrs
    assert attributes["likelihood"] == "SAR, given W, fixed_effects=unit"
    np.testing.assert_allclose(
        idata.posterior["total"], idata.posterior["beta"] / (1 - idata.posterior["rho"])
    )
    expected = sw.shock(idata, 0, 1), sw.predict(idata, model, noise=False)
    del attributes["pymc_sw_fit"]
    attributes["likelihood"] = "SDM, given W, a time lag, fixed_effects=unit"  # as the first release put it
    assert sw.shock(idata, 0, 1).equals(expected[0]) and sw.predict(idata, model, noise=False).equals(
        expected[1]
    )


def test_new_observations_cannot_keep_the_old_fixed_effects():
    model = sw.sar("y ~ x1", TRUTH.data, TRUTH.W, **IDS, fixed_effects="unit")
    for fit in (sw.sample, sw.fit, pm.sample):
        with pytest.raises(ValueError, match="build the model again"):
            fit(model=pm.observe(model, {"y": Y + 100}), progressbar=False)
    assert "unit_effect" in sw.sample(pm.observe(model, {"y": Y}), **SHORT).posterior


def test_observed_labels_must_follow_the_coords():
    with (
        pm.Model(coords={"time": range(8), "unit": range(6)}),
        pytest.raises(ValueError, match="another order"),
    ):
        sw.SpatialLag("y", TRUTH.W, 0.5, observed=pd.DataFrame(Y).iloc[:, ::-1], dims=("time", "unit"))


@pytest.mark.filterwarnings("ignore:With UnrestrictedW the intervals")
def test_unstable_draws_predict_nothing(fitted):
    _, model, idata = fitted("unrestricted", "sar", None, 0)
    idata, posterior = idata.copy(), groups(idata)["posterior"].copy(deep=True)
    posterior["Lambda"][0, 1], posterior["total"][0, 1] = 1 - np.eye(7), np.nan
    set_group(idata, "posterior", posterior)
    with pytest.warns(UserWarning, match="not stable in .* predictions of those draws are NaN"):
        y = sw.predict(idata, model)
    assert y[0, 1].isnull().all() and y[0, 0].notnull().all()
    with pytest.warns(UserWarning, match="not stable in .* left out"):
        sw.effects(idata)


def test_a_time_lag_predicts_from_the_fitted_table_but_not_across_a_gap():
    table = TRUTH.data.assign(time=pd.to_datetime((TRUTH.data["time"] + 1990).astype(str), format="%Y"))
    model = sw.sar("y ~ x1", table, TRUTH.W, **IDS, time_lag=1)
    idata = sw.sample(model, target_accept=0.9, **SHORT)  # an option of NUTS, which has nothing to do here
    whole, later = (sw.predict(idata, model, rows, noise=False) for rows in (table, table.iloc[6:]))
    assert whole.equals(later) and whole.sizes["time"] == 7
    assert sw.predict(idata, model, table.iloc[:6].assign(time=pd.Timestamp("1998"))).sizes["time"] == 1
    with pytest.raises(ValueError, match="without a gap"):
        sw.predict(idata, model, table.iloc[:6].assign(time=pd.Timestamp("2000")))
