import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from pymc_sw.inputs import (
    Weights,
    align_dense,
    align_weights,
    as_weights,
    read_panel,
    row_standardize,
    warn_islands,
)

IDS = list("abcde")


def values(n=5):
    return np.arange(n * n, dtype=float).reshape(n, n) * (1 - np.eye(n))


def frame(ids=IDS):
    return pd.DataFrame(values(len(ids)), index=ids, columns=ids)


labels = st.lists(st.integers(-99, 10**12), min_size=3, max_size=7, unique=True) | st.lists(
    st.text("abZé012 -", min_size=1, max_size=4), min_size=3, max_size=7, unique=True
)


@given(ids=labels, random=st.randoms(use_true_random=False))
def test_alignment_follows_labels_in_any_order(ids, random, make_table, read):
    panel = read(make_table(units=random.sample(ids, len(ids))), "y ~ x")
    assert panel.units.equals(read(make_table(units=ids), "y ~ x").units)
    shuffled = frame(ids).loc[random.sample(ids, len(ids)), random.sample(ids, len(ids))]
    expected = frame(ids).loc[panel.units, panel.units]
    assert_array_equal(align_weights(shuffled, panel).toarray(), expected)
    assert_array_equal(align_dense(shuffled, panel, name="p"), expected)


@given(ids=st.lists(st.integers(0, 99999), min_size=3, max_size=7, unique=True))
def test_padded_text_matches_numbers_either_way(ids, make_table, read):
    text = [f"{i:05}" for i in ids]
    expected = frame(ids).sort_index().sort_index(axis=1)
    for in_data, in_w in ((text, ids), (ids, text), (np.array(ids, dtype=float), text)):
        panel = read(make_table(units=in_data), "y ~ x")
        assert_array_equal(align_weights(frame(in_w), panel).toarray(), expected)


def test_ids_that_would_merge_are_refused(make_table, read):
    with pytest.raises(ValueError, match=r"W are numbers and those in the data are text, and '01', '1'"):
        align_weights(frame([1, 2, 3]), read(make_table(units=["1", "01", "2"])))


def test_ids_on_one_side_only_are_listed(table, read):
    with pytest.raises(ValueError, match=r"not in the data: 'f'\. In the data but not in W: 'e'"):
        align_weights(frame(list("abcdf")), read(table))
    with pytest.raises(ValueError, match="not in roads: 'e'"):
        align_weights(frame(list("abcd")), read(table), name="roads")


def test_multiindex_ids():
    ids = pd.MultiIndex.from_tuples([("b", 1), ("a", 2), ("a", 1)])
    panel = read_panel("y ~ 1", pd.DataFrame({"y": [1.0, 2, 4]}, index=ids))
    assert_array_equal(panel.y, [[4, 2, 1]])
    assert_array_equal(align_weights(frame(ids), panel).toarray(), values(3)[::-1, ::-1])


def test_every_container_gives_the_same_matrix(table, read):
    libpysal = pytest.importorskip("libpysal")
    graph = libpysal.graph.Graph.from_sparse(sparse.csr_array(values()[::-1, ::-1]), ids=IDS[::-1])
    thin = frame().astype(pd.SparseDtype(float, 0))
    for w in (graph, graph.to_W(), thin, as_weights(frame()), values(), sparse.coo_matrix(values())):
        assert_array_equal(align_weights(w, read(table)).toarray(), values())
        assert_array_equal(align_dense(w, read(table), name="distance"), values())


def test_column_ids_may_be_the_text_of_the_row_ids():
    w = as_weights(frame([10, 2, 1]).rename(columns=str).iloc[:, ::-1])
    pd.testing.assert_frame_equal(w.to_frame(), frame([10, 2, 1]))
    assert repr(w) == "<Weights: 3 units, 6 links, 0 without neighbours; ids 10, 2, 1>"


def test_an_unlabelled_matrix_needs_an_unambiguous_order(table, read):
    with pytest.raises(ValueError, match=r"row 0 could be 'a' .* or 'e'"):
        align_weights(values(), read(table.iloc[::-1]))
    with pytest.raises(ValueError, match="4 rows and no ids, but the data have 5"):
        align_weights(values(4), read(table))


def test_without_unit_an_unlabelled_matrix_follows_the_rows():
    ids = list("cabed")
    panel = read_panel("y ~ 1", pd.DataFrame({"y": np.arange(5.0)}, index=ids))
    assert_array_equal(align_weights(values(), panel).toarray(), frame(ids).loc[IDS, IDS])


@pytest.mark.parametrize(
    ("column", "value", "fault"),
    [("c", np.nan, "NaN"), ("c", -1, "negative"), ("b", 1, "self-links"), ("c", "1,5", "text")],
)
def test_a_bad_entry_is_named(column, value, fault):
    w = frame().astype(object)
    w.loc["b", column] = value
    with pytest.raises(ValueError, match=rf"{fault}.* at \(row 'b', column '{column}'\)"):
        as_weights(w)


