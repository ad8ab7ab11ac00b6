"""From panels to the second-stage model, by way of the first stage."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_sw._compat import groups
from pymc_sw._typing import Array, Result
from pymc_sw.custom_steps.shrinkage_gibbs import best_steps
from pymc_sw.distributions.stage import Layout, declare_stage
from pymc_sw.distributions.stage_likelihood import declared_stage, stage_facts
from pymc_sw.inputs.formula import INTERCEPT
from pymc_sw.inputs.messages import warn
from pymc_sw.inputs.panel import Panel
from pymc_sw.kernels.shrinkage.cavi import fit_equations
from pymc_sw.kernels.shrinkage.joint import fit_jointly
from pymc_sw.kernels.shrinkage.stage import Stage, make_stage, residual_variance
from pymc_sw.models import instruments
from pymc_sw.models.unrestricted_w import UnrestrictedW, used_regressors
from pymc_sw.results.lambdas import add_effects

#: A sweep of the joint first stage costs n**4: about a minute in all at this size.
MAX_JOINT = 200


@dataclass(frozen=True)
class Structure:
    """``G`` spatial equations. A regressor named after a response is endogenous."""

    responses: Sequence[str]
    regressors: Sequence[str]  #: without the intercept
    units: pd.Index
    times: pd.Index
    y: Array  #: (G, T, n)
    x: Array  #: (T, n, K)
    used: Array  #: (G, n, K), boolean
    intercept: bool
    unit_effects: bool
    is_system: bool

    def coords(self, regressors: Sequence[str]) -> dict[str, Any]:
        """The labels that both stages share."""
        constant = [INTERCEPT] * (self.intercept and not self.unit_effects)
        return {"time": self.times, "effect": list(regressors), "regressor": [*constant, *regressors]}


def check_panel(panel: Panel) -> None:
    """Refuse the data layouts that leave Lambda unidentified."""
    if not panel.is_panel:
        raise ValueError(
            "UnrestrictedW estimates each unit's equation from its own time series, so it needs a panel. "
            "Pass time=, or use a known W for one cross-section."
        )
    if panel.fixed_effects in ("time", "both"):
        raise ValueError(
            f"fixed_effects={panel.fixed_effects!r} cannot be used with UnrestrictedW: time effects absorb "
            "any row that is added to every row of Lambda, so Lambda is not identified. Use "
            "fixed_effects='unit', and put common shocks in the formula as regressors."
        )


def structure_of(
    panels: Mapping[str, Panel], regressors: Sequence[Mapping[str, Array]], W: UnrestrictedW, is_system: bool
) -> Structure:
    """From each response's panel, and its equation's regressors as (T, n) without the initial periods."""
    first = next(iter(panels.values()))
    check_panel(first)
    y = np.stack([panel.y[panel.lag :] for panel in panels.values()])
    columns = {name: values for own in regressors for name, values in own.items() if name != INTERCEPT}
    names = list(columns)
    x = np.array(list(columns.values())).reshape(len(names), *y.shape[1:])
    in_equation = np.array([[name in own for name in names] for own in regressors], bool)
    return Structure(
        responses=list(panels),
        regressors=names,
        units=first.units,
        times=first.times[first.lag :],
        y=y,
        x=np.ascontiguousarray(x.transpose(1, 2, 0)),
        used=in_equation[:, None] & used_regressors(W, first.units, names),
        intercept=INTERCEPT in first.regressors or bool(first.fixed_effects),
        unit_effects=bool(first.fixed_effects),
        is_system=is_system,
    )


def single_equation(panel: Panel, W: UnrestrictedW, priors: Any) -> pm.Model:
    """The spatial autoregression with an unrestricted, real-valued matrix of spillovers."""
    regressors = {name: panel.x[:, :, k] for k, name in enumerate(panel.regressors)}
    structure = structure_of({panel.response: panel}, [regressors], W, is_system=False)
    return second_stage(structure, W, priors, panel=panel, finish=add_effects)


def second_stage(structure: Structure, W: UnrestrictedW, priors: Any, **facts: Any) -> pm.Model:
    """Run the first stage, and declare the second on its fitted values."""
    s = structure
    for name, y, used in zip(s.responses, s.y, s.used, strict=True):
        instruments.check_own_regressors(y, s.x, used, s.units, name, s.regressors, s.intercept)
    settings = {"prior": W.shrinkage, "intercept": s.intercept, "shrink_slopes": W.shrink_slopes}
    first, layout, coords = _first_stage(s, settings)
    fitted, layout = _fitted(first, layout, coords, W.first_stage)
    fitted = fitted.reshape(len(s.times), len(s.responses), -1).transpose(1, 0, 2)

    x = s.x.copy()
    for k, name in enumerate(s.regressors):
        if name in s.responses:
            x[:, :, k] = fitted[s.responses.index(name)]
    n, pick = len(s.units), slice(None) if s.is_system else 0
    per_equation = (s.y, fitted, np.stack([x] * len(s.y)), s.used, np.stack([1 - np.eye(n)] * len(s.y)))
    response, shared, own, used, link_scale = (np.ascontiguousarray(array[pick]) for array in per_equation)
    left = residual_variance(response, s.x, used, s.intercept)
    stage = make_stage(response, shared, own, used, link_scale, left=left, pooled=W.pooled_slopes, **settings)
    labels = s.coords(s.regressors) | {"unit": s.units, "neighbor": s.units}
    if s.is_system:
        labels["equation"] = list(s.responses)
    rows = ("equation", "unit") if s.is_system else ("unit",)
    facts |= {
        "first_stage": partial(declare_stage, first, layout, coords, steps=best_steps),
        "steps": best_steps,
    }
    return declare_stage(stage, Layout("Lambda", rows, "neighbor", s.unit_effects), labels, priors, **facts)


def first_stage_model(model: pm.Model, priors: Mapping[str, Any] | None = None) -> pm.Model:
    """The first stage behind an ``UnrestrictedW`` model: each response on every unit's regressors.

    >>> first = sw.fit(sw.first_stage_model(model, priors={"Pi": pm.Laplace.dist(0, 0.1)}))
    >>> model = sw.sar("y ~ x", table, W=sw.UnrestrictedW(first_stage=first), unit="unit", time="time")

    ``Pi`` is the response to one standard deviation of each instrument, and ``fitted`` is what the second
    stage uses. The joint first stage has ``error_precision`` in place of ``sigma2``.

    Returns
    -------
    A ``pm.Model``, for ``sw.fit`` or ``sw.sample``.
    """
    if "first_stage" not in stage_facts(model):
        raise ValueError("Only a model that was built with W=sw.UnrestrictedW(...) has a first stage.")
    declared_stage(model)  # refuses changed data
    return stage_facts(model)["first_stage"](priors)


def _first_stage(s: Structure, settings: Mapping[str, Any]) -> tuple[Stage, Layout, dict[str, Any]]:
    """One batch for all responses and units. A unit's own regressors are those of all its equations."""
    exogenous = np.array([name not in s.responses for name in s.regressors], bool)
    names = [name for name in s.regressors if name not in s.responses]
    x, used = s.x[:, :, exogenous], s.used[:, :, exogenous].max(axis=0)
    if s.is_system:
        for name, y in zip(s.responses, s.y, strict=True):
            instruments.check_own_regressors(y, x, used, s.units, name, names, s.intercept)
    found = instruments.collect(x, used, s.units, names, s.intercept)
    instruments.check_identified(found, len(s.units) - 1 + s.used.sum(axis=-1), s.units, s.intercept)

    count = len(s.responses)
    response, x, used = np.hstack(list(s.y)), np.tile(x, (1, count, 1)), np.tile(used, (count, 1))
    left = residual_variance(response, x, used, s.intercept)
    # The priors hold a row's absolute sum near one. Here it is the sum of squares that the data's variance
    # bounds, so the unit grows with the root of the number of instruments.
    outside = np.tile(found.outside, (count, 1))
    link_scale = np.sqrt(left * outside.sum(axis=1))[:, None] * outside
    stage = make_stage(response, found.values, x, used, link_scale, left=left, pooled=False, **settings)
    instruments.check_strength(stage)
    row = "series" if s.is_system else "unit"
    series = [f"{name} of {unit}" for name in s.responses for unit in s.units] if s.is_system else s.units
    coords = s.coords(names) | {row: series, "instrument": found.labels}
    return stage, Layout("Pi", (row,), "instrument", s.unit_effects), coords


