"""Weights from GAL, GWT and CSV files."""

import csv
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_sw._typing import Array
from pymc_sw.inputs.labels import natural_order
from pymc_sw.inputs.messages import check_option, listing
from pymc_sw.inputs.text import Row, parse_numbers, read_lines, split_cells, split_words
from pymc_sw.inputs.weights import Weights, as_weights

_ENDS = [
    ("from", "to"),
    ("source", "target"),
    ("focal", "neighbor"),
    ("unit", "neighbor"),
    ("origin", "destination"),
]
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
#: How many rows may stand above the header.
_TITLE_ROWS = 20


def read_weights(
    path: str | os.PathLike[str],
    *,
    format: Literal["gal", "gwt", "matrix", "edges"] | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> Weights:
    """Read a GAL or GWT file, a CSV matrix with ids on both axes, or a CSV list of ``from,to[,weight]``.

    >>> w = sw.read_weights("counties.gal")

    The format follows from the extension and, for CSV, from the contents. The encoding, the separator and
    the decimal mark are detected; the options settle what a file leaves open. Ids are integers if all are
    written as such, and otherwise text, so ``01001`` keeps its zero. A listed link runs one way: ``from``
    is the row, which is influenced by ``to``.
    """
    check_option("format", format, (None, "gal", "gwt", "matrix", "edges"))
    check_option("decimal", decimal, (None, ".", ","))
    path = Path(path).expanduser()
    kind = format or path.suffix.lower().lstrip(".")
    try:
        lines = read_lines(path, encoding)
        if kind == "gal":
            weights = _read_gal(split_words(lines))
        elif kind in ("gwt", "kwt"):
            weights = _read_gwt(split_words(lines), decimal)
        else:
            weights = _read_csv(lines, format, decimal)
        return as_weights(weights, name="The matrix")
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read {path}. {error}") from None


def _typed(ids: Sequence[str]) -> pd.Index:
    if all(map(_INTEGER.fullmatch, ids)):
        return pd.Index(list(map(int, ids)), dtype=np.int64)
    return pd.Index(ids, dtype=object)


def _from_links(links: Sequence[Row], values: Array | None, ids: Sequence[str] | None = None) -> Weights:
    """Weights from rows that start with two ids. Without ``ids``, the units are those mentioned, sorted."""
    if not links:
        raise ValueError("It lists no links.")
    mentioned = ids or list(dict.fromkeys(cell for link in links for cell in link.cells[:2]))
    labels = _typed(mentioned)
    order = np.arange(len(labels)) if ids else natural_order(labels)
    position = {mentioned[j]: i for i, j in enumerate(order)}
    lines: dict[tuple[int, int], int] = {}
    for line, (start, end, *_) in links:
        if end not in position:
            raise ValueError(
                f"Line {line} names the neighbour {end!r}, which has no record. Add or correct it."
            )
        if (pair := (position[start], position[end])) in lines:
            raise ValueError(
                f"The link from {start!r} to {end!r} is listed on line {lines[pair]} and again on line {line}. "
                "Keep one."
            )
        lines[pair] = line
    rows, columns = np.array(list(lines), dtype=np.int32).T
    values = np.ones(len(links)) if values is None else values
    return Weights(csr_array((values, (rows, columns)), shape=(len(labels),) * 2), labels[order], not ids)


def _split_header(rows: Sequence[Row]) -> tuple[int, Sequence[Row]]:
    """The number of units in a header ``n`` or ``0 n layer id``, and the rows below it."""
    for i, (_, cells) in enumerate(rows[:_TITLE_ROWS]):
        if len(cells) == 1 and cells[0].isdecimal():
            return int(cells[0]), rows[i + 1 :]
        if cells[0] == "0" and cells[1].isdecimal():
            return int(cells[1]), rows[i + 1 :]
        if all(cell.isdecimal() for cell in cells[:2]):
            break
    raise ValueError("Its header is missing: start with the number of units, as '49' or '0 49 layer id'.")


def _read_gal(rows: Sequence[Row]) -> Weights:
    n, body = _split_header(rows)
    ids, links, remaining = [], [], iter(body)
    for line, cells in remaining:
        if len(cells) != 2 or not cells[1].isdecimal():
            raise ValueError(
                f"Line {line} should hold an id and its number of neighbours, not {' '.join(cells)!r}. "
                "Check it and the record before it; ids cannot contain spaces."
            )
        unit, count = cells[0], int(cells[1])
        found: list[Row] = []
        while len(found) < count and (row := next(remaining, None)):
            found += [Row(row.line, [unit, neighbor]) for neighbor in row.cells]
        if len(found) != count:
            raise ValueError(
                f"Line {line} gives {unit!r} {count} neighbours, but the list that follows has another length. "
                "Correct the count or the list."
            )
        ids.append(unit)
        links += found
    if len(ids) != n:
        raise ValueError(f"Its header counts {n} units, but it has {len(ids)} records. Is the file complete?")
    if (repeated := pd.Index(ids).duplicated()).any():
        raise ValueError(f"The units {listing(np.array(ids)[repeated])} have two records. Keep one for each.")
    return _from_links(links, None, ids)


def _read_gwt(rows: Sequence[Row], decimal: str | None) -> Weights:
    n, links = _split_header(rows)
    _check_width(links, 3, "two ids and a weight")
    weights = _from_links(links, parse_numbers([Row(line, cells[2:]) for line, cells in links], decimal, " "))
    if (mentioned := weights.matrix.shape[0]) > n:
        raise ValueError(f"Its header counts {n} units, but its links name {mentioned}. Correct the header.")
    return replace(weights, edge_list=mentioned < n)


def _check_width(rows: Sequence[Row], width: int, expected: str) -> None:
    for line, cells in rows:
        if len(cells) != width:
            raise ValueError(
                f"Line {line} should hold {expected}, but it has {len(cells)} values: {listing(cells)}. "
                "Correct or remove it."
            )


def _read_csv(lines: Sequence[str], format: str | None, decimal: str | None) -> Weights:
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
    for top, header in enumerate(rows[:_TITLE_ROWS]):
        names = [cell.lower().replace("neighbour", "neighbor") for cell in header.cells]
        if not (ends := next((pair for pair in _ENDS if set(pair) <= set(names)), None)):
            continue
        others = [name for name in names if name and name not in ends]
        weight = [name for name in others if name in ("weight", "weights")] or others
        if len(weight) > 1 or (weight and weight[0] not in ("weight", "weights") and names[-1] != weight[0]):
            raise ValueError(
                f"It is unclear whether {listing(weight)} on line {header.line} holds the weights. "
                "Name that column 'weight', or remove the extra columns."
            )
        wanted = [names.index(name) for name in (*ends, *weight)]
        body = [row for row in rows[top + 1 :] if row.cells != header.cells]
        if not body:
            raise ValueError("It lists no links.")
        _check_width(
            [row for row in body if not max(wanted) < len(row.cells) <= len(names)], -1, listing(names)
        )
        return [Row(line, [cells[i] for i in wanted]) for line, cells in body]
    return None


def _unnamed_edges(rows: Sequence[Row]) -> Sequence[Row]:
    """The rows of an edge list whose first row may be a header of unknown names, or a link."""
    (line, first), rest = rows[0], rows[1:]
    ids = {cell for row in rest for cell in row.cells[:2]}
    if not rest or ids.intersection(first[:2]) or all(cell.isdecimal() for cell in first[:2]):
        return rows
    if len(first) == 3:
        return rest if first[2][0].isalpha() and first[2].lower() not in ("true", "na", "nan") else rows
    if all(cell.isdecimal() for cell in ids):
        return rest
    raise ValueError(f"Line {line} ({listing(first)}) could be a header or a link. Use the header from,to.")


def _read_edges(rows: Sequence[Row], decimal: str | None, separator: str) -> Weights:
    weighted = len(rows[0].cells) > 2
    _check_width(rows, 2 + weighted, "two ids and a weight" if weighted else "two ids")
    for line, cells in rows:
        if not (cells[0] and cells[1]):
            raise ValueError(f"An id is missing on line {line}. Fill it in, or remove the line.")
    numbers = [Row(line, cells[2:]) for line, cells in rows]
    return _from_links(rows, parse_numbers(numbers, decimal, separator) if weighted else None)


def _matrix_header(rows: Sequence[Row]) -> int | None:
    """The first row that mostly repeats the ids in the first column below it."""
    width = len(rows[len(rows) // 2].cells)
    for top, (_, cells) in enumerate(rows[:_TITLE_ROWS]):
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
    _check_width(body, len(columns) + 1, f"an id and {len(columns)} weights")
    if len(body) != len(columns):
        raise ValueError(
            f"It is not a square matrix: it has {len(body)} rows and {len(columns)} columns of weights. A matrix "
            "needs ids in its first row and first column, and an edge list the header from,to[,weight]."
        )
    values = parse_numbers([Row(line, cells[1:]) for line, cells in body], decimal, separator)
    ids = _typed([row.cells[0] for row in body])
    frame = pd.DataFrame(values.reshape(len(body), -1), index=ids, columns=_typed(columns))
    return as_weights(frame, name="the matrix")
