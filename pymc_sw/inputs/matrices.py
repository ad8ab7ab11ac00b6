"""Putting matrices in the order of a panel's units."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csr_array

from pymc_sw._typing import Array
from pymc_sw.inputs.labels import find_labels, match_labels, surplus
from pymc_sw.inputs.messages import WAYS_OUT, listing, show, warn
from pymc_sw.inputs.panel import Panel
from pymc_sw.inputs.weights import Weights, as_weights, name_entries, row_numbers, unpack

# An attribute of an aligned matrix: the rows that were already reported as absent from an edge list.
_REPORTED = "reported_islands"


def align_weights(w: Any, panel: Panel, *, name: str = "W") -> csr_array:
    """Any weights as a sparse matrix in the order of ``panel.units``, not standardised.

    >>> w = row_standardize(align_weights(sw.datasets.us_borders(), panel))

    Under ``missing="absent"``, units that the panel lacks are left out, with a warning.
    """
    weights = as_weights(w, name=name)
    if panel.missing == "absent":
        weights = existing_part(weights, panel.units, name)
    entries = weights.matrix.tocoo()
    if not entries.nnz:
        raise ValueError(f"{name} has no links: every entry is zero. For a model without W, use sw.linear.")
    positions = _positions(weights.labels, entries.shape[0], panel, name, weights.edge_list).astype(np.int32)
    check_not_row_numbers(weights.labels, weights.row_numbers, panel, name)
    n = len(panel.units)
    matrix = csr_array((entries.data, (positions[entries.row], positions[entries.col])), shape=(n, n))
    setattr(matrix, _REPORTED, _report_absent(positions, panel.units, name))
    return matrix


def existing_part(weights: Weights, units: pd.Index, name: str) -> Weights:
    """The matrix without the units that the data lack, which a warning names."""
    if weights.labels is None or not (beyond := surplus(weights.labels, units, name=name)).any():
        return weights
    warn(
        f"{name} has units that the data lack: {listing(weights.labels[beyond])}. With missing='absent' they "
        "are taken not to exist, and their links are left out."
    )
    kept = np.flatnonzero(~beyond)
    return Weights(weights.matrix[kept][:, kept], weights.labels[kept])


def align_dense(m: Any, panel: Panel, *, name: str, candidates: Array | None = None) -> Array:
    """A matrix of link probabilities or distances as an (n, n) array in the order of ``panel.units``.

    >>> distance = align_dense(kilometres, panel, name="distance")

    With ``candidates``, only the columns that it lists for each row. The diagonal is passed on unchecked.
    """
    values, labels = unpack(m, name)
    positions = _positions(labels, values.shape[0], panel, name, isinstance(m, Weights) and m.edge_list)
    check_not_row_numbers(labels, row_numbers(m), panel, name)
    n = len(panel.units)
    candidates = np.broadcast_to(np.arange(n), (n, n)) if candidates is None else candidates
    aligned = entries_at(values, positions, candidates)
    rows, slots = np.nonzero(np.isnan(aligned) & (candidates != np.arange(n)[:, None]))
    if len(rows):
        where = name_entries(rows, candidates[rows, slots], panel.units)
        raise ValueError(f"{name} is NaN at {where}. Give a value for every pair.")
    _report_absent(positions, panel.units, name)
    return aligned


def entries_at(values: Any, positions: Array, columns: Array) -> Array:
    """For each unit, its entries in the ``columns`` of a matrix whose rows are the units at ``positions``.

    A unit that the matrix lacks has zeros.
    """
    source = np.full(len(columns), -1)
    source[positions] = np.arange(len(positions))
    rows, columns = np.broadcast_arrays(source[:, None], source[columns])
    values = csr_array(values) if sparse.issparse(values) else values
    found = np.reshape(values[rows.ravel(), columns.ravel()], rows.shape)
    return np.where((rows >= 0) & (columns >= 0), found, 0.0)


def _positions(labels: pd.Index | None, size: int, panel: Panel, name: str, partial: bool) -> Array:
    """The position in ``panel.units`` of each row of a matrix."""
    n = len(panel.units)
    if labels is not None:
        try:
            return match_labels(labels, panel.units, name=name, partial=partial)
        except ValueError as error:
            hint = " The index of data labels the units; pass unit= if a column does." * (panel.unit is None)
            if labels.equals(pd.RangeIndex(n)):
                hint += f" The ids of {name} look like row numbers: label it with the units' own ids."
                if panel.unit is None and not panel.is_panel and size == n:
                    hint += (
                        " If it follows the rows of data as they are now, pass data.reset_index(drop=True)."
                    )
            if panel.missing == "raise" and surplus(labels, panel.units, name=name).any():
                hint += f" Or say what a unit without a row means. {WAYS_OUT}"
            raise ValueError(f"{error}{hint}") from None
    if size != n:
        raise ValueError(
            f"{name} has {size:,} rows and no ids, but the data have {n:,} units. Give it a row per unit."
        )
    if panel.unit is not None and len(moved := np.flatnonzero(panel.appearance != np.arange(n))):
        i = moved[0]
        raise ValueError(
            f"{name} has no ids, and its order is ambiguous: row {i} could be {show(panel.units[i])} (sorted "
            f"order) or {show(panel.units[panel.appearance[i]])} (order in the data). Label it, as "
            "in pd.DataFrame(w, index=ids, columns=ids) or libpysal.graph.Graph.from_sparse(w, ids)."
        )
    return panel.appearance


def check_not_row_numbers(labels: pd.Index | None, doubt: str, panel: Panel, name: str) -> None:
    """Refuse ids 0 to n - 1 that may be positions, if positions would pair the units otherwise."""
    n = len(panel.units)
    if labels is None or doubt == "no" or (doubt == "maybe" and panel.has_named_ids) or panel.added_units:
        return
    if len(labels) != n or list(map(str, labels)) != list(map(str, range(n))):
        return
    by_label = find_labels(labels, panel.units, name=name)
    if (by_label < 0).any() or not len(moved := np.flatnonzero(by_label != panel.appearance)):
        return
    i, key = moved[0], ", key=lambda ids: ids.astype(int)" * (panel.units.dtype == object)
    sort = f"sort_index({key[2:]})" if panel.unit is None else f"sort_values({panel.unit!r}{key})"
    relabel = "give it their ids, as in libpysal.graph.Graph.from_sparse(w.sparse, ids)"
    if panel.unit is None and not panel.is_panel:
        relabel = "pass data.reset_index(drop=True)"
    raise ValueError(
        f"The ids of {name} are 0 to {n - 1}, which may be only row numbers, and the data have the same ids "
        f"in another order. So row {i} of {name} could be the unit with the id {i}, or the unit in position "
        f"{i} of the data, which is {show(panel.units[panel.appearance[i]])}. If {name} was built from the "
        f"rows in their present order, {relabel}. If its ids are the units' own, pass data.{sort}."
    )


def _report_absent(positions: Array, units: pd.Index, name: str) -> Array:
    absent = np.setdiff1d(np.arange(len(units)), positions)
    if len(absent):
        warn(
            f"The edge list {name} does not mention {listing(units[absent])}. "
            "They are treated as islands, with no neighbours."
        )
    return absent


def warn_islands(matrices: Mapping[str, csr_array], units: pd.Index) -> None:
    """Give one warning that names the units without neighbours in any of the aligned matrices.

    Units that ``align_weights`` found absent from an edge list have had their warning, and are left out.
    """
    found = []
    for name, matrix in matrices.items():
        islands = np.setdiff1d(np.flatnonzero(matrix.sum(axis=1) == 0), getattr(matrix, _REPORTED, []))
        if len(islands):
            found.append(f"{listing(units[islands])} in {name}")
    if found:
        warn(f"Some units have no neighbours (islands): {'; '.join(found)}. Their rows stay zero.")


def row_standardize(matrix: csr_array) -> csr_array:
    """A copy whose rows sum to one; a row of zeros stays zero."""
    scaled = csr_array(matrix, dtype=np.float64, copy=True)
    sums = scaled.sum(axis=1)
    scaled.data /= np.repeat(np.where(sums == 0, 1, sums), np.diff(scaled.indptr))
    setattr(scaled, _REPORTED, getattr(matrix, _REPORTED, []))
    return scaled
