"""Prediction, pointwise likelihoods, Moran's I and shocks, against dense formulas."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_sw as sw
from pymc_sw._compat import from_groups, groups
from tests.links.models import INTERPRETED, QUIET
from tests.results.dense import leave_one_out
from tests.stats import assert_mean

CASES = [
    ("unknown", "sar", None, 0),
    ("unknown", "sdem", "both", 0),
    ("unknown", "sdm", "both", 2),
    ("known", "sdm", "both", 0),
    ("known", "slx", "unit", 0),
    ("convex", "sem", "time", 0),
    ("unrestricted", "sar", None, 0),
]
N = 7


class Draw:
    """The first draw as ``lhs @ y = mean + effects + noise`` for all periods stacked, with dense matrices."""

    def __init__(self, case, table, idata):
        kind, family, self.fixed_effects, lag = case
        draw = groups(idata)["posterior"].isel(chain=0, draw=0)
        self.value = {name: draw[name].to_numpy() for name in draw.data_vars}
        value = self.value.get
        if kind == "unknown":
            self.w = value("omega") / np.maximum(value("omega").sum(1, keepdims=True), 1)
        elif kind == "unrestricted":
            self.w = value("Lambda")
        else:
            stored = groups(idata)["known_weights"]
            self.w = np.zeros((N, N))
            shares = value("gamma", np.ones(1))[stored["candidate"]]
            np.add.at(self.w, (stored["row"], stored["column"]), shares * stored["weight"].to_numpy())
        self.rho, self.error, self.lag = (
            value("rho", float(kind == "unrestricted")),
            family in ("sem", "sdem"),
            lag,
        )
        table = table.sort_values(["time", "unit"])
        self.full_y, self.x = (
            table["y"].to_numpy().reshape(-1, N),
            table[["x1", "x2"]].to_numpy().reshape(-1, N, 2)[lag:],
        )
        self.y, self.periods = self.full_y[lag:], len(self.x)
        beta = value("beta")
        self.mean = (
            (self.x * beta[..., -2:]).sum(-1)
            + beta[..., :-2].sum(-1)
            + self.x @ value("theta", np.zeros(2)) @ self.w.T
        )
        self.effects = value("unit_effect", 0) + np.reshape(value("time_effect", 0), (-1, 1)) + 0 * self.mean
        self.filter = np.eye(self.y.size) - self.rho * np.kron(np.eye(self.periods, k=-lag), self.w)
        self.mean[:lag] += self.rho * self.full_y[:lag] @ self.w.T
        self.variance = np.broadcast_to(value("sigma2"), self.y.shape)
        if kind == "unrestricted":
            self.variance = np.broadcast_to(
                np.mean((self.y - self.y @ self.w.T - self.mean) ** 2, axis=0), self.y.shape
            )

    def expected(self, mean):
        return mean.ravel() if self.error else np.linalg.solve(self.filter, mean.ravel())


@pytest.mark.parametrize("case", CASES)
def test_pointwise_log_likelihood(fitted, case):
    table, model, idata = fitted(*case)
    d = Draw(case, table, idata)
    residual = d.y - d.expected(d.mean).reshape(d.y.shape)
    exact = leave_one_out(residual, np.linalg.inv(d.filter), d.variance, d.fixed_effects, d.error, step=3)
    values = groups(sw.log_likelihood(idata, model))["log_likelihood"]["y"]
    assert values.dims == ("chain", "draw", "time", "unit")
    np.testing.assert_allclose(values[0, 0].to_numpy().ravel()[::3], exact, atol=1e-4)


@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_loo_prefers_the_spatial_model():
    data, fits = sw.simulate(n=40, periods=5, rho=0.7, random_seed=0), {}
    for name, W in (("sar", [data.W]), ("linear", [])):
        model = getattr(sw, name)(data.formula, data.data, *W, unit="unit", time="time")
        fits[name] = sw.sample(
            model, 300, 100, 2, random_seed=1, idata_kwargs={"log_likelihood": True}, **QUIET
        )
    assert az.loo(fits["sar"], pointwise=True).pareto_k.size == 200
    assert az.compare(fits).index[0] == "sar"


@pytest.mark.parametrize("case", CASES)
def test_prediction_with_changed_regressors(fitted, case):
    table, model, idata = fitted(*case)
    changed = table.assign(x1=table["x1"] + (table["unit"] == 3))
    d = Draw(case, changed, idata)
    new = changed[changed["time"] >= 2000 + d.lag].drop(columns="y").sample(frac=1, random_state=0)
    draws = sw.predict(idata, model, new, noise=False)
    assert draws["time"].to_numpy().tolist() == list(range(2000 + d.lag, 2000 + len(d.full_y)))
    np.testing.assert_allclose(draws[0, 0].to_numpy().ravel(), d.expected(d.mean + d.effects), atol=1e-8)


def test_prediction_of_new_periods(fitted):
    case = ("unknown", "sdm", "both", 2)
    table, model, idata = fitted(*case)
    d, future = (
        Draw(case, table, idata),
        table[table["time"].between(2002, 2004)].assign(time=lambda t: t["time"] + 4),
    )
    with pytest.warns(UserWarning, match="time effects of 2006, 2007, 2008 were not estimated"):
        y = sw.predict(idata, model, future, noise=False)[0, 0].to_numpy()
    own = d.x[:3] @ d.value["beta"] + d.x[:3] @ d.value["theta"] @ d.w.T + d.value["unit_effect"]
    np.testing.assert_allclose(y, own + d.rho * np.vstack([d.y[-2:], y[:1]]) @ d.w.T, atol=1e-8)
    with pytest.raises(ValueError, match="without a gap"):
        sw.predict(idata, model, future.assign(time=future["time"] + 3))


@pytest.mark.parametrize("case", [CASES[1], CASES[3]])
def test_pymcs_posterior_predictive_has_the_models_noise(fitted, case):
    _, model, idata = fitted(*case)
    theirs = pm.sample_posterior_predictive(
        idata, model=model, random_seed=1, progressbar=False, compile_kwargs={**INTERPRETED}
    )
    expected, posterior = sw.predict(idata, model, noise=False), groups(idata)["posterior"]
    for draws in (theirs.posterior_predictive["y"], sw.predict(idata, model, random_seed=1)):
        assert draws.dims == expected.dims and (draws["time"] == expected["time"]).all()
        noise, rho = (draws - expected).to_numpy(), posterior["rho"].to_numpy()[..., None, None]
        w = posterior["omega"].to_numpy() if "omega" in posterior else sw.weights(idata).to_numpy()
        w = w / np.maximum(w.sum(-1, keepdims=True), 1e-300)
        scores = (noise - rho * noise @ w.mT) / np.sqrt(posterior["sigma2"].to_numpy())[..., None, None]
        assert_mean(scores.reshape(1, -1), 0)
        assert_mean(scores.reshape(1, -1) ** 2, 1)


@pytest.mark.parametrize("case", [CASES[1], CASES[5], CASES[6]])
def test_prior_predictive_is_labelled_and_finite(fitted, case):
    draws = pm.sample_prior_predictive(
        10, model=fitted(*case)[1], random_seed=1, compile_kwargs={**INTERPRETED}
    )
    y = draws.prior_predictive["y"]
    assert y.dims == ("chain", "draw", "time", "unit") and y["time"][0] == 2000 and np.isfinite(y).all()


@pytest.mark.parametrize("case", CASES)
def test_shock_and_moran(fitted, case):
    table, model, idata = fitted(*case)
    d = Draw(case, table, idata)
    spread, impulse = np.linalg.inv(np.eye(N) - d.rho * d.w), 2 * np.eye(N)[3]
    np.testing.assert_allclose(sw.shock(idata, 3, size=2, draws=1)["mean"], spread @ impulse, atol=1e-9)
    direct = (d.value["beta"][..., -1] * np.eye(N) + d.value.get("theta", [0])[-1] * d.w) @ impulse
    np.testing.assert_allclose(
        sw.shock(idata, 3, "x2", 2, draws=1)["mean"], direct if d.error else spread @ direct, atol=1e-9
    )

    e = d.filter @ (d.y.ravel() - d.expected(d.mean + d.effects)) / np.sqrt(d.variance.ravel())
    e = e.reshape(-1, N) - e.reshape(-1, N).mean(1, keepdims=True)
    exact = N / abs(d.w).sum() * np.einsum("ti,ij,tj", e, abs(d.w), e) / (e**2).sum()
    np.testing.assert_allclose(sw.moran(idata, model)["observed"][0, 0], exact, atol=1e-9)


def test_moran_finds_what_a_linear_model_leaves():
    data = sw.simulate(n=40, periods=5, rho=0.7, random_seed=0)
    for name, W, check in (("linear", [], lambda p: p < 0.01), ("sar", [data.W], lambda p: 0.02 < p < 0.98)):
        model = getattr(sw, name)(data.formula, data.data, *W, unit="unit", time="time")
        idata = sw.sample(model, 200, 100, 1, random_seed=1, **QUIET)
        assert check(sw.moran(idata, model, data.W.iloc[::-1], random_seed=1)["p_value"])


def test_mistakes_are_named(fitted):
    table, model, idata = fitted("known", "slx", "unit", 0)
    with pytest.raises(ValueError, match="Did you mean 'x1'"):
        sw.shock(idata, 0, "X1")
    with pytest.raises(ValueError, match="no unit 99"):
        sw.shock(idata, 99)
    with pytest.raises(ValueError, match=r"given W.*against SAR, estimated W"):
        sw.predict(idata, fitted("unknown", "sar", None, 0)[1])
    with pytest.raises(ValueError, match="lacks 'theta'"):
        sw.predict(from_groups({"posterior": groups(idata)["posterior"].drop_vars("theta")}), model)
    with pytest.raises(ValueError, match="same type"):
        sw.predict(idata, model, table.assign(time=pd.to_datetime(table["time"].astype(str), format="%Y")))
    with pytest.raises(ValueError, match="no estimated links"):
        sw.links(idata)
