"""Weights in the formats that SciPy and libpysal read: MATLAB, Matrix Market, and ArcGIS's SWM and DBF."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_sw.inputs.limits import MAX_LINKS, MAX_ROWS, MAX_VALUES, check_limit
from pymc_sw.inputs.messages import check_among, listing
from pymc_sw.inputs.text import Row
from pymc_sw.inputs.weights import Weights, as_weights

_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque")
_FAILURES = (struct.error, zlib.error, LookupError, OSError, OverflowError, TypeError, ValueError)


@contextmanager
def _damage(kind: str, *errors: type[Exception]) -> Iterator[None]:
    """The readers fail in many ways on a file that is not what it claims."""
    failures = errors + _FAILURES
    try:
        yield
    except failures as error:
        raise ValueError(f"It is not a complete {kind} file ({error}). Export it again.") from None


def read_mat(path: Path, variable: str | None) -> Weights:
    """The named matrix of a MATLAB file, or its only square one. It has no ids."""
    from scipy.io import matlab

    with _damage("MATLAB", matlab.MatReadError):
        is_hdf5 = matlab.matfile_version(str(path))[0] == 2
        found = {} if is_hdf5 else {name: (shape, kind) for name, shape, kind in matlab.whosmat(str(path))}
    if is_hdf5:
        raise ValueError("It has MATLAB's format 7.3. Save it again with save('w.mat', 'W', '-v7').")
    square = [
        name
        for name, (shape, kind) in found.items()
        if len(shape) == 2 and shape[0] == shape[1] > 1 and kind not in _NOT_NUMBERS
    ]
    if not square:
        shapes = ", ".join(f"{name} {shape}" for name, (shape, _) in found.items())
        raise ValueError(f"It holds no square matrix, only: {shapes or 'nothing'}.")
    if variable is None and len(square) > 1:
        raise ValueError(f"It holds the square matrices {listing(square)}. Choose one with variable=.")
    variable = square[0] if variable is None else variable
    check_among(variable, square, f"variable={variable!r} is not among its square matrices.")
    (n, _), kind = found[variable]
    # MATLAB calls a sparse matrix of truth values "logical", like a dense one.
    _check_size(n, 0 if kind in ("sparse", "logical") else n * n, MAX_VALUES)
    with _damage("MATLAB", matlab.MatReadError), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of the sparse type that is returned
        matrix = matlab.loadmat(str(path), variable_names=[variable])[variable]
    return as_weights(matrix, name=f"The matrix {variable!r}")


def read_mtx(lines: Sequence[str]) -> Weights:
    """A Matrix Market file. It has no ids."""
    from scipy.io import mminfo, mmread

    content = "".join(f"{line.strip()}\n" for line in lines if line.strip()).encode()
    with _damage("Matrix Market"):
        rows, columns, entries, *_ = mminfo(io.BytesIO(content))
    _check_size(max(rows, columns), entries, MAX_LINKS)
    with _damage("Matrix Market"), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        matrix = mmread(io.BytesIO(content))
    return as_weights(matrix, name="The matrix")


def _check_size(n: int, entries: int, most: int) -> None:
    check_limit(n, MAX_ROWS, "Its matrix has", "rows", "Keep the units that you need.")
    check_limit(entries, most, "Its matrix has", "entries", "Save it as a sparse matrix, with fewer links.")


def _open(path: Path, kind: str) -> Any:
    try:
        import libpysal
    except ImportError:
        raise ImportError(f"Reading {path.name} needs libpysal: pip install 'pymc_sw[geo]'.") from None
    return closing(libpysal.io.open(str(path), "r", kind))


def read_swm(path: Path) -> Weights:
    """An ArcGIS spatial weights matrix, with its ids."""
    with _damage("SWM", MemoryError), _open(path, "swm") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of islands, which are reported once a model is built
        w = file.read()
        if file.file.read(1):
            raise ValueError("bytes follow its last record")
        return Weights(csr_array(w.sparse, dtype=np.float64), pd.Index(w.id_order))


def dbf_rows(path: Path) -> list[Row]:
    """The header and the records of a dBase table, as text."""
    with _damage("dBase", AssertionError), _open(path, "dbf") as file:
        records = [file.header, *(file.read_record(i) for i in range(len(file)))]
    return [Row(line, [_text(cell) for cell in record]) for line, record in enumerate(records)]


def _text(cell: Any) -> str:
    return "" if cell is None else f"{cell:.17g}" if isinstance(cell, float) else str(cell)
