"""Names beside points, each on the side where it covers least."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from pymc_sw._typing import Array

#: Directions from a point to its name, in order of preference.
_SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
_GAP = 3.0  # in typographic points, like all lengths here


def name_points(ax: Axes, points: Array, names: Sequence[str], arrows: Array) -> None:
    """``arrows`` holds the positions of each head and tail. Call this last: it reads the axes' size."""
    halo = [withStroke(linewidth=1.5, foreground="white")]
    texts = [
        ax.annotate(
            name,
            point,
            (0, 0),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=7,
            parse_math=False,
            path_effects=halo,
            zorder=4,
        )
        for name, point in zip(names, points, strict=True)
    ]
    figure = ax.figure.figure  # the whole one, also from within a subfigure
    figure.draw_without_rendering()
    scale = 72 / figure.dpi
    halves = scale * np.array([text.get_window_extent().size for text in texts]) / 2
    offsets = _offsets(scale * ax.transData.transform(points), halves, arrows)
    for text, offset in zip(texts, offsets, strict=True):
        text.set_position(offset)


def _offsets(points: Array, halves: Array, arrows: Array) -> Array:
    """From each point to the centre of its name, given half of the names' widths and heights."""
    n = len(points)
    options = _SIDES * (halves[:, None] + _GAP / np.linalg.norm(_SIDES, axis=1, keepdims=True))
    shafts = points[arrows[:, 1]] - points[arrows[:, 0]]
    heads = points[arrows[:, 0]] + 7 * shafts / np.maximum(np.linalg.norm(shafts, axis=1, keepdims=True), 7)
    # The boxes to keep clear of: the names as they stand, then the points and the arrows' heads.
    centres = np.vstack([points + options[:, 0], points, heads])
    sizes = np.vstack([halves, np.full((n, 2), 2.5), np.full(heads.shape, 1.5)])
    for i in [*range(n)] * 3:
        apart = np.abs(points[i] + options[i, :, None] - centres)
        covered = np.clip(halves[i] + sizes - apart, 0, 2 * np.minimum(halves[i], sizes)).prod(-1)
        covered[:, i] = 0
        centres[i] = points[i] + options[i, covered.sum(1).argmin()]
    return centres[:n] - points
