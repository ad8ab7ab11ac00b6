import math
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_sw.inputs import limits, read_panel, tables


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    numbers = {name: rng.uniform(1, 2, 40) for name in "yxz"}
    age = rng.integers(20, 70, 40)
    return pd.DataFrame(numbers).assign(age=age, gdp=age * 10**9, g=np.resize(list("uvw"), 40), old=age > 45)


def last_column(formula, data, **options):
    return read_panel(f"y ~ {formula}", data, **options).x[0, :, -1]


@pytest.mark.parametrize(
    ("formula", "spelling"),
    [
        ("y ~ x + x**2", "I(x**2)"),
        ("y ~ x + x^2", "I(x**2)"),
        ("y ~ z + log(x)**3", "I(log(x)**3)"),
        ("y ~ (x - 1)**2", "I((x - 1)**2)"),
        ("y ~ (x * z)**2", "I((x * z)**2)"),
        ("y ~ g:x**2", "I(x**2)"),
        ("y ~ x + x:x", "I(x * x)"),
        ("y ~ x * z * x", "I((x * z) * x)"),
        ("y ~ x / z", "I(x / z)"),
        ("y ~ z + 1/x", "I(1 / x)"),
        ("y ~ x / 100", "I(x / 100)"),
        ("y ~ age + x - z", "I(x - z)"),
        ("y ~ x**0.5", "inside I()"),
        ("y ~ 2 * x", "inside I()"),
        ("y**2 ~ x", "I(y**2)"),
        ("y^2 ~ x", "I(y**2)"),
        ("y:y ~ x", "I(y * y)"),
        ("y / z ~ x", "I(y / z)"),
        ("-y ~ x", "I(-y)"),
        ("y ~ age + I(age^2)", "I(age**2)"),
        ("y ~ log(x^2 + 1)", "log(x**2 + 1)"),
        ("I(y^2) ~ x", "I(y**2)"),
    ],
)
def test_arithmetic_that_would_be_misread_gets_its_spelling(formula, spelling, data):
    with pytest.raises(ValueError, match=re.escape(spelling)):
        read_panel(formula, data)


@pytest.mark.parametrize(
    ("formula", "regressors"),
    [
        ("(x + z)**2", "x z x:z"),
        ("(x + z)^2 - x:z", "x z"),
        ("(x + z):(x + z)", "x z x:z"),
        ("g / x", "g[T.v] g[T.w] g[u]:x g[v]:x g[w]:x"),
        (". - gdp - g - old", "x z age"),
        ("C(age // 40)", "C(age//40)[T.1]"),
        ("I(old ^ (x > 1.5))", "I(old^(x>1.5))"),
    ],
)
def test_the_operators_of_formulas_keep_their_meaning(formula, regressors, data):
    names = read_panel(f"y ~ {formula}", data).regressors[1:]
    assert [name.replace(" ", "") for name in names] == regressors.split()


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(gdp**2 / 1e21)", lambda d: (d.age / 10**1.5) ** 2),
        ("I(gdp * gdp)", lambda d: 1e18 * d.age**2),
        ("gdp:twin", lambda d: 1e18 * d.age**2),
        ("poly(gdp, 3, raw=True)", lambda d: 1e27 * d.age**3),
        ("np.square(gdp)", lambda d: 1e18 * d.age**2),
        ("I(age**-1)", lambda d: 1 / d.age),
        ("C(gdp * gdp > 2.1e21)", lambda d: d.old),
        ("I(age & 1)", lambda d: d.age % 2),
        ("I(old + (x > 1.5))", lambda d: 1 * d.old + 1 * (d.x > 1.5)),
        ("I(-old)", lambda d: -1 * d.old),
        ("sqrt(age)", lambda d: d.age**0.5),
        ("abs(x - z)", lambda d: np.abs(d.x - d.z)),
        ("exp10(x)", lambda d: 10**d.x),
        ("exp(`x`)", lambda d: np.exp(d.x)),
    ],
)
def test_terms_are_computed_as_real_numbers(term, expected, data):
    context = {"sqrt": math.sqrt}
    assert_allclose(last_column(term, data.assign(twin=data.gdp), context=context), expected(data))


@pytest.mark.parametrize("quote", ["`{}`", "Q('{}')"])
def test_names_that_differ_in_punctuation_share_nothing(quote, data):
    names = ["GDP ($)", "GDP (%)", "GDP ($) 2"]
    data = data.assign(**dict(zip(names, (50 * data.x, data.z, data.age), strict=True)))
    a, b, c = map(quote.format, names)
    panel = read_panel(f"y ~ scale({a}) + scale({b}) + I({c} / {a})", data)
    assert panel.regressors[1] == f"scale({a})"
    scaled = [(column - column.mean()) / column.std() for column in (data.x, data.z)]
    assert_allclose(panel.x[0, :, 1:].T, [*scaled, data.age / (50 * data.x)])
    moved = panel.design_for(data.assign(**{names[1]: data.z + data.z.std()}))[0]
    assert_allclose(moved[0, :, 1:3].T, [scaled[0], scaled[1] + 1])


