"""Plots of an unrestricted weight matrix, of impulse responses, and of rolling spillovers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from pymc_sw._typing import Result
from pymc_sw.inputs.messages import check_among, listing, show
from pymc_sw.plots.axes import as_typed, axes
from pymc_sw.results.fit import unrestricted_posterior
from pymc_sw.results.summary import membership

_MOST_TICKS = 50
_MOST_LINES = 10


def plot_lambda(
    result: Result,
    groups: Mapping[Any, Any] | pd.Series | None = None,
    equation: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """A heat map of the posterior mean of Lambda: red for positive links and blue for negative ones.

    >>> sw.plot_lambda(result, groups={region: region[:2] for region in regions})

    ``groups`` maps units to groups, which are then drawn as blocks. A system needs ``equation``.

    Returns
    -------
    The matplotlib axes.
    """
    mean = unrestricted_posterior(result)["Lambda"].mean(("chain", "draw"))
    mean = _select(mean, {} if equation is None else {"equation": equation})
    if "equation" in mean.dims:
        raise ValueError(f"Pass equation=, one of {listing(mean['equation'].to_numpy())}.")
    ax = axes(ax, 7, 6)
    values, labels = mean.to_numpy(), mean["unit"].to_numpy()
    ticks = np.arange(len(labels), dtype=float)
    if groups is not None:
        member = membership(groups, labels)
        order = np.argsort(member.to_numpy().argmax(axis=1), kind="stable")
        sizes = member.sum().to_numpy()
        values, labels, ticks = values[np.ix_(order, order)], member.columns, sizes.cumsum() - (sizes + 1) / 2
        for start, size in zip(sizes.cumsum() - sizes - 0.5, sizes, strict=True):
            ax.add_patch(Rectangle((start, start), size, size, fill=False, linewidth=0.6))
    limit = np.abs(values).max()
    image = ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="Posterior mean of Λ", shrink=0.8)
    shown = [0]
    for i, tick in enumerate(ticks):  # Leave out the labels that would overlap.
        if tick - ticks[shown[-1]] >= len(values) / _MOST_TICKS:
            shown.append(i)
    style: dict[str, Any] = as_typed(labels[i] for i in shown) | {"fontsize": 7}
    ax.set_xticks(ticks[shown], rotation=90 * (max(map(len, style["labels"])) > 1), **style)
    ax.set_yticks(ticks[shown], **style)
    ax.set(xlabel="Influencing unit", ylabel="Influenced unit")
    ax.set_title(equation or "", parse_math=False)
    return ax


def plot_responses(responses: xr.Dataset, *, ax: Axes | None = None, **select: Any) -> Axes:
    """Impulse responses with their intervals. ``select`` picks labels; each combination left is one line.

    >>> responses = sw.unrestricted.impulse_responses(result)
    >>> sw.plot_responses(responses, equation="spread", shock="rate", source="EL", unit=["ES", "FR"])

    Returns
    -------
    The matplotlib axes.
    """
    ax = _bands(responses, "horizon", "sw.unrestricted.impulse_responses", select, ax)
    ax.set(xlabel="Periods after the shock", ylabel="Response")
    return ax


def plot_spillovers(windows: xr.Dataset, *, ax: Axes | None = None, **select: Any) -> Axes:
    """Rolling spillovers with their intervals. ``select`` picks labels; each combination left is one line.

    >>> sw.plot_spillovers(windows, equation="spread", shock="spread", unit="ES")  # from sw.rolling

    Returns
    -------
    The matplotlib axes.
    """
    ax = _bands(windows, "time", "sw.rolling", select, ax)
    ax.set(xlabel="End of the window", ylabel="Spillover")
    return ax


def _select(data: Any, select: Mapping[str, Any]) -> Any:
    for dim, wanted in select.items():
        check_among(dim, data.dims, f"There is no dim {dim!r} to select from.")
        for label in wanted if isinstance(wanted, list) else [wanted]:
            check_among(label, data.indexes[dim], f"{dim}={show(label)} is not in the result.")
    return data.sel(select)


def _bands(summary: xr.Dataset, along: str, maker: str, select: Mapping[str, Any], ax: Axes | None) -> Axes:
    if not isinstance(summary, xr.Dataset) or along not in summary.dims or "lower" not in summary:
        raise TypeError(
            f"This plots what {maker} returns: a Dataset of mean, lower and upper along {along!r}."
        )
    summary = _select(summary[["mean", "lower", "upper"]], select)
    dims = [dim for dim in summary["mean"].dims if dim != along]
    lines = list(np.ndindex(*(summary.sizes[dim] for dim in dims)))
    if len(lines) > _MOST_LINES:
        raise ValueError(
            f"That would draw {len(lines):,} lines. Select labels from {listing(dims)} by keyword."
        )
    ax = axes(ax, 7, 4)

    def describe(part: xr.Dataset, names: Any) -> str:
        return "; ".join(f"{name.capitalize()}: {part[name].item()}" for name in names)

    for position in lines:
        line = summary.isel(dict(zip(dims, position, strict=True)))
        (drawn,) = ax.plot(line[along], line["mean"], marker=".", label=describe(line, dims))
        ax.fill_between(
            line[along].to_numpy(), line["lower"], line["upper"], color=drawn.get_color(), alpha=0.2, lw=0
        )
    ax.axhline(0, color="0.4", linewidth=0.6)
    if summary[along].dtype.kind != "M" and summary[along].dtype.kind != "f":
        ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    ax.set_title(describe(summary, [dim for dim in select if dim not in summary.dims]), parse_math=False)
    for text in ax.legend(frameon=False).get_texts() if dims else ():
        text.set_parse_math(False)
    return ax
