"""Whether the chains agree, in figures and in plain words."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sw._typing import Array, Result
from pymc_sw.results.description import describe
from pymc_sw.results.feedback import KINDS, LONG_KINDS
from pymc_sw.results.finish import open_groups
from pymc_sw.results.graphs import find_graphs, posterior_with
from pymc_sw.results.link_checks import MOVED, check_links, graph_summaries
from pymc_sw.results.mixing import halves, r_hat_and_ess
from pymc_sw.results.printing import Page, Report

MOST_RHAT = 1.05
_LEAST_ESS = 100
_MOST_ENTRIES = 40
_MOST_SHOWN = 20
_SHOCKS = 8
#: Beyond this many units a ladder needs too many temperatures to be of use.
_MOST_TEMPERED = 300
_VARIATIONAL = "These draws come from a variational fit, so R-hat says nothing of its accuracy."
_DERIVED = (*KINDS, *LONG_KINDS, "unit_effect", "time_effect")
_DERIVED += ("unit_effect_z", "time_effect_z", "unit_effect_filtered")
#: Only their product is identified: signs and order may differ between chains that agree.
_FACTOR_PARTS = ("factors", "loadings", "factor_scale")
#: What an unrestricted model makes Lambda and beta from.
_INGREDIENTS = ("z", "local_scale", "slope")


@dataclass(repr=False)
class Diagnosis(Report):
    """What ``diagnose`` found. Figures that do not apply to the result are None."""

    #: R-hat and bulk ESS of the parameters, and of summaries of the graph.
    table: pd.DataFrame
    #: The largest difference between two chains in any link's probability, and that link.
    link_gap: float | None = None
    worst_link: tuple[Any, Any] | None = None
    #: For each chain, how often a replica came from the hottest rung to the coldest.
    round_trips: list[int] | None = None
    #: How many links have a probability at least 0.25 away from their prior one.
    links_moved: int | None = None
    #: Why the chains cannot be said to agree, each with what to do next.
    problems: list[str] = field(default_factory=list)
    #: What else limits the result.
    cautions: list[str] = field(default_factory=list)
    #: How the sampler was set up.
    method: str = ""

    @property
    def ok(self) -> bool:
        """Do the chains agree?"""
        return not self.problems

    def _page(self) -> Page:
        table, facts = worst_rows(self.table), []
        verdicts = ("The chains do not agree.", "The chains agree.")
        if self.method == _VARIATIONAL:
            verdicts = ("The fit has not converged.", "The fit has converged.")
        if len(table) < len(self.table):
            facts.append(f"These are the {len(table)} largest R-hats; .table has all {len(self.table)}.")
        if self.worst_link is not None:
            unit, neighbor = self.worst_link
            facts.append(
                f"Largest disagreement on a link: {self.link_gap:.2f} ({unit} influenced by {neighbor})."
            )
        if self.round_trips is not None:
            facts.append(f"Replica round trips by chain: {', '.join(map(str, self.round_trips))}.")
        if self.links_moved is not None:
            facts.append(
                f"Links that the data moved by {MOVED} or more from their prior: {self.links_moved}."
            )
        style = {"formatters": {"r_hat": "{:.3f}".format, "ess": "{:.0f}".format}}
        lead = [self.method] * bool(self.method)
        return Page(verdicts[self.ok], lead, table, style, facts, self.problems + self.cautions)


def diagnose(idata: Result, *, var_name: str | None = None) -> Diagnosis:
    """A readable report on convergence, whose ``ok`` says whether the chains agree.

    >>> report = sw.diagnose(idata)
    >>> report.ok, report.table, report.link_gap

    They agree if no R-hat exceeds 1.05, at most one in 500 of the graph's links has a probability that
    differs by more than 0.3 between two chains, and under tempering every chain completed a round trip. One
    chain is judged by its two halves, which is not enough for estimated links.

    Returns
    -------
    A ``Diagnosis``, with the verdict ``ok``, a ``table`` of R-hats and effective draws, and lists of
    ``problems`` and ``cautions`` that say what to do next.
    """
    found, graphs = open_groups(idata), find_graphs(idata, var_name)
    posterior, stats = found["posterior"], found.get("sample_stats", xr.Dataset())
    series = parameter_draws(found) | ({} if graphs is None else graph_summaries(graphs))
    report = Diagnosis(convergence(series), method=str(posterior.attrs.get("sampler", "")))
    tempered = "exchange_rate" in stats and bool(stats["exchange_rate"].notnull().any())
    remedy = "Run longer, with more tune and draws."
    if graphs is not None:
        remedy = "Raise sweeps= or draws=" + (
            ", or add temperatures."
            if tempered
            else ", and turn tempering on: temperatures='auto', or a number such as 12."
        )
        if graphs.links.n > _MOST_TEMPERED and not tempered:
            remedy = "Raise sweeps=, tune= or draws=."
        report = replace(report, **check_links(graphs, remedy)._asdict())
    rhat, ess = report.table["r_hat"], report.table["ess"]
    if posterior.sizes["draw"] < 8:
        report.problems.append("There are too few draws to compare the chains. Ask for more draws.")
    elif (rhat > MOST_RHAT).any():
        worst = ", ".join(
            f"{name} ({value:.2f})" for name, value in rhat[rhat > MOST_RHAT].nlargest(4).items()
        )
        advice = "" if any(remedy in problem for problem in report.problems) else f" {remedy}"
        report.problems.append(
            f"The chains have not converged: R-hat is above {MOST_RHAT} for {worst}.{advice}"
        )
    elif (ess < _LEAST_ESS).any():
        report.cautions.append(
            f"{ess.idxmin()} has only {ess.min():.0f} effective draws, so its summaries are rough. {remedy}"
        )
    if tempered:
        report.round_trips = stats["round_trips"].sum("draw").to_numpy().tolist()
        if not all(report.round_trips):
            report.problems.append(
                "In some chain no replica travelled from the hottest temperature to the coldest, so "
                "tempering did not help it. Add temperatures, or raise sweeps=."
            )
    if divergences := int(stats.get("diverging", xr.DataArray(0)).sum()):
        report.cautions.append(
            f"NUTS had {divergences} divergences. Raise target_accept, or reparameterise the priors."
        )
    if "variational" in found:
        report.method = _VARIATIONAL
        if not found["variational"]["converged"]:
            report.problems.append("The variational fit has not converged. Check the answer with sw.sample.")
    if "gamma" in posterior and not _away_from_zero(posterior):
        report.cautions.append(
            "gamma is not identified: rho (and any theta) is near 0, so W hardly enters the model and the "
            "shares follow their prior. Do not interpret them."
        )
    return report


def convergence(series: dict[str, Array]) -> pd.DataFrame:
    """Rank-normalised split R-hat and bulk ESS of each (chain, draw) array; NaN for a constant one."""
    chains = [draws if len(draws) > 1 else halves(draws) for draws in series.values()]
    rows = [r_hat_and_ess(d) if d.shape[1] >= 4 and np.ptp(d) > 0 else (np.nan, np.nan) for d in chains]
    return pd.DataFrame(rows, list(series), ["r_hat", "ess"], float)


def worst_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Of a long table of R-hats, the rows with the largest, in their order."""
    return table[table["r_hat"].rank(method="first", ascending=False, na_option="bottom") <= _MOST_SHOWN]


