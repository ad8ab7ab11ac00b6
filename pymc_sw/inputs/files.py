"""Weights from files: the format is chosen here, and read elsewhere."""

import csv
import os
from dataclasses import replace
from pathlib import Path
from typing import Literal, TypeAlias, get_args

import numpy as np

from pymc_sw.inputs import foreign
from pymc_sw.inputs.delimited import LAYOUTS, Found, read_delimited
from pymc_sw.inputs.gal import read_gal, read_gwt
from pymc_sw.inputs.limits import MAX_FILE_BYTES, check_limit
from pymc_sw.inputs.messages import check_option, warn
from pymc_sw.inputs.text import Table, read_lines, split_cells, split_words
from pymc_sw.inputs.weights import Weights, as_weights, name_entries

Format: TypeAlias = Literal["gal", "gwt", "matrix", "bare", "edges", "neighbors", "mat", "mtx", "swm", "dbf"]


def read_weights(
    path: str | os.PathLike[str],
    *,
    format: Format | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    distances: Literal["binary", "inverse", "keep"] | None = None,
    variable: str | None = None,
) -> Weights:
    """Read the weights that GeoDa, R, Stata, ArcGIS, MATLAB or a spreadsheet wrote.

    >>> w = sw.read_weights("counties.gal")
    >>> w = sw.read_weights("towns.gwt", distances="inverse")

    Parameters
    ----------
    path
        A file of at most 250 MB.
    format
        By default it follows from the extension and the contents. Delimited text is a ``"matrix"`` with ids,
        a ``"bare"`` one without, ``"edges"`` with the columns ``from,to[,weight]``, or ``"neighbors"`` with a
        line for each unit. A listed link runs one way: ``from`` is the row, which is influenced by ``to``.
    encoding, decimal
        They are detected. Give them where a file leaves them open.
    distances
        If the values are distances: ``"binary"`` gives each listed link the weight 1, and ``"inverse"`` one
        over its distance. ``"keep"`` takes the values as they are, without the warning that a GWT file or
        a column named like a distance gets.
    variable
        The matrix to take from a MATLAB file that holds several.

    Returns
    -------
    Weights
        The sparse matrix and its ids. They are integers if all are written as such, and otherwise text, so
        ``01001`` keeps its zero.
    """
    check_option("format", format, (None, *get_args(Format)))
    check_option("decimal", decimal, (None, ".", ","))
    check_option("distances", distances, (None, "binary", "inverse", "keep"))
    path = Path(path).expanduser()
    kind = format or path.suffix.lower().lstrip(".")
    if variable is not None and kind != "mat":
        raise ValueError(f"variable= chooses among the matrices of a MATLAB file, which {path.name} is not.")
    try:
        check_limit(path.stat().st_size, MAX_FILE_BYTES, "It has", "bytes", "Pass W as a SciPy sparse array.")
        weights, suspicion = _read(path, kind, format in LAYOUTS, encoding, decimal, variable)
        checked = as_weights(weights, name="The matrix")
        if distances in ("binary", "inverse"):
            checked = as_weights(_from_distances(weights, distances), name="The matrix")
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read {path}. {error}") from None
    if suspicion and distances is None and _favours_some(checked):
        warn(
            f"The values in {path.name} may be distances, since {suspicion}. As weights, they would make the "
            "farthest neighbour count most. Pass distances='inverse' or 'binary', or 'keep' if they are "
            "weights."
        )
    return replace(checked, row_numbers="maybe")


def _read(
    path: Path, kind: str, is_layout: bool, encoding: str | None, decimal: str | None, variable: str | None
) -> Found:
    match kind:
        case "mat":
            return foreign.read_mat(path, variable), ""
        case "swm":
            return foreign.read_swm(path), ""
        case "dbf":
            return read_delimited(Table(foreign.dbf_rows(path), ",", "."), "edges")
    lines = read_lines(path, encoding)
    if kind == "mtx":
        return foreign.read_mtx(lines), ""
    if kind == "gal":
        return read_gal(split_words(lines)), ""
    if kind in ("gwt", "kwt"):
        suspicion = "that is what GeoDa writes in a GWT file" * (kind == "gwt")
        return read_gwt(Table(split_words(lines), " ", decimal)), suspicion
    return read_delimited(Table(*split_cells(lines), decimal), kind if is_layout else None)


def _favours_some(weights: Weights) -> bool:
    """Whether some unit's neighbours have unequal values, and the rows are not standardised."""
    matrix = weights.matrix
    sums, counts = matrix.sum(axis=1), np.diff(matrix.indptr)
    equal = np.allclose(matrix.data * np.repeat(counts, counts), np.repeat(sums, counts), atol=0)
    return not equal and not np.allclose(sums[counts > 0], 1, atol=0.01)


def _from_distances(weights: Weights, distances: str) -> Weights:
    """A listed distance of zero is a link too, between two units in one place."""
    links = weights.matrix.tocoo(copy=True)
    apart = links.row != links.col
    if distances == "inverse" and (together := apart & (links.data == 0)).any():
        where = name_entries(links.row[together], links.col[together], weights.labels)
        raise ValueError(f"The distance is zero at {where}, and has no inverse. Pass distances='binary'.")
    links.data[apart] = 1 / links.data[apart] if distances == "inverse" else 1
    return replace(weights, matrix=links.tocsr())
