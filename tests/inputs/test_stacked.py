import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pymc_sw.inputs import from_estimatew, read_panel

Y, X, Z = np.split(np.random.default_rng(0).normal(size=(12, 4)), [1, 3], axis=1)


def test_periods_are_stacked_and_the_ones_become_the_intercept():
    table = from_estimatew(Y, 3, X, np.column_stack([np.ones(12), Z]))
    assert list(table) == ["unit", "time", "y", "x1", "x2", "z2"]
    panel = read_panel("y ~ x1 + x2", table, unit="unit", time="time")
    assert list(panel.units) == [1, 2, 3, 4]
    assert_array_equal(panel.y, Y.reshape(3, 4))
    assert_array_equal(panel.x[:, :, 1:], X.reshape(3, 4, 2))


def test_names_are_kept():
    table = from_estimatew(
        pd.Series(Y[:, 0], name="growth"), 3, np.empty((12, 0)), pd.DataFrame({"k": Z[:, 0]})
    )
    assert list(table) == ["unit", "time", "growth", "k"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Y, 5), "tt=5"),
        ((X, 3), "one column"),
        ((Y, 3, X[1:]), "X has 11 rows"),
        ((Y, 3, pd.DataFrame({"time": Z[:, 0]})), "'time' occur twice"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        from_estimatew(*arguments)
