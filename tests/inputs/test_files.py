import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pymc_sw.inputs import read_weights

IDS = ["Bern", "Genève", "Zürich"]
VALUES = np.array([[0, 0.5, 2], [1.25, 0, 0], [0, 1, 0]])
FILES = {
    "matrix.csv": ",Bern,Genève,Zürich\nBern,0,0.5,2\nGenève,1.25,0,0\nZürich,0,1,0\n",
    "edges.csv": "from,to,weight\nBern,Genève,0.5\nBern,Zürich,2\nGenève,Bern,1.25\nZürich,Genève,1\n",
    "w.kwt": "0 3 towns id\nBern Genève 0.5\nBern Zürich 2\nGenève Bern 1.25\nZürich Genève 1\n",
    "w.GAL": "3\nBern 2\nGenève Zürich\nGenève 1\nBern\nZürich 1\nGenève\n",
}
SAVED_AS = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").replace(" ", "\t").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "title": lambda text: ("Swiss towns, 2020\n" + text).encode(),
    "split accent": lambda text: text.replace("ü", "u\u0308", 1).encode(),
}


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weights")

    def load(name, content, **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_weights(folder / name, **options)

    return load


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("name", FILES)
def test_however_a_file_was_saved_it_gives_the_same_weights(name, form, load):
    w = load(name, SAVED_AS[form](FILES[name]))
    assert list(w.labels) == IDS
    assert_array_equal(w.matrix.toarray(), VALUES > 0 if name == "w.GAL" else VALUES)
    assert w.edge_list == (name == "edges.csv")


@pytest.mark.parametrize("name", FILES)
def test_a_legacy_code_page_is_guessed_aloud_or_named(name, load):
    with pytest.warns(UserWarning, match="Windows-1252, which gives 'Genève'"):
        assert list(load(name, FILES[name].encode("cp1252")).labels) == IDS
    assert (
        "Łódź" in load(name, FILES[name].replace("Genève", "Łódź").encode("cp1250"), encoding="cp1250").labels
    )


@pytest.mark.parametrize("header", ["3", "0 3 towns id"])
@pytest.mark.parametrize("gap", ["\n", ""])
def test_gal_islands_with_or_without_their_empty_line(header, gap, load):
    w = load("w.gal", f"{header}\n7 1\n0\n5 0\n{gap}0 1\n7\n")
    assert list(w.labels) == [7, 5, 0]
    assert_array_equal(w.matrix.toarray(), [[0, 0, 1], [0, 0, 0], [1, 0, 0]])


def test_a_gwt_file_may_leave_out_islands(load):
    assert load("w.gwt", "3\n1 2 1\n2 1 1\n").edge_list


@pytest.mark.parametrize(
    "text",
    [
        "1,2\n2,3\n3,1\n",
        "1 2 1\n2 3 1\n3 1 1\n",
        "i,j\n1,2\n2,3\n3,1\n",
        "i,j,w\n1,2,1\n2,3,1\n3,1,1\n",
        "To,From\n2,1\n3,2\n1,3\n",
        "from,to,note\n1,2,checked\n2,3,\n3,1,\n",
        ",focal,neighbor,weight\n0,1,2,1\n1,2,3,1\n2,3,1,1\n",
        "sep=;\nfrom;to\n1;2\n2;3\n3;1\n;\n",
        '"1" "2" "3"\n"1" 0 1 0\n"2" 0 0 1\n"3" 1 0 0\n',
        "id,3,1,2\n1,FALSE,FALSE,TRUE\n2,TRUE,FALSE,FALSE\n3,FALSE,TRUE,FALSE\n",
    ],
)
def test_layouts_of_csv(text, load):
    w = load("w.csv", text)
    assert list(w.labels) == [1, 2, 3]
    assert_array_equal(w.matrix.toarray(), [[0, 1, 0], [0, 0, 1], [1, 0, 0]])


def test_leading_zeros_and_ids_that_look_missing_survive(load):
    assert list(load("w.csv", "from,to\n01001,NA\n").labels) == ["01001", "NA"]


def test_an_ambiguous_number_needs_the_decimal_option(load):
    text = "from\tto\tweight\na\tb\t1,234\n"
    with pytest.raises(ValueError, match="'1,234' on line 2 is ambiguous"):
        load("w.txt", text)
    assert [load("w.txt", text, decimal=mark).matrix.sum() for mark in ",."] == [1.234, 1234]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("w.csv", "", "no table"),
        ("w.csv", "from,to\n", "no links"),
        ("w.csv", "from,to\na,b\na,b\n", "line 2 and again on line 3"),
        ("w.csv", "from,to\na,a\n", r"self-links at \(row 'a'"),
        ("w.csv", "from,to,weight\na,b,-1\n", "negative"),
        ("w.csv", "from,to,weight\na,b,1\nb,a,n/a\n", "Line 3 has 'n/a'"),
        ("w.csv", "from,to,weight\na,b,0,5\n", "Line 2 should hold"),
        ("w.csv", "from,to,km,hours\na,b,1,2\n", "Name that column 'weight'"),
        ("w.csv", "p,q\na,b\n", "header or a link"),
        ("w.csv", ",a,b,c\na,0,1,1\nb,1,0,1\n", "not a square matrix.*'c'"),
        ("w.csv", "1,1,1,0\n1,0,0,1\n1,0,0,1\n0,1,1,0\n", "self-links"),
        ("w.csv", "from,to\nZürich,Bern\n".encode() + b"Gen\xe8ve,Bern\n", "Line 3 is not valid utf-8"),
        ("w.xlsx", b"PK\x03\x04\x14\x00", "not a text file"),
        ("w.gal", "3\n1 1\n2\n2 1\n1\n", "counts 3 units, but it has 2"),
        ("w.gal", "2\n1 1\n3\n2 1\n1\n", "Line 3 names the neighbour '3'"),
        ("w.gal", "2\n1 2\n2\n2 1\n1\n", "Line 2 gives '1' 2 neighbours"),
        ("w.gwt", "1 2 1\n2 1 1\n", "header is missing"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(name, content, message, load):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        load(name, content)


@st.composite
def matrices(draw):
    text = st.text("abé ,;'\"", max_size=4).map(lambda middle: f"u{middle}x")
    ids = draw(
        st.lists(draw(st.sampled_from([text, st.integers(0, 999)])), min_size=2, max_size=6, unique=True)
    )
    n = len(ids)
    cells = st.lists(st.sampled_from([0, 1, 0.25, 1e-7, 1234.5]), min_size=n * n, max_size=n * n)
    values = np.reshape(draw(cells), (n, n)) * (1.0 - np.eye(n))
    return pd.DataFrame(values, index=ids, columns=ids)


@given(
    frame=matrices(),
    marks=st.sampled_from([",.", ";,", "\t.", "\t,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_pandas_writes_is_read_back(frame, marks, encoding, load):
    edges = frame.rename_axis(index="from", columns="to").stack().rename("weight")
    for table in (frame, edges):
        w = load("w.csv", table.to_csv(sep=marks[0], decimal=marks[1]).encode(encoding))
        assert_array_equal(w.to_frame().loc[frame.index, frame.index], frame)


@given(frame=matrices())
def test_gal_files_are_read_back(frame, load):
    links = (frame.to_numpy() > 0) | np.eye(len(frame), k=1, dtype=bool)
    records = (f"{i} {row.sum()}\n{' '.join(map(str, np.flatnonzero(row)))}\n" for i, row in enumerate(links))
    assert_array_equal(load("w.gal", f"{len(links)}\n{''.join(records)}").matrix.toarray(), links)
