"""Gaps in built and hand-written models: what is declared, what is refused, and who samples it."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from pymc.exceptions import ImputationWarning
from scipy import stats

import pymc_sw as sw
from pymc_sw._evaluation import Function
from pymc_sw.custom_steps.steps import SpatialGibbs
from pymc_sw.inputs.gaps import additive_fit, regressor_gaps
from tests.links.models import INTERPRETED, QUIET
from tests.options.cases import with_gaps
from tests.stats import assert_moments

PANEL = sw.simulate(n=6, periods=7, neighbors=2, random_seed=0)
W, IDS = PANEL.W.to_numpy(), {"unit": "unit", "time": "time", "missing": "impute"}
Y = PANEL.data["y"].to_numpy().reshape(7, 6)
HOLES = np.isin(np.arange(42), [1, 7, 8, 14, 41]).reshape(7, 6)
GAPPY = np.where(HOLES, np.nan, Y)


def logp(model, **values):
    return Function([model.logp()], model.value_vars)(model.initial_point() | values)[0]


def dummies(periods, n):
    return np.hstack([np.repeat(np.eye(periods), n, 0), np.tile(np.eye(n), (periods, 1))])


@pytest.mark.parametrize("shape", [(7, 6), (6, 7)])
def test_the_additive_fit_is_least_squares_on_dummies(shape):
    values, design = GAPPY.reshape(shape), dummies(*shape)
    effects = np.linalg.lstsq(design[~HOLES.ravel()], Y[~HOLES])[0]
    np.testing.assert_allclose(additive_fit(values).mean.ravel(), design @ effects, atol=1e-10)


def test_missing_regressors_are_calibrated_given_the_other_columns_and_exact_where_effects_give_them():
    rng, (periods, n) = np.random.default_rng(0), (40, 60)
    x = rng.multivariate_normal([0, 0, 0], [[1, 0.9, 0.6], [0.9, 1, 0.5], [0.6, 0.5, 1]], (periods, n))
    x = np.dstack([x + 3 * rng.normal(size=(n, 3)), 1e6 + rng.normal(size=n) + np.arange(periods)[:, None]])
    unknown = rng.random(x.shape) < 0.05
    unknown[rng.random((periods, n)) < 0.05] = True
    filled, gaps = regressor_gaps(np.where(unknown, np.nan, x))
    np.testing.assert_allclose(filled[..., 3], x[..., 3], rtol=1e-12)
    assert len(gaps) == unknown[..., :3].sum()
    truth = x[gaps.periods, gaps.units, gaps.columns]
    assert stats.kstest(gaps.root @ (truth - gaps.mean), "norm").pvalue > 1e-3
    alone = (unknown.sum(2) == 1)[gaps.periods, gaps.units] & (gaps.columns == 0)
    assert np.std((truth - gaps.mean)[alone]) < 0.6  # 0.40 given the others, and 1 without them


@pytest.mark.parametrize("observed", [GAPPY, np.ma.masked_array(Y, HOLES), pd.DataFrame(GAPPY)])
def test_a_hand_written_likelihood_imputes_and_has_the_density_of_the_completed_data(observed):
    def declared(y):
        with pm.Model() as model:
            sw.SpatialError("z", W, 0.4, 0.1, 1.3, fixed_effects="both", observed=y)
        return model

    with pytest.warns(ImputationWarning, match="z_missing"):
        model = declared(observed)
    assert logp(model, z_missing=Y[HOLES]) == pytest.approx(logp(declared(Y)))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("lag", ["dynamic", "time lag", "cross-section"])
def test_plain_pm_sample_draws_the_gaussian_conditional_with_initial_values_under_their_prior(lag):
    """Each equation is a row of ``L y = e``, and so is the stated prior of a missing initial value."""
    y, now = (GAPPY[1], np.eye(6) - 0.5 * W) if lag == "cross-section" else (GAPPY, np.eye(6))
    with pm.Model():
        if lag == "dynamic":
            sw.SpatialLag("y", W, 0.3, phi=0.4, eta=0.2, initial_y=y[0], observed=y[1:])
            rows = np.kron(np.eye(7)[1:], now - 0.3 * W) - np.kron(np.eye(7)[:-1], 0.4 * now + 0.2 * W)
        elif lag == "time lag":
            sw.SpatialLag("y", W, 0.7, lagged_y=y[:-2], observed=y[2:])
            rows = np.kron(np.eye(7)[2:], now) - np.kron(np.eye(7)[:-2], 0.7 * W)
        else:
            sw.SpatialLag("y", W, 0.5, observed=y)
            rows = now
        draws = pm.sample(1500, tune=0, chains=1, random_seed=1, **QUIET).posterior["y_missing"]
    unknown, (mean, sd) = np.isnan(y).ravel(), (part.ravel() for part in additive_fit(np.atleast_2d(y)))
    stated = (np.arange(y.size) < y.size - len(rows)) / sd**2
    precision = (rows.T @ rows + np.diag(stated))[np.ix_(unknown, unknown)]
    exact = np.linalg.solve(precision, (stated * mean - rows.T @ rows @ np.nan_to_num(y).ravel())[unknown])
    assert_moments(draws, exact, exact**2 + np.linalg.inv(precision).diagonal())


def test_the_stated_model_of_regressors_is_the_prior_and_the_mean_has_the_gradient_of_a_plain_product():
    x = np.where(HOLES[..., None], np.nan, PANEL.data[["x1", "x2"]].to_numpy().reshape(7, 6, 2))
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=2)
        sw.SpatialLag("y", W, 0.3, sw.Regressors("x", x) @ beta, observed=Y)
    gaps, point = regressor_gaps(x)[1], {"beta": np.array([0.7, -1.2]), "x_missing": np.linspace(-1, 1, 10)}
    filled, a = x.copy(), np.eye(6) - 0.3 * W
    filled[np.isnan(x)] = point["x_missing"]
    e, precision = Y @ a.T - filled @ point["beta"], (gaps.root.T @ gaps.root).toarray()
    prior = stats.multivariate_normal.logpdf(point["x_missing"], gaps.mean, np.linalg.inv(precision))
    assert logp(model, **point) == pytest.approx(
        prior + stats.norm.logpdf(e).sum() + 7 * np.log(np.linalg.det(a))
    )
    by_beta, by_x = Function(pytensor.grad(model.logp(), model.value_vars), model.value_vars)(point)
    np.testing.assert_allclose(by_beta, np.einsum("tn,tnk->k", e, filled))
    pull = precision @ (point["x_missing"] - gaps.mean)
    np.testing.assert_allclose(by_x, np.outer(e[HOLES], point["beta"]).ravel() - pull)


def test_a_declared_prior_on_the_missing_cells_is_kept():
    """As for readings that are missing because they fell below a limit."""
    table = PANEL.data.assign(y=GAPPY.ravel())
    model = sw.sar("y ~ x1", table, PANEL.W, priors={"y_missing": pm.Uniform.dist(-9, -8)}, **IDS)
    assert "y_missing" not in [model.values_to_rvs[value].name for value in SpatialGibbs(model=model).vars]
    draws = sw.sample(model, 5, 5, 1, random_seed=1, compile_kwargs=dict(INTERPRETED), **QUIET).posterior
    assert ((draws["y_missing"] > -9) & (draws["y_missing"] < -8)).all()


def test_a_potential_or_a_nonlinear_mean_takes_the_gaps_from_the_block():
    x = np.where(HOLES, np.nan, Y**2)[..., None]
    with pm.Model() as model, pytest.warns(ImputationWarning):
        mu = pm.math.tanh(sw.Regressors("x", x) @ pm.Normal("beta", shape=1))
        sw.SpatialLag("y", W, pm.Uniform("rho", 0, 1), mu, observed=GAPPY)
        pm.Potential("pull", -(model["y_missing"] ** 2).sum())
    assert [value.name for value in SpatialGibbs(model=model).vars] == ["rho_interval__"]


def test_a_built_model_labels_its_gaps_and_survives_copies():
    table = with_gaps(PANEL.data.assign(time=PANEL.data["time"] + 2000))
    model = sw.sdm(PANEL.formula, table, PANEL.W, fixed_effects="both", dynamic="own", **IDS)
    copies = model, cloudpickle.loads(cloudpickle.dumps(model))
    first, second = (sw.sample(each, 10, 10, 1, random_seed=1, **QUIET) for each in copies)
    np.testing.assert_array_equal(first.posterior["unit_effect"], second.posterior["unit_effect"])
    assert len(SpatialGibbs(model=model.copy()).vars) == len(model.value_vars)
    wide = table.pivot(index="time", columns="unit", values="y")
    periods, units = np.nonzero(wide.isna())
    assert first.posterior["cell_time"].data.tolist() == wide.index[periods].tolist()
    assert first.posterior["cell_unit"].data.tolist() == wide.columns[units].tolist()
    assert set(first.posterior["x_cell_regressor"].data) == {"x1", "x2"}
    np.testing.assert_array_equal(first.observed_data["y"], wide[1:])
    prior = pm.sample_prior_predictive(3, model, random_seed=1, compile_kwargs=dict(INTERPRETED))
    assert np.isfinite(prior.prior_predictive["y"]).all()


def test_a_cross_section_gains_the_units_that_only_w_has():
    table, weights = sw.datasets.columbus(), sw.datasets.columbus_weights()
    with pytest.warns(UserWarning, match=str(table.index[-1])):
        model = sw.sem("CRIME ~ INC", table[:-1], weights, missing="impute")
    posterior = sw.sample(model, 10, 10, 1, random_seed=1, **QUIET).posterior
    assert posterior["cell_unit"].data.tolist() == posterior["x_cell_unit"].data.tolist() == [table.index[-1]]


def test_what_cannot_be_imputed_is_refused_by_name():
    with pytest.raises(ValueError, match="UnrestrictedW cannot take missing"):
        sw.sar(PANEL.formula, PANEL.data, sw.UnrestrictedW(), **IDS)
    with pytest.raises(ValueError, match="'x_missing', but the data have no such gap"):
        sw.sar(PANEL.formula, PANEL.data, PANEL.W, priors={"x_missing": pm.Normal.dist()}, **IDS)
    with pm.Model():
        with pytest.raises(ValueError, match=r"infinite at \[0, 1\]"):
            sw.SpatialLag("y", W, 0.5, observed=np.where(HOLES, np.inf, Y))
        with pytest.raises(ValueError, match=r"lagged_y is missing at \[0, 1\]"):
            sw.SpatialLag("y", W, 0.5, lagged_y=GAPPY + 1, observed=Y)
        sw.SpatialLag("y", W, 0.5, GAPPY[..., None] @ pm.Normal("beta", shape=1), observed=Y)
        with pytest.raises(ValueError, match=r"mu is not finite at \[0, 1\].*sw.Regressors"):
            sw.sample()


def test_units_with_too_few_observations_for_their_own_parameters_are_named():
    table = PANEL.data[(PANEL.data["unit"] != 3) | (PANEL.data["time"] < PANEL.data["time"].min() + 2)]
    with pytest.warns(UserWarning, match="fewer observations than the 3 .*: 3"):
        sw.sar(PANEL.formula, table, PANEL.W, fixed_effects="unit", factors=1, variances="unit", **IDS)
