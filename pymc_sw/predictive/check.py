"""Whether a fitted model's errors are what it assumes, in figures and in plain words."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse, special

from pymc_sw._guards import one_blas_thread
from pymc_sw._typing import Array, Result, Seed
from pymc_sw.distributions.form import Form
from pymc_sw.inputs.messages import warn
from pymc_sw.predictive.equations import Equations, cells_of
from pymc_sw.predictive.remedies import Remedies
from pymc_sw.predictive.troubles import ALARM, SHOCKS, TAILS, VARIANCES, Cleaning, Finding, examine
from pymc_sw.results.printing import Page, Report

#: The most observations that ``sw.sample`` checks unasked.
_MOST_CELLS = 50_000
#: In a shorter panel, links can imitate common shocks too well for the residuals to show them.
_SHORT_PANEL = 30


@dataclass(repr=False)
class Check(Report):
    """What ``check`` found."""

    #: For each trouble its ``statistic``, the value ``expected`` under the model, the ``p_value``, and
    #: whether that is an ``alarm``. The numbers are NaN where the data cannot support a row.
    table: pd.DataFrame
    #: Options of the builder that answer the alarms.
    options: dict[str, Any] = field(default_factory=dict)
    #: What else to try, and what could not be checked.
    notes: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Is there no alarm?"""
        return not self.table["alarm"].any()

    @property
    def verdict(self) -> str:
        """The troubles, and the options as they are typed."""
        if self.ok:
            return "The residuals show none of the troubles that were checked."
        *others, last = self.table.index[self.table["alarm"]]
        found = f"The residuals show {', '.join(others)}{' and ' * bool(others)}{last}."
        line = ", ".join(f'{name}="{value}"' for name, value in self.options.items())
        return f"{found} Build the model again with: {line}" if line else found

    def _page(self) -> Page:
        formats = {
            "statistic": "{:.3f}".format,
            "expected": "{:.3f}".format,
            "p_value": lambda p: f"{p:.4f}" if p >= 1e-4 else "<0.0001",
        }
        found, *remedy = self.verdict.replace(" Build", "\nBuild").split("\n")
        return Page(found, remedy, self.table, {"formatters": formats}, [], self.notes)


def check(idata: Result, model: pm.Model, *, draws: int = 40, random_seed: Seed = 0) -> Check:
    """Does the model fit? Whatever else its errors have in common would be estimated as links.

    >>> report = sw.check(idata, model)
    >>> better = sw.sar(formula, data, W, unit="unit", time="time", **report.options)

    Four statistics of the standardised residuals are compared with replications from the model: the largest
    eigenvalue of the units' correlations (common shocks), the correlation of successive periods
    (persistence), Levene's F between units (unequal variances) and the kurtosis (heavy tails). Where y has
    gaps, the statistics and the replications use the observed cells alone.

    Parameters
    ----------
    draws
        How many posterior draws each statistic is averaged over.
    random_seed
        For the replications. It is fixed by default, so that a fit always gets the same report.

    Returns
    -------
    A ``Check``, with the verdict ``ok``, a ``table`` in which a p-value below 0.005 is an alarm, and the
    builder ``options`` that answer the alarms.
    """
    equations, rng = Equations(idata, model, draws), np.random.default_rng(random_seed)
    if equations.y.ndim > 2:
        raise ValueError("sw.check cannot read a y with more axes than (time, unit).")
    z, description = _normal_scores(equations), equations.description
    links = _strength(equations) if description.weights == "links" else None
    with one_blas_thread():
        findings = examine(z, _cleaning(equations.form, equations.counted), links, rng)
    notes = _unchecked(findings, equations.counted)
    if links is not None and not (description.factors or findings[SHOCKS].alarm):
        notes += _unseen_shocks(z.shape[1])
    if description.unrestricted:
        findings[VARIANCES] = Finding()
        notes.append("UnrestrictedW gives each unit its own variance, so there is none to compare.")
    table = pd.DataFrame(list(findings.values()), list(findings))
    table["alarm"] = table["p_value"] < ALARM
    remedies = Remedies(model, description, list(table.index[table["alarm"]]))
    return Check(table, remedies.options, remedies.advice + notes)


def warn_of_misfit(result: Result, model: pm.Model) -> None:
    """Check a fit of estimated links, if that takes no more than a second or so."""
    if 0 < cells_of(result, model) <= _MOST_CELLS and not (report := check(result, model)).ok:
        warn(
            "The model does not fit, so its links may be false; sw.check(idata, model) has the details. "
            + report.verdict
        )


def _normal_scores(equations: Equations) -> Array:
    """(draw, time, unit): the errors, as standard normals if the model is right."""
    y = equations.observed()
    scores = np.empty((equations.count, *y.shape))
    for batch, given in equations:
        z = equations.errors(given) / given.sigma
        if given.nu is not None:
            z = -np.sign(z) * special.ndtri(np.maximum(special.stdtr(given.nu, -np.abs(z)), 1e-300))
        scores[batch] = z
    return scores


def _strength(equations: Equations) -> float:
    """The posterior mean of the rows' sums of ``rho W``; 0 if W does not act within a period."""
    form, ones = equations.form, np.ones((1, 1, equations.y.shape[-1]))
    sums = np.zeros(equations.count)
    for batch, given in equations if form.simultaneous else ():
        sums[batch] = (given.rho * form.operator.lag(given.w, ones)).mean((1, 2))
    return float(sums.mean())


def _cleaning(form: Form, counted: Array) -> Cleaning:
    """The removal of the model's fixed effects."""
    n = counted.shape[1]
    groups = np.zeros(n, int) if form.groups is None else np.array(form.groups)
    membership = sparse.csr_array((np.ones(n), (np.arange(n), groups)))
    return Cleaning(counted, form.unit_effects, membership if form.time_effects else None)


def _unseen_shocks(periods: int) -> list[str]:
    note = (
        f"With only {periods} periods, links can stand in for common shocks and raise no alarm. See whether "
        'they survive factors="auto".'
    )
    return [note] if 2 < periods < _SHORT_PANEL else []


def _unchecked(findings: dict[str, Finding], counted: Array) -> list[str]:
    if not (rows := [name for name, finding in findings.items() if np.isnan(finding.p_value)]):
        return []
    periods, n = counted.shape
    data = (
        f"One cross-section of {n} units" if periods == 1 else f"A panel of {n} units and {periods} periods"
    )
    data += f", with {counted.sum():,} observations," * (not counted.all())
    notes = [f"{data} is too little to check for: {', '.join(rows)}."]
    if VARIANCES in rows and findings[TAILS].alarm:
        notes.append(
            "Unequal variances would look like heavy tails here. If they are known, use case_weights=."
        )
    return notes
