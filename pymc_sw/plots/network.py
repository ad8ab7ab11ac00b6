"""The estimated network, on coordinates or a map."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from pymc_sw._typing import Result
from pymc_sw.plots.axes import axes, rows_for
from pymc_sw.plots.names import name_points
from pymc_sw.results.links import links

_MUTUAL, _ONE_WAY = "#1b4f72", "#d35400"


def plot_network(
    idata: Result, coords: Any, threshold: float = 0.5, *, labels: Any = True, ax: Axes | None = None
) -> Axes:
    """Links of probability above ``threshold``; an arrow points at the unit that is influenced.

    >>> sw.plot_network(idata, sw.datasets.us_positions())

    ``coords`` is indexed by unit: a table of two columns, x then y, or a GeoDataFrame, whose shapes are drawn
    underneath. Columns named like ``lon`` and ``lat`` are taken as degrees. ``labels`` is True, False, or a
    dict from unit to the text to show.
    """
    probability = links(idata)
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
    points = places.to_numpy(float)[rows_for(coords.index, probability.index, "coords")]
    if not np.isfinite(points).all():
        raise ValueError(
            f"coords has no position for {probability.index[~np.isfinite(points).all(1)].tolist()}."
        )
    aspect = 1 / np.cos(np.radians(points[:, 1].mean())) if _in_degrees(coords, shapes) else 1.0
    extent = points if shapes is None else shapes.total_bounds.reshape(2, 2)
    width, height = np.ptp(extent, axis=0) * (1, aspect) + 1e-12
    ax = axes(ax, float(np.clip(1 + 7 * width / height, 5, 10)), float(np.clip(1 + 9 * height / width, 3, 8)))
    if shapes is not None:
        shapes.plot(ax=ax, color="0.95", edgecolor="0.75", linewidth=0.5)
    ax.set_aspect(aspect)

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
                mutation_scale=12,
                linewidth=0.6 + 1.2 * strength,
                alpha=0.4 + 0.6 * strength,
                shrinkA=3,
                shrinkB=3,
                zorder=2,
                **style,
            )
        )
    ax.scatter(points[:, 0], points[:, 1], s=12, color="0.2", zorder=3)
    keys = [
        Line2D([], [], color=_MUTUAL, label="Mutual"),
        Line2D([], [], color=_ONE_WAY, marker=">", markersize=4, label="Towards the influenced unit"),
    ]
    ax.legend(
        handles=[
            key for key, kind in zip(keys, (shown & shown.T, shown & ~shown.T), strict=True) if kind.any()
        ],
        title=f"Link probability above {threshold:g};\nthicker is likelier",
        frameon=False,
        fontsize=8,
        title_fontsize=8,
    )
    ax.set_axis_off()
    if labels is not False:
        names = [str(unit if labels is True else labels.get(unit, "")) for unit in probability.index]
        name_points(ax, points, names, np.argwhere(shown))
    return ax


def _in_degrees(coords: Any, shapes: Any) -> bool:
    if shapes is not None:
        return bool(shapes.crs and shapes.crs.is_geographic)
    return _axis_names(coords) == ["lon", "lat"]


def _axis_names(coords: pd.DataFrame) -> list[str]:
    return [str(name).lower()[:3] for name in coords.columns]
