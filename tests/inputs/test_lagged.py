import numpy as np
import pytest
from scipy.sparse import csr_array

from pymc_sw.inputs import lagged_columns, row_standardize

LINKS = np.array([[0, 1, 1, 0, 0], [1, 0, 0, 0, 0], [0, 1, 0, 1, 1], [0, 0, 1, 0, 1], [1, 0, 0, 0, 0]])
W = row_standardize(csr_array(LINKS))
ISLAND = row_standardize(csr_array(LINKS * (np.arange(5) > 0)[:, None]))


def names(panel, lagged, matrices=None):
    return [panel.regressors[j] for j in lagged_columns(panel, lagged, matrices)]


@pytest.mark.parametrize("matrices", [None, [W], [ISLAND], [W, ISLAND]])
def test_the_default_leaves_out_the_intercept_and_period_dummies(matrices, table, read):
    assert names(read(table, "y ~ x + C(t) + z"), None, matrices) == ["x", "z"]


@pytest.mark.parametrize("matrices", [None, [W]])
def test_asking_for_period_dummies_is_an_error(matrices, table, read):
    with pytest.raises(ValueError, match=r"C\(t\)\[T.2002\].*WX = X"):
        names(read(table, "y ~ x + C(t)"), ["x", "C(t)"], matrices)


def test_a_binary_matrix_identifies_the_lag_of_a_trend(table, read):
    assert names(read(table, "y ~ x + t"), None, [csr_array(LINKS)]) == ["x", "t"]


def test_a_lag_that_is_already_a_regressor_is_left_out(table, read):
    table["wx"] = (W @ table["x"].to_numpy().reshape(5, 4)).ravel()
    assert names(read(table, "y ~ x + wx"), None, [W]) == ["wx"]


@pytest.mark.parametrize("matrices", [None, [W]])
def test_dummies_that_sum_to_one_lose_a_lag(matrices, table, read):
    table["g"] = np.resize(["u", "v", "w"], 20)
    assert names(read(table, "y ~ 0 + g"), None, matrices) == ["g[u]", "g[v]"]


@pytest.mark.parametrize("fixed_effects", [None, "unit"])
def test_terms_expand_to_their_columns(fixed_effects, table, read):
    table["g"] = np.resize(["u", "v", "w"], 20)
    panel = read(table, "y ~ x + C(g) + I(z**2)", fixed_effects=fixed_effects)
    assert names(panel, ["I(z**2)", "C(g)"]) == ["C(g)[T.v]", "C(g)[T.w]", "I(z ** 2)"]
    assert names(panel, "C(g)[T.w]") == ["C(g)[T.w]"]


@pytest.mark.parametrize(
    ("formula", "lagged", "message"),
    [
        ("y ~ x", ["X"], "Did you mean 'x'"),
        ("y ~ x", ["Intercept"], "intercept cannot be lagged"),
        ("y ~ x", [], "sar in place of sdm"),
        ("y ~ 1", None, "sar in place of sdm"),
        ("y ~ t", None, "sar in place of sdm"),
    ],
)
@pytest.mark.parametrize("matrices", [None, [W]])
def test_refusals(formula, lagged, message, matrices, table, read):
    with pytest.raises(ValueError, match=message):
        names(read(table, formula), lagged, matrices)