def test_a_dot_leaves_out_a_quoted_response(data):
    data = data[["y", "x"]].rename(columns={"y": "a b"})
    assert read_panel("log(`a b`) ~ .", data).regressors == ("Intercept", "x")


@pytest.mark.parametrize("name", ["C", "I", "log", "np", "scale", "Q", "abs", "lambda"])
def test_a_column_may_have_the_name_of_a_function(name, data):
    formula = "y ~ {0} + C(age > 40) + I({0}**2) + log({0}) + scale(np.abs({0} - z))"
    renamed = read_panel(
        formula.format(f"`{name}`" if name == "lambda" else name), data.rename(columns={"x": name})
    )
    assert_array_equal(renamed.x, read_panel(formula.format("x"), data).x)


@pytest.fixture
def lagged(make_table):
    table = make_table(times=range(6))
    for lag in (1, 2):
        table[f"back{lag}"] = table.groupby("id")["y"].shift(lag)
    return table.dropna()


@pytest.mark.parametrize(
    ("formula", "fixed_effects"),
    [
        ("y ~ x + back1", "unit"),
        ("log(y) ~ scale(log(back1))", "both"),
        ("y ~ np.round(back1, 2)", "unit"),
        ("y ~ back2", "unit"),
        ("y ~ back1 + C(id)", None),
    ],
)
def test_a_typed_lag_beside_unit_effects_names_the_dynamic_model(formula, fixed_effects, lagged, read):
    with pytest.warns(UserWarning, match=r"back.* is the response of \d period.*biased.*dynamic='own'"):
        read(lagged, formula, fixed_effects=fixed_effects)


def test_no_warning_without_unit_effects_or_for_a_close_correlate(lagged, read, recwarn):
    read(lagged, "y ~ back1", fixed_effects="time")
    size = 1e6 * lagged["id"].map(ord)
    read(lagged.assign(y=lagged["y"] + size, x=lagged["x"] + size), "y ~ x", fixed_effects="unit")
    assert not recwarn.list


def other_tables(table):
    polars, pyarrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    arrow = pyarrow.Table.from_pandas(table)
    return [arrow, polars.from_arrow(arrow), arrow.to_pandas(types_mapper=pd.ArrowDtype)]


@pytest.mark.parametrize(
    "times",
    [
        range(4),
        ["2010m9", "2010m10", "2010m11", "2010m12"],
        pd.date_range("2020-01-01", periods=4).date,
        pd.date_range("2020-03-27", periods=4, tz="Europe/Vienna"),
    ],
    ids=["numbers", "text", "dates", "zoned"],
)
def test_polars_and_arrow_give_what_pandas_gives(times, make_table, read):
    table = make_table(times=times).sample(frac=1, random_state=0).reset_index(drop=True)
    table["g"] = pd.Categorical(np.resize(["w", "u", "v"], 20))
    table["k"] = pd.array([None, *np.resize([1, 2], 19)], dtype="Int64")
    options = {"formula": "y ~ x + g + C(k)", "missing": "impute", "lag": 1}
    expected = read(table, **options)
    for other in other_tables(table):
        panel = read(other, **options)
        assert (panel.regressors, list(panel.units)) == (expected.regressors, list("abcde"))
        assert panel.times.equals(expected.times)
        assert_array_equal(panel.x, expected.x)
    for other in other_tables(table.fillna({"k": 1})):
        assert_array_equal(expected.design_for(other)[0], expected.design_for(table.fillna({"k": 1}))[0])


def test_a_polars_enum_orders_periods_and_a_lazy_frame_is_refused(make_table, read):
    polars = pytest.importorskip("polars")
    seasons = ["spring", "summer", "autumn"]
    table = polars.DataFrame(make_table(times=seasons).to_dict("list")).cast({"t": polars.Enum(seasons)})
    assert read(table.reverse(), lag=1).times.tolist() == seasons
    with pytest.raises(TypeError, match="collect"):
        read(table.lazy())


def test_too_large_a_table_or_design_is_refused(table, read, monkeypatch):
    many = pd.DataFrame({"y": np.arange(20_000.0), "code": np.arange(20_000)})
    with pytest.raises(ValueError, match=rf"limit is {limits.MAX_VALUES:,}.*'C\(code\)'.*20,000 columns"):
        read_panel("y ~ C(code)", many)
    assert read_panel("y ~ C(code > 5)", many).x.shape[2] == 2
    monkeypatch.setattr(tables, "MAX_ROWS", 19)
    with pytest.raises(ValueError, match="20 rows, and the limit is 19"):
        read(table)
