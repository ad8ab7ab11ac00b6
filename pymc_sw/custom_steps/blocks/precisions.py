"""Exact draws of Gamma factors of the errors' precisions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.tensor.random.basic import GammaRV
from scipy.special import gammaln

from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.custom_steps.blocks.base import Block
from pymc_sw.custom_steps.blocks.cloud import Cloud
from pymc_sw.custom_steps.graph_tools import power_law
from pymc_sw.custom_steps.parts import Part
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.target import Target
from pymc_sw.kernels.grid import choose


class GammaFactor:
    """One of ``Reading.variances``, seen as a factor of the precision: itself, or its reciprocal."""

    def __init__(self, reading: Reading, value: Tensor) -> None:
        self.name, self._sign = value.name, 1 if isinstance(reading.op(value), GammaRV) else -1
        #: Its Gamma prior's shape and rate. PyTensor's Gamma takes a scale, whose reciprocal is the rate.
        self.prior = Part(reading, reading.parameters(value), self.shape_and_rate)
        #: Does it multiply the scalar ``precision``, and leave the weights alone?
        self.common = value not in reading.parents(reading.precision_and_weights[1])

    def shape_and_rate(self, shape: Array, scale: Array) -> tuple[Array, Array]:
        return shape.astype(np.float64), scale.astype(np.float64) ** -self._sign

    def at(self, point: Point) -> Array:
        return np.exp(self._sign * point[self.name])

    def move(self, replica: Replica, factor: Array) -> None:
        known = (
            {"precision": replica.precision * (factor / self.at(replica.point)).item()} if self.common else {}
        )
        value = np.asarray(self._sign * np.log(factor)).reshape(np.shape(replica.point[self.name]))
        replica.put(self.name, value, **known)


def entry_of_each_cell(reading: Reading, value: Tensor, target: Target) -> Part[Array]:
    """Which entry of a variable scales the error of each cell, in the order of ``Target.of_equations``."""
    law, shape = power_law(reading.inputs.sigma, value), (target.design.periods, target.design.n)
    assert law is not None
    return Part(reading, [law.index], lambda index: target.of_equations(np.broadcast_to(index, shape).T))


def squares_by_entry(
    replica: Replica, name: str, entries: Part[Array], inverse_temperature: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """For each entry of a variable: its cells' power in the target, and their sum of ``h * e ** 2``."""
    shape, cells = replica.point[name].shape, entries(replica.point)
    squares = replica.precision * replica.weights * replica.draw_errors(inverse_temperature, rng) ** 2
    powers = np.bincount(cells, minlength=math.prod(shape)) * replica.weight_power(inverse_temperature)
    return powers.reshape(shape), np.bincount(
        cells, replica.target.of_equations(squares), powers.size
    ).reshape(shape)


def _pooling(reading: Reading, variance: Tensor) -> list[Tensor]:
    """The scalars that are nothing but parameters of the prior of a vector of variances."""
    rv = reading.rv(variance)
    values = [v for v in reading.reals if v in reading.depends[rv] and v.ndim == 0 and not reading.feeds(v)]
    return values if variance.ndim == 1 else []


class Precisions(Block):
    """One variance for all errors, or one for each unit, group or cell."""

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        return reading.variances

    def variances(self) -> list[Tensor]:
        return self.values

    def start_chain(self, target: Target, rungs: int) -> None:
        self.factors = [GammaFactor(self.reading, value) for value in self.variances()]
        self.entries = {
            value.name: entry_of_each_cell(self.reading, value, target) for value in self.variances()
        }

    def update(self, replica: Replica, inverse_temperature: float, rng: np.random.Generator) -> None:
        for factor in self.factors:
            if factor.common:
                power: Any = replica.precision_power(inverse_temperature)
                error: Any = replica.precision * replica.squared_error
            else:
                power, error = squares_by_entry(
                    replica, factor.name, self.entries[factor.name], inverse_temperature, rng
                )
            # The error is proportional to the factor.
            loss = inverse_temperature * error / (2 * factor.at(replica.point))
            shape, rate = self.prior(factor, replica, power, loss, rng)
            factor.move(replica, rng.standard_gamma(shape + power) / (rate + loss))

    def prior(
        self, factor: GammaFactor, replica: Replica, power: Array, loss: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The factor's prior shape and rate. Its likelihood is ``factor ** power * exp(-factor * loss)``."""
        return factor.prior(replica.point)


class Pooling(Precisions):
    """The parameters of the prior of a vector of variances, with the vector integrated out and redrawn."""

    occasional = True

    def __init__(self, reading: Reading, values: list[Tensor], compile_kwargs: dict[str, Any]) -> None:
        super().__init__(reading, values, compile_kwargs)
        self.clouds = {}
        for variance in reading.variances:
            if pooling := [value for value in _pooling(reading, variance) if value in values]:
                others = [term for term in reading.prior_terms(*pooling) if term is not reading.rv(variance)]
                parameters = reading.parameters(variance)
                self.clouds[variance.name] = Cloud(reading, pooling, reading.logp(others), parameters)

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        return list(dict.fromkeys(v for variance in reading.variances for v in _pooling(reading, variance)))

    def variances(self) -> list[Tensor]:
        return [value for value in self.reading.variances if value.name in self.clouds]

    def start_chain(self, target: Target, rungs: int) -> None:
        super().start_chain(target, rungs)
        self.tuning = {name: cloud.start_chain() for name, cloud in self.clouds.items()}

    def prior(
        self, factor: GammaFactor, replica: Replica, power: Array, loss: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        cloud, tuning = self.clouds[factor.name], self.tuning[factor.name]
        values, log_prior, parts = cloud.around(replica.point, tuning, 1.0, rng)
        shape, rate = (part + np.zeros((cloud.size, 1)) for part in factor.shape_and_rate(*parts))
        if np.ptp(power) == 0:  # which spares most of the Gamma functions
            power = np.ravel(power)[:1]
        with np.errstate(all="ignore"):
            constants = gammaln(shape + power) - gammaln(shape) + shape * np.log(rate)
            logp = log_prior + (constants - (shape + power) * np.log(rate + loss)).sum(1)
        if self.tune:
            cloud.adapt(tuning, values, logp, 1.0)
        position = choose(logp, rng.random()).position
        for name, value in cloud.moves(values, position).items():
            replica.put(name, value)
        return shape[position], rate[position]
