"""The shares of candidate matrices, and the probabilities of their subsets."""

import numpy as np
from matplotlib.axes import Axes

from pymc_sw._draws import flat_draws
from pymc_sw._typing import Result
from pymc_sw.inputs.messages import check_count
from pymc_sw.plots.axes import as_typed, axes
from pymc_sw.results.average import GROUP, ModelAverage
from pymc_sw.results.finish import open_groups
from pymc_sw.results.summary import summary_table

_LONGEST_LABEL = 45


def plot_gamma(idata: Result | ModelAverage, prob: float = 0.95, *, ax: Axes | None = None) -> Axes:
    """Each matrix's share: a histogram of its draws, with their mean and central ``prob`` interval.

    >>> sw.plot_gamma(idata)

    For an average of models, the right-hand side gives each matrix's inclusion probability, and the
    histogram leaves out the draws without it. The mean and the interval count those as 0.

    Returns
    -------
    The matplotlib axes.
    """
    result = idata.idata if isinstance(idata, ModelAverage) else idata
    found = open_groups(result)
    if "gamma" not in found["posterior"] or found["posterior"]["gamma"].ndim != 3:
        raise ValueError("This result has no vector of shares named 'gamma'. Fit a model with a ConvexW.")
    gamma = found["posterior"]["gamma"].transpose("chain", "draw", ...)
    table = summary_table(flat_draws(gamma), {"matrix": gamma[gamma.dims[2]]}, prob)
    rows = np.arange(len(table))
    ax = axes(ax, 6.5, 1.2 + min(0.55 * len(rows), 0.22 * len(rows) + 3))
    for row, draws in zip(rows, flat_draws(gamma).T, strict=True):
        present = draws[draws > 0]
        if present.size and np.ptp(present) > 0:
            counts, edges = np.histogram(present, 30)
            height = 0.7 * counts / counts.max() * present.size / draws.size
            ax.stairs(row - height, edges, baseline=row, fill=True, color="C0", alpha=0.35)
    ax.hlines(rows, table["lower"], table["upper"], color="C0", linewidth=2)
    ax.plot(table["mean"], rows, "o", color="C0", markersize=5, clip_on=False)
    ax.set_yticks(rows, **as_typed(table.index))
    ax.set(xlim=(0, 1), ylim=(len(rows) - 0.6, -0.9))
    ax.set_xlabel(rf"Share $\gamma$: mean and {prob * 100:g}% interval")
    if GROUP in found:
        right = ax.secondary_yaxis("right")
        right.set_ticks(rows, [f"{value:.2f}" for value in ModelAverage(result).inclusion])
        right.set_ylabel("Inclusion probability")
    return ax


def plot_models(average: ModelAverage | Result, top: int = 10, *, ax: Axes | None = None) -> Axes:
    """The probabilities of the ``top`` likeliest subsets, and one bar for all the others.

    >>> sw.plot_models(sw.average_models(model))

    It also takes the average's ``idata``, saved or not.

    Returns
    -------
    The matplotlib axes.
    """
    check_count("top", top, 1)
    table = (average if isinstance(average, ModelAverage) else ModelAverage(average)).table
    top += len(table) == top + 1
    labels = [_join(names) for names in table["matrices"][:top]]
    values, colors = table["probability"][:top].tolist(), ["C0"] * len(labels)
    if len(table) > top:
        labels.append(f"{len(table) - top:,} others")
        values.append(table["probability"][top:].sum())
        colors.append("0.7")
    ax, rows = axes(ax, 6.5, 1 + 0.33 * len(labels)), np.arange(len(labels))
    texts = [f"{value:.3f}" if value >= 0.0005 else "< 0.001" for value in values]
    ax.bar_label(ax.barh(rows, values, color=colors), texts, padding=3, fontsize=9)
    ax.set_yticks(rows, **as_typed(labels))
    ax.set(xlim=(0, min(1.22 * max(values), 1.15)), ylim=(len(rows) - 0.4, -0.6))
    ax.set_xlabel("Posterior probability")
    return ax


def _join(names: tuple[str, ...]) -> str:
    """On two lines if one would crowd out the bars."""
    text, half = " + ".join(names), (len(names) + 1) // 2
    if len(text) <= _LONGEST_LABEL or len(names) == 1:
        return text
    return f"{' + '.join(names[:half])}\n+ {' + '.join(names[half:])}"
