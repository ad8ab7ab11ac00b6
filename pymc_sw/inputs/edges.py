"""Text files that list links: one in each row, or all of a unit's in its row."""

import re
from collections.abc import Sequence

from pymc_sw.inputs.links import TITLE_ROWS, check_width, from_links
from pymc_sw.inputs.messages import listing
from pymc_sw.inputs.text import Row, Table
from pymc_sw.inputs.weights import Weights

_WEIGHT = ("weight", "weights")
_ENDS = [
    ("from", "to"),
    ("source", "target"),
    ("focal", "neighbor"),
    ("unit", "neighbor"),
    ("origin", "destination"),
    ("in_fid", "near_fid"),
    ("inputid", "targetid"),
]
#: Counters that ArcGIS adds to its tables.
_COUNTERS = ("oid", "oid_", "objectid", "fid", "field1", "rowid", "near_rank")
_DISTANCE = re.compile(
    r"dist|length|(?<![a-z])(km|kms|kilomet(er|re)s?|met(er|re)s?|miles?|minutes|hours|time|cost)(?![a-z])"
)


def _ends(names: Sequence[str]) -> tuple[str, str] | None:
    if "nid" in names and (own := [name for name in names if name not in ("", "nid", *_WEIGHT, *_COUNTERS)]):
        before = names[names.index("nid") - 1]  # ArcGIS puts the user's own id field there
        return before if before in own else own[0], "nid"
    return next((pair for pair in _ENDS if set(pair) <= set(names)), None)


def _names(header: Row) -> list[str]:
    return [cell.lower().replace("neighbour", "neighbor") for cell in header.cells]


def edge_header(rows: Sequence[Row]) -> int | None:
    """The first row with known names for the two ends of a link."""
    return next((top for top, row in enumerate(rows[:TITLE_ROWS]) if _ends(_names(row))), None)


def read_edges(table: Table) -> tuple[Weights, str]:
    """Weights from rows of two ids and perhaps a value, and why the values may be distances, if they may."""
    top = edge_header(table.rows)
    rows, name = _unnamed(table.rows) if top is None else _named(table.rows[top], table.rows[top + 1 :])
    weighted = len(rows[0].cells) > 2
    check_width(rows, 2 + weighted, "two ids and a weight" if weighted else "two ids")
    for line, cells in rows:
        if not (cells[0] and cells[1]):
            raise ValueError(f"An id is missing on line {line}. Fill it in, or remove the line.")
    values = table.numbers([Row(line, cells[2:]) for line, cells in rows]) if weighted else None
    suspect = _DISTANCE.search(name) and not re.search("inv|1/|weight|decay", name)
    return from_links(rows, values), f"their column is called {name!r}" if suspect else ""


def _named(header: Row, below: Sequence[Row]) -> tuple[Sequence[Row], str]:
    """The from, to and weight cells below a header with known names, and the name of the weights."""
    names = _names(header)
    ends = _ends(names) or ()
    body = [row for row in below if row.cells != header.cells]
    if not body:
        raise ValueError("It lists no links.")
    kept = [name for name in names if name not in _COUNTERS]
    others = [
        name
        for name in kept
        if name and name not in ends and (name in _WEIGHT or not _is_remark(body, names.index(name)))
    ]
    weight = [name for name in others if name in _WEIGHT] or others
    telling = (*_WEIGHT, kept[-1], *filter(_DISTANCE.search, weight))
    if len(weight) > 1 or (weight and weight[0] not in telling):
        raise ValueError(
            f"It is unclear whether {listing(weight)} on line {header.line} holds the weights. "
            "Name that column 'weight', or remove the extra columns."
        )
    wanted = [names.index(name) for name in (*ends, *weight)]
    ragged = [row for row in body if not max(wanted) < len(row.cells) <= len(names)]
    check_width(ragged, len(names), listing(names))
    return [Row(line, [cells[i] for i in wanted]) for line, cells in body], "".join(weight)


def _is_remark(rows: Sequence[Row], column: int) -> bool:
    """Whether a column holds words only, and so cannot be the weights."""
    cells = (cell for row in rows for cell in row.cells[column : column + 1])
    return not any(re.search(r"(?i)^\W*\d|^(true|false)$", cell) for cell in cells)


def _unnamed(rows: Sequence[Row]) -> tuple[Sequence[Row], str]:
    """The same for an edge list whose first row may be a header of unknown names, or a link."""
    (line, first), rest = rows[0], rows[1:]
    ids = {cell for row in rest for cell in row.cells[:2]}
    if not rest or ids.intersection(first[:2]) or all(cell.isdecimal() for cell in first[:2]):
        return rows, ""
    if len(first) == 3:
        is_header = first[2][0].isalpha() and first[2].lower() not in ("true", "na", "nan")
        return (rest, first[2].lower()) if is_header else (rows, "")
    if all(cell.isdecimal() for cell in ids) and first[1].lower() not in _WEIGHT:
        return rest, ""
    raise ValueError(f"Line {line} ({listing(first)}) could be a header or a link. Use the header from,to.")


def read_neighbor_lists(table: Table) -> Weights:
    """Binary weights from rows of an id and then its neighbours, as Stata writes them."""
    links = [Row(line, [cells[0], neighbor]) for line, cells in table.rows for neighbor in cells[1:]]
    return from_links(links, None, [row.cells[0] for row in table.rows])