@pytest.mark.parametrize(
    ("w", "message"),
    [
        (np.ones((5, 4)), r"square.*\(5, 4\)"),
        (frame().reset_index(), "set_index"),
        (frame().drop(columns="c"), "one axis only: 'c'"),
        (frame(list("aacde")), "repeated.*'a'"),
        (frame() * 0, "no links"),
        (pd.DataFrame(values()), "row numbers"),
        ("towns.gal", "read_weights"),
    ],
)
def test_unusable_matrices(w, message, table, read):
    with pytest.raises((ValueError, TypeError), match=message):
        align_weights(w, read(table))


def test_dense_matrices_may_have_any_diagonal_but_no_other_gap(table, read):
    distance = frame().mask(np.eye(5, dtype=bool))
    assert align_dense(distance, read(table), name="km")[0, 1] == 1
    distance.loc["d", "a"] = np.nan
    with pytest.raises(ValueError, match=r"km is NaN at \(row 'd', column 'a'\)\."):
        align_dense(distance, read(table), name="km")


def test_islands_stay_zero_and_share_one_warning(table, read):
    panel = read(table)
    given = {"full": frame(), "road": frame().mul([1, 0, 1, 1, 1], axis=0), "rail": np.triu(values())}
    matrices = {name: row_standardize(align_weights(w, panel)) for name, w in given.items()}
    assert_allclose(matrices["road"].sum(axis=1), [1, 0, 1, 1, 1])
    with pytest.warns(UserWarning, match="'b' in road; 'e' in rail") as caught:
        warn_islands(matrices, panel.units)
    assert len(caught) == 1


def test_units_absent_from_an_edge_list_are_reported_once(table, read):
    panel = read(table)
    edges = Weights(sparse.csr_array(values(4)), pd.Index(list("abde")), edge_list=True)
    with pytest.warns(UserWarning, match="does not mention 'c'") as caught:
        w = align_weights(edges, panel)
        warn_islands({"W": w, "scaled": row_standardize(w)}, panel.units)
    assert len(caught) == 1
    assert_array_equal(w.toarray()[np.ix_([0, 1, 3, 4], [0, 1, 3, 4])], values(4))


def test_a_large_panel_needs_no_dense_matrix(make_table, read):
    n = 4000
    table = make_table(units=range(n), times=range(30))
    chain = Weights(sparse.eye_array(n, k=1, format="csr"), pd.Index(np.arange(n)[::-1]))
    tracemalloc.start()
    w = row_standardize(align_weights(chain, read(table, fixed_effects="both")))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(w.diagonal(-1), 1)
    assert peak < 8 * n * n / 3


@pytest.fixture
def reordered():
    """A sorted table. Its index is a permutation of the positions."""
    return pd.DataFrame({"y": [3.0, 1, 4, 0, 2]}).sort_values("y")


def numbered_weights():
    graph = pytest.importorskip("libpysal").graph.Graph.from_sparse(sparse.csr_array(values()))
    return graph, graph.to_W(), as_weights(graph), pd.DataFrame(values())


def test_row_numbers_beside_a_reordered_table_are_refused_with_both_ways_out(reordered):
    for w in numbered_weights():
        for align in (align_weights, align_dense):
            with pytest.raises(
                ValueError, match=r"only row numbers.*reset_index\(drop=True\).*sort_index\(\)"
            ):
                align(w, read_panel("y ~ 1", reordered), name="W")
        for data, y in (
            (reordered.reset_index(drop=True), range(5)),
            (reordered.sort_index(), [3, 1, 4, 0, 2]),
        ):
            panel = read_panel("y ~ 1", data)
            assert_array_equal(panel.y[0], y)
            assert_array_equal(align_weights(w, panel).toarray(), values())
        with pytest.raises(ValueError, match=r"row numbers.*reset_index\(drop=True\)"):
            align_weights(w, read_panel("y ~ 1", reordered.set_axis([0, 2, 3, 5, 8])))


def test_real_integer_ids_follow_their_labels(reordered):
    graph, *_, labelled = numbered_weights()
    named = read_panel("y ~ 1", reordered.reset_index(names="id"), unit="id")
    assert_array_equal(align_weights(labelled, named).toarray(), values())
    with pytest.raises(ValueError, match=r"from_sparse.*sort_values\('id'\)"):
        align_weights(graph, named)
    panel, order = read_panel("y ~ 1", reordered), reordered.index.to_numpy()
    own = type(graph).from_sparse(sparse.csr_array(values()[np.ix_(order, order)]), ids=list(order))
    for w in (own, Weights(sparse.csr_array(values()), pd.RangeIndex(5))):
        assert_array_equal(align_weights(w, panel).toarray(), values())
    with pytest.warns(UserWarning, match="data lack: 3"):
        filtered = read_panel("y ~ 1", reordered[1:], missing="impute", units=graph.unique_ids)
    assert_array_equal(align_weights(graph, filtered).toarray(), values())
