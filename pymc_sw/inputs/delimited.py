"""CSV files: a labelled matrix or an edge list."""

import re
from collections.abc import Sequence

import pandas as pd

from pymc_sw.inputs.links import TITLE_ROWS, check_width, from_links, typed_ids
from pymc_sw.inputs.messages import listing
from pymc_sw.inputs.text import Row, parse_numbers, split_cells
from pymc_sw.inputs.weights import Weights, as_weights

_WEIGHT = ("weight", "weights")
_ENDS = [
    ("from", "to"),
    ("source", "target"),
    ("focal", "neighbor"),
    ("unit", "neighbor"),
    ("origin", "destination"),
]


def read_csv(lines: Sequence[str], format: str | None, decimal: str | None) -> Weights:
    """A matrix or an edge list, whichever the header and the shape show unless ``format`` says."""
    rows, separator = split_cells(lines)
    while rows and len(rows[0].cells) == 1:  # titles
        rows = rows[1:]
    if not rows:
        raise ValueError(
            "It holds no table: expected a matrix with ids on both axes, or the columns from,to[,weight]."
        )
    while not any(row.cells[0] for row in rows):  # an empty margin
        rows = [Row(line, cells[1:]) for line, cells in rows]
    if format != "matrix" and (named := _named_edges(rows)):
        return _read_edges(named, decimal, separator)
    top = _matrix_header(rows)
    if format == "matrix" or (format is None and (top is not None or len(rows[-1].cells) > 3)):
        return _read_matrix(rows[top or 0 :], decimal, separator)
    return _read_edges(_unnamed_edges(rows), decimal, separator)


def _named_edges(rows: Sequence[Row]) -> list[Row] | None:
    """The from, to and weight cells below a header with known names, if there is one."""
    for top, header in enumerate(rows[:TITLE_ROWS]):
        names = [cell.lower().replace("neighbour", "neighbor") for cell in header.cells]
        if not (ends := next((pair for pair in _ENDS if set(pair) <= set(names)), None)):
            continue
        body = [row for row in rows[top + 1 :] if row.cells != header.cells]
        if not body:
            raise ValueError("It lists no links.")
        others = [
            name
            for i, name in enumerate(names)
            if name and name not in ends and (name in _WEIGHT or not _is_remark(body, i))
        ]
        weight = [name for name in others if name in _WEIGHT] or others
        if len(weight) > 1 or (weight and weight[0] not in _WEIGHT and names[-1] != weight[0]):
            raise ValueError(
                f"It is unclear whether {listing(weight)} on line {header.line} holds the weights. "
                "Name that column 'weight', or remove the extra columns."
            )
        wanted = [names.index(name) for name in (*ends, *weight)]
        ragged = [row for row in body if not max(wanted) < len(row.cells) <= len(names)]
        check_width(ragged, len(names), listing(names))
        return [Row(line, [cells[i] for i in wanted]) for line, cells in body]
    return None


def _is_remark(rows: Sequence[Row], column: int) -> bool:
    """Whether a column holds words only, and so cannot be the weights."""
    cells = (cell for row in rows for cell in row.cells[column : column + 1])
    return not any(re.search(r"(?i)^\W*\d|^(true|false)$", cell) for cell in cells)


def _unnamed_edges(rows: Sequence[Row]) -> Sequence[Row]:
    """The rows of an edge list whose first row may be a header of unknown names, or a link."""
    (line, first), rest = rows[0], rows[1:]
    ids = {cell for row in rest for cell in row.cells[:2]}
    if not rest or ids.intersection(first[:2]) or all(cell.isdecimal() for cell in first[:2]):
        return rows
    if len(first) == 3:
        return rest if first[2][0].isalpha() and first[2].lower() not in ("true", "na", "nan") else rows
    if all(cell.isdecimal() for cell in ids) and first[1].lower() not in _WEIGHT:
        return rest
    raise ValueError(f"Line {line} ({listing(first)}) could be a header or a link. Use the header from,to.")


def _read_edges(rows: Sequence[Row], decimal: str | None, separator: str) -> Weights:
    weighted = len(rows[0].cells) > 2
    check_width(rows, 2 + weighted, "two ids and a weight" if weighted else "two ids")
    for line, cells in rows:
        if not (cells[0] and cells[1]):
            raise ValueError(f"An id is missing on line {line}. Fill it in, or remove the line.")
    numbers = [Row(line, cells[2:]) for line, cells in rows]
    return from_links(rows, parse_numbers(numbers, decimal, separator) if weighted else None)


def _matrix_header(rows: Sequence[Row]) -> int | None:
    """The first row that mostly repeats the ids in the first column below it."""
    width = len(rows[len(rows) // 2].cells)
    for top, (_, cells) in enumerate(rows[:TITLE_ROWS]):
        below = [row.cells[0] for row in rows[top + 1 :]]
        shared = len(set(cells[1 - width :]).intersection(below))
        # With three columns an edge list can look the same, so the match must be exact from the first row.
        if width > 3 and 2 * shared >= width:
            return top
        if (
            width == 3
            and shared == len(below) == 2
            and (not cells[0] or (top == 0 and cells[0] not in below))
        ):
            return top
    return None


def _read_matrix(rows: Sequence[Row], decimal: str | None, separator: str) -> Weights:
    header, body = rows[0].cells, rows[1:]
    # R's write.table leaves out the corner cell.
    cornerless = bool(body) and len(header) == len(body) == len(body[0].cells) - 1 and header[0]
    columns = header if cornerless else header[1:]
    check_width(body, len(columns) + 1, f"an id and {len(columns)} weights")
    if len(body) != len(columns):
        odd = sorted(set(columns) ^ {row.cells[0] for row in body})
        raise ValueError(
            f"It is not a square matrix: it has {len(body)} rows and {len(columns)} columns of weights, "
            f"with these ids on one axis only: {listing(odd) or 'none'}. "
            "A matrix needs ids in its first row and first column, and an edge list the header from,to."
        )
    values = parse_numbers([Row(line, cells[1:]) for line, cells in body], decimal, separator)
    ids = typed_ids([row.cells[0] for row in body])
    frame = pd.DataFrame(values.reshape(len(body), -1), index=ids, columns=typed_ids(columns))
    return as_weights(frame, name="the matrix")
