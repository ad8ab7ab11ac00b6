"""Exact draws of the variables whose conditional is Gaussian."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_sw._evaluation import Function
from pymc_sw._typing import Tensor
from pymc_sw.custom_steps.blocks.base import Block
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.target import Target
from pymc_sw.kernels.pencil import draw_slopes
from pymc_sw.kernels.stream import stream_from

IMPROPER_SLOPES = (
    "The slopes have no proper posterior: regressors are collinear (or W has no links) under a flat prior, "
    "or the data are not finite. Drop a regressor or give the slopes a proper prior."
)


class Slopes(Block):
    """All of ``Reading.slopes`` at once."""

    collapses = True

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        return reading.slopes

    @classmethod
    def joins(cls, reading: Reading, collapse: bool) -> bool:
        return collapse and bool(reading.slopes)

    def update(self, replica: Replica, inverse_temperature: float, rng: np.random.Generator) -> None:
        coefs, precision = np.ones(replica.target.design.size), inverse_temperature * replica.precision
        error = draw_slopes(
            replica.pencil, replica.rho, precision, replica.slope_prior, coefs, stream_from(rng)
        )
        if math.isnan(error):
            raise ValueError(IMPROPER_SLOPES)
        replica.point.update(replica.target.design.slopes(coefs))
        replica.set(coefs=coefs, **({} if self.reading.holds_effects else {"squared_error": error}))


class Noise(Block):
    """``Reading.noise``, from its prior."""

    last = True

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        return reading.noise

    def start_chain(self, target: Target, rungs: int) -> None:
        self.priors = {
            value.name: Function(self.reading.parameters(value), self.reading.values)(target.start)
            for value in self.values
        }

    def update(self, replica: Replica, inverse_temperature: float, rng: np.random.Generator) -> None:
        for name, (mean, sd) in self.priors.items():
            replica.put(name, np.asarray(mean + sd * rng.standard_normal(np.shape(replica.point[name]))))
