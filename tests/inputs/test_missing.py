import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

from pymc_sw.inputs import align_weights, lagged_columns, read_panel
from pymc_sw.inputs.coverage import count_effects
from pymc_sw.inputs.rank import within

BOTH_WAYS = "missing='impute'.*still influences.*unrelated.*missing='absent'.*does not exist.*known W"


def grid(table, column):
    return table.pivot(index="t", columns="id", values=column).to_numpy(float, na_value=np.nan)


def ring(ids):
    step = np.roll(np.eye(len(ids)), 1, axis=1)
    return pd.DataFrame((step + step.T) / 2, index=ids, columns=ids)


def hide(table, column, where):
    return table.assign(**{column: table[column].mask(table.eval(where))})


def test_the_default_names_both_ways_out(table, read):
    for holed in (table.drop(index=6), hide(table, "y", "index == 6"), hide(table, "x", "index == 6")):
        with pytest.raises(ValueError, match=f"unit 'b' in period 2003.*{BOTH_WAYS}"):
            read(holed)
    with pytest.raises(ValueError, match=f"not in the data: 'f'.*{BOTH_WAYS}"):
        align_weights(ring(list("abcdef")), read(table))


@pytest.mark.parametrize("dtype", ["float64", "Float64", "object"])
def test_a_term_is_nan_where_its_columns_are_and_learns_from_the_rest(dtype, table, read):
    table = hide(hide(hide(table, "x", "index == 1"), "z", "index == 10"), "y", "index == 15").drop(index=6)
    x, z = grid(table, "x"), grid(table, "z")
    scaled = (x - np.nanmean(x)) / np.nanstd(x, ddof=1)
    centred = z - np.nanmean(z)
    panel = read(
        table.astype(dict.fromkeys("yxz", dtype)), "log(y) ~ scale(x) * center(z) + t", missing="impute"
    )
    trend = np.broadcast_to(panel.times.to_numpy()[:, None], x.shape)
    np.testing.assert_allclose(panel.y, np.log(grid(table, "y")))
    np.testing.assert_allclose(
        panel.x, np.dstack([np.ones_like(x), scaled, centred, trend, scaled * centred])
    )
    assert panel.present.all()


@pytest.mark.parametrize(
    ("dtype", "levels"),
    [("object", "pq"), ("category", "pq"), ("string", "pq"), ("Int64", (1, 2)), ("boolean", (False, True))],
)
def test_a_missing_category_is_not_the_base_level(dtype, levels, table, read):
    table["g"] = pd.Series([None if i == 3 else levels[i % 3 == 0] for i in range(20)], dtype=dtype)
    table = hide(table, "x", "index == 9")
    panel = read(table.drop(index=6), "y ~ C(g) + C(t) + poly(x, 2)", missing="impute")
    table["second"] = [np.nan if i in (3, 6) else i % 3 == 0 for i in range(20)]
    assert panel.regressors[1:3] == (f"C(g)[T.{levels[1]}]", "C(t)[T.2002]")
    np.testing.assert_array_equal(panel.x[..., 1], grid(table, "second"))
    np.testing.assert_array_equal(panel.x[:, 1, 2:5], np.eye(4)[:, 1:])
    powers = panel.x[..., 5:][~np.isnan(panel.x[..., 5])]
    np.testing.assert_allclose(powers.T @ powers, np.eye(2), atol=1e-10)
    assert len(powers) == 18


def test_new_tables_take_the_learned_scale_and_no_gaps(table, read):
    holed = hide(table, "x", "index == 19")
    panel = read(holed, "y ~ center(x) + z", missing="impute")
    np.testing.assert_allclose(panel.design_for(table)[0][..., 1], grid(table, "x") - holed["x"].mean())
    for new in (holed, table.drop(index=6)):
        with pytest.raises(ValueError, match="issing") as refusal:
            panel.design_for(new)
        assert "impute" not in str(refusal.value)


def test_an_absent_unit_is_the_same_by_nan_or_by_no_row(table, read):
    table["pop"] = np.arange(20.0) + 1
    options = {"formula": "y ~ center(x) + t", "missing": "absent", "case_weights": "pop"}
    by_nan, by_row = read(hide(table, "y", "index == 6"), **options), read(table.drop(index=6), **options)
    np.testing.assert_array_equal(by_nan.x, by_row.x)
    np.testing.assert_array_equal(by_nan.x[2, 1], [1, np.nan, np.nan])
    assert np.argwhere(~by_nan.present).tolist() == [[2, 1]]
    assert by_nan.case_weights[2, 1] == by_row.case_weights[2, 1] == np.mean([5, 6, 8])
    with pytest.raises(ValueError, match=r"'x' is missing .* 2003.*so the unit exists"):
        read(hide(table, "x", "index == 6"), missing="absent")


def test_groups_and_weights_of_an_absent_row_come_from_its_unit(table, read):
    table = table.assign(g=table["id"] > "b", pop=table["id"].map(ord), varying=table["x"]).drop(index=4)
    panel = read(table, missing="impute", fixed_effects="time", time_groups="g", case_weights="pop")
    assert panel.groups.tolist() == [0, 0, 1, 1, 1]
    assert panel.case_weights[0, 1] == ord("b")
    with pytest.raises(ValueError, match=r"unit 'b' in period 2001.*NaN response and its weight"):
        read(table, missing="impute", case_weights="varying")


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        ([1, 2, 4, 5], ["01", "02", "03", "04", "05"], [1, 2, 3, 4, 5]),
        (["01", "02", "04", "05"], [1, 2, 3, 4, 5], ["01", "02", "03", "04", "05"]),
        (pd.Categorical(list("abde")), list("abcde"), list("abcde")),
    ],
)
def test_units_that_only_w_has(ours, theirs, expected, make_table, read):
    table, w = make_table(units=ours, times=[1]), ring(theirs)
    with pytest.warns(UserWarning, match=f"data lack: {expected[2]!r}"):
        panel = read(table, "y ~ x", time=None, missing="impute", units=w.index)
    assert panel.units.tolist() == expected
    np.testing.assert_array_equal(panel.y[0], np.insert(table["y"], 2, np.nan))
    np.testing.assert_array_equal(align_weights(w, panel).toarray(), w)
    with pytest.warns(UserWarning, match=f"data lack: {theirs[2]!r}"):
        smaller = align_weights(w, read(table, "y ~ x", time=None, missing="absent", units=w.index))
    np.testing.assert_array_equal(smaller.toarray(), w.drop(index=theirs[2], columns=theirs[2]))


