"""Checks of today's values that a model passes before it is sampled."""

import numpy as np

from pymc_sw._evaluation import Function
from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.distributions.likelihood import check_observed

#: Values that reach both ends of a transformed variable's range.
_REACH = np.r_[np.linspace(0, 2, 81), np.geomspace(2, 30, 40)]


def check_model(reading: Reading, start: Point | None = None) -> None:
    check_observed(reading.model)
    if not reading.supported:
        return
    start = start or reading.start
    _check_sigma(reading, start)
    if reading.graph is None:
        _check_shares(reading, start)
    if reading.form.simultaneous:
        _check_rho(reading, start)


def _check_sigma(reading: Reading, start: Point) -> None:
    (sigma,) = Function([reading.inputs.sigma], reading.values)(start)
    if not (sigma > 0).all():
        raise ValueError(
            f"The errors' standard deviation starts at {sigma.min()}. Give it, or sigma2, a prior on the "
            "positive numbers, such as pm.InverseGamma or pm.HalfNormal."
        )


def _check_shares(reading: Reading, start: Point) -> None:
    """At the start and at points around it, since a prior may happen to start on the simplex."""
    function, rng = Function([reading.inputs.w], reading.values), np.random.default_rng(0)
    free = [value for value in reading.parents(reading.inputs.w) if value.dtype.startswith("float")]
    allowed = Function([reading.log_prior(*free)], reading.values)
    for spread in (0, 0.1, 1, 1, 3, 3) if free else (0,):
        point = start | {v.name: start[v.name] + rng.normal(0, spread, start[v.name].shape) for v in free}
        (gamma,) = function(point)
        if (gamma.min() < 0 or abs(gamma.sum() - 1) > 1e-5) and np.isfinite(allowed(point)[0]):
            raise ValueError(
                f"gamma can be {gamma.round(3).tolist()}, but the shares of a ConvexW must be non-negative "
                "and sum to 1. Give it a prior on the simplex, such as pm.Dirichlet or a softmax."
            )


def _check_rho(reading: Reading, start: Point) -> None:
    """Refuse a prior for rho, or a fixed rho, that reaches a singular or explosive filter."""
    rhos = _reach_of_rho(reading, start)
    low, high, remedy = rhos.min(initial=0), rhos.max(initial=0), ""
    if reading.graph is None:
        candidates = reading.given.candidates
        bounds, admitted = candidates.bounds, low == high or candidates.admits(low, high)
    else:
        bound = 1 / _largest_row_sum(reading, start)
        bounds, admitted = (-bound, bound), max(-low, high) <= bound * (1 + 1e-6)
        if bound < 1:
            remedy = f" A row of this W can sum to {1 / bound:.0f}; max_neighbors lowers that."
    if not admitted or (reading.rho is None and np.isclose(high, bounds[1], 1e-12, 0)):
        span = "is unbounded" if max(-low, high) >= _REACH[-1] else f"spans ({low:.4g}, {high:.4g})"
        raise ValueError(
            f"The prior of rho {span}, so it reaches values at which I - rho W is singular. Keep it within "
            f"({bounds[0]:.4g}, {bounds[1]:.4g}), with pm.Uniform, sw.FourParameterBeta or "
            f"pm.TruncatedNormal for example.{remedy}"
        )


def _reach_of_rho(reading: Reading, start: Point) -> Array:
    value: Tensor = reading.rho
    if value is None:
        return Function([reading.inputs.rho], reading.values)(start)[0]
    reading.rho_prior.refresh()
    logp, rhos = reading.rho_prior(start | {value.name: np.r_[-_REACH, _REACH]})
    return rhos[np.isfinite(logp)]


def _largest_row_sum(reading: Reading, start: Point) -> int:
    """Over all the graphs that the prior allows."""
    if reading.form.operator.standardize:
        return 1
    (log_odds,) = Function(reading.parameters(reading.graph), reading.values)(start)
    return reading.op(reading.graph).rules.most_neighbors(log_odds)
