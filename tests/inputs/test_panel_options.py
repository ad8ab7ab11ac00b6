"""dynamic=, time_groups= and case_weights= as they are read from a table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

from pymc_sw.inputs import lagged_columns, read_panel
from pymc_sw.inputs.rank import within

REGIONS = ["r10", "r2", "r2", "r10", "r2", "r10"]


def make(times=(2001, 2002, 2003, 2004)):
    table = pd.MultiIndex.from_product([list("abcdef"), times], names=["id", "t"]).to_frame(index=False)
    table[["y", "x", "z", "size"]] = np.random.default_rng(0).uniform(1, 2, (len(table), 4))
    table["region"] = np.repeat(REGIONS, len(times))
    return table.sample(frac=1, random_state=0)


def read(table, formula="y ~ x", **options):
    return read_panel(formula, table, **{"unit": "id", "time": "t"} | options)


def changed(table, column, value):
    """The table with another value for unit 'c' in 2003."""
    cell = (table["id"] == "c") & (table["t"] == 2003)
    return table.assign(
        **{column: [value if hit else old for hit, old in zip(cell, table[column], strict=True)]}
    )


REGULAR = [
    list(range(1990, 2020, 5)),
    pd.bdate_range("2020-01-01", periods=12),
    *(pd.date_range("2020-01-01", periods=14, freq=step) for step in ("D", "W", "MS", "ME", "BME", "QS")),
    pd.period_range("2019Q3", periods=6, freq="Q"),
    ["2019M11", "2019M12", "2020M1", "2020M2", "2020M3"],
    ["Nov 2019", "Dec 2019", "Jan 2020", "Feb 2020", "Mar 2020"],
    [f"wave {k}" for k in range(7, 13)],
    np.round(2000 + np.arange(8) / 12, 2),
]


@pytest.mark.parametrize("times", REGULAR)
def test_dynamic_takes_regular_periods_and_refuses_a_gap(times):
    panel = read(make(times), dynamic="own")
    assert (panel.lag, panel.dynamic, len(panel.y)) == (1, "own", len(times))
    with pytest.raises(ValueError, match="gap in time"):
        read(make([*times[:2], *times[3:]]), dynamic="own")


def test_a_gap_is_named():
    with pytest.raises(ValueError, match=r"2002 is followed by 2004.*dynamic="):
        read(make([2001, 2002, 2004, 2005]), dynamic="neighbors")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dynamic": True}, "dynamic=True is not an option"),
        ({"dynamic": "own", "time": None}, "dynamic='own' needs a panel"),
        ({"dynamic": "own", "lag": 1}, "dynamic='own' cannot be combined with time_lag=1"),
        (
            {"dynamic": "own", "fixed_effects": "unit"},
            "With dynamic='own' and fixed_effects='unit'.* 3 periods",
        ),
        ({"time_groups": "region", "time": None}, "time_groups='region' needs a panel"),
        ({"time_groups": "region", "fixed_effects": "unit"}, "fixed_effects='unit' has none"),
        ({"time_groups": "regoin", "fixed_effects": "time"}, "not a column.*Did you mean 'region'"),
        ({"case_weights": "weight"}, "case_weights='weight' is not a column"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        read(make([1, 2]), **options)


def test_a_regressor_that_is_the_own_lag_is_refused():
    table = make().sort_values(["id", "t"])
    table["before"] = 2 * table.groupby("id")["y"].shift(fill_value=0) + 1
    for dynamic in ("own", "both"):
        with pytest.raises(ValueError, match="phi, is collinear with 'before'"):
            read(table, "y ~ x + before", dynamic=dynamic, fixed_effects="unit")
    assert read(table, "y ~ x + before", dynamic="neighbors").regressors == ("Intercept", "x", "before")
    table["y"] = table["y"].where(table["t"] == 2004, 0)
    with pytest.raises(ValueError, match="Before the last period the response is constant"):
        read(table, dynamic="own")


def test_groups_are_in_natural_order():
    panel = read(make(), fixed_effects="both", time_groups="region")
    assert list(panel.group_labels) == ["r2", "r10"]
    assert list(panel.group_labels[panel.groups]) == REGIONS
    assert read(make()).groups is None


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d: changed(d, "region", None), "missing for unit 'c' in period 2003"),
        (
            lambda d: changed(d, "region", "r10"),
            "within unit 'c': it is 'r2' in period 2001 and 'r10' in period 2003",
        ),
        (lambda d: d.assign(region=d.region.mask(d.id == "e", "DC")), r"single unit.*'DC' \(unit 'e'\)"),
        (
            lambda d: d.assign(x=d.groupby(["region", "t"]).x.transform("mean")),
            "group-by-period effects absorb 'x'",
        ),
        (
            lambda d: d.assign(y=d.groupby(["region", "t"]).y.transform("mean")),
            "group-by-period effects leave nothing",
        ),
    ],
)
def test_bad_groups_are_refused(edit, message):
    with pytest.raises(ValueError, match=message):
        read(edit(make()), fixed_effects="both", time_groups="region")


@pytest.mark.parametrize("effects", [None, "unit", "time", "both"])
@pytest.mark.parametrize("groups", [None, np.array([1, 0, 2, 1, 0, 2, 1])])
def test_within_is_the_residual_on_dummies(effects, groups):
    x = np.random.default_rng(1).normal(size=(4, 7, 2))
    members = np.ones((7, 1)) if groups is None else np.eye(3)[groups]
    unit, time = np.kron(np.ones((4, 1)), np.eye(7)), np.kron(np.eye(4), members)
    dummies = np.hstack([unit * (effects in ("unit", "both")), time * (effects in ("time", "both"))])
    expected = x - (dummies @ np.linalg.pinv(dummies) @ x.reshape(28, 2)).reshape(x.shape)
    assert_allclose(within(x, effects, groups), expected, atol=1e-12)
    assert_allclose(within(x[:, :, 0], effects, groups), expected[:, :, 0], atol=1e-12)


def test_a_spatial_lag_that_the_groups_absorb_is_refused():
    same_region = csr_array(np.equal.outer(REGIONS, REGIONS) - np.eye(6)) / 2
    assert lagged_columns(read(make(), fixed_effects="time"), ["x"], [same_region]) == [0]
    with pytest.raises(ValueError, match="spatial lag of 'x' cannot be identified"):
        lagged_columns(read(make(), fixed_effects="time", time_groups="region"), ["x"], [same_region])


@pytest.mark.parametrize(
    ("value", "fault"),
    [(0, "zero"), (-1, "negative"), (np.nan, "missing"), (np.inf, "infinite"), ("1,200", "such as '1,200'")],
)
def test_bad_case_weights_are_located(value, fault):
    with pytest.raises(ValueError, match=f"case_weights='size'.*{fault}.* for unit 'c' in period 2003"):
        read(changed(make(), "size", value), case_weights="size")


def test_case_weights_of_fitted_and_new_tables():
    table, new = make(), make([2005, 2006])
    panel = read(table, case_weights="size")
    assert_array_equal(panel.case_weights, table.pivot(index="t", columns="id", values="size"))
    assert_array_equal(panel.case_weights_for(new), new.pivot(index="t", columns="id", values="size"))
    assert read(table).case_weights_for(new) is None
    with pytest.raises(ValueError, match=r"no column 'size'.*change over time"):
        panel.case_weights_for(new.drop(columns="size"))
    steady = read(table.assign(size=table["id"].map(ord)), case_weights="size")
    assert_array_equal(steady.case_weights_for(new.drop(columns="size")), [range(97, 103)] * 2)
