"""The files of Stata, ArcGIS, MATLAB and GeoDa, and matrices without ids."""

import struct

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, sparse

from pymc_sw.inputs import files, read_weights

#: Not symmetric, so that a transposed reading fails.
W = np.array([[0, 0.5, 0.25, 0], [1, 0, 0, 0], [0, 2, 0, 3], [0.5, 0, 0, 0]])
IDS = [10, 20, 30, 40]
LINKS = [(IDS[i], IDS[j], W[i, j]) for i, j in np.argwhere(W)]


def lines(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


WITH_IDS = [[unit, *row] for unit, row in zip(IDS, W, strict=True)]
TEXTS = {
    "stata matrix": ("4\n" + lines(WITH_IDS).replace(" 0.5", " .5"), W, IDS),
    "stata neighbours": ("4\n10 20 30\n20 10\n30 20 40\n40 10\n", W > 0, IDS),
    "ids on the rows": (lines(WITH_IDS, ","), W, IDS),
    "ids on the columns": (lines([IDS, *W], ","), W, IDS),
    "bare": (lines(W, ","), W, None),
    "matlab ascii": (lines([[f"   {value:.7e}" for value in row] for row in W], ""), W, None),
    "r without names": (
        lines([['""', "V1", "V2", "V3", "V4"], *([i + 1, *W[i]] for i in range(4))], ","),
        W,
        None,
    ),
    "r without row names": (lines([["V1", "V2", "V3", "V4"], *W], ","), W, None),
    "arcgis table": (
        "OID,Field1,MYID,NID,WEIGHT\n" + lines([(k, 0, *x) for k, x in enumerate(LINKS)], ","),
        W,
        IDS,
    ),
    "arcgis reordered": ("WEIGHT,NID,MYID\n" + lines([link[::-1] for link in LINKS], ","), W, IDS),
    "arcgis text": ("MYID\n" + lines([(10, 10, 0), *LINKS]), W, IDS),
    "counted edges": ("4\n" + lines(LINKS), W, IDS),
}


@pytest.fixture
def load(tmp_path):
    def load(content, name="w.txt", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_weights(tmp_path / name, **options)

    return load


def check(w, values=W, ids=IDS):
    assert_array_equal(w.matrix.toarray(), values)
    assert (None if w.labels is None else list(w.labels)) == ids


@pytest.mark.parametrize("layout", TEXTS)
def test_layouts_of_other_programs(layout, load):
    text, values, ids = TEXTS[layout]
    check(load(text), values, ids)
    check(load(("\n" + text.replace("\n", "\r\n")).encode("utf-16")), values, ids)


def test_two_neighbours_a_row_are_no_weighted_edges(load):
    ring = np.array([[0, 1, 1, 0], [1, 0, 0, 1], [1, 0, 0, 1], [0, 1, 1, 0]])
    check(load("4\n1 2 3\n2 1 4\n3 1 4\n4 2 3\n"), ring, [1, 2, 3, 4])
    check(load("3\n5\n0 7\n7 0\n"), [[0, 0, 0], [0, 0, 1], [0, 1, 0]], [5, 0, 7])


@pytest.mark.parametrize(
    ("text", "links"),
    [
        ("4\n1 2 3\n2 1 3\n3 1 4\n4 2 3\n", {"neighbors": 8, "edges": 4}),
        ("0,1,2\n2,0,1\n1,2,0\n", {"edges": 2, "bare": 6}),
        ("0,1,2,3\n1,0,1,2\n2,1,0,1\n3,2,1,0\n", {"bare": 12, "matrix": 6}),
    ],
)
def test_where_two_readings_fit_the_error_names_both(text, links, load):
    with pytest.raises(ValueError, match=".*".join(f"format='{name}'" for name in links)):
        load(text)
    assert {name: load(text, format=name).matrix.nnz for name in links} == links


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("4\n1 2 3\n2 1 4\n3 1 4\n", "counts 4 units, but it lists the neighbours of 3"),
        ("4\n" + lines(WITH_IDS[:3]), "counts 4 units, but it has 3 rows"),
        ("3\n1 2\n2 1 4\n3\n", "Line 3 names the neighbour '4'"),
        ("NA,1,1,0\n1,0,0,1\n1,0,0,1\n0,1,1,0\n", "Line 1 has 'NA'"),
    ],
)
def test_a_cut_or_damaged_file_is_refused(text, message, load):
    with pytest.raises(ValueError, match=message):
        load(text)


@pytest.mark.parametrize("header", ["1 4", "1 4 towns id", "0 4 towns", "4"])
def test_gwt_headers(header, load):
    check(load(f"{header}\n{lines(LINKS)}", "w.gwt", distances="keep"))


