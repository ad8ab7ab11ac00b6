"""The matrix of link probabilities."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from pymc_sw._typing import Array, Result
from pymc_sw.inputs.messages import check_option
from pymc_sw.plots.axes import as_typed, axes, rows_for
from pymc_sw.results.links import links

_MOST_TICKS = 90
Order: TypeAlias = str | Sequence[Any] | Mapping[Any, Any] | pd.Series | Callable[[Any], Any] | None


def plot_links(
    idata: Result,
    order: Order = None,
    *,
    bands: tuple[float, float] | None = (0.5, 0.75),
    ax: Axes | None = None,
) -> Axes:
    """Each link's probability: grey from 0.5, and black above 0.75.

    >>> sw.plot_links(idata, order=sw.datasets.us_positions()["lon"])

    Parameters
    ----------
    order
        A key to sort the units by (a Series or dict by unit, or a function of the label), a list of the units
        in order, or ``"clusters"``, which puts linked units next to each other.
    bands
        The two thresholds, or None for a continuous scale.

    Returns
    -------
    The matplotlib axes.
    """
    probability = links(idata)
    positions = _positions(order, probability)
    probability, n = probability.iloc[positions, positions], len(positions)
    style: dict[str, Any] = {"cmap": "Greys", "vmin": 0, "vmax": 1}
    if bands is not None:
        if not (len(bands) == 2 and 0 < bands[0] < bands[1] < 1):
            raise ValueError(f"bands must be two rising probabilities between 0 and 1, not {bands!r}.")
        edges = [0, bands[0], np.nextafter(bands[1], 1), 1]
        style = {"cmap": ListedColormap(["white", "0.7", "black"]), "norm": BoundaryNorm(edges, 3)}
    longest = max(len(str(unit)) for unit in probability.index)
    side = float(np.clip(2.5 + 0.11 * n, 4, 10)) + 0.08 * min(longest, 30)
    ax = axes(ax, side + 0.8, side)
    image = ax.imshow(probability.to_numpy(), interpolation="nearest", **style)
    ax.figure.colorbar(
        image, ax=ax, label="Posterior link probability", shrink=0.45, aspect=14, spacing="proportional"
    )
    ax.plot([-0.5, n - 0.5], [-0.5, n - 0.5], color="0.85", linewidth=0.6)
    ticks = np.arange(0, n, -(-n // _MOST_TICKS))
    text: dict[str, Any] = as_typed(probability.index[ticks]) | {"fontsize": 9 if n <= 30 else 7}
    ax.set_xticks(ticks, rotation=90 * (max(map(len, text["labels"])) > 1), **text)
    ax.set_yticks(ticks, **text)
    ax.tick_params(length=2)
    ax.set(xlabel="Influencing unit", ylabel="Influenced unit")
    return ax


def _positions(order: Order, probability: pd.DataFrame) -> Array:
    units = probability.index
    if order is None:
        return np.arange(len(units))
    if isinstance(order, str):
        check_option("order", order, ["clusters"])
        apart = squareform(1 - np.maximum(probability, probability.T).to_numpy(), checks=False)
        return hierarchy.leaves_list(hierarchy.linkage(apart, "average", optimal_ordering=len(units) <= 500))
    if callable(order):
        order = pd.Series([order(unit) for unit in units], units)
    if not isinstance(order, Mapping | pd.Series):
        return np.argsort(rows_for(pd.Index(order), units, "order"))
    keys = pd.Series(order)
    return (
        keys.iloc[rows_for(keys.index, units, "order")]
        .reset_index(drop=True)
        .sort_values(kind="stable")
        .index.to_numpy()
    )
