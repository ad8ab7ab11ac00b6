"""The reduced form's total effects, and the warning that points to them."""

import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_sw as sw


def least_squares(table, series, prob=0.95):
    """The confidence interval for the sum of the coefficients of the first (time, unit) series."""
    y = table.groupby("time")["y"].mean().to_numpy()
    x = np.column_stack([*series, np.ones(len(y))])
    coefficients, (squares,), *_ = np.linalg.lstsq(x, y)
    summed, free = np.arange(x.shape[1]) < series[0].shape[1], len(y) - x.shape[1]
    total, error = summed @ coefficients, np.sqrt(squares / free * summed @ np.linalg.inv(x.T @ x) @ summed)
    half = error * stats.t.ppf((1 + prob) / 2, free)
    return total, error * np.sqrt(free / (free - 2)), total - half, total + half


def wide(table, name):
    return table.pivot(index="time", columns="unit", values=name).to_numpy()


def test_the_interval_is_that_of_least_squares_on_all_units_regressors(result, table, tmp_path):
    result.to_netcdf(str(tmp_path / "result.nc"))
    found = sw.unrestricted.total_effects(az.from_netcdf(str(tmp_path / "result.nc")), prob=0.8)
    assert_allclose(found.loc["x2"], least_squares(table, [wide(table, "x2"), wide(table, "x1")], 0.8))
    assert (abs(found["mean"] - 0.9 / 0.4) < 4 * found["sd"]).all()


def test_a_shared_series_counts_once_and_a_lacking_one_not_at_all(build, cavi, table):
    table = table.assign(oil=np.sin(table["time"]))
    model = build(table, "y ~ x1 + x2 + oil", fixed_effects="unit", regressors={0: ["x1", "oil"]})
    found = sw.unrestricted.total_effects(cavi(model, 5))
    x1, x2, oil = wide(table, "x1"), wide(table, "x2")[:, 1:], wide(table, "oil")[:, :1]
    assert_allclose(found.loc["x2"], least_squares(table, [x2, x1, oil]))
    assert_allclose(found.loc["oil"], least_squares(table, [oil, x1, x2]))


def test_a_regressor_that_no_unit_has_has_no_effect(build, cavi):
    found = sw.unrestricted.total_effects(cavi(build(regressors={unit: ["x1"] for unit in range(8)}), 5))
    assert (found.loc["x2"] == 0).all()


def test_what_the_reduced_form_cannot_tell_is_refused(build, cavi, table, system_result):
    with pytest.raises(ValueError, match=r"16 regressor series, so it needs 20 periods.* has 19.*UnknownW"):
        sw.unrestricted.total_effects(cavi(build(table[table["time"] < 19]), 5))
    shares = table.assign(x2=table["x2"] - table.groupby("time")["x2"].transform("mean"))
    with pytest.raises(ValueError, match="does not identify the total effect of 'x2'"):
        sw.unrestricted.total_effects(cavi(build(shares), 5))
    with pytest.raises(ValueError, match="impulse_responses"):
        sw.unrestricted.total_effects(system_result)


def test_the_effects_of_the_two_stages_come_with_a_warning(result):
    with pytest.warns(UserWarning, match=r"too narrow.*sw\.unrestricted\.total_effects"):
        sw.effects(result)
