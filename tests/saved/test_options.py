"""Results with the builders' options read the same after saving."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_sw as sw
from pymc_sw._compat import groups
from pymc_sw.results.description import describe
from tests.links.models import INTERPRETED, QUIET
from tests.results.made_up import CASES, FITTED, N, built

pytestmark = pytest.mark.filterwarnings("ignore")
QUICK = ("links", "random")


def readings(result, model, table):
    tables = [sw.effects(result, horizon=horizon) for horizon in (None, 2, "long")]
    tables += [sw.shock(result, 3, regressor, horizon=2) for regressor in (None, "x1")]
    return [*tables, *(sw.predict(result, model, each, random_seed=1) for each in (None, table))]


@pytest.mark.parametrize(
    "case", [case if case in QUICK else pytest.param(case, marks=pytest.mark.slow) for case in CASES]
)
def test_a_result_survives_saving_and_its_shocks_are_differences_of_forecasts(case, tmp_path):
    sim, model = built(case)
    result = sw.sample(model, 6, 6, 2, random_seed=1, temperatures=1, compile_kwargs=INTERPRETED, **QUIET)
    result.to_netcdf(str(tmp_path / "result.nc"))
    again, table = az.from_netcdf(str(tmp_path / "result.nc")), sim.data[N * FITTED :]
    assert describe(groups(again)) == describe(groups(result))
    for name, group in groups(result).items():
        xr.testing.assert_equal(groups(again)[name], group)
    for ours, theirs in zip(readings(again, model, table), readings(result, model, table), strict=True):
        assert np.isfinite(ours.to_numpy()).all() and ours.equals(theirs)

    raised = table.assign(x1=table["x1"] + ((table["unit"] == 3) & (table["time"] == FITTED)))
    before, after = (sw.predict(again, model, each, noise=False) for each in (table, raised))
    path = sw.shock(again, 3, "x1", horizon=2)["mean"].unstack()
    assert_allclose(path, (after - before).mean(("chain", "draw")), atol=1e-8)
