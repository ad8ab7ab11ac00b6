"""Which layout a delimited text file has. Where two fit, the user must choose."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from pymc_sw.inputs import squares
from pymc_sw.inputs.edges import edge_header, read_edges, read_neighbor_lists
from pymc_sw.inputs.links import TITLE_ROWS
from pymc_sw.inputs.text import Row, Table, is_number
from pymc_sw.inputs.weights import Weights, as_weights

#: The weights, and why their values may be distances.
Found: TypeAlias = tuple[Weights, str]
LAYOUTS = {
    "matrix": "a matrix with ids",
    "bare": "a matrix without ids",
    "edges": "a list of from, to and weight",
    "neighbors": "a list of each unit's neighbours",
}


def read_delimited(table: Table, format: str | None) -> Found:
    """A matrix or a list of links, whichever the header and the shape show unless ``format`` says."""
    table = _without_margin(table)
    if format in (None, "edges") and edge_header(table.rows) is not None:
        return read_edges(table)
    if format != "edges" and (found := _below_count(table, format)):
        return found
    first = next((i for i, row in enumerate(table.rows) if len(row.cells) > 1), None)
    if first is None:
        raise ValueError("It holds no table: expected a square matrix, or the columns from,to[,weight].")
    if format == "neighbors":
        return read_neighbor_lists(table), ""
    table = _without_margin(table._replace(rows=table.rows[first:]))  # below the titles
    readings = _readings(table, format)
    return _only_one({name: read for name, read in readings.items() if format in (None, name)})


def _without_margin(table: Table) -> Table:
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in table.rows), default=0)
    return table._replace(rows=[Row(line, cells[margin:]) for line, cells in table.rows]) if margin else table


def _readings(table: Table, format: str | None) -> dict[str, Callable[[], Found]]:
    """The layouts that the shape allows. If none fits, the first one's fault is reported."""
    rows, readings = table.rows, dict[str, Callable[[], Found]]()
    width = len(rows[-1].cells)
    last = table._replace(rows=rows[-width:])  # a square may stand below titles that hold separators
    titled = len(rows) - width < TITLE_ROWS and all(_is_title(row, width) for row in rows[:-width])
    if format == "bare" or (titled and width > 2 and squares.is_square(last.rows)):
        readings["bare"] = lambda: (squares.read_bare(last if titled else table), "")
    if format == "matrix" or squares.matrix_header(rows) is not None or width > 3:
        readings["matrix"] = lambda: (_read_matrix(table), "")
    if format == "edges" or "matrix" not in readings or (width == 3 and "bare" in readings):
        readings = {"edges": lambda: read_edges(table)} | readings
    return readings


def _is_title(row: Row, width: int) -> bool:
    return len(row.cells) < width and not is_number(row.cells[0])


def _read_matrix(table: Table) -> Weights:
    rows = table.rows
    if squares.has_zero_diagonal(rows, skip=1) and rows[0].cells[0]:
        return squares.read_rows_with_ids(table)
    if squares.has_zero_diagonal(rows[1:]) and len(rows[0].cells) == len(rows) - 1 and rows[0].cells[0]:
        return squares.read_columns_with_ids(table)
    return squares.read_matrix(table)


def _below_count(table: Table, format: str | None) -> Found | None:
    """Stata's exports: the number of units on a line of its own, and then a line for each unit."""
    top = _count_row(table.rows)
    if top is None or format == "bare":
        return None
    n, body = int(table.rows[top].cells[0]), table._replace(rows=table.rows[top + 1 :])
    rows, widths = body.rows, {len(row.cells) for row in body.rows}
    if format != "neighbors" and widths == {n + 1} and (n > 2 or len(rows) == n):
        if len(rows) != n:
            raise ValueError(
                f"Its header counts {n} units, but it has {len(rows)} rows. Is the file complete?"
            )
        return squares.read_rows_with_ids(body), ""
    if (format is None and not _may_list_neighbors(rows)) or format == "matrix":
        return None
    if len(rows) != n:
        raise ValueError(
            f"Its header counts {n} units, but it lists the neighbours of {len(rows)}. Is the file complete? "
            "If its lines are from, to and weight, pass format='edges'."
        )
    if format is not None or widths != {3}:
        return read_neighbor_lists(body), ""
    # Two neighbours look like a neighbour and a weight. Only links that are all mutual settle it.
    lists = {cells[0]: cells[1:] for _, cells in rows}
    if all(unit in lists.get(other, ()) for unit, others in lists.items() for other in others):
        return read_neighbor_lists(body), ""
    return _only_one(
        {"neighbors": lambda: (read_neighbor_lists(body), ""), "edges": lambda: read_edges(body)}
    )


def _count_row(rows: Sequence[Row]) -> int | None:
    """The row that holds only a count, if nothing but titles is above it."""
    for top, (_, cells) in enumerate(rows[: min(TITLE_ROWS, len(rows) - 1)]):
        if is_number(cells[0]):
            return top if len(cells) == 1 and cells[0].isdecimal() else None
    return None


def _may_list_neighbors(rows: Sequence[Row]) -> bool:
    """Whether each row has its own id, and then others that look like ids."""
    ids = {row.cells[0] for row in rows}
    return len(ids) == len(rows) and all(
        len(set(cells)) == len(cells)
        and all(cell in ids or cell.isdecimal() for cell in cells if cell)
        and cells[0]
        for _, cells in rows
    )


def _only_one(readings: dict[str, Callable[[], Found]]) -> Found:
    """The one reading that gives valid weights."""
    found, faults = {}, []
    for name, read in readings.items():
        try:
            found[name] = read()
            as_weights(found[name][0], name="The matrix")
        except ValueError as fault:
            found.pop(name, None)
            faults.append(fault)
    if len(found) > 1:
        choices = " or ".join(f"{LAYOUTS[name]} (format={name!r})" for name in found)
        raise ValueError(f"It can be read as {choices}. Say which it is.")
    if not found:
        raise faults[0]
    return next(iter(found.values()))
