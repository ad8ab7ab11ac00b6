"""Rows of ids in a file, as sparse weights."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_sw._typing import Array
from pymc_sw.inputs.labels import natural_order
from pymc_sw.inputs.messages import listing
from pymc_sw.inputs.text import Row
from pymc_sw.inputs.weights import Weights

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
#: How many rows may stand above the header.
TITLE_ROWS = 20


def typed_ids(ids: Sequence[str]) -> pd.Index:
    """Integers if that loses nothing, such as a leading zero, and otherwise text."""
    if all(map(_INTEGER.fullmatch, ids)):
        return pd.Index(list(map(int, ids)), dtype=np.int64)
    return pd.Index(ids, dtype=object)


def check_width(rows: Sequence[Row], width: int, expected: str) -> None:
    """Refuse a row with another number of cells."""
    for line, cells in rows:
        if len(cells) != width:
            raise ValueError(
                f"Line {line} should hold {expected}, but it holds {listing(cells)} ({len(cells)} in all). "
                "Correct or remove it."
            )


def from_links(links: Sequence[Row], values: Array | None, ids: Sequence[str] | None = None) -> Weights:
    """Weights from rows that start with two ids. Without ``ids``, the units are those mentioned, sorted."""
    if not links:
        raise ValueError("It lists no links.")
    if ids and len(repeated := pd.Index(ids)[pd.Index(ids).duplicated()]):
        raise ValueError(f"The units {listing(repeated)} have two records. Keep one for each.")
    mentioned = ids or list(dict.fromkeys(cell for link in links for cell in link.cells[:2]))
    labels = typed_ids(mentioned)
    order = np.arange(len(labels)) if ids else natural_order(labels)
    position = {mentioned[j]: i for i, j in enumerate(order.tolist())}
    lines: dict[tuple[int, int], int] = {}
    for line, (start, end, *_) in links:
        if end not in position:
            raise ValueError(
                f"Line {line} names the neighbour {end!r}, which has no record. Add or correct it."
            )
        if (pair := (position[start], position[end])) in lines:
            raise ValueError(
                f"The link from {start!r} to {end!r} is on line {lines[pair]} and again on line {line}. "
                "Keep one."
            )
        lines[pair] = line
    rows, columns = np.array(list(lines), dtype=np.int32).T
    values = np.ones(len(links)) if values is None else values
    return Weights(csr_array((values, (rows, columns)), shape=(len(labels),) * 2), labels[order], not ids)
