"""Weights from files: the format is chosen here, and read elsewhere."""

import csv
import os
from pathlib import Path
from typing import Literal

from pymc_sw.inputs.delimited import read_csv
from pymc_sw.inputs.gal import read_gal, read_gwt
from pymc_sw.inputs.messages import check_option
from pymc_sw.inputs.text import read_lines, split_words
from pymc_sw.inputs.weights import Weights, as_weights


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
            weights = read_gal(split_words(lines))
        elif kind in ("gwt", "kwt"):
            weights = read_gwt(split_words(lines), decimal)
        else:
            weights = read_csv(lines, format, decimal)
        return as_weights(weights, name="The matrix")
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read {path}. {error}") from None