def no_parameters(found: dict[str, xr.Dataset]) -> tuple[str, ...]:
    """The names of the variables that only follow from parameters, or that mean nothing by themselves."""
    has_factors = {"factors", "loadings"} <= {*found["posterior"], *found.get("graphs", ())}
    return _DERIVED + _INGREDIENTS * describe(found).unrestricted + _FACTOR_PARTS * has_factors


def parameter_draws(found: dict[str, xr.Dataset]) -> dict[str, Array]:
    """Every continuous variable; of a long one, entries spread evenly over it."""
    skipped = no_parameters(found)
    series = _common_shocks(posterior_with(found, "loadings")) if "factors" in skipped else {}
    for name, variable in found["posterior"].data_vars.items():
        if name in skipped or variable.dtype.kind != "f":
            continue
        variable = variable.transpose("chain", "draw", ...)
        shape, labels = variable.shape[2:], [variable[dim].to_numpy() for dim in variable.dims[2:]]
        size = int(np.prod(shape))
        for flat in np.linspace(0, size - 1, min(size, _MOST_ENTRIES)).astype(int):
            at = np.unravel_index(flat, shape)
            label = ", ".join(str(axis[i]) for axis, i in zip(labels, at, strict=True))
            series[f"{name}[{label}]" if shape else str(name)] = variable.data[:, :, *at]
    return series


def _common_shocks(posterior: xr.Dataset) -> dict[str, Array]:
    """Cells of ``factors @ loadings.T`` along its diagonal, net of the means that effects can take over."""
    factors, loadings = (posterior[name].transpose("chain", "draw", ...) for name in ("factors", "loadings"))
    picked = []
    for side in (factors, loadings):
        rows = np.linspace(0, side.shape[2] - 1, _SHOCKS).astype(int)
        values = side.data[:, :, rows] - side.data.mean(2, keepdims=True)
        picked.append((side[side.dims[2]].to_numpy()[rows], values))
    (times, by_time), (units, by_unit) = picked
    cells = np.einsum("cdrk,cdrk->rcd", by_time, by_unit)
    return {f"common shock[{t}, {i}]": cell for t, i, cell in zip(times, units, cells, strict=True)}


def _away_from_zero(posterior: xr.Dataset) -> bool:
    """Does the 95% interval of rho or of some theta exclude 0? True if the model has neither."""
    ends = [
        posterior[name].quantile([0.025, 0.975], ("chain", "draw"))
        for name in ("rho", "theta")
        if name in posterior
    ]
    return not ends or any(bool((low * high > 0).any()) for low, high in ends)
