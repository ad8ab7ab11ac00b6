"""Where input enters: tables and weights become validated, labelled arrays. Nothing here imports PyMC."""

from pymc_sw.inputs.files import read_weights
from pymc_sw.inputs.lagged import lagged_columns
from pymc_sw.inputs.long_table import read_panel
from pymc_sw.inputs.matrices import align_dense, align_weights, row_standardize, warn_islands
from pymc_sw.inputs.neighbors import nearest_neighbors
from pymc_sw.inputs.panel import Panel
from pymc_sw.inputs.stacked import from_estimatew
from pymc_sw.inputs.weights import Weights, as_weights

__all__ = [
    "Panel",
    "Weights",
    "align_dense",
    "align_weights",
    "as_weights",
    "from_estimatew",
    "lagged_columns",
    "nearest_neighbors",
    "read_panel",
    "read_weights",
    "row_standardize",
    "warn_islands",
]
