"""The estimated network, on coordinates or a map."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from scipy import sparse

from pymc_sw._typing import Array, Result
from pymc_sw.inputs.messages import listing
from pymc_sw.plots.axes import axes, rows_for
from pymc_sw.plots.names import name_points
from pymc_sw.results.graphs import need_graphs

_MUTUAL, _ONE_WAY = "#1b4f72", "#d35400"
#: A map with more links, or more units, is drawn with plain lines, and names only the units asked for.
_MOST_ARROWS, _MOST_NAMES = 4000, 500


def plot_network(
    idata: Result, coords: Any, threshold: float = 0.5, *, labels: Any = True, ax: Axes | None = None
) -> Axes:
    """Links of probability above ``threshold``; an arrow points at the unit that is influenced.

    >>> sw.plot_network(idata, sw.datasets.us_positions())

    ``coords`` is indexed by unit: a table of two columns, x then y, or a GeoDataFrame, whose shapes are drawn
    underneath. Columns named like ``lon`` and ``lat`` are taken as degrees. ``labels`` is True, False, or a
    dict from unit to the text to show. Beyond 500 units, links are lines without arrowheads, and only a dict
    puts names on the map.

    Returns
    -------
    The matplotlib axes.
    """
    graphs = need_graphs(idata)
    probability, units = graphs.mean_probability(), graphs.units
    if not 0 <= threshold < 1:
        raise ValueError(f"threshold is a probability below 1, not {threshold!r}.")
    shapes = getattr(coords, "geometry", None)
    if shapes is None and not (isinstance(coords, pd.DataFrame) and coords.shape[1] == 2):
        raise TypeError(
            "coords must be indexed by unit: a DataFrame with two columns (x, y), or a GeoDataFrame."
        )
    if shapes is None and _axis_names(coords) in (["lat", "lon"], ["y", "x"]):
        coords = coords.iloc[:, ::-1]
    places = coords if shapes is None else shapes.representative_point().get_coordinates()
    points = places.to_numpy(float)[rows_for(coords.index, units, "coords")]
    if not np.isfinite(points).all():
        raise ValueError(f"coords has no position for {listing(units[~np.isfinite(points).all(1)])}.")
    aspect = 1 / np.cos(np.radians(points[:, 1].mean())) if _in_degrees(coords, shapes) else 1.0
    extent = points if shapes is None else shapes.total_bounds.reshape(2, 2)
    width, height = np.ptp(extent, axis=0) * (1, aspect) + 1e-12
    ax = axes(ax, float(np.clip(1 + 7 * width / height, 5, 10)), float(np.clip(1 + 9 * height / width, 3, 8)))
    if shapes is not None:
        shapes.plot(ax=ax, color="0.95", edgecolor="0.75", linewidth=0.5)
    ax.set_aspect(aspect)

    shown = probability > threshold
    mutual, one_way = shown.multiply(shown.T), shown > shown.T
    few = shown.nnz <= _MOST_ARROWS and len(units) <= _MOST_NAMES
    for links, color in ((one_way, _ONE_WAY), (sparse.triu(mutual), _MUTUAL)):
        chosen = sparse.coo_array(probability.multiply(links))
        ends, strengths = points[np.c_[chosen.col, chosen.row]], (chosen.data - threshold) / (1 - threshold)
        (_draw_arrows if few else _draw_lines)(ax, ends, strengths, color)
    ax.scatter(
        points[:, 0],
        points[:, 1],
        s=min(12, 3000 / len(units)),
        color="0.2",
        linewidths=None if few else 0,
        zorder=3,
    )
    keys = [
        Line2D([], [], color=_MUTUAL, label="Mutual"),
        Line2D([], [], color=_ONE_WAY, marker=">", markersize=4, label="Towards the influenced unit")
        if few
        else Line2D([], [], color=_ONE_WAY, label="One way"),
    ]
    ax.legend(
        handles=[key for key, kind in zip(keys, (mutual, one_way), strict=True) if kind.sum()],
        title=f"Link probability above {threshold:g};\nthicker is likelier",
        frameon=False,
        fontsize=8,
        title_fontsize=8,
    )
    ax.set_axis_off()
    if labels is not False and (labels is not True or len(units) <= _MOST_NAMES):
        names = [str(unit if labels is True else labels.get(unit, "")) for unit in units]
        name_points(ax, points, names, np.column_stack(shown.nonzero()))
    return ax


def _draw_arrows(ax: Axes, ends: Array, strengths: Array, color: str) -> None:
    for (source, target), strength in zip(ends, strengths, strict=True):
        style: dict[str, Any] = {"linewidth": 0.6 + 1.2 * strength, "alpha": 0.4 + 0.6 * strength}
        style |= {"arrowstyle": "-" if color == _MUTUAL else "-|>", "shrinkA": 3, "shrinkB": 3}
        ax.add_patch(FancyArrowPatch(source, target, mutation_scale=12, color=color, zorder=2, **style))


def _draw_lines(ax: Axes, ends: Array, strengths: Array, color: str) -> None:
    ax.add_collection(LineCollection(list(ends), linewidths=0.4 + 0.8 * strengths, colors=color, zorder=2))


def _in_degrees(coords: Any, shapes: Any) -> bool:
    if shapes is not None:
        return bool(shapes.crs and shapes.crs.is_geographic)
    return _axis_names(coords) == ["lon", "lat"]


def _axis_names(coords: pd.DataFrame) -> list[str]:
    return [str(name).lower()[:3] for name in coords.columns]
