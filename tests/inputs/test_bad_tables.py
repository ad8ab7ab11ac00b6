import numpy as np
import pandas as pd
import pytest

from pymc_sw.inputs import read_panel

WHERE = "unit 'b' in period 2003"


@pytest.mark.parametrize(
    ("column", "value", "formula", "message"),
    [
        ("x", np.nan, "y ~ center(x)", f"'x' is missing .* {WHERE}"),
        ("y", np.nan, "y ~ x", f"'y' is missing .* {WHERE}"),
        ("x", np.inf, "y ~ x", f"'x' is inf for {WHERE}"),
        ("x", 0, "y ~ log(x)", rf"'log\(x\)' is -inf for {WHERE}"),
        ("y", -1, "log(y) ~ x", rf"'log\(y\)' is nan for {WHERE}"),
        ("x", "1,5", "y ~ x", f"'x' holds numbers as text, such as '1,5' for {WHERE}"),
        ("x", "n/a", "y ~ log(x)", f"'x' holds numbers as text, such as 'n/a' for {WHERE}"),
        ("id", None, "y ~ x", "'id' is missing in rows 6"),
        ("t", None, "y ~ x", "'t' is missing in rows 6"),
        ("t", 2004, "y ~ x", f"Missing: {WHERE}. Doubled: unit 'b' in period 2004"),
    ],
)
def test_a_bad_cell_is_located(column, value, formula, message, table, read):
    table[column] = table[column].astype(object)
    table.loc[6, column] = value
    with pytest.raises(ValueError, match=message):
        read(table, formula)


def test_a_missing_row_is_named(table, read):
    with pytest.raises(ValueError, match=f"Missing: {WHERE}"):
        read(table.drop(index=6))


def test_gaps_in_unused_columns_do_not_matter(table, read):
    assert read(table.assign(z=np.nan), "y ~ x").x.shape == (4, 5, 2)


def test_text_becomes_a_large_factor_only_on_request(make_table, read):
    table = make_table(units=[f"town {i}" for i in range(60)])
    with pytest.raises(ValueError, match=r"60 different values.*C\(id\)"):
        read(table, "y ~ id")
    assert len(read(table, "y ~ C(id)").regressors) == 60
    assert len(read(table.assign(code=table["t"].astype(str)), "y ~ C(code)").regressors) == 4


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ xx", {}, "'xx', which is not a column of data. Did you mean 'x'"),
        ("y ~ center(Z)", {}, "Did you mean 'z'"),
        ("y ~ x", {"unit": "ID"}, "Did you mean 'id'"),
        ("y ~ x", {"unit": "t"}, "must be different"),
        ("y ~ x", {"fixed_effects": "units"}, "Choose from None, 'unit', 'time', 'both'"),
        ("y ~ x", {"fixed_effects": True}, "not an option"),
        ("y ~ x", {"time": None, "fixed_effects": "unit"}, "needs a panel"),
        ("y ~ x", {"time": None}, "more than one row for unit 'a'.*Pass time="),
        ("y ~ x", {"unit": None}, "pass unit="),
        ("y ~ x", {"lag": 3, "fixed_effects": "unit"}, "at least 5 periods"),
        ("y ~ x", {"lag": -1}, "whole number"),
        ("x + z", {}, "must have the form"),
        ("y ~ x | z", {}, "must have the form"),
        ("y ~ (x", {}, "cannot be parsed"),
        ("y - z ~ x", {}, r"I\(y - z\)"),
        ("y + z ~ x", {}, "one term"),
        ("id ~ x", {}, "one column of numbers"),
        ("y ~ y + x", {}, "also a regressor"),
        ("y ~ lag(x)", {}, "groupby"),
        ("y ~ z + I(x.shift().fillna(0))", {}, r"terms 'I\(x.shift.*' depend on the order of the rows"),
        ("I(y.diff()) ~ x", {}, "order of the rows"),
        ("y ~ np.cumsum(x)", {}, "order of the rows"),
        ("y ~ log(v)", {"context": {"v": np.arange(20)}}, "only by position"),
        ("y ~ date", {}, "'date' holds datetime"),
        ("one ~ x", {}, "'one' is constant"),
        ("size ~ x", {"fixed_effects": "unit"}, "'size' is constant over time"),
        ("y ~ x + one", {}, "collinear with the intercept: 'one'"),
        ("y ~ 0 + x + I(0 * z)", {}, "zero in every row"),
        ("y ~ x + z + copy", {}, "'copy' is a linear combination of 'x'\\."),
        ("y ~ x + z + I(x - z + 3)", {}, "combination of 'x', 'z' and the intercept"),
        ("y ~ x + C(t)", {"fixed_effects": "time"}, r"time effects absorb 'C\(t\)\[T.2002\]'.*2004"),
        ("y ~ x + size", {"fixed_effects": "unit"}, "unit effects absorb 'size'"),
        ("y ~ x + I(size + t)", {"fixed_effects": "both"}, "unit and time effects absorb"),
        ("y ~ x + I(x + size)", {"fixed_effects": "unit"}, "of 'x' and the unit effects"),
        ("y ~ x + I(x * (t == 2001))", {"lag": 1}, "collinear with the intercept"),
        ("y ~ x + C(id) * C(t)", {}, "21 coefficients, but the data have only 20"),
        ("y ~ x + copy", {"pooled": False}, "collinear"),
    ],
)
def test_refusals_name_the_cause(formula, options, message, table, read):
    table = table.assign(one=0.1, copy=table["x"], size=table["id"].map(ord) / 7, date=pd.Timestamp("2020"))
    with pytest.raises(ValueError, match=message):
        read(table, formula, **options)


