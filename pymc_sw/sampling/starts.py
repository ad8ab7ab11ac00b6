"""Dispersed starting points. PyMC starts all chains of a custom step at one point, which flatters R-hat."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform
from pymc.initial_point import make_initial_point_fn

from pymc_sw._evaluation import Function
from pymc_sw._typing import Point
from pymc_sw.custom_steps.graph_tools import power_law
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.distributions.adjacency import AdjacencyRV
from pymc_sw.distributions.graphs import random_graph
from pymc_sw.inputs.messages import listing

_JITTER = 1.5
_TRIES = 20


def noisy_start(reading: Reading, point: Point) -> Point:
    """The point with a common error variance that is large enough to explain all that its mean does not.

    Where the slopes' prior and the data conflict, the posterior has a mode there and one at a close fit.
    """
    for value in reading.variances:
        if value.ndim == 0 and (law := power_law(reading.inputs.sigma, value)):
            scaled = (reading.y - reading.inputs.mu) / reading.inputs.sigma
            (mean_square,) = Function([(scaled**2).mean()], reading.values)(point)
            return point | {
                value.name: np.asarray(
                    point[value.name] + np.log(np.maximum(mean_square, 1)) / (2 * law.rate)
                )
            }
    return point


def as_initvals(model: pm.Model, starts: list[Point]) -> list[Point]:
    """By the variables' own names. PyMC cannot invert every transform whose value it is given."""
    function = Function(model.replace_rvs_by_values(model.free_RVs), model.value_vars)
    return [{rv.name: value for rv, value in zip(model.free_RVs, function(s), strict=True)} for s in starts]


def dispersed_starts(reading: Reading, chains: int, initvals: Any, rng: np.random.Generator) -> list[Point]:
    """Graphs from their prior, and bounded variables jittered; whatever the user set is kept.

    Unbounded variables stay at their prior's centre, since no jitter would suit every scale. Every other
    chain takes its error variance from ``noisy_start``.
    """
    model = reading.model
    given: Sequence[Any] = (
        [initvals] * chains if initvals is None or isinstance(initvals, Mapping) else initvals
    )
    if len(given) != chains:
        raise ValueError(f"initvals has {len(given)} entries, but there are {chains} chains.")
    graphs = [value for value in reading.values if isinstance(reading.op(value), AdjacencyRV)]
    log_odds = {value: Function(reading.parameters(value), reading.values) for value in graphs}
    # Only a potential, or the stability of a dynamic model, can forbid what the variables' own priors allow.
    limits = [reading.logp(model.potentials), pt.switch(reading.stable, 0.0, -np.inf)]
    allowed = Function(limits, reading.values)

    def disperse(centre: Point, named: set[str], noisy: bool) -> Point:
        point = dict(centre)
        for value in reading.values:
            rv = model.values_to_rvs[value]
            if named & {rv.name, value.name} or model.rvs_to_initial_values.get(rv) is not None:
                continue
            bounded = not isinstance(reading.transform(value), ZeroSumTransform | None)
            if noisy and value in reading.variances:
                point[value.name] = noisy_start(reading, centre)[value.name]
            if value in log_odds and value.ndim == 2:
                point[value.name] = random_graph(log_odds[value](point)[0], reading.op(value).rules, rng)
            elif reading.transform(value) is None and value in reading.drivers("phi", "eta"):
                point[value.name] = np.asarray(point[value.name] * rng.random())  # towards stability
            elif bounded and value.dtype.startswith("float"):
                jitter = rng.uniform(-_JITTER, _JITTER, point[value.name].shape)
                point[value.name] = np.asarray(point[value.name] + jitter, value.dtype)
        return point

    starts, default = [], reading.start
    for chain, overrides in enumerate(given):
        centre = make_initial_point_fn(model=model, overrides=overrides)(0) if overrides else default
        if outside := [reading.rv(v).name for v in reading.values if np.isnan(centre[v.name]).any()]:
            raise ValueError(f"The starting value of {listing(outside)} lies outside its prior's range.")
        tries = (
            disperse(centre, {getattr(key, "name", key) for key in overrides or ()}, chain % 2 == 1)
            for _ in range(_TRIES)
        )
        starts.append(next((point for point in tries if np.isfinite(allowed(point)).all()), dict(centre)))
    return starts
