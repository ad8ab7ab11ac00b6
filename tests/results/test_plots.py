"""Plots draw the result's numbers, on the axes they are given, with labels as typed."""

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_sw as sw
from tests.links.test_results import result_with

PROBABILITY = np.array([[0, 0.1, 0.9, 0.5], [0.2, 0, 0.3, 0.76], [0.75, 0, 0, 0.49], [0, 0.8, 0.1, 0]])
NAMES = ["a", "b", "<b>", "$x^2$"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def texts(labels):
    assert not any(label.get_parse_math() for label in labels)
    return [label.get_text() for label in labels]


def test_links_fall_in_the_papers_bands():
    ax = plt.subplots()[1]
    assert sw.plot_links(result_with(PROBABILITY), ax=ax) is ax
    shade = ax.images[0].to_rgba(ax.images[0].get_array())[..., 0]
    np.testing.assert_allclose(shade, np.where(PROBABILITY > 0.75, 0, np.where(PROBABILITY >= 0.5, 0.7, 1)))
    assert texts(ax.get_xticklabels()) == texts(ax.get_yticklabels()) == NAMES


@pytest.mark.parametrize(
    "order",
    [
        ["b", "$x^2$", "a", "<b>"],
        {"a": 3, "b": 1, "<b>": 4, "$x^2$": 2},
        pd.Series(list("zyxw"), ["<b>", "a", "$x^2$", "b"]),
        ["b", "$x^2$", "a", "<b>"].index,
    ],
)
def test_links_are_ordered_by_any_key(order):
    ax = sw.plot_links(result_with(PROBABILITY), order, bands=None)
    assert texts(ax.get_yticklabels()) == ["b", "$x^2$", "a", "<b>"]
    np.testing.assert_allclose(ax.images[0].get_array(), PROBABILITY[np.ix_([1, 3, 0, 2], [1, 3, 0, 2])])


def test_clusters_put_linked_units_together():
    order = texts(sw.plot_links(result_with(PROBABILITY), "clusters").get_yticklabels())
    assert {frozenset(order[:2]), frozenset(order[2:])} == {
        frozenset(["a", "<b>"]),
        frozenset(["b", "$x^2$"]),
    }


@pytest.mark.parametrize("as_map", [False, True])
def test_arrows_point_at_the_influenced_unit(as_map):
    coords = pd.DataFrame({"x": [0.0, 1, 2, 3], "y": [0.0, 5, 1, 4]}, NAMES).iloc[::-1]
    if as_map:
        coords = geopandas.GeoDataFrame(
            geometry=geopandas.points_from_xy(coords["x"], coords["y"]), index=coords.index
        )
    ax = sw.plot_network(result_with(PROBABILITY), coords, 0.755)
    assert [np.ravel(patch._posA_posB).tolist() for patch in ax.patches] == [[2, 1, 0, 0], [3, 4, 1, 5]]
    assert texts(ax.texts) == NAMES
    with pytest.raises(ValueError, match="coords"):
        sw.plot_network(result_with(PROBABILITY), coords.iloc[1:])


def test_effects_and_chains(fitted):
    idata = fitted("unknown", "sar", None, 0)[2]
    ax = sw.plot_effects(idata)
    np.testing.assert_allclose(ax.lines[2].get_xdata(), sw.effects(idata).xs("total", level="kind")["mean"])
    assert texts(ax.get_yticklabels()) == ["x1", "x2"]
    ax, direct = sw.plot_effects(idata, regressors=["x2"]), sw.effects(idata).loc["x2", "direct"]
    assert texts(ax.get_yticklabels()) == ["x2"] and ax.lines[0].get_xdata() == direct["mean"]
    figure = ax.child_axes[0].get_yticklabels()[0].get_text().split()[0].replace("\N{MINUS SIGN}", "-")
    assert float(figure) == pytest.approx(direct["mean"], abs=direct["sd"] / 10)
    ax = sw.plot_chains(idata)
    assert len(ax.lines) == 2 and f"{sw.diagnose(idata).link_gap:.2f}" in ax.get_title()
    assert "rho" in texts(sw.plot_chains(fitted("known", "sdm", "both", 0)[2]).get_yticklabels())


def test_a_map_may_have_more_units_and_latitude_first():
    coords = pd.DataFrame({"lat": [9.0, 0, 5, 1, 4], "lon": [9.0, 0, 1, 2, 3]}, ["other", *NAMES])
    ax = sw.plot_network(result_with(PROBABILITY), coords, 0.755)
    assert [np.ravel(patch._posA_posB).tolist() for patch in ax.patches] == [[2, 1, 0, 0], [3, 4, 1, 5]]
    with pytest.raises(ValueError, match="set_index"):
        sw.plot_network(result_with(PROBABILITY), coords.reset_index(drop=True))


def test_names_of_crowded_units_do_not_overlap():
    coords = pd.DataFrame({"lon": [0.0, 0.02, 0.04, 20], "lat": [60.0, 60, 60, 60.5]}, NAMES)
    ax = sw.plot_network(result_with(PROBABILITY), coords, labels=dict.fromkeys(NAMES, "A long name"))
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 4
    assert ax.get_aspect() == pytest.approx(2, rel=0.01)
