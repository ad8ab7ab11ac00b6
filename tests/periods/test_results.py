"""With a W that changes, whatever reads a fit gives what the dense system over all cells does."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pymc_sw as sw
from pymc_sw._compat import groups
from tests.links.models import QUIET
from tests.periods.dense import IDS, Case, standardized

pytestmark = pytest.mark.filterwarnings("ignore:The time effects", "ignore:These units have fewer")
CASES = [
    Case("sdm", "both"),
    Case("sdem", "both"),
    Case("sar", "both", absent=False),
    Case("sdm", "unit", dynamic="own"),
    Case("sem", "time", dynamic="both"),
]


def fitted(case, **options):
    """A few draws, the model, and the values of the last draw."""
    model = case.model(**options)
    idata = sw.sample(model, 3, 10, 1, random_seed=0, log_likelihood=False, **QUIET)
    return idata, model, {name: v[0, -1].to_numpy() for name, v in groups(idata)["posterior"].items()}


def errors_along(case, point, cell):
    """The errors, and their slopes in one cell of y."""
    moved = replace(case)
    moved.y = case.y.copy()
    moved.y[case.lag :].flat[cell] += 1
    return case.errors(point), moved.errors(point) - case.errors(point)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_loo_is_each_cells_density_given_the_others(case):
    idata, model, point = fitted(case)
    found = groups(sw.log_likelihood(idata, model))["log_likelihood"]["y"][0, -1].to_numpy().ravel()
    integrated = "unit_effect_z" in point
    free = np.eye(case.counted.sum()) - (case.dummies @ np.linalg.pinv(case.dummies) if integrated else 0)
    exact = []
    for cell in np.flatnonzero(case.counted):
        e, slopes = errors_along(case, point, cell)
        precision = slopes @ free @ slopes
        exact.append(
            stats.norm.logpdf(slopes @ free @ e / precision, 0, np.sqrt(point["sigma2"] / precision))
        )
    assert_allclose(found, exact, atol=1e-7)


def test_loo_under_student_errors_is_that_of_quadrature():
    case = Case("sem", "time", dynamic="own")
    idata, model, point = fitted(case, errors="student")
    found = groups(sw.log_likelihood(idata, model))["log_likelihood"]["y"][0, -1].to_numpy()
    moves = np.sinh(np.linspace(-20, 20, 8001))
    for value, cell in zip(found, np.flatnonzero(case.counted), strict=True):
        e, slopes = errors_along(case, point, cell)
        logs = stats.t.logpdf(e + moves[:, None] * slopes, point["nu"], 0, np.sqrt(point["sigma2"])).sum(1)
        assert value == pytest.approx(
            -np.log(integrate.trapezoid(np.exp(logs - logs[4000]), moves)), abs=1e-3
        )


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("own_table", [False, True])
def test_the_expected_y_has_errors_of_zero(case, own_table):
    """A replication of a dynamic model starts each period from the observed y, and so is left out."""
    idata, model, point = fitted(case)
    found = sw.predict(idata, model, case.table if own_table else None, noise=False)[0, -1].to_numpy()
    assert (np.isnan(found) == ~case.exists[case.lag :]).all()
    given = case.exists[case.lag :] & ~case.counted
    assert_allclose(found[given], case.y[case.lag :][given])
    if own_table or not case.dynamic:
        expected = replace(case)
        expected.y = np.vstack([case.y[: case.lag], found])
        assert_allclose(expected.errors(point), 0, atol=1e-7)


@pytest.mark.parametrize("given_later", [False, True])
def test_a_forecast_takes_the_new_periods_w_and_units(given_later):
    case, rng = Case("sar", "unit", dynamic="own"), np.random.default_rng(1)
    later = {2007 + t: pd.DataFrame(case.given[t], case.units, case.units) for t in range(2)}
    W = case.W if given_later else sw.KnownW(case.W.w | later)
    model = sw.sar("y ~ 0 + x", case.table, W, **IDS, fixed_effects="unit", dynamic="own", missing="absent")
    idata = sw.sample(model, 2, 5, 1, random_seed=0, log_likelihood=False, **QUIET)
    point = groups(idata)["posterior"].isel(chain=0, draw=-1)
    exists, x = np.array([case.exists[-1], case.exists[-1] & (np.arange(9) != 4)]), rng.normal(size=(2, 9))
    t, i = np.nonzero(exists)
    table = pd.DataFrame({"unit": np.array(case.units)[i], "time": 2007 + t, "x": x[t, i]})
    found, y = sw.predict(idata, model, table, later if given_later else None, noise=False)[0, -1], case.y[-1]
    for t, here in enumerate(exists):
        a = np.eye(9) - float(point["rho"]) * standardized(case.given[t] * np.outer(here, here))
        push = float(point["phi"]) * y + point["beta"].item() * x[t] + point["unit_effect"].to_numpy()
        y = np.linalg.solve(a, push * here)
        assert_allclose(found[t], np.where(here, y, np.nan))

    if given_later:
        with pytest.raises(ValueError, match="no matrix for the periods 2007, 2008"):
            sw.predict(idata, model, table)
        for rows, message in [
            (pd.concat([table, table[:1].assign(unit="u1")]), "none for unit 'u1' in period 2007"),
            (table.replace({"u0": "new"}), "only fitted units can be predicted"),
            (case.table.query("unit != 'u0'"), "no regressors for unit 'u0' in period 2001"),
        ]:
            with pytest.raises(ValueError, match=message):
                sw.predict(idata, model, rows, case.W.w | later)


def test_effects_shocks_and_weights_average_over_the_periods_also_from_a_file(tmp_path):
    case = Case("sdm", "both")
    idata, model, point = fitted(case)
    idata.isel(draw=[-1]).to_netcdf(tmp_path / "fit.nc")
    idata, eye = az.from_netcdf(tmp_path / "fit.nc"), np.eye(case.n)
    spreads = np.array(
        [
            np.linalg.solve(eye - point["rho"] * w, point["beta"] * eye + point["theta"] * w)
            for w in case.blocks
        ]
    )
    direct, total = spreads.diagonal(0, 1, 2)[case.exists].mean(), spreads.sum(2)[case.exists].mean()
    assert_allclose(sw.effects(idata)["mean"], [direct, total - direct, total], rtol=1e-5)
    assert_allclose(sw.shock(idata, "u1", "x")["mean"], spreads[case.exists[:, 1], :, 1].mean(0), atol=1e-8)
    assert_allclose(sw.shock(idata, "u1", "x", period=2001)["mean"], spreads[1, :, 1], atol=1e-8)
    assert_allclose(sw.weights(idata, period=2005), case.blocks[5])
    assert_allclose(sw.weights(idata), np.sum(case.blocks, 0) / case.exists.sum(0)[:, None])
    with pytest.raises(ValueError, match="'u1' takes no part in period 2005"):
        sw.shock(idata, "u1", period=2005)

    z = np.full(case.exists.shape, np.nan)
    z[case.exists] = case.errors(point)
    z = np.nan_to_num(z - np.nanmean(z, 1, keepdims=True)).ravel()
    assert_allclose(sw.moran(idata, model)["observed"].item(), z @ case.w @ z / (z @ z))


def test_imputed_cells_under_a_changing_w_have_the_dense_conditional():
    case = Case("sem", absent=False)
    table, holes = case.table, [3, 4, 20, 53]
    table.loc[holes, "y"] = np.nan
    model = pm.do(case.model(table, missing="impute"), {"rho": 0.6, "sigma2": 1.0, "beta": np.ones(1)})
    draws = sw.sample(model, 3000, 10, 1, random_seed=0, **QUIET).posterior["y_missing"][0].to_numpy()
    a, u = case.filter(0.6), (case.y - case.x).ravel()
    covariance = np.linalg.inv(a[:, holes].T @ a[:, holes])
    mean = case.y.flat[holes] - covariance @ a[:, holes].T @ a @ u
    scores = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-5
    assert np.abs(scores.mean(1)).max() < 5 / np.sqrt(3000)


@pytest.mark.parametrize("family", ["sar", "sem"])
def test_the_robust_options_combine_and_the_check_counts_only_cells_with_an_equation(family):
    case = Case(family, "both", dynamic="own", n=14, periods=12)
    idata, model, _ = fitted(case, factors=1, variances="unit", errors="student")
    before = sw.check(idata, model).table
    assert before["statistic"].notna().all()
    assert groups(sw.log_likelihood(idata, model))["log_likelihood"]["y"].shape[-1] == case.counted.sum()
    with ThreadPoolExecutor(1) as executor:
        again = sw.sample(model, 3, 10, 1, random_seed=0, executor=executor, **QUIET)
    assert_allclose(again.posterior["rho"], idata.posterior["rho"])


def test_a_hand_written_model_has_the_builders_density():
    case = Case("sar")
    y = pd.DataFrame(np.where(case.exists, case.y, np.nan), case.times, case.units)
    with pm.Model() as model:
        sw.SpatialLag("y", case.W, 0.4, 1.5 * case.x, 2.0, observed=y, missing="absent")
    exact = case.logp({"rho": 0.4, "beta": 1.5, "sigma2": 4.0})
    assert model.logp().eval(mode="FAST_COMPILE") == pytest.approx(exact)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"W": sw.UnknownW()}, "cannot be combined with UnknownW"),
        ({"W": sw.KnownW(dict(list(Case().W.w.items())[1:]))}, "no matrix for the periods 2000"),
        ({"dynamic": "both"}, "did not exist then: unit"),
        ({"missing": "raise"}, "missing='impute'.*missing='absent'"),
    ],
)
def test_what_cannot_be_fitted_is_named(change, message):
    arguments = {"W": Case().W, "missing": "absent", **IDS} | change
    with pytest.raises(ValueError, match=message):
        sw.sar("y ~ x", Case().table, **arguments)
