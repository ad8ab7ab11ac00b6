"""The matrix of link probabilities."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap

from pymc_sw._typing import Result
from pymc_sw.results.links import links

_COLORS = ("white", "0.7", "black")


def plot_links(idata: Result, *, ax: Axes | None = None) -> Axes:
    """Links in grey from a probability of 0.5, and in black above 0.75."""
    probability = links(idata)
    ax = ax or plt.subplots(layout="constrained")[1]
    ax.imshow(probability, cmap=ListedColormap(_COLORS), norm=BoundaryNorm([0, 0.5, 0.75, 1], 3))
    return ax
