import datetime
from decimal import Decimal

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from pymc_sw.inputs import read_panel


def test_shuffled_rows_give_identical_arrays(table, read):
    panel, shuffled = (read(d, "y ~ x + scale(z)") for d in (table, table.sample(frac=1, random_state=1)))
    assert panel.regressors == ("Intercept", "x", "scale(z)")
    assert_array_equal(panel.y, table.pivot(index="t", columns="id", values="y"))
    assert_array_equal(panel.x[:, :, 1], table.pivot(index="t", columns="id", values="x"))
    assert_array_equal(panel.y, shuffled.y)
    assert_array_equal(panel.x, shuffled.x)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (["10", "2", "1"], ["1", "2", "10"]),
        (["Zürich", "$x^2$", "<b>"], ["$x^2$", "<b>", "Zürich"]),
        (pd.Categorical(["b", "c", "a"], categories=["c", "unused", "b", "a"]), ["a", "b", "c"]),
        (pd.array([10, 2, 1], dtype="Int32"), [1, 2, 10]),
        (pd.array(["b", "c", "a"], dtype="string"), ["a", "b", "c"]),
        ([("b", 1), ("a", 10), ("a", 2)], ["a, 2", "a, 10", "b, 1"]),
        (["a", 10, 2], ["2", "10", "a"]),
    ],
)
def test_units_keep_their_labels_through_netcdf(given, expected, make_table, read, tmp_path):
    panel = read(make_table(units=given))
    xr.Dataset(coords={"unit": panel.units}).to_netcdf(tmp_path / "ids.nc", engine="h5netcdf")
    assert list(panel.units) == list(xr.load_dataset(tmp_path / "ids.nc").unit.values) == expected


@pytest.mark.parametrize(
    "times",
    [
        ["9", "10", "11"],
        ["-2", "-1", "0"],
        ["wave 2", "wave 10", "wave 11"],
        ["2019-12-31", "2020-01-02", "2020-02-01"],
        ["2019/12/1", "2020/2/1", "2020/10/1"],
        ["31.12.2019", "02.01.2020", "01.02.2020"],
        ["12/31/2019", "1/2/2020", "2/1/2020"],
        ["31dec2019", "02jan2020", "01feb2020"],
        ["Dec 2019", "Jan 2020", "Feb 2020"],
        ["12/2019", "1/2020", "2/2020"],
        ["Q4 2019", "Q1 2020", "Q2 2020"],
        ["2019M12", "2020M2", "2020M10"],
        pd.Categorical(["before", "during", "after"], categories=["before", "during", "after"], ordered=True),
        pd.period_range("2019Q4", periods=3, freq="Q"),
        pd.date_range("2020-01-01", periods=3),
        pd.date_range("2020-10-25 01:00", periods=3, freq="h", tz="Europe/Vienna"),
        [datetime.date(2019, 12, 31), datetime.date(2020, 1, 2), datetime.date(2020, 2, 1)],
    ],
    ids=lambda times: str(times[0]),
)
def test_periods_come_in_true_order(times, make_table, read, tmp_path):
    table = make_table(times=times)
    panel = read(table.sample(frac=1, random_state=3))
    assert_array_equal(panel.y, table["y"].to_numpy().reshape(5, 3).T)
    xr.Dataset(coords={"time": panel.times}).to_netcdf(tmp_path / "times.nc", engine="h5netcdf")
    assert list(xr.load_dataset(tmp_path / "times.nc").indexes["time"]) == list(panel.times)
    assert panel.times.is_unique


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2020", "02/01/2020", "03/01/2020"], "'t' are ambiguous: '01/02/2020' could be"),
        (["Dec-19", "Jan-20", "Feb-20"], "order of the periods in 't' is unclear"),
        (["spring", "summer", "autumn"], "order of the periods in 't' is unclear"),
    ],
)
def test_periods_without_a_certain_order_are_refused(times, message, make_table, read):
    with pytest.raises(ValueError, match=message):
        read(make_table(times=times))


