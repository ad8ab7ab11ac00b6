"""What the plots share."""

from collections.abc import Iterable
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.axes import Axes

from pymc_sw._typing import Array
from pymc_sw.inputs.labels import match_labels, plain_labels, unique_labels


def axes(ax: Axes | None, width: float, height: float) -> Axes:
    """The user's axes, or new ones."""
    return ax if ax is not None else plt.subplots(figsize=(width, height), layout="constrained")[1]


def as_typed(labels: Iterable[Any]) -> dict[str, Any]:
    """Keywords for ``set_xticks`` that keep matplotlib from reading labels as mathematics."""
    return {"labels": [str(label) for label in labels], "parse_math": False}


def rows_for(labels: pd.Index, units: pd.Index, name: str) -> Array:
    """For each unit, its row in a table with these labels, which may hold other units too."""
    rows = unique_labels(labels, name=name)
    try:
        return match_labels(plain_labels(units), rows, name="the result", other=name, partial=True)
    except ValueError as error:
        numbered = isinstance(labels, pd.RangeIndex)
        raise ValueError(
            f"{error}{f' The index of {name} must hold the ids: see set_index.' * numbered}"
        ) from None
