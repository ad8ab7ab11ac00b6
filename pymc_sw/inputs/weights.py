"""One container for every kind of weight matrix that users bring."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csr_array

from pymc_sw._typing import Array
from pymc_sw.inputs.labels import match_labels, plain_labels, unique_labels
from pymc_sw.inputs.messages import SHOWN, abridge, listing, show


@dataclass(frozen=True, eq=False, repr=False)
class Weights:
    """A sparse weight matrix and its ids; the row is influenced by the column.

    >>> w = sw.read_weights("counties.gal")
    >>> w.to_frame().loc[1001]

    ``labels`` is None for a matrix that came without ids. ``edge_list`` marks a source that mentions only
    units with links, so that other units of the data are islands and not an error. ``row_numbers`` says
    whether ids that run from 0 to n - 1 could be mere positions: libpysal makes those up when it gets none.
    ``distances`` marks entries that are the lengths of the links, and not their weights.
    """

    matrix: csr_array
    labels: pd.Index | None = None
    edge_list: bool = False
    row_numbers: Literal["no", "maybe", "likely"] = "no"
    distances: bool = False

    def to_frame(self) -> pd.DataFrame:
        """The dense labelled matrix, of 8 n² bytes."""
        return pd.DataFrame(self.matrix.toarray(), index=self.labels, columns=self.labels)

    def __repr__(self) -> str:
        islands = int((self.matrix.sum(axis=1) == 0).sum())
        ids = "no ids" if self.labels is None else f"ids {listing(self.labels, limit=3)}"
        return (
            f"<Weights: {self.matrix.shape[0]:,} units, {self.matrix.nnz:,} links, "
            f"{islands:,} without neighbours; {ids}>"
        )


def name_entries(rows: Array, columns: Array, labels: pd.Index | None) -> str:
    """Name the first few entries of a matrix by their ids, or else by position."""
    name = str if labels is None else lambda i: show(labels[i])
    pairs = zip(rows[:SHOWN], columns[:SHOWN], strict=True)
    return abridge([f"(row {name(i)}, column {name(j)})" for i, j in pairs], len(rows))


def as_weights(w: Any, *, name: str = "W") -> Weights:
    """Check a DataFrame, libpysal ``Graph`` or ``W``, sparse array or ndarray, and hold it sparsely.

    >>> as_weights(sw.datasets.us_borders()).labels
    """
    values, labels = unpack(w, name)
    matrix = csr_array(values, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    entries = matrix.tocoo()
    for bad, fault, way_out in (
        (~np.isfinite(entries.data), "NaN or infinite entries", "Use 0 where there is no link."),
        (entries.data < 0, "negative entries", "Weights must be zero or positive."),
        (entries.row == entries.col, "self-links", "Set the diagonal to zero."),
    ):
        if bad.any():
            where = name_entries(entries.row[bad], entries.col[bad], labels)
            raise ValueError(f"{name} has {fault} at {where}. {way_out}")
    if isinstance(w, Weights):
        return replace(w, matrix=matrix, labels=labels)
    return Weights(matrix, labels, row_numbers=row_numbers(w))


def row_numbers(w: Any) -> Literal["no", "maybe", "likely"]:
    """How likely it is that a source's ids 0 to n - 1 were never chosen by its user."""
    if isinstance(w, Weights):
        return w.row_numbers
    if isinstance(w, pd.DataFrame):
        return "maybe" if w.index.name is None else "no"
    return "likely" if hasattr(w, "unique_ids") or hasattr(w, "id_order") else "maybe"


def unpack(w: Any, name: str) -> tuple[Any, pd.Index | None]:
    """The square values, dense or sparse as they came, and the ids of both axes. Values are not checked."""
    if hasattr(w, "coords") and hasattr(w, "to_pandas") and w.ndim == 2:  # xarray
        w = w.to_pandas()
    if isinstance(w, pd.DataFrame):
        return _unpack_frame(w, name)
    if isinstance(w, Weights):
        values, ids = w.matrix, w.labels
    elif hasattr(w, "unique_ids") and hasattr(w, "sparse"):  # libpysal Graph
        values, ids = w.sparse, w.unique_ids
    elif hasattr(w, "id_order") and hasattr(w, "sparse"):  # libpysal W
        values, ids = w.sparse, w.id_order
    elif sparse.issparse(w):
        values, ids = w, None
    elif isinstance(w, np.ndarray | list | tuple):
        values, ids = _numbers(w, name, None), None
    else:
        raise TypeError(
            f"{name} must be a square DataFrame, a libpysal Graph or W, a SciPy sparse array or an ndarray, "
            f"not {type(w).__name__}. To use a file, pass sw.read_weights(path)."
        )
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise ValueError(f"{name} must be square, with a row and a column for each unit, not {values.shape}.")
    if ids is not None and len(ids) != values.shape[0]:
        raise ValueError(f"{name} has {values.shape[0]} rows but {len(ids)} ids.")
    return values, None if ids is None else unique_labels(ids, name=name)


def _unpack_frame(frame: pd.DataFrame, name: str) -> tuple[Any, pd.Index]:
    if frame.shape[0] != frame.shape[1]:
        rows, columns = plain_labels(frame.index).astype(str), plain_labels(frame.columns).astype(str)
        hint = (
            f"If {show(frame.columns[0])} holds the ids, make it the index with set_index or index_col=0."
            if frame.shape[1] == frame.shape[0] + 1 and len(rows.intersection(columns)) != len(rows)
            else f"Ids on one axis only: {listing(rows.symmetric_difference(columns))}."
        )
        raise ValueError(
            f"{name} must be square, with a row and a column for each unit, not {frame.shape}. {hint}"
        )
    rows = unique_labels(frame.index, name=f"the rows of {name}")
    columns = unique_labels(frame.columns, name=f"the columns of {name}")
    order = np.argsort(match_labels(columns, rows, name=f"the columns of {name}", other="its rows"))
    if all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in frame.dtypes) and len(
        frame
    ):
        return csr_array(frame.sparse.to_coo())[:, order], rows
    return _numbers(frame.to_numpy()[:, order], name, rows), rows


def _numbers(values: Any, name: str, labels: pd.Index | None) -> Array:
    array = np.asarray(values)
    if array.dtype.kind in "biuf":
        return array.astype(np.float64, copy=False)
    if array.ndim != 2 or array.dtype.kind not in "OU":
        raise ValueError(f"{name} must be a square matrix of real numbers, not {array.dtype} {array.shape}.")
    numbers = pd.to_numeric(pd.Series(array.ravel()), errors="coerce").to_numpy(np.float64, na_value=np.nan)
    numbers = numbers.reshape(array.shape)
    rows, columns = np.nonzero(np.isnan(numbers) & ~pd.isna(array))
    if len(rows):
        raise ValueError(
            f"{name} holds text such as {show(array[rows[0], columns[0]])} at "
            f"{name_entries(rows, columns, labels)}. Convert it to numbers, or read it with sw.read_weights."
        )
    return numbers
