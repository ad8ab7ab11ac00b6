"""Prediction and shocks under the builders' options, against dense formulas at made-up draws."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pymc_sw as sw
from pymc_sw._compat import from_groups, groups
from tests.links.models import INTERPRETED
from tests.results.made_up import CASES, FITTED, PERIODS, Dense, N, built, made_up, repeated
from tests.stats import assert_mean

pytestmark = pytest.mark.filterwarnings("ignore:The .* were not estimated")


def periods(sim, *times):
    return sim.data[sim.data["time"].isin(times)]


@pytest.mark.parametrize("case", CASES)
def test_a_replicated_period_follows_the_observed_one(case):
    _, model, idata = made_up(case)
    d = Dense(case, idata, 1)
    exact = [d.like(t, d.y[t - 1], t) for t in range(d.first, FITTED)]
    assert_allclose(sw.predict(idata, model, noise=False)[0, 1], exact, atol=1e-8)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("start", [0, 3, FITTED])
def test_a_table_is_fed_forward_from_the_period_before_it(case, start):
    sim, model, idata = made_up(case)
    table = periods(sim, *range(start, PERIODS)).drop(columns=["y", "weight", "group"], errors="ignore")
    found = sw.predict(idata, model, table.sample(frac=1, random_state=0), noise=False)
    d = Dense(case, idata, 1)
    times = range(max(start, d.first), PERIODS)
    path, loadings = [d.y[times[0] - 1]], d.loadings if case == "own priors" else d.shared_loadings()
    for t in times:
        usual = d.time_effect.mean(0), loadings @ d.factors.mean(0)
        path.append(d.like(t, path[-1], t) if t < FITTED else d.y_at(t, path[-1], *usual))
    assert found["time"].to_numpy().tolist() == list(times)
    assert_allclose(found[0, 1], path[1:], atol=1e-8)


@pytest.mark.parametrize("case", ["lag", "error"])
@pytest.mark.parametrize("new_table", [False, True])
def test_the_noise_is_student_with_each_cells_scale(case, new_table):
    sim, model, idata = made_up(case)
    table = periods(sim, 3).assign(weight=np.geomspace(0.1, 10, N))[::-1] if new_table else None
    d, many = Dense(case, idata, 0), repeated(idata, 1000)
    noise = sw.predict(many, model, table, random_seed=1) - sw.predict(many, model, table, noise=False)
    weights = np.geomspace(0.1, 10, N) if new_table else d.column("weight")[1:FITTED]
    scores = noise[0].to_numpy() @ d.a.T * np.sqrt(weights / d.get("sigma2"))
    assert stats.kstest(scores.ravel(), stats.t(3).cdf).pvalue > 1e-3


def test_a_forecast_gathers_the_errors_and_new_factors_of_all_periods_before_it():
    sim, model, idata = made_up("random")
    d, table, many = Dense("random", idata, 0), periods(sim, 6, 7, 8), repeated(idata, 4000)
    noise = sw.predict(many, model, table, random_seed=1) - sw.predict(many, model, table, noise=False)
    inverse = np.linalg.inv(d.a)
    once = inverse @ (d.loadings @ d.loadings.T + d.get("sigma2") * np.eye(N)) @ inverse.T
    carried = np.tril(d.get("phi") ** np.subtract.outer(range(3), range(3)))
    root = np.linalg.cholesky(np.kron(carried @ carried.T, once))
    white = np.linalg.solve(root, noise.to_numpy().reshape(4000, -1).T)
    assert_allclose(white @ white.T / 4000, np.eye(3 * N), atol=4.5 * np.sqrt(2 / 4000))


@pytest.mark.parametrize("case", [case for case in CASES if "dynamic" in CASES[case][2]])
def test_the_variance_of_a_forecast_grows_with_the_horizon(case):
    sim, model, idata = made_up(case)
    many, times = repeated(idata, 3000, nu=12), range(FITTED, PERIODS)
    d, table = Dense(case, many, 0), periods(sim, *times)
    found = sw.predict(many, model, table, random_seed=1) - sw.predict(many, model, table, noise=False)

    lent = d.loadings if case == "own priors" else d.shared_loadings()
    borrowed = [d.y_at(0, d.y[0], d.time_effect[t], lent @ d.factors[t]) for t in range(FITTED - 1)]
    spread, weights = np.linalg.inv(d.a), d.column("weight") if "weight" in sim.data else np.ones(PERIODS)
    carried = (np.eye(N) if d.error else spread) @ (d.get("phi", 0) * np.eye(N) + d.get("eta", 0) * d.w)
    covariance = np.zeros((N, N))
    for horizon, t in enumerate(times):
        errors = np.eye(N) * d.get("sigma2") / weights[t] * stats.t(d.get("nu", np.inf)).var()
        shocks = errors + (d.loadings - lent) @ (d.loadings - lent).T
        covariance = carried @ covariance @ carried.T + spread @ shocks @ spread.T
        covariance += np.cov(borrowed, rowvar=False, ddof=0)
        assert_mean(found[:, :, horizon] ** 2, covariance.diagonal(), f"horizon {horizon}")


@pytest.mark.parametrize("case", ["lag", "own priors"])
def test_a_new_period_takes_what_time_effects_and_factors_share_from_one_fitted_period(case):
    sim, model, idata = made_up(case)
    d, own = Dense(case, idata, 0), case == "own priors"
    with pytest.warns(UserWarning, match=f"time effects{' and factors' * own} of 6 were not estimated"):
        found = sw.predict(repeated(idata, 500), model, periods(sim, 6).assign(weight=1e24), random_seed=1)
    lent = d.loadings if own else d.shared_loadings()
    possible = [
        d.y_at(6, d.y[5], effect, lent @ f) for effect, f in zip(d.time_effect, d.factors, strict=True)
    ]
    rest = (found.to_numpy()[0] - possible) @ d.a.T  # (draw, lender, unit)
    factors = rest @ np.linalg.pinv(d.loadings - lent).T
    fits = np.abs(rest - factors @ (d.loadings - lent).T).max(-1) < 1e-6
    assert (fits.sum(1) == 1).all() and stats.chisquare(fits.sum(0)).pvalue > 1e-3
    assert own or stats.kstest(factors[fits].ravel(), "norm").pvalue > 1e-3


def test_a_forecast_does_not_depend_on_how_time_effects_and_factors_split_their_sum():
    sim, model, idata = made_up("lag")
    posterior, d = groups(idata)["posterior"], Dense("lag", idata, 0)
    shift = xr.DataArray([[1.0, -2.0], [3.0, 0.5]], dims=("group", "factor"))
    moved = posterior.assign(
        loadings=posterior["loadings"] + shift.to_numpy()[d.groups],
        time_effect=posterior["time_effect"] - (posterior["factors"] * shift).sum("factor"),
    )
    results = idata, from_groups({"posterior": moved})
    assert_allclose(*(sw.predict(each, model, periods(sim, 5, 6, 7), random_seed=1) for each in results))


@pytest.mark.parametrize("times", [[7, 8], [6, 8], [0]])
def test_a_forecast_needs_the_period_before(times):
    sim, model, idata = made_up("integrated")
    with pytest.raises(ValueError, match=r"dynamic='both'.* follow 5 without a gap"):
        sw.predict(idata, model, periods(sim, *times))


def test_a_forecast_counts_calendar_months():
    sim, _, idata = made_up("no W")
    months = pd.date_range("2020-09-01", periods=PERIODS, freq="MS")
    table = sim.data.assign(time=months[sim.data["time"]])
    model = sw.linear(sim.formula, table[: N * FITTED], unit="unit", time="time", **sim.options)
    exact = sw.predict(idata, built("no W")[1], periods(sim, 6, 7, 8), noise=False)
    assert_allclose(sw.predict(idata, model, table[N * FITTED :], noise=False), exact)
    with pytest.raises(ValueError, match="follow 2021-02-01 without a gap"):
        sw.predict(idata, model, table[N * (FITTED + 1) :])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda t: t.assign(group=t["group"].where(t["unit"] != 2, 7)),
            "is 7 for unit 2.*no fitted time eff",
        ),
        (lambda t: t.assign(group=1 - t["group"]), "a unit cannot change its group"),
        (lambda t: t.drop(columns="weight"), "no column 'weight'"),
        (lambda t: t.assign(weight=0), "is zero for"),
        (lambda t: t.assign(unit=t["unit"] + 1), "In the new data but not in the fitted data: 8"),
    ],
)
def test_a_table_that_cannot_be_predicted_is_refused(change, message):
    sim, model, idata = made_up("lag")
    with pytest.raises(ValueError, match=message):
        sw.predict(idata, model, change(periods(sim, 6)))


@pytest.mark.parametrize("case", [case for case in CASES if case != "static"])
def test_a_built_model_declares_its_long_run_effects(case):
    d = Dense(case, made_up(case)[2], 1)
    settled = (np.eye(N) if d.error else d.a) - d.get("phi", 0) * np.eye(N) - d.get("eta", 0) * d.w
    s = np.linalg.solve(settled, d.get("beta")[-1] * np.eye(N) + d.get("theta", [0])[-1] * d.w)
    found = [d.get(f"{kind}_long")[-1] for kind in ("direct", "indirect", "total")]
    assert_allclose(found, np.array([np.trace(s), s.sum() - np.trace(s), s.sum()]) / N, atol=1e-9)


@pytest.mark.parametrize("case", ["integrated", "error", "links", "random"])
def test_pymcs_replications_run_on_from_the_initial_y(case):
    _, model, idata = made_up(case)
    d, many = Dense(case, idata, 0), repeated(idata, 60)
    found = pm.sample_posterior_predictive(
        many, model.copy(), random_seed=1, progressbar=False, compile_kwargs={**INTERPRETED}
    )
    paths = groups(found)["posterior_predictive"]["y"].to_numpy()[0]
    rests = [
        [
            y - d.like(t + 1, previous, t + 1)
            for t, (y, previous) in enumerate(zip(path, [d.y[0], *path[:-1]], strict=True))
        ]
        for path in paths
    ]
    weights = d.column("weight")[1:FITTED] if "weight" in d.sim.data else 1
    scores = rests @ d.a.T * np.sqrt(weights / d.get("sigma2"))
    assert stats.kstest(scores.ravel(), stats.t(d.get("nu", np.inf)).cdf).pvalue > 1e-3


@pytest.mark.parametrize("case", ["integrated", "error", "links", "random"])
def test_there_is_a_prior_predictive(case):
    found = pm.sample_prior_predictive(5, model=built(case)[1], random_seed=1, compile_kwargs={**INTERPRETED})
    y = groups(found)["prior_predictive"]["y"]
    assert y.shape == (1, 5, FITTED - 1, N) and np.isfinite(y).all() and (y.std("draw") > 0).all()
