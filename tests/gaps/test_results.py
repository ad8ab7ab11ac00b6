"""What reads a fit with gaps gives what it would for the table that the draw's imputed values complete."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pymc_sw as sw
from pymc_sw._compat import from_groups, groups
from pymc_sw.predictive.equations import Equations
from pymc_sw.predictive.troubles import Cleaning, examine
from tests.links.models import QUIET
from tests.results.made_up import FITTED, Dense, N, arbitrary, arguments_of, built
from tests.results.test_new_units import given_w, with_new_units

pytestmark = pytest.mark.filterwarnings(
    "ignore:The .* were not estimated",
    "ignore:The new units have no",
    "ignore:These units have fewer",
    "ignore::pymc.exceptions.ImputationWarning",
)
CASES = ["integrated", "no W", "static", "error", "links"]
IDS = {"unit": "unit", "time": "time"}
#: Rows of the table: in the first, a middle and the last fitted period.
NO_Y, NO_X = [1, 2 * N + 3, 3 * N + 3, 5 * N, 5 * N + 6], [N + 2, 2 * N + 3, 4 * N + 5]


@cache
def pair(case):
    """The table with gaps, then its model and result, then those of the table that draw 1 completes."""
    sim = built(case)[0]
    table, builder = sim.data[: N * FITTED].copy(), getattr(sw, sim.family)
    table.loc[NO_Y, "y"], table.loc[NO_X, "x2"] = np.nan, np.nan
    model = builder(sim.formula, table, **arguments_of(case, sim), missing="impute")
    idata = arbitrary(model)
    posterior, whole = groups(idata)["posterior"], table.copy()
    whole.loc[NO_Y, "y"], whole.loc[NO_X, "x2"] = (posterior[f"{v}_missing"][0, 1].data for v in "yx")
    twin = from_groups({"posterior": posterior.drop_vars(["y_missing", "x_missing"])})
    return table, (idata, model), (twin, builder(sim.formula, whole, **arguments_of(case, sim)))


@pytest.mark.parametrize("case", CASES)
def test_loo_counts_the_observed_cells(case):
    table, gappy, whole = pair(case)
    found, exact = (groups(sw.log_likelihood(*fit))["log_likelihood"]["y"][0, 1] for fit in (gappy, whole))
    seen = table.dropna(subset="y").query(f"time >= {exact['time'].data[0]}")
    assert found.dims == ("observation",)
    assert (found["unit"] == seen["unit"].to_numpy()).all() and (
        found["time"] == seen["time"].to_numpy()
    ).all()
    accuracy = 1e-5 if "nu" in gappy[1].named_vars else 1e-7  # that of Student errors' quadrature
    assert_allclose(found, exact.to_series()[zip(seen["time"], seen["unit"], strict=True)], atol=accuracy)


@pytest.mark.parametrize("case", CASES)
def test_morans_i_is_that_of_the_observed_cells(case):
    table, gappy, whole = pair(case)
    equations, w = Equations(*whole, None), built(case)[0].W.to_numpy()
    ((_, given),) = equations
    z = (equations.errors(given) / given.sigma)[1]
    seen = table["y"].notna().to_numpy().reshape(-1, N)[-len(z) :]
    parts = [(row[kept] - row[kept].mean(), w[np.ix_(kept, kept)]) for row, kept in zip(z, seen, strict=True)]
    cross, squares, total = np.sum([(e @ part @ e, e @ e, part.sum()) for e, part in parts], axis=0)
    assert_allclose(sw.moran(*gappy, w)["observed"][0, 1], seen.sum() / total * cross / squares)


@pytest.mark.parametrize("case", CASES)
def test_predictions_start_from_each_draws_imputed_values(case):
    table, gappy, whole = pair(case)
    sim = built(case)[0]
    future, everyone = sim.data[N * FITTED :], with_new_units(sim)
    new = everyone.query(f"unit not in {[*range(N)]} or time >= {FITTED}")
    draws = [1] if "nu" in gappy[1].named_vars else [0, 1]  # the sweeps of a batch share their rough solves
    for arguments in ([], [future], [new, given_w(case)]):
        found, exact = (
            sw.predict(idata.isel(draw=draws), model, *arguments, noise=False, random_seed=1)
            for idata, model in (gappy, whole)
        )
        assert_allclose(found[0, -1], exact[0, -1], atol=1e-7)

    filled = table.copy()
    filled.loc[NO_X, "x2"] = groups(gappy[0])["posterior"]["x_missing"][0, 1].data
    found = sw.predict(*gappy, table.assign(x1=table["x1"] + 1), noise=False)
    exact = sw.predict(*whole, filled.assign(x1=table["x1"] + 1), noise=False)
    assert_allclose(found[0, 1], exact[0, 1], atol=1e-7)


def test_a_forecast_from_an_imputed_last_period_follows_the_dense_equations():
    table, (idata, model), _ = pair("integrated")
    d, last = Dense("integrated", idata, 1), table["y"].to_numpy(copy=True)[-N:]
    last[np.isnan(last)] = d.get("y_missing")[-2:]
    found = sw.predict(idata, model, d.sim.data.query(f"time == {FITTED}"), noise=False)
    assert_allclose(found[0, 1, 0], d.y_at(FITTED, last, d.time_effect.mean(0), np.zeros(N)), atol=1e-8)


def test_a_gap_that_was_not_imputed_is_named():
    table, gappy, _ = pair("integrated")
    with pytest.raises(ValueError, match="lacks 'x1' for unit 4 in period 1"):
        sw.predict(*gappy, table.drop(N + 4))
    with pytest.raises(ValueError, match="lacks 'x2' for unit 5 in period 6"):
        sw.predict(*gappy, table.query("time == 4").assign(time=6))


@pytest.mark.numerical
def test_the_checks_statistics_are_the_textbooks_on_the_observed_cells():
    rng = np.random.default_rng(0)
    z, seen = rng.standard_normal((1, 30, 8)), rng.random((30, 8)) > 0.25
    found = examine(np.where(seen, z, 1e6), Cleaning(seen, True, None), None, rng)
    e = pd.DataFrame(z[0]).where(seen)
    e, scores = e - e.mean(), (e - e.mean()) / e.std(ddof=0)
    unit_norm = (e / np.sqrt((e**2).sum())).fillna(0)
    expected = [
        np.linalg.eigvalsh(unit_norm.T @ unit_norm)[-1],
        np.nanmean(scores * scores.shift()),
        stats.levene(*(e[unit].dropna() for unit in e), center="mean").statistic,
        stats.kurtosis(e.to_numpy()[seen], fisher=False),
    ]
    assert_allclose([finding.statistic for finding in found.values()], expected)


@pytest.mark.parametrize(
    ("cause", "options"),
    [({}, {}), ({"factors": 2}, {"factors": "auto"}), ({"phi": 0.4}, {"dynamic": "own"})],
)
def test_check_names_a_trouble_alone_despite_gaps(cause, options):
    truth = sw.simulate(n=20, periods=60, fixed_effects="both", random_seed=1, **cause)
    table = truth.data.assign(y=truth.data["y"].sample(frac=0.8, random_state=0))
    model = sw.sar(truth.formula, table, truth.W, **IDS, fixed_effects="both", missing="impute")
    report = sw.check(sw.sample(model, 40, 40, 1, random_seed=1, log_likelihood=False, **QUIET), model)
    assert report.options == options and report.table["alarm"].sum() == len(options)


@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_loo_compares_fits_with_gaps_also_from_files(tmp_path):
    truth, fits = sw.simulate(n=30, periods=4, rho=0.7, random_seed=0), {}
    table = truth.data.assign(y=truth.data["y"].sample(100, random_state=0))
    for name, W in (("linear", []), ("sar", [truth.W])):
        model = getattr(sw, name)(truth.formula, table, *W, **IDS, missing="impute")
        sw.sample(model, 200, 50, 2, random_seed=1, **QUIET).to_netcdf(tmp_path / name)
        fits[name] = az.from_netcdf(tmp_path / name)
    assert az.loo(fits["sar"], pointwise=True).pareto_k.size == 100
    assert az.compare(fits).index[0] == "sar"


@pytest.mark.parametrize("sampler", ["sw", "pm"])
@pytest.mark.parametrize("times", [range(2000, 2006), pd.date_range("2020-01-31", periods=6, freq="ME")])
def test_imputed_summarises_each_cell_under_its_own_labels(sampler, times, tmp_path):
    sim = built("no W")[0]
    table = sim.data[: N * FITTED].assign(y=lambda t: t["y"].drop(NO_Y), time=np.repeat(times, N))
    table["unit"] = [f"Town {unit}, OH" for unit in table["unit"]]
    model = sw.linear(sim.formula, table, **IDS, dynamic="own", missing="impute")
    sample = {"sw": sw.sample, "pm": pm.sample}[sampler]
    sample(model=model, draws=20, tune=5, chains=2, random_seed=1, **QUIET).to_netcdf(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")
    joined = table.join(sw.imputed(idata, 0.5), on=["unit", "time"]).dropna(subset="mean")
    draws = idata.posterior["y_missing"].to_numpy().reshape(40, -1)
    assert joined.index.tolist() == NO_Y
    exact = [draws.mean(0), draws.std(0), *np.quantile(draws, [0.25, 0.75], axis=0)]
    assert_allclose(joined[["mean", "sd", "lower", "upper"]].T, exact)


def test_imputed_reads_hand_written_models_and_says_when_there_is_nothing():
    y = np.arange(2.0 * N).reshape(2, N)
    y[1, 3] = y[0, 5] = np.nan
    with pm.Model():
        for name, observed in {"a": y, "b": y[1]}.items():
            sw.SpatialLag(name, built("no W")[0].W.to_numpy(), 0.3, observed=observed)
        idata = pm.sample_prior_predictive(2, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"})
    idata = from_groups(
        {"posterior": groups(idata)["prior"], "observed_data": groups(idata)["observed_data"]}
    )
    assert sw.imputed(idata, var_name="a").index.tolist() == [(5, 0), (3, 1)]
    assert sw.imputed(idata, var_name="b").index.tolist() == [3]
    with pytest.raises(ValueError, match="Several responses were imputed: 'a', 'b'"):
        sw.imputed(idata)
    with pytest.raises(ValueError, match="no imputed response"):
        sw.imputed(pair("no W")[2][0])


def test_rolling_hands_each_window_its_own_rows(monkeypatch):
    table, windows = built("no W")[0].data.drop(NO_Y).sample(frac=1, random_state=0), []
    result = from_groups({"posterior": xr.Dataset({"rho": 0.0}), "variational": xr.Dataset({"converged": 1})})
    monkeypatch.setattr("pymc_sw.studies.windows.fit", lambda *_, **__: result)
    sw.rolling(windows.append, table, lambda _: xr.Dataset(), **IDS, window=4, step=5, progressbar=False)
    assert [sorted(part.index) for part in windows] == [
        sorted(table.query(f"{first} <= time < {first + 4}").index) for first in (0, 5)
    ]