@pytest.mark.parametrize(
    ("name", "header"),
    [
        ("w.gwt", "0 4 towns id"),
        ("w.txt", "from to km"),
        ("w.txt", "i j Distance"),
        ("w.txt", "IN_FID NEAR_FID NEAR_DIST"),
    ],
)
def test_distances_are_not_taken_for_weights_in_silence(name, header, load):
    text = f"{header}\n{lines(LINKS)}"
    with pytest.warns(UserWarning, match="may be distances.*distances='inverse'"):
        check(load(text, name))
    check(load(text, name, distances="binary"), W > 0)
    check(load(text, name, distances="inverse"), np.divide(1, W, out=np.zeros((4, 4)), where=W > 0))


def test_values_that_cannot_mislead_get_no_warning(load, recwarn):
    load("3\n1 2 5\n1 3 5\n2 1 9\n3 1 2\n", "w.gwt")
    load("3\n1 2 0.333\n1 3 0.667\n2 1 1\n3 1 1\n", "w.gwt")
    load("from to inv_dist\n" + lines(LINKS))
    assert not recwarn.list


def test_two_units_in_one_place_stay_neighbours(load):
    text = "2\n1 1 0\n1 2 0\n2 1 0\n"
    check(load(text, "w.gwt", distances="binary"), [[0, 1], [1, 0]], [1, 2])
    with pytest.raises(ValueError, match=r"zero at \(row 1, column 2\)"):
        load(text, "w.gwt", distances="inverse")


@pytest.mark.parametrize("kind", [np.asarray, sparse.csc_array])
def test_matlab_and_matrix_market(kind, tmp_path):
    path = tmp_path / "w.mat"
    io.savemat(path, {"n": 4, "coords": W[:, :2], "W": kind(W)}, do_compression=True)
    check(read_weights(path), ids=None)
    io.savemat(path, {"W": kind(W), "W2": kind(W.T)})
    check(read_weights(path, variable="W2"), W.T, None)
    with pytest.raises(ValueError, match=r"'W', 'W2'.*variable="):
        read_weights(path)
    io.mmwrite(tmp_path / "w.mtx", kind(W))
    check(read_weights(tmp_path / "w.mtx"), ids=None)
    (tmp_path / "w.mtx").write_text((tmp_path / "w.mtx").read_text(), encoding="utf-16")
    check(read_weights(tmp_path / "w.mtx"), ids=None)


def swm(header):
    """Four units and an island. A record is an id and a count, then any ids, weights and their sum."""
    content = header.encode() + struct.pack("<2l", 5, 0) + struct.pack("<2l", 50, 0)
    for unit, row in zip(IDS, W, strict=True):
        k, ids = np.count_nonzero(row), np.array(IDS)[row > 0]
        content += struct.pack(f"<2l{k}l{k + 1}d", unit, k, *ids, *row[row > 0], row.sum())
    return content


@pytest.mark.parametrize("header", ["ID;Unknown\n", "VERSION@10.1;UNIQUEID@ID;SPATIALREFNAME@Unknown\n"])
def test_arcgis_swm(header, load):
    pytest.importorskip("libpysal")
    check(load(swm(header), "w.swm"), np.pad(W, (0, 1)), [*IDS, 50])
    for damaged in (swm(header)[:-9], swm(header) + b"\0" * 8):
        with pytest.raises(ValueError, match="not a complete SWM file"):
            load(damaged, "w.swm")


def test_arcgis_dbf(tmp_path):
    pytest.importorskip("libpysal")
    geopandas = pytest.importorskip("geopandas")
    table = pd.DataFrame(LINKS, columns=["MYID", "NID", "WEIGHT"]).astype({"MYID": float})
    places = geopandas.points_from_xy(table["NID"], table["NID"])
    geopandas.GeoDataFrame(table, geometry=places, crs=4326).to_file(tmp_path / "w.shp")
    w = read_weights(tmp_path / "w.dbf")
    assert list(w.labels) == IDS
    assert_allclose(w.matrix.toarray(), W)


@pytest.mark.parametrize("name", ["w.mat", "w.mtx", "w.swm", "w.dbf"])
@pytest.mark.parametrize("content", [b"", b"from,to\n1,2\n" * 20], ids=["empty", "text"])
def test_a_file_that_is_not_what_it_claims(name, content, load):
    pytest.importorskip("libpysal")
    with pytest.raises(ValueError, match=f"Cannot read .*{name}"):
        load(content, name)


def test_too_large_a_file_or_matrix_is_refused_unread(load, tmp_path):
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(files.MAX_FILE_BYTES + 1)
    with pytest.raises(ValueError, match="250,000,001 bytes, and the limit is 250,000,000"):
        read_weights(tmp_path / "big.csv")
    with pytest.raises(ValueError, match="900,000,000 rows, and the limit"):
        load("%%MatrixMarket matrix coordinate real general\n900000000 900000000 1\n1 2 1\n", "w.mtx")
