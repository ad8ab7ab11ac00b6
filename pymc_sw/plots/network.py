"""The estimated network, on coordinates or a map."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from pymc_sw._typing import Result
from pymc_sw.plots.axes import axes, rows_for
from pymc_sw.results.links import links

_MUTUAL, _ONE_WAY = "#1b4f72", "#d35400"


def plot_network(
    idata: Result, coords: Any, threshold: float = 0.5, *, labels: Any = True, ax: Axes | None = None
) -> Axes:
    """Links of probability above ``threshold``; an arrow points at the unit that is influenced.

    >>> sw.plot_network(idata, sw.datasets.us_positions())

    ``coords`` is indexed by unit: a table of two columns, x then y, or a GeoDataFrame, whose shapes are drawn
    underneath. ``labels`` is True, False, or a dict from unit to the text to show.
    """
    probability = links(idata)
    if not 0 <= threshold < 1:
        raise ValueError(f"threshold is a probability below 1, not {threshold!r}.")
    shapes = getattr(coords, "geometry", None)
    if shapes is None and not (isinstance(coords, pd.DataFrame) and coords.shape[1] == 2):
        raise TypeError(
            "coords must be indexed by unit: a DataFrame with two columns (x, y), or a GeoDataFrame."
        )
    places = coords if shapes is None else shapes.representative_point().get_coordinates()
    points = places.to_numpy(float)[rows_for(coords.index, probability.index, "coords")]
    if not np.isfinite(points).all():
        raise ValueError(
            f"coords has no position for {probability.index[~np.isfinite(points).all(1)].tolist()}."
        )
    width, height = np.ptp(points, axis=0) + 1e-12
    ax = axes(ax, 10, float(np.clip(1 + 10 * height / width, 3, 8)))
    ax.set_aspect("equal")
    if shapes is not None:
        shapes.plot(ax=ax, color="0.95", edgecolor="0.75", linewidth=0.5)

    p = probability.to_numpy()
    shown = p > threshold
    for i, j in np.argwhere(shown & ~np.tril(shown.T)):
        mutual, strength = shown[j, i], (p[i, j] - threshold) / (1 - threshold)
        style: dict[str, Any] = {
            "arrowstyle": "-" if mutual else "-|>",
            "color": _MUTUAL if mutual else _ONE_WAY,
        }
        ax.add_patch(
            FancyArrowPatch(
                points[j],
                points[i],
                mutation_scale=9,
                linewidth=0.6 + 1.2 * strength,
                alpha=0.4 + 0.6 * strength,
                shrinkA=3,
                shrinkB=3,
                zorder=2,
                **style,
            )
        )
    ax.scatter(points[:, 0], points[:, 1], s=12, color="0.2", zorder=3)
    if labels is not False:
        for unit, point in zip(probability.index, points, strict=True):
            text = str(unit if labels is True else labels.get(unit, ""))
            ax.annotate(
                text, point, (0, 4), textcoords="offset points", ha="center", fontsize=6.5, parse_math=False
            )
    keys = [Line2D([], [], color=_MUTUAL), Line2D([], [], color=_ONE_WAY, marker=">", markersize=4)]
    ax.legend(
        keys,
        ["Mutual", "One way"],
        title=f"Link probability above {threshold:g}",
        frameon=False,
        fontsize=8,
        title_fontsize=8,
    )
    ax.set_axis_off()
    return ax