def test_ids_may_be_index_levels(table, read):
    expected = read(table)
    for panel in (
        read(table.set_index(["t", "id"])),
        read(table.set_index(["t", "id"]), unit=None),
        read(table.set_index("id"), unit=None),
        read(table.set_index("id", drop=False)),
    ):
        assert list(panel.units) == list("abcde")
        assert_array_equal(panel.x, expected.x)


def test_a_geodataframe_is_a_table(table, read):
    geopandas = pytest.importorskip("geopandas")
    geo = geopandas.GeoDataFrame(table, geometry=geopandas.points_from_xy(table["x"], table["z"]))
    assert_array_equal(read(geo).x, read(table).x)


def test_a_cross_section_is_one_period(table):
    panel = read_panel("y ~ x", table.iloc[::-1])
    assert (panel.is_panel, list(panel.times), panel.x.shape) == (False, [0], (1, 20, 2))
    assert_array_equal(panel.y[0], table["y"])


def test_the_table_is_left_as_it_was(table, read):
    indexed = table.set_index(["id", "t"])
    before = indexed.copy()
    read(indexed)
    pd.testing.assert_frame_equal(indexed, before)


@pytest.mark.parametrize(
    ("formula", "fixed_effects", "regressors"),
    [
        ("y ~ 0 + x", None, ("x",)),
        ("y ~ .", None, ("Intercept", "x", "z", "g[T.v]")),
        ("y ~ 1", "both", ()),
        ("y ~ 0 + C(g)", "time", ("C(g)[T.v]",)),
        ("y ~ g - 1", None, ("g[u]", "g[v]")),
    ],
)
def test_regressor_names(formula, fixed_effects, regressors, table, read):
    table["g"] = pd.Categorical(np.where(table["id"] < "c", "u", "v"), categories=["unused", "u", "v"])
    panel = read(table, formula, fixed_effects=fixed_effects)
    assert panel.regressors == regressors
    assert panel.x.shape == (4, 5, len(regressors))


def test_formulas_take_functions_odd_names_and_any_numeric_dtype(table, read):
    table["a b"] = table["x"].map(Decimal)
    table["scale"] = table["z"].astype("Float64")
    table["n.k"] = np.arange(100, 120, dtype=np.uint8)
    formula = "I(np.log(y)-x) ~ power(`a b`, p) + exp(scale) + I(`n.k`**2)"
    panel = read(table, formula, context={"power": lambda v, p: v**p, "p": 3})
    assert panel.response == "I(np.log(y)-x)"
    first = table.iloc[0]
    assert_allclose(panel.y[0, 0], np.log(first["y"]) - first["x"])
    assert_allclose(panel.x[0, 0], [1, first["x"] ** 3, np.exp(first["z"]), 10_000])


def test_design_for_reuses_levels_and_scales_after_pickling(table, read):
    table["g"] = np.where(table["t"] == 2004, "v", np.where(table["id"] < "c", "u", "v"))
    context = {"twice": lambda v: 2 * v, "unpicklable": (i for i in ())}
    panel = read(table, "y ~ center(x) + twice(z) + g", fixed_effects="time", context=context)
    new = table[table["t"] == 2004].drop(columns="y").iloc[::-1].assign(t=2005)
    x, times = cloudpickle.loads(cloudpickle.dumps(panel)).design_for(new)
    assert list(times) == [2005]
    assert_allclose(x, panel.x[-1:])
    with pytest.raises(ValueError, match=r"no coefficient for.*'w'"):
        panel.design_for(new.assign(g="w"))
    with pytest.raises(ValueError, match="not in the new data: 'e'"):
        panel.design_for(new.iloc[1:])
    with pytest.raises(ValueError, match="'z', which is not a column"):
        panel.design_for(new.drop(columns="z"))
