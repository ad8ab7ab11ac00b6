"""Student errors, as Gaussian ones with a Gamma weight for each cell."""

from collections.abc import Sequence

import numpy as np

from pymc_sw._typing import Array, Tensor
from pymc_sw.custom_steps.blocks.base import Block
from pymc_sw.custom_steps.blocks.scalars import GridBlock
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.kernels.student import student_log_likelihood


class Tails(GridBlock):
    """nu, with the weights integrated out."""

    part, window, occasional = "nu", 24, True

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        return reading.drivers("nu")

    def graph(self) -> Tensor:
        return self.reading.inputs.nu

    def log_likelihood(self, replica: Replica, parts: Array, inverse_temperature: float) -> Array:
        return inverse_temperature * student_log_likelihood(
            replica.target.of_equations(replica.squares()), parts
        )


class Mixing(Block):
    """The weights are no variable of the model, so every step starts by drawing them.

    ``(1 + z^2 / nu) ** (-b (nu + 1) / 2)`` is the integral over v of ``exp(-b v z^2 / 2)`` times
    ``v ** (b (nu + 1) / 2 - 1) * exp(-b v nu / 2)``, up to a factor in nu and b.
    """

    @classmethod
    def joins(cls, reading: Reading, collapse: bool) -> bool:
        return reading.supported and reading.inputs.nu is not None

    def update(self, replica: Replica, inverse_temperature: float, rng: np.random.Generator) -> None:
        rate = inverse_temperature / 2 * (replica.nu + replica.squares())
        replica.set(mixing=rng.standard_gamma(inverse_temperature * (replica.nu + 1) / 2, rate.shape) / rate)
