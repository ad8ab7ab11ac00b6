"""The GAL and GWT formats of GeoDa, spdep and PySAL."""

from collections.abc import Sequence
from dataclasses import replace

from pymc_sw.inputs.links import TITLE_ROWS, check_width, from_links
from pymc_sw.inputs.text import Row, Table, is_number
from pymc_sw.inputs.weights import Weights


def read_gal(rows: Sequence[Row]) -> Weights:
    """Binary weights from records of an id, a count, and that many neighbours on the lines below."""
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
                f"Line {line} gives {unit!r} {count} neighbours, but the list below has another length. "
                "Correct the count or the list."
            )
        ids.append(unit)
        links += found
    if len(ids) != n:
        raise ValueError(f"Its header counts {n} units, but it has {len(ids)} records. Is the file complete?")
    return from_links(links, None, ids)


def read_gwt(table: Table) -> Weights:
    """Weights from lines of two ids and a value. Units counted but never named are islands."""
    n, links = _split_header(table.rows)
    check_width(links, 3, "two ids and a weight")
    weights = from_links(links, table.numbers([Row(line, cells[2:]) for line, cells in links]))
    if (mentioned := weights.matrix.shape[0]) > n:
        raise ValueError(f"Its header counts {n} units, but its links name {mentioned}. Correct the header.")
    return replace(weights, edge_list=mentioned < n)


def _split_header(rows: Sequence[Row]) -> tuple[int, Sequence[Row]]:
    """The number of units in a header ``n``, ``0 n layer id`` or ``1 n layer id``, and the rows below it."""
    for i, (_, cells) in enumerate(rows[:TITLE_ROWS]):
        if len(cells) == 1 and cells[0].isdecimal():
            return int(cells[0]), rows[i + 1 :]
        if cells[0] in ("0", "1") and cells[1].isdecimal() and not (len(cells) == 3 and is_number(cells[2])):
            return int(cells[1]), rows[i + 1 :]
        if all(cell.isdecimal() for cell in cells[:2]):
            break
    raise ValueError("Its header is missing: start with the number of units, as '49' or '0 49 layer id'.")
