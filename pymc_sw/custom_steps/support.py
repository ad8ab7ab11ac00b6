"""Checks that a model passes before it is sampled."""

import numpy as np

from pymc_sw._evaluation import Function
from pymc_sw.custom_steps.graph_tools import over_grid
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.distributions.operators import SparseW


def check_model(reading: Reading) -> None:
    if not reading.supported or "checked" in reading.shared:
        return
    _check_sigma(reading)
    if reading.form.simultaneous:
        _check_rho(reading)
    reading.shared["checked"] = True


def _check_sigma(reading: Reading) -> None:
    with np.errstate(invalid="ignore"):
        (sigma,) = Function([reading.inputs.sigma], reading.values)(reading.start)
    if not (sigma > 0).all():
        raise ValueError(
            f"The errors' standard deviation starts at {sigma.min()}. Give it, or sigma2, a prior on the "
            "positive numbers, such as pm.InverseGamma or pm.HalfNormal."
        )


def _check_rho(reading: Reading) -> None:
    """Refuse a prior for rho, or a fixed rho, that reaches a singular or explosive filter."""
    value, rho = reading.rho, reading.inputs.rho
    if value is not None:
        own = reading.terms[reading.model.values_to_rvs[value]][0]
        graphs, grid = over_grid([own, rho], value)
        reach = np.r_[np.linspace(0, 2, 81), np.geomspace(2, 30, 40)]
        with np.errstate(all="ignore"):
            logp, rhos = Function(graphs, [*reading.values, grid])(
                {**reading.start, value.name: np.r_[-reach, reach]}
            )
        rhos = rhos[np.isfinite(logp)]
    else:
        (rhos,) = Function([rho], reading.values)(reading.start)
    low, high = rhos.min(initial=0), rhos.max(initial=0)

    operator, remedy = reading.form.operator, ""
    if isinstance(operator, SparseW):
        bounds = operator.candidates.bounds
        admitted = low == high or operator.candidates.admits(low, high)
    else:
        bound = 1 / largest_row_sum(reading)
        bounds, admitted = (-bound, bound), max(-low, high) <= bound * (1 + 1e-6)
        if bound < 1:
            remedy = f" A row of this W can sum to {1 / bound:.0f}; max_neighbors lowers that."
    if not admitted or (value is None and np.isclose(high, bounds[1], 1e-12, 0)):
        span = "is unbounded" if max(-low, high) >= 30 else f"spans ({low:.4g}, {high:.4g})"
        raise ValueError(
            f"The prior of rho {span}, so it reaches values at which I - rho W is singular. Keep it within "
            f"({bounds[0]:.4g}, {bounds[1]:.4g}), with pm.Uniform, sw.FourParameterBeta or "
            f"pm.TruncatedNormal for example.{remedy}"
        )


def largest_row_sum(reading: Reading) -> int:
    """Over all the graphs that the prior allows."""
    if getattr(reading.form.operator, "standardize", True):
        return 1
    (log_odds,) = Function(reading.parameters(reading.graph), reading.values)(reading.start)
    return reading.op(reading.graph).rules.most_neighbors(log_odds)
