"""Text files that hold a square matrix, with ids on both axes, on one, or on none."""

from collections.abc import Sequence

import pandas as pd

from pymc_sw.inputs.links import TITLE_ROWS, check_width, typed_ids
from pymc_sw.inputs.messages import listing
from pymc_sw.inputs.text import Row, Table, is_number, is_zero
from pymc_sw.inputs.weights import Weights, as_weights


def matrix_header(rows: Sequence[Row]) -> int | None:
    """The first row that mostly repeats the ids in the first column below it."""
    width = len(rows[len(rows) // 2].cells)
    for top, (_, cells) in enumerate(rows[:TITLE_ROWS] if width > 2 else []):
        if width == 3 and len(rows) - top != 3:
            continue
        below = [row.cells[0] for row in rows[top + 1 :]]
        shared = len(set(cells[1 - width :]).intersection(below))
        if width > 3 and (2 * shared >= width or _has_r_names(cells[1 - width :])):
            return top
        # With three columns an edge list can look the same, so the match must be exact from the first row.
        if width == 3 and shared == 2 and (not cells[0] or (top == 0 and cells[0] not in below)):
            return top
    return None


def _has_r_names(header: Sequence[str]) -> bool:
    """Whether these are the names that R makes up for columns that have none."""
    return list(header) == [f"V{j + 1}" for j in range(len(header))]


def read_matrix(table: Table) -> Weights:
    """A matrix with ids in its first row and its first column."""
    top = matrix_header(table.rows) or 0
    header, body = table.rows[top].cells, table.rows[top + 1 :]
    # R's write.table leaves out the corner cell.
    cornerless = bool(body) and len(header) == len(body) == len(body[0].cells) - 1 and header[0]
    columns, ids = header if cornerless else header[1:], [row.cells[0] for row in body]
    if _has_r_names(columns) and len(body) == len(columns) and len(body[0].cells) == len(columns):
        return _square(table, body, None, None)
    check_width(body, len(columns) + 1, f"an id and {len(columns)} weights")
    if len(body) != len(columns):
        raise ValueError(
            f"It is not a square matrix: it has {len(body)} rows and {len(columns)} columns of weights, "
            f"with these ids on one axis only: {listing(sorted(set(columns) ^ set(ids))) or 'none'}. "
            "A matrix needs ids in its first row and first column, and an edge list the header from,to."
        )
    if _has_r_names(columns) and ids != columns:
        counted = ids == [name[1:] for name in columns]
        return _square(table, _without_ids(body), *[None if counted else ids] * 2)
    return _square(table, _without_ids(body), ids, columns)


def read_rows_with_ids(table: Table) -> Weights:
    """A matrix whose rows start with their ids, as Stata writes it. The columns are in the same order."""
    check_width(table.rows, len(table.rows) + 1, f"an id and {len(table.rows)} weights")
    ids = [row.cells[0] for row in table.rows]
    return _square(table, _without_ids(table.rows), ids, ids)


def read_columns_with_ids(table: Table) -> Weights:
    """A matrix below a header of ids. The rows are in the same order."""
    ids, body = table.rows[0].cells, table.rows[1:]
    check_width(body, len(ids), f"{len(ids)} weights")
    return _square(table, body, *[None if _has_r_names(ids) else ids] * 2)


def read_bare(table: Table) -> Weights:
    """A matrix of numbers alone."""
    check_width(table.rows, len(table.rows), f"{len(table.rows)} weights, one for each line")
    return _square(table, table.rows, None, None)


def is_square(rows: Sequence[Row], skip: int = 0) -> bool:
    """Whether the rows, less their first ``skip`` cells, form a square that starts with a number or NA."""
    if len(rows) < 2 or any(len(row.cells) != len(rows) + skip for row in rows):
        return False
    corner = rows[0].cells[skip]
    return is_number(corner) or corner.lower() in ("na", "n/a", "nan", "inf")


def has_zero_diagonal(rows: Sequence[Row], skip: int = 0) -> bool:
    """Whether they form a square that could be W."""
    return is_square(rows, skip) and all(is_zero(row.cells[i + skip]) for i, row in enumerate(rows))


def _without_ids(rows: Sequence[Row]) -> list[Row]:
    return [Row(line, cells[1:]) for line, cells in rows]


def _square(table: Table, body: Sequence[Row], ids: list[str] | None, columns: list[str] | None) -> Weights:
    values = table.numbers(body).reshape(len(body), -1)
    if ids is not None and columns is not None:
        values = pd.DataFrame(values, index=typed_ids(ids), columns=typed_ids(columns))
    return as_weights(values, name="the matrix")
