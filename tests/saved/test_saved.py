"""Results saved by any version, on either PyMC generation, open whole and read the same."""

import json
from dataclasses import replace
from pathlib import Path

import arviz as az
import numpy as np
import pytest
import xarray as xr

import pymc_sw as sw
from pymc_sw._compat import PYMC6, groups
from pymc_sw.results.description import describe
from pymc_sw.results.finish import FORMAT, stamp
from tests.saved.make import KINDS, LATER, OPTIONS, build, fit, readings

FOLDER = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore")


def assert_reads_as(result, expected):
    found = readings(result)
    for ours, theirs in zip(found.pop("numbers"), expected.pop("numbers"), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
    assert found == expected


def test_there_is_a_file_of_each_kind_from_both_generations():
    formats = dict.fromkeys([*KINDS, *OPTIONS], 1) | dict.fromkeys(LATER, FORMAT)
    assert all(
        (FOLDER / f"format{f}-pymc{g}-{kind}.nc").exists() for g in (5, 6) for kind, f in formats.items()
    )


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.nc")), ids=lambda path: path.stem)
def test_a_stored_file_opens(path):
    result = az.from_netcdf(str(path))
    assert_reads_as(result, json.loads(path.with_suffix(".json").read_text()))
    assert result.posterior.attrs["pymc_sw_format"] == int(path.stem.split("-")[0].removeprefix("format"))


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_result_holds_all_that_a_released_one_did_and_survives_saving(kind, tmp_path):
    result, released = fit(kind), az.from_netcdf(str(FOLDER / f"format1-pymc{5 + PYMC6}-{kind}.nc"))
    for name, group in groups(released).items():
        now = groups(result)[name]
        assert {v: group[v].dims for v in group.variables}.items() <= {
            v: now[v].dims for v in now.variables
        }.items()
        assert group.attrs.keys() <= now.attrs.keys(), name
    result.to_netcdf(str(tmp_path / "result.nc"))
    again = az.from_netcdf(str(tmp_path / "result.nc"))
    assert_reads_as(again, readings(result))
    xr.testing.assert_equal(groups(again)["posterior"], groups(result)["posterior"])
    assert again.attrs["pymc_sw_version"] == again.posterior.attrs["pymc_sw_version"] == sw.__version__
    recorded, earlier = describe(groups(again)), describe(groups(released))
    assert earlier == replace(recorded, recorded=earlier.recorded, fixed_effects=None)
    del again.posterior.attrs["pymc_sw_fit"]  # what remains is all that the first release wrote
    assert describe(groups(again)) == recorded


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.nc")), ids=lambda path: path.stem)
def test_a_stored_file_still_belongs_to_its_model(path):
    report = sw.check(az.from_netcdf(str(path)), build(path.stem.rpartition("-")[2]))
    assert report.table.loc["persistence", "p_value"] > 0.005


def test_a_later_format_is_refused():
    result = az.from_netcdf(str(next(FOLDER.glob("*.nc"))))
    stamp(result, pymc_sw_format=FORMAT + 1)
    with pytest.raises(ValueError, match="Upgrade pymc_sw"):
        sw.effects(result)
