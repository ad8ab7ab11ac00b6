import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import pymc_sw as sw
from pymc_sw.inputs import nearest_neighbors

POINTS = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), index=np.arange(130, 100, -1))


def brute_force(distance, k):
    np.fill_diagonal(distance, np.inf)
    return distance <= np.sort(distance, axis=1)[:, [k - 1]]


def test_neighbors_are_the_nearest():
    expected = brute_force(cdist(POINTS, POINTS), 4)
    labelled, bare = nearest_neighbors(POINTS, 4), nearest_neighbors(POINTS.to_numpy(), 4)
    assert labelled.labels.equals(POINTS.index)
    assert bare.labels is None
    assert_array_equal(labelled.matrix.toarray(), expected)
    assert_array_equal(bare.matrix.toarray(), expected)


def test_within_is_matched_by_label():
    group = pd.Series(np.resize(["a", "b", "c"], 30), index=POINTS.index)
    apart = group.to_numpy()[:, None] != group.to_numpy()
    expected = brute_force(np.where(apart, np.inf, cdist(POINTS, POINTS)), 3)
    for within in (group.sort_index(), group.to_numpy()):
        assert_array_equal(nearest_neighbors(POINTS, 3, within).matrix.toarray(), expected)


def test_small_groups_link_to_all_their_members():
    with pytest.warns(UserWarning, match="'few', 'one'"):
        w = nearest_neighbors(POINTS, 3, ["one"] + ["few"] * 3 + ["many"] * 26)
    assert_array_equal(w.matrix.sum(axis=1), [0] + [2] * 3 + [3] * 26)


def test_coincident_points_give_no_self_links_and_ties_ignore_row_order():
    points = pd.DataFrame(np.repeat([[0, 0], [1, 1]], 8, axis=0))
    w = nearest_neighbors(points, 2).to_frame()
    assert not np.diag(w).any()
    assert (w.sum(axis=1) == 2).all()
    shuffled = nearest_neighbors(points.sample(frac=1, random_state=0), 2).to_frame()
    assert_array_equal(shuffled.loc[w.index, w.index], w)


def test_geographic_geometries_are_near_across_the_date_line():
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.GeoSeries.from_xy([179, -179, 170], [0, 0, 0], index=list("abc"), crs=4326)
    assert nearest_neighbors(points, 1).to_frame().loc["a", "b"] == 1
    squares = geopandas.GeoDataFrame(geometry=points.set_crs(None, allow_override=True).buffer(1))
    assert nearest_neighbors(squares, 1).to_frame().loc["a", "c"] == 1


@pytest.mark.parametrize(
    ("coords", "k", "within", "message"),
    [
        (POINTS, 0, None, "at least 1"),
        (POINTS, 30, None, "smaller k"),
        (POINTS.drop(index=105).reindex(POINTS.index), 2, None, "coordinates of 105"),
        (POINTS.assign(name="a"), 2, None, "only numbers"),
        (pd.concat([POINTS, POINTS]), 2, None, "repeated"),
        (POINTS, 2, "beds", "one value for each"),
        (POINTS, 2, POINTS[0].drop(105), "not in within: 105"),
        (POINTS, 2, [None] + ["a"] * 29, "missing for 130"),
    ],
)
def test_refusals(coords, k, within, message):
    with pytest.raises(ValueError, match=message):
        nearest_neighbors(coords, k, within)


def test_degrees_give_the_nearest_by_great_circle():
    rng = np.random.default_rng(0)
    places = pd.DataFrame({"lon": rng.uniform(-180, 180, 40), "lat": rng.uniform(40, 90, 40)})
    lon, lat = np.radians(places.to_numpy().T)[:, :, None]
    haversine = np.sin((lat - lat.T) / 2) ** 2 + np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
    expected = brute_force(haversine, 3)
    swapped = places[["lat", "lon"]].set_axis(["centroidLat", "LONGITUDE"], axis=1)
    for coords in (places, swapped, places.to_numpy(), pytest.importorskip("polars").from_pandas(swapped)):
        assert_array_equal(nearest_neighbors(coords, 3, degrees=True).matrix.toarray(), expected)
    with pytest.raises(ValueError, match=r"not degrees.*Longitude comes first"):
        nearest_neighbors(swapped.to_numpy(), 3, degrees=True)


def test_columns_that_look_like_degrees_get_a_warning(recwarn):
    places = pd.DataFrame({"lon": [10, 11, 10], "lat": [60, 60, 60.8]}, index=list("abc"))
    assert nearest_neighbors(places, 1, degrees=True).to_frame().loc["a"].idxmax() == "b"
    assert nearest_neighbors(places, 1, degrees=False).to_frame().loc["a"].idxmax() == "c"
    nearest_neighbors(1000 * places, 1)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="'lon', 'lat' look like degrees.*degrees=True"):
        nearest_neighbors(places, 1)


def test_distances_are_the_lengths_of_the_same_links():
    lengths = cdist(POINTS, POINTS)
    found = nearest_neighbors(POINTS, 4, distances=True).to_frame()
    assert_allclose(found, lengths * brute_force(lengths.copy(), 4))
    places = pd.DataFrame({"lon": [0, 0, 90], "lat": [0, 1, 0]})
    km = nearest_neighbors(places, 2, degrees=True, distances=True).to_frame()
    assert_allclose(km.loc[0], [0, 40_030.2 / 360, 40_030.2 / 4], rtol=1e-5)
    with pytest.raises(ValueError, match=r"zero at \(row 0, column 3\).*same coordinates"):
        nearest_neighbors(places.iloc[[0, 1, 2, 0]].to_numpy(), 1, distances=True)


def test_distances_serve_a_decay_over_candidates_but_are_no_weights():
    sim = sw.simulate(n=12, periods=4, random_seed=1)
    lengths = nearest_neighbors(sim.coords, 4, distances=True)
    W = sw.UnknownW(expected_neighbors=2, candidates=lengths, distance=lengths)
    assert "distance_slope" in sw.sar(sim.formula, sim.data, W, unit="unit", time="time").named_vars
    for w in (lengths, {0: lengths}):
        with pytest.raises(ValueError, match="W holds distances"):
            sw.KnownW(w)
