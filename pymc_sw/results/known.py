"""Known and candidate matrices, kept in a result so that it can be read without the model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from pymc_sw._draws import flat_draws
from pymc_sw._typing import Array

GROUP = "known_weights"


def pack_weights(matrices: Sequence[csr_array], units: Array | pd.Index) -> xr.Dataset:
    """The matrices as one list of entries."""
    parts = [matrix.tocoo() for matrix in matrices]
    entries = {
        "candidate": np.repeat(np.arange(len(parts), dtype=np.int16), [part.nnz for part in parts]),
        "row": np.concatenate([part.row for part in parts]).astype(np.int32),
        "column": np.concatenate([part.col for part in parts]).astype(np.int32),
        "weight": np.concatenate([part.data for part in parts]),
    }
    return xr.Dataset(
        {name: ("entry", values) for name, values in entries.items()}, {"unit": np.asarray(units)}
    )


def stored_matrices(found: dict[str, xr.Dataset]) -> tuple[list[csr_array], pd.Index]:
    if GROUP not in found:
        raise ValueError(
            "This result holds no W. Fit a spatial model with sw.sample or sw.fit, which store it."
        )
    stored = found[GROUP]
    which, rows, columns, values = (
        stored[name].to_numpy() for name in ("candidate", "row", "column", "weight")
    )
    n = stored.sizes["unit"]
    masks = [which == index for index in range(which.max() + 1)]
    matrices = [csr_array((values[mask], (rows[mask], columns[mask])), (n, n)) for mask in masks]
    return matrices, pd.Index(stored["unit"].to_numpy(), name="unit")


def shares(posterior: xr.Dataset, count: int) -> Array:
    """(draw, matrix): gamma, or 1 for a known W."""
    if count == 1:
        return np.ones((posterior.sizes["chain"] * posterior.sizes["draw"], 1))
    if "gamma" not in posterior:
        raise ValueError("The shares of the matrices must be in the posterior under the name 'gamma'.")
    return flat_draws(posterior["gamma"])
