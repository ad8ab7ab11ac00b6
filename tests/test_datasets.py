import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_sw import datasets
from pymc_sw.inputs import align_weights, nearest_neighbors, read_panel


def test_us_income_is_growth_after_the_lagged_level():
    panel = read_panel("growth ~ log_income_lag", datasets.us_income(), unit="state", time="year")
    assert panel.y.shape == (80, 48)
    assert (panel.times[0], panel.times[-1], panel.units[0]) == (1930, 2009, "Alabama")
    assert_allclose([panel.y[0, 0], panel.x[0, 0, 1]], [100 * np.log(267 / 323), np.log(323)])
    assert_allclose(100 * np.diff(panel.x[:, :, 1], axis=0), panel.y[:-1])


def test_us_borders_and_positions_describe_the_same_map():
    borders, positions = datasets.us_borders(), datasets.us_positions()
    assert list(borders.index) == list(positions.index) == list(datasets.us_income()["state"].unique())
    assert_array_equal(borders, borders.T)
    assert borders.to_numpy().sum() == 214
    assert list(borders.columns[borders.loc["Maine"] == 1]) == ["New Hampshire"]
    assert (nearest_neighbors(positions, 1, degrees=True).to_frame() <= borders).all(axis=None)
    assert (positions["lon"].idxmax(), positions["lat"].idxmin()) == ("Maine", "Florida")


@pytest.mark.parametrize("unit", [None, "POLYID"])
def test_columbus_matches_its_weights_with_or_without_unit(unit):
    table = datasets.columbus().sort_values("CRIME")
    panel = read_panel("CRIME ~ INC + HOVAL", table, unit=unit)
    w = align_weights(datasets.columbus_weights(), panel)
    assert (w.shape, w.nnz, panel.y[0, 0]) == ((49, 49), 230, 15.72598)
    assert list(panel.units[w[[0]].indices]) == [2, 3]
    assert list(table.sort_values("POLYID").index) == list(panel.units)


def test_lucas_houses():
    houses = datasets.lucas_houses()
    assert houses.shape == (25_357, 11)
    assert_allclose(houses["age"], (1999 - houses["yrbuilt"]) / 100)
    assert nearest_neighbors(houses[["x", "y"]], 10).matrix.nnz == 253_570
