"""How missing values enter the errors, which are linear in them given all else."""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import inplace, kernel, leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.filtered import SparseRows
from pymc_sw.kernels.graph import Graph, add_row_lag
from pymc_sw.kernels.least_squares import Entries
from pymc_sw.kernels.residuals import Residuals
from pymc_sw.kernels.vectors import assign


class Unknowns(NamedTuple):
    """For each missing value its cell, and which of the ``polynomials`` are its own."""

    periods: Array
    units: Array
    kinds: Array
    #: How many periods later it enters the errors again.
    lag: int


@kernel
def transposed(rows: SparseRows) -> SparseRows:
    starts = np.zeros(rows.starts.size + 1, np.int64)
    for column in rows.columns:
        starts[column + 2] += 1
    for i in range(2, starts.size):
        starts[i] += starts[i - 1]
    columns, entries = np.empty(rows.columns.size, np.int64), np.empty(rows.columns.size)
    for i in range(rows.starts.size - 1):
        for place in range(rows.starts[i], rows.starts[i + 1]):
            new = starts[rows.columns[place] + 1]
            columns[new], entries[new] = i, rows.entries[place]
            starts[rows.columns[place] + 1] += 1
    return SparseRows(starts[:-1], columns, entries)


@kernel
def error_equations(
    unknowns: Unknowns, polynomials: Array, followers: SparseRows, e: Array, precisions: Array
) -> tuple[Entries, Array]:
    """The errors that the unknowns enter, over their sds, and how each changes with each unknown.

    A unit's value adds its column of ``c[0] + c[1] W + c[2] W @ W`` to the errors, with ``c`` the
    ``polynomials[kind, 0]`` in its own period and ``polynomials[kind, 1]`` in the later one. ``followers`` is
    ``W.T``: one for all periods, or one for each along a block diagonal. ``e`` is (unit, time).
    """
    n, periods = e.shape
    nothing = np.empty(0, np.int64)
    count = _list_entries(
        Entries(nothing, nothing, np.empty(0)), unknowns, polynomials, followers, n, periods
    )
    found = Entries(np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count))
    _list_entries(found, unknowns, polynomials, followers, n, periods)

    row_of_cell, rows = np.full(n * periods, -1, np.int32), 0
    residuals, scales = np.empty(count), np.empty(count)
    flat_e, flat_precisions = e.ravel(), precisions.ravel()
    for place in range(count):
        cell = found.rows[place]
        if row_of_cell[cell] < 0:
            scales[rows] = np.sqrt(flat_precisions[cell])
            residuals[rows], row_of_cell[cell] = scales[rows] * flat_e[cell], rows
            rows += 1
        found.rows[place] = row_of_cell[cell]
        found.values[place] *= scales[row_of_cell[cell]]
    return found, residuals[:rows]


@leaf
def _list_entries(
    found: Entries, unknowns: Unknowns, polynomials: Array, followers: SparseRows, n: int, periods: int
) -> int:
    """Write as many as there is room for, with the flat (unit, time) cells as rows. Returns their number."""
    starts, stacked, count = followers.starts, followers.starts.size > n + 1, 0
    for column in range(unknowns.units.size):
        for later in range(2):
            t, c = unknowns.periods[column] + later * unknowns.lag, polynomials[unknowns.kinds[column], later]
            if not 0 <= t < periods:
                continue
            i, offset = unknowns.units[column], stacked * t * n
            count = _note(found, count, i * periods + t, column, c[0])
            for place in range(starts[offset + i], starts[offset + i + 1] if c[1] or c[2] else 0):
                j, weight = followers.columns[place], followers.entries[place]
                count = _note(found, count, (j - offset) * periods + t, column, c[1] * weight)
                for second in range(starts[j], starts[j + 1] if c[2] else 0):
                    cell = (followers.columns[second] - offset) * periods + t
                    count = _note(found, count, cell, column, c[2] * weight * followers.entries[second])
    return count


@leaf
def _note(found: Entries, count: int, row: int, column: int, value: float) -> int:
    if value and count < found.rows.size:
        found.rows[count], found.columns[count], found.values[count] = row, column, value
    return count + (value != 0)


@inplace
def shift_unknowns(
    residuals: Residuals, unknowns: Unknowns, polynomials: Array, changes: Array, demeaned: bool
) -> None:
    """Take changes of the unknowns into ``alone`` and ``passed``. No polynomial may hold ``W @ W``."""
    alone, passed, periods = residuals.alone, residuals.series[0], residuals.e.shape[1]
    for column in range(changes.size):
        i = unknowns.units[column]
        for later in range(2):
            at, c = (
                unknowns.periods[column] + later * unknowns.lag,
                polynomials[unknowns.kinds[column], later],
            )
            for t in range(periods if 0 <= at < periods else 0):
                change = changes[column] * ((t == at) - demeaned / periods)
                alone[i, t] += c[0] * change
                passed[i, t] -= c[1] * change


@inplace
def refresh_errors(residuals: Residuals, graph: Graph, rows: Array) -> None:
    """``e = alone - W @ passed`` in these rows."""
    for i in rows:
        assign(residuals.e[i], 1.0, residuals.alone[i])
        add_row_lag(residuals.e[i], -1.0, graph, i, residuals.series[0])