def _fitted(stage: Stage, layout: Layout, coords: dict[str, Any], how: str | Result) -> tuple[Array, Layout]:
    """The posterior mean of the fitted values, (T, G n), and the layout with the errors' scale if joint."""
    if not isinstance(how, str):
        return _fitted_from(how, stage, layout, coords), layout
    if how == "joint" and len(stage.used) > MAX_JOINT:
        raise ValueError(
            f"first_stage='joint' handles up to {MAX_JOINT} series, because its cost grows with their fourth "
            f"power, and there are {len(stage.used):,}. Use first_stage='separate'."
        )
    (equations,) = stage.equations()
    fit = fit_equations(equations, stage.prior)
    if how == "joint":
        error_sd = fit.weight**-0.5
        fit, layout = fit_jointly(fit, error_sd, stage.prior).coefficients, replace(layout, error_sd=error_sd)
    if not fit.converged:
        warn(
            f"The first stage has not converged in {len(fit.elbo):,} sweeps, so its fitted values are rough."
        )
    return equations.predict(fit.mean).T + stage.level_mean, layout


def _fitted_from(result: Result, stage: Stage, layout: Layout, coords: dict[str, Any]) -> Array:
    found = groups(result)
    fitted = found["posterior"]["fitted"].mean(("chain", "draw"))
    if (
        fitted.dims != layout.cells
        or not all(np.array_equal(fitted[dim], coords[dim]) for dim in layout.cells)
        or not np.array_equal(found["observed_data"]["y"], stage.response)
    ):
        raise ValueError(
            "first_stage= was fitted to other units, periods or responses than these data. Fit "
            "sw.first_stage_model(model) for a model of the same table and formula."
        )
    return fitted.to_numpy()
