"""The update of phi and eta."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_sw._typing import Tensor
from pymc_sw.custom_steps.blocks.base import Block
from pymc_sw.custom_steps.blocks.cloud import Cloud
from pymc_sw.custom_steps.blocks.scalars import choose_rho
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.target import Target


class Dynamics(Block):
    """With the slopes integrated out, and together with rho, which the data and stability tie to both."""

    step, collapses, occasional = "griddy_gibbs", True, True

    def __init__(self, reading: Reading, values: list[Tensor], compile_kwargs: dict[str, Any]) -> None:
        super().__init__(reading, values, compile_kwargs)
        moved, inputs = [*values, *reading.drivers("rho")], reading.inputs.present()
        graphs = [inputs[name] for name in ("rho", "phi", "eta") if name in inputs]
        self.cloud = Cloud(reading, moved, reading.log_prior(*moved), graphs)

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        return reading.drivers("phi", "eta")

    def start_chain(self, target: Target, rungs: int) -> None:
        self.tuning = self.cloud.start_chain()

    def update(self, replica: Replica, inverse_temperature: float, rng: np.random.Generator) -> None:
        values, log_prior, parts = self.cloud.around(replica.point, self.tuning, inverse_temperature, rng)
        coefficients = np.empty((len(parts), self.cloud.size))
        for row, part in zip(coefficients, parts, strict=True):
            row[:] = part
        rhos, dynamics = coefficients[0], coefficients[1:].T.copy()
        logp = log_prior + replica.dynamic_marginals(rhos, dynamics, inverse_temperature)
        if not math.isfinite(logp[0]):
            raise ValueError(
                f"The chain starts at rho = {replica.rho:.3g} and {replica.dynamics.round(3).tolist()} for "
                "phi and eta, where shocks do not die out or the prior is 0. Pass smaller ones in initvals."
            )
        choice, known, logp = choose_rho(replica, rhos, logp, 0, inverse_temperature, rng)
        if self.tune:
            self.cloud.adapt(self.tuning, values, logp, inverse_temperature)
        if position := choice.position:
            known |= {"rho": float(rhos[position]), "dynamics": dynamics[position]}
            for name, value in self.cloud.moves(values, position).items():
                replica.put(name, value, **known)
