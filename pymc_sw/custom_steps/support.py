"""Checks of today's values that a model passes before it is sampled."""

from collections.abc import Iterator, Sequence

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
    _check_means(reading, start)
    if reading.graph is None:
        _check_shares(reading, start)
    if reading.form.simultaneous:
        _check_rho(reading, start)
    if reading.inputs.nu is not None:
        _check_positive("nu", Function([reading.inputs.nu], reading.values)(start)[0])
    if reading.form.dynamic:
        _check_stability(reading, start)


def check_scales(reading: Reading, names: Sequence[str]) -> None:
    """Refuse a prior that starts one of the named variables where it cannot be a scale."""
    graphs = reading.model.replace_rvs_by_values([reading.model[name] for name in names])
    for name, value in zip(names, Function(graphs, reading.values)(reading.start), strict=True):
        _check_positive(name, value)


def _check_positive(name: str, value: Array) -> None:
    if (faulty := value[~((value > 0) & (value < np.inf))]).size:
        raise ValueError(
            f"{name} starts at {faulty[0]:g}, but it must be positive and finite. Give it a prior on the "
            "positive numbers, such as pm.Gamma or pm.HalfNormal."
        )


def _check_sigma(reading: Reading, start: Point) -> None:
    (sigma,) = Function([reading.inputs.sigma], reading.values)(start)
    if not (sigma > 0).all():
        raise ValueError(
            f"The errors' standard deviation starts at {sigma.min()}. Give it, or sigma2, a prior on the "
            "positive numbers, such as pm.InverseGamma or pm.HalfNormal."
        )


def _check_means(reading: Reading, start: Point) -> None:
    means = Function([reading.inputs.mu, reading.inputs.lagged_mu], reading.values)(start)
    for name, mean in zip(("mu", "lagged_mu"), means, strict=True):
        if len(places := np.argwhere(~np.isfinite(mean))):
            raise ValueError(
                f"{name} is not finite at {places[0].tolist()}. If regressors have gaps, sw.Regressors "
                "imputes them."
            )


def _check_shares(reading: Reading, start: Point) -> None:
    """At the start and at points around it, since a prior may happen to start on the simplex."""
    for gamma in _values_around(reading, reading.inputs.w, start, (0, 0.1, 1, 1, 3, 3)):
        if gamma.min() < 0 or abs(gamma.sum() - 1) > 1e-5:
            raise ValueError(
                f"gamma can be {gamma.round(3).tolist()}, but the shares of a ConvexW must be non-negative "
                "and sum to 1. Give it a prior on the simplex, such as pm.Dirichlet or a softmax."
            )


def _check_stability(reading: Reading, start: Point) -> None:
    """The likelihood cuts the priors down to the stable region, so they must reach into it."""
    stable = reading.stable
    if Function([stable], reading.values)(start)[0]:
        return
    if not any(_values_around(reading, stable, start, np.repeat([0.1, 1, 3, 10, 30], 400).tolist())):
        raise ValueError(
            "The priors of phi, eta and rho allow no values at which shocks die out. With a row-standardised "
            "W that takes |phi + eta| < 1 - rho and |phi - eta| < 1 + rho, where rho counts only if it "
            "multiplies W y. For a unit root, model the changes in y instead."
        )


def _values_around(
    reading: Reading, graph: Tensor, start: Point, spreads: Sequence[float]
) -> Iterator[Array]:
    """The graph at a random point for each spread, if the priors allow that point."""
    behind, rng = reading.parents(graph), np.random.default_rng(0)
    free = [value for value in reading.values if value in behind and value.dtype.startswith("float")]
    function = Function([graph, reading.log_prior(*free)], reading.values)
    for spread in spreads if free else (0,):
        point = start | {v.name: start[v.name] + rng.normal(0, spread, start[v.name].shape) for v in free}
        value, log_prior = function(point)
        if np.isfinite(log_prior):
            yield value


def _check_rho(reading: Reading, start: Point) -> None:
    """Refuse a prior for rho, or a fixed rho, that reaches a singular or explosive filter."""
    rhos = reach_of_rho(reading, start)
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


def reach_of_rho(reading: Reading, start: Point) -> Array:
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
