"""Effects with their intervals, and the agreement between chains."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes

from pymc_sw._compat import arviz_trace
from pymc_sw._typing import Array, Result
from pymc_sw.inputs.messages import check_among
from pymc_sw.plots.axes import as_typed, axes
from pymc_sw.results.diagnosis import convergence, parameter_draws, worst_rows
from pymc_sw.results.effects import effects
from pymc_sw.results.feedback import KINDS
from pymc_sw.results.finish import open_groups
from pymc_sw.results.fit import Horizon
from pymc_sw.results.graphs import find_graphs
from pymc_sw.results.link_checks import MOST_LINK_GAP
from pymc_sw.results.parameters import parameters
from pymc_sw.results.printing import in_figures

_MOST_ROWS = 16


def plot_effects(
    idata: Result,
    prob: float = 0.95,
    *,
    regressors: Sequence[Any] | None = None,
    horizon: Horizon = None,
    ax: Axes | None = None,
) -> Axes:
    """Each regressor's direct, indirect and total effect, with its central ``prob`` interval.

    >>> sw.plot_effects(idata)

    The figures stand on the right, since regressors on different scales share one axis. ``regressors``
    chooses and orders them. ``horizon`` is that of ``effects``.

    Returns
    -------
    The matplotlib axes.
    """
    table = effects(idata, prob, horizon)
    names = table.index.get_level_values(0).unique()
    if regressors is not None:
        wanted = [regressors] if isinstance(regressors, str) else list(regressors)
        for name in wanted:
            check_among(name, names, f"There is no regressor {name!r}.")
        names = wanted
    ax = axes(ax, 8, 1.2 + 0.8 * len(names))
    figures: dict[float, str] = {}
    for offset, kind, marker in zip((-0.26, 0, 0.26), KINDS, "osD", strict=True):
        part, rows = table.xs(kind, level="kind").loc[names], np.arange(len(names)) + offset
        (points,) = ax.plot(part["mean"], rows, marker, markersize=5, label=kind.capitalize())
        ax.hlines(rows, part["lower"], part["upper"], color=points.get_color())
        figures |= {row: in_figures(*values) for row, values in zip(rows, part.to_numpy(), strict=True)}
    right = ax.secondary_yaxis("right")
    right.set_ticks(
        list(figures), [text.replace("-", "\N{MINUS SIGN}") for text in figures.values()], fontsize=8
    )
    right.tick_params(length=0)
    ax.axvline(0, color="0.5", linewidth=0.7)
    ax.set_yticks(np.arange(len(names)), **as_typed(names))
    when = "" if horizon is None else " in the long run" if horizon == "long" else f" at horizon {horizon}"
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"Effect{when}, with {prob * 100:g}% interval")
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def plot_trace(idata: Result, *, var_names: Any = None, **kwargs: Any) -> Array:
    """ArviZ's densities and traces of the parameters alone, which are those of ``sw.summary``.

    >>> sw.plot_trace(idata)

    Parameters
    ----------
    var_names
        Other variables of the posterior, in place of the parameters.
    **kwargs
        For ``az.plot_trace``, or from ArviZ 1 on for ``az.plot_trace_dist``.

    Returns
    -------
    The matplotlib axes, as an array with a row for each parameter: its density, and its trace. Beyond 16
    parameters, the entries of a vector share a row.
    """
    chosen = parameters(idata, var_names)
    count = sum(values[0, 0].size for values in open_groups(chosen)["posterior"].data_vars.values())
    with rc_context({"text.parse_math": False, "figure.constrained_layout.use": True}):
        figure = arviz_trace(chosen, **{"compact": count > _MOST_ROWS} | kwargs)
    return np.array(figure.axes, dtype=object).reshape(-1, 2)


def plot_chains(idata: Result, *, ax: Axes | None = None) -> Axes:
    """Do the chains agree? Each chain's link probabilities against those of all chains together.

    >>> sw.plot_chains(idata)

    Points near the diagonal mean agreement. A result without links shows each chain's mean and 90% interval
    for the parameters instead (of many, those that agree least), in standard deviations of all chains.

    Returns
    -------
    The matplotlib axes.
    """
    graphs = find_graphs(idata)
    if graphs is None:
        return _plot_parameters(idata, ax)
    ax, probability = axes(ax, 5, 5), graphs.probability[:, ~graphs.links.spare]
    line = np.array([0, 1])
    ax.fill_between(line, line - MOST_LINK_GAP / 2, line + MOST_LINK_GAP / 2, color="0.92", linewidth=0)
    for chain, own in enumerate(probability):
        ax.plot(
            probability.mean(0), own, ".", markersize=4, alpha=0.6, label=f"Chain {chain}", rasterized=True
        )
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect="equal")
    ax.set(xlabel="Link probability, all chains", ylabel="Link probability, one chain")
    ax.set_title(f"Largest difference between chains: {np.ptp(probability, axis=0).max():.2f}", fontsize=10)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), markerscale=2)
    return ax


def _plot_parameters(idata: Result, ax: Axes | None) -> Axes:
    series = {k: v for k, v in parameter_draws(open_groups(idata)).items() if np.ptp(v) > 0}
    names = worst_rows(convergence(series)).index
    scores = np.stack([(series[name] - series[name].mean()) / series[name].std() for name in names], -1)
    ax = axes(ax, 6.5, 1.4 + 0.3 * len(names))
    for chain, own in enumerate(scores):
        rows = np.arange(len(names)) + 0.7 * ((chain + 0.5) / len(scores) - 0.5)
        (points,) = ax.plot(own.mean(0), rows, "o", markersize=4, label=f"Chain {chain}")
        ax.hlines(rows, *np.quantile(own, [0.05, 0.95], axis=0), color=points.get_color(), linewidth=1)
    ax.set_yticks(np.arange(len(names)), **as_typed(names))
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel="Standard deviations from the mean of all chains")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
