"""The update of the coefficients of a logistic model of the links, such as a learned distance decay."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pytensor.tensor.random.basic import NormalRV

from pymc_sw._evaluation import Function
from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.custom_steps.blocks.base import Block
from pymc_sw.custom_steps.graph_tools import has_fixed_design
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.target import Target

_MOST_COEFFICIENTS = 12
#: A proposal's correlation with the current value. The coefficients and the weak links drift together, nearly
#: twice as fast if it overshoots. Short steps serve where the conditional is far from Gaussian.
_CORRELATIONS = (-0.85, -0.85, -0.85, -0.85, -0.85, 0.0, 0.8, 0.99)
#: While tuning, a point this many squared sds from the mode is moved there without a test.
_FAR = 60.0


class _Approximation(NamedTuple):
    """The conditional at a point, and the Gaussian that one Newton step from there gives."""

    point: Array
    logp: float
    mean: Array
    #: Upper triangular, of the precision.
    root: Array

    def log_proposal(self, target: Array, correlation: float) -> float:
        """Up to a constant."""
        z = self.root @ (target - self.mean - correlation * (self.point - self.mean))
        return float(np.log(self.root.diagonal()).sum() - z @ z / (2 * (1 - correlation**2)))


class LinkModel(Block):
    """By Newton proposals, for a few Normal coefficients of linear log-odds. NUTS takes any others."""

    step = "link_model"

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        if reading.links is None or reading.op(reading.links).rules.counted:
            return []
        (log_odds,), own = reading.parameters(reading.links), reading.rv(reading.links)
        values = [value for value in reading.values if value in reading.parents(log_odds)]
        normal = all(
            isinstance(reading.op(v), NormalRV) and reading.depends[reading.rv(v)] == {v} for v in values
        )
        plain = normal and all(
            v in reading.reals and not reading.feeds(v) and reading.transform(v) is None for v in values
        )
        if not (plain and sum(map(reading.size, values)) <= _MOST_COEFFICIENTS):
            return []
        alone = set(reading.prior_terms(*values)) == {own, *map(reading.rv, values)}
        return values if alone and all(has_fixed_design(log_odds, v, values) for v in values) else []

    def start_chain(self, target: Target, rungs: int) -> None:
        reading, start = self.reading, target.start
        self.shapes = {value.name: start[value.name].shape for value in self.values}
        self.centre = self._flat(start)
        log_odds, rules = (
            Function(reading.parameters(reading.links), reading.values),
            reading.op(reading.links).rules,
        )
        (at_start,) = log_odds(start)
        self.free = np.isfinite(at_start) & (rules.links.upper if rules.symmetric else True)
        self.offset, steps = at_start[self.free], np.eye(len(self.centre))
        moved = (log_odds(self._point(start, self.centre + step))[0][self.free] for step in steps)
        self.design = np.array([values - self.offset for values in moved])
        means, sds = zip(
            *(Function(reading.parameters(v), reading.values)(start) for v in self.values), strict=True
        )
        self.prior_mean, sd = (
            np.concatenate(list(map(np.broadcast_to, part, self.shapes.values())), axis=None)
            for part in (means, sds)
        )
        self.prior_precision = sd.astype(np.float64) ** -2

    def update(self, replica: Replica, inverse_temperature: float, rng: np.random.Generator) -> None:
        linked = replica.point[self.reading.graph.name][self.free]
        current = self._approximate(self._flat(replica.point), linked)
        distance = np.linalg.norm(current.root @ (current.mean - current.point))
        correlation, noise = (
            _CORRELATIONS[rng.integers(len(_CORRELATIONS))],
            rng.standard_normal(len(self.centre)),
        )
        far = self.tune and distance**2 > _FAR
        if far:  # no further than changes the links' log-odds by 1
            reach = np.abs((current.mean - current.point) @ self.design).max()
            correlation, noise = max(1 - 1 / reach, 0.0), 0 * noise
        point = current.mean + correlation * (current.point - current.mean)
        point += math.sqrt(1 - correlation**2) * np.linalg.solve(current.root, noise)
        proposed = self._approximate(point, linked)
        gain = proposed.logp - current.logp
        if not far:
            gain += proposed.log_proposal(current.point, correlation) - current.log_proposal(
                point, correlation
            )
        if gain + rng.standard_exponential() > 0:
            for name, value in self._point({}, point).items():
                replica.put(name, value)

    def _approximate(self, point: Array, linked: Array) -> _Approximation:
        log_odds, pull = self.offset + (point - self.centre) @ self.design, self.prior_mean - point
        small = np.exp(-np.abs(log_odds))
        p = np.where(log_odds > 0, 1.0, small) / (1 + small)
        logp = linked @ log_odds - np.maximum(log_odds, 0).sum() - np.log(1 + small).sum()
        slope = self.design @ (linked - p) + self.prior_precision * pull
        precision = (self.design * (p * (1 - p))) @ self.design.T + np.diag(self.prior_precision)
        logp -= self.prior_precision @ pull**2 / 2
        return _Approximation(
            point, logp, point + np.linalg.solve(precision, slope), np.linalg.cholesky(precision).T
        )

    def _flat(self, point: Point) -> Array:
        return np.concatenate([point[name] for name in self.shapes], axis=None)

    def _point(self, others: Point, flat: Array) -> Point:
        parts = np.split(flat, np.cumsum([math.prod(shape) for shape in self.shapes.values()])[:-1])
        return others | {
            name: part.reshape(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }
