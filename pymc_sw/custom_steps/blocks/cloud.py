"""A joint update of a few scalars under any prior, which evaluates the model's graphs once.

A centre is drawn from a Gaussian around the current value, and other points from the same Gaussian around the
centre. Any of them is as likely to have been the first, so a Gibbs draw among them leaves the conditional as
it is.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.custom_steps.graph_tools import over_grid
from pymc_sw.custom_steps.reading import Reading

#: The Gaussian's covariance is tuned to this multiple of the jumps', which is twice the conditional's.
_WIDTH = 2.0
_WIDEST = 10.0


class Points(NamedTuple):
    """The first is the current one."""

    values: Array  # (variable, point)
    log_prior: Array
    parts: list[Array]


class Cloud:
    def __init__(
        self, reading: Reading, values: list[Tensor], log_prior: Tensor, graphs: list[Tensor]
    ) -> None:
        self.names, self.size = [value.name for value in values], 20 * len(values)
        self._function = over_grid([log_prior, *graphs], values, reading.values)

    def start_chain(self) -> dict[str, Any]:
        """Returns the tuning."""
        self._function.refresh()
        return {"root": 0.2 * np.eye(len(self.names)), "updates": 0}

    def around(
        self, point: Point, tuning: dict[str, Any], inverse_temperature: float, rng: np.random.Generator
    ) -> Points:
        noise = rng.standard_normal((len(self.names), self.size))
        steps = tuning["root"] @ noise / math.sqrt(inverse_temperature)
        values = np.array([point[name] for name in self.names])[:, None] + (steps - steps[:, :1])
        log_prior, *parts = self._function(point | dict(zip(self.names, values, strict=True)))
        return Points(values, log_prior, parts)

    def adapt(self, tuning: dict[str, Any], values: Array, logp: Array, inverse_temperature: float) -> None:
        """Move the covariance towards that of the jumps, which also grows while the chain is on its way."""
        weights = np.exp(np.where(np.isfinite(logp), logp - np.nanmax(logp), -np.inf))
        jumps = values - values[:, :1]
        found = _WIDTH * inverse_temperature * (jumps * weights) @ jumps.T / weights.sum()
        tuning["updates"] += 1
        rate, covariance = 0.5 / math.sqrt(tuning["updates"]), tuning["root"] @ tuning["root"].T
        covariance = (1 - rate) * covariance + rate * found
        covariance *= min(1.0, _WIDEST**2 / covariance.max())
        tuning["root"] = np.linalg.cholesky(covariance + np.diag(1e-4 * covariance.diagonal() + 1e-16))

    def moves(self, values: Array, position: int) -> Point:
        return {name: np.asarray(value) for name, value in zip(self.names, values[:, position], strict=True)}