@pytest.mark.parametrize("fixed_effects", [None, "both"])
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-12, 0), (1, 1e4), (1, 1e10)])
def test_collinearity_does_not_depend_on_units(scale, shift, fixed_effects, table, read):
    table["gap"] = table["x"] - table["z"]
    table[["y", "x"]] = table[["y", "x"]] * scale + shift
    assert read(table, fixed_effects=fixed_effects).regressors[-2:] == ("x", "z")
    with pytest.raises(ValueError, match="'gap' is a linear combination of 'x', 'z'"):
        read(table, "y ~ x + z + gap", fixed_effects=fixed_effects)


def test_unit_specific_slopes_allow_more(table, read):
    table["own"] = table["x"] * (table["id"] == "a")
    panel = read(table, "y ~ own + t", fixed_effects="time", pooled=False)
    assert panel.regressors == ("own", "t")


def test_a_time_lag_over_a_gap_warns(make_table, read):
    with pytest.warns(UserWarning, match="2002 is followed by 2005") as caught:
        panel = read(make_table(times=[2001, 2002, 2005]), lag=1)
    assert panel.y.shape == (3, 5)
    assert "tests" in caught[0].filename


def test_a_wrong_id_column_is_refused_without_building_the_grid():
    table = pd.DataFrame({"y": np.arange(100_000.0)}).assign(a=lambda d: d.index, b=lambda d: d.index)
    with pytest.raises(ValueError, match="and 9,999,899,992 more"):
        read_panel("y ~ 1", table, unit="a", time="b")


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2019-11-01", periods=7, freq="MS"),
        pd.date_range("2019-11-30", periods=7, freq="ME"),
        pd.date_range("2020-03-04", periods=7, freq="B"),
        pd.date_range("2020-03-04", periods=7, freq="D"),
        pd.date_range("2020-03-04", periods=7, freq="h"),
        *(pd.period_range("2019-11-01", periods=7, freq=freq) for freq in "YQMWD"),
    ],
    ids=lambda times: f"{type(times).__name__}-{times.freqstr}",
)
def test_gaps_in_dates_are_found_too(times, make_table, read, recwarn):
    read(make_table(times=times), lag=1)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="unevenly spaced"):
        read(make_table(times=times.delete(3)), lag=1)


def test_a_term_that_reads_other_rows_is_not_redefined_by_new_data(table, read):
    moved = table.assign(x=table["x"] + 1)
    panel = read(table, "y ~ I(x - x.mean()) + z")
    np.testing.assert_allclose(panel.design_for(table.assign(z=0.5))[0][..., 1], panel.x[..., 1])
    with pytest.raises(ValueError, match=r"depend on other rows.*center\(x\)"):
        panel.design_for(moved)
    panel = read(table, "y ~ center(x) + z")
    np.testing.assert_allclose(panel.design_for(moved)[0][..., 1], panel.x[..., 1] + 1)
