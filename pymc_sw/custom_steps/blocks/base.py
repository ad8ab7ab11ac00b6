"""What a block is."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from pymc_sw._typing import Tensor
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.target import Target


class Block:
    """An update of some variables given the others, which leaves a rung's target as it is."""

    #: The name of the step that runs it in ``pm.sample``.
    step: ClassVar[str] = "conjugate_gibbs"
    #: The name under which the cold rung's results of ``update`` are summed and stored with each draw.
    statistic: ClassVar[str | None] = None
    #: Does it integrate the Gaussian slopes out? ``Slopes`` then joins its step.
    collapses: ClassVar[bool] = False
    #: Can no other block tell whether it ran? Then once for each stored draw is enough.
    last: ClassVar[bool] = False
    #: Do the links barely shift its conditional? Then it runs in only some of a draw's further sweeps.
    occasional: ClassVar[bool] = False
    #: Blocks whose variables it moves too, in that order, in any step that runs them all.
    combines: ClassVar[tuple[type["Block"], ...]] = ()

    def __init__(self, reading: Reading, values: list[Tensor], compile_kwargs: dict[str, Any]) -> None:
        """Do the work on graphs here, once; numbers are read in ``start_chain``."""
        self.reading, self.values = reading, values
        #: Whatever it learns while ``tune`` holds.
        self.tuning: dict[str, Any] = {}
        self.tune = True

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        """The variables for which the block is right."""
        return []

    @classmethod
    def joins(cls, reading: Reading, collapse: bool) -> bool:
        """Must it run in a step that has none of its variables?"""
        return False

    def start_chain(self, target: Target, rungs: int) -> None:
        """Forget the tuning, and take in today's data."""

    def update(self, replica: Replica, inverse_temperature: float, rng: np.random.Generator) -> float | None:
        raise NotImplementedError

    def compile(self, replica: Replica, rng: np.random.Generator) -> None:
        """Call every kernel that ``update`` may call."""
        self.update(replica, 1.0, rng)