@pytest.mark.parametrize("missing", ["impute", "absent"])
def test_other_ids_stay_an_error(missing, table, read):
    w = ring(list("abcdEf"))
    with pytest.raises(ValueError, match="ids in W differ"):
        align_weights(w, read(table, missing=missing, units=w.index))


@pytest.mark.parametrize("missing", ["impute", "absent"])
@pytest.mark.parametrize(
    ("hidden", "options", "message"),
    [
        ("id == 'b'", {"fixed_effects": "unit"}, "never observed for the units 'b'"),
        ("id == 'b' and t > 2001", {"fixed_effects": "unit", "dynamic": "own"}, "'b' after the initial"),
        ("t == 2002", {"fixed_effects": "time"}, "never observed in the periods 2002"),
        ("t == 2002 and g", {"fixed_effects": "time", "time_groups": "g"}, "group 'True' in period 2002"),
        (
            "g == (t > 2002)",
            {"fixed_effects": "both"},
            "'a', 'b' are observed only in the periods 2003, 2004",
        ),
        ("t > 2001 and index != 1", {"fixed_effects": "unit"}, "2 coefficients.*only 1 observations"),
        ("t > 2001", {"fixed_effects": "unit"}, "only 5 of 20 cells"),
        ("index % 2 == g", {"dynamic": "own"}, "too few to estimate phi"),
        ("index == 6", {"formula": "y ~ x + spike"}, "constant.*'spike'.*19 cells without a gap"),
        ("index == 6", {"formula": "y ~ x + I(x + spike)"}, "linear combination of 'x'\\."),
        ("index == 6", {"formula": "y ~ I(t + g + spike)", "fixed_effects": "both"}, "effects absorb"),
        ("index == 6", {"formula": "y ~ log(t - 2001)"}, "is -inf for unit 'a' in period 2001"),
    ],
)
@pytest.mark.filterwarnings("ignore:The response is never observed")
def test_what_the_observed_cells_cannot_tell(hidden, options, message, missing, table, read):
    table = table.assign(g=table["id"] > "b", spike=1.0 * (table.index == 6))
    with pytest.raises(ValueError, match=message):
        read(hide(table, "y", hidden), missing=missing, **options)


def test_an_unobserved_unit_without_its_own_effect_is_named(table, read):
    with pytest.warns(UserWarning, match="never observed for the units 'b'"):
        panel = read(hide(table, "y", "id == 'b'"), missing="impute", fixed_effects="time")
    assert np.isnan(panel.y).sum(axis=0).tolist() == [0, 4, 0, 0, 0]


def test_doubled_rows_and_wrong_ids_stay_errors(table, read):
    with pytest.raises(ValueError, match="Doubled: unit 'a' in period 2001"):
        read(pd.concat([table, table[:1]]), missing="impute")
    wrong = pd.DataFrame({"y": np.arange(20_000.0)}).assign(a=lambda d: d.index, b=lambda d: d.index)
    with pytest.raises(ValueError, match="only 20,000 of those 400,000,000"):
        read_panel("y ~ 1", wrong, unit="a", time="b", missing="impute")


@pytest.mark.parametrize("shape", [(4, 9), (12, 6)])
@pytest.mark.parametrize(
    ("effects", "grouped"),
    [("unit", False), ("time", False), ("both", False), ("time", True), ("both", True)],
)
def test_within_is_the_regression_on_dummies(effects, grouped, shape):
    rng = np.random.default_rng(0)
    x = np.where(rng.random((*shape, 2)) < 0.3, np.nan, rng.normal(size=(*shape, 2)))
    groups = np.arange(shape[1]) % 2 if grouped else None
    seen = ~np.isnan(x).any(axis=2)
    t, i = np.nonzero(seen)
    by = {"unit": np.eye(shape[1])[i], "time": np.eye(2 * shape[0])[2 * t + grouped * (i % 2)]}
    dummies = np.hstack([block for kind, block in by.items() if effects in (kind, "both")])
    expected = np.full(x.shape, np.nan)
    expected[seen] = x[seen] - dummies @ np.linalg.lstsq(dummies, x[seen])[0]
    np.testing.assert_allclose(within(x, effects, groups), expected, atol=1e-12)
    assert count_effects(seen, effects, groups) == np.linalg.matrix_rank(dummies)


@pytest.mark.parametrize("missing", ["impute", "absent"])
@pytest.mark.parametrize("w", [None, [csr_array(ring(list("abcde")))]], ids=["unknown", "known"])
def test_a_common_regressor_has_no_spatial_lag_despite_gaps(w, missing, table, read):
    panel = read(table.assign(oil=np.sin(table["t"])).drop(index=[1, 6]), "y ~ oil + x", missing=missing)
    assert lagged_columns(panel, None, w) == [2]
    with pytest.raises(ValueError, match="'oil' cannot be identified"):
        lagged_columns(panel, ["oil", "x"], w)
