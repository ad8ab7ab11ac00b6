"""The update of the shares of a convex combination of matrices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pymc.logprob.transforms import SimplexTransform

from pymc_sw._typing import Array, Tensor
from pymc_sw.custom_steps.blocks.base import Block
from pymc_sw.custom_steps.blocks.precisions import GammaFactor
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.target import Target
from pymc_sw.kernels.pencil import marginals


class _Position(NamedTuple):
    value: Array
    logp: float
    gamma: Array | None = None
    #: The shape and rate of the conditional of the precision's factor, if that is integrated out.
    conditional: tuple[float, float] | None = None


class Shares(Block):
    """Random walks in the variable behind all shares, and between them new splits of two shares' sum."""

    step, statistic, collapses = "block_metropolis", "gamma_acceptance", True

    def __init__(self, reading: Reading, values: list[Tensor], compile_kwargs: dict[str, Any]) -> None:
        super().__init__(reading, values, compile_kwargs)
        (value,) = values
        self.name, self.simplex = value.name, isinstance(reading.transform(value), SimplexTransform)
        self.prior = reading.compile([reading.log_prior(value), reading.inputs.w], compile_kwargs)

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        return [] if reading.gamma is None else [reading.gamma]

    def start_chain(self, target: Target, rungs: int) -> None:
        reading, self.size = self.reading, target.start[self.name].size
        self.tuning = {"root": np.eye(self.size), "length": 0.3, "history": []}
        free = [
            value for value in reading.variances if reading.gamma not in reading.depends[reading.rv(value)]
        ]
        factors = (GammaFactor(reading, value) for value in free)
        self.variance = next((f for f in factors if f.common and not reading.holds_effects), None)

    def update(self, replica: Replica, inverse_temperature: float, rng: np.random.Generator) -> float:
        here = self._position(replica, np.ravel(replica.point[self.name]), inverse_temperature)
        walks, acceptance = 2 + self.size, 0.0
        for turn in range(walks + self.simplex * (1 + self.size // 2)):
            if turn < walks:
                step = self.tuning["length"] * self.tuning["root"] @ rng.standard_normal(self.size)
                value, hastings = here.value + step, 0.0
            else:
                value, hastings = _split(here.value, rng)
            there = self._position(replica, value, inverse_temperature)
            gain = there.logp - here.logp + hastings
            acceptance += np.exp(min(gain, 0.0)) / walks if turn < walks and there.logp > -np.inf else 0.0
            if gain + rng.standard_exponential() > 0:
                here = there
        if self.tune:
            self._adapt(here.value, acceptance)
        replica.put(self.name, here.value.reshape(np.shape(replica.point[self.name])), w=here.gamma)
        if self.variance and here.conditional:
            shape, rate = here.conditional
            self.variance.move(replica, np.asarray(rng.standard_gamma(shape) / rate))
        return acceptance

    def _position(self, replica: Replica, value: Array, inverse_temperature: float) -> _Position:
        point = replica.point | {self.name: value.reshape(np.shape(replica.point[self.name]))}
        log_prior, gamma = self.prior(point)
        if not np.isfinite(log_prior):
            return _Position(value, -np.inf)
        kind, gamma, prior = replica.target.kind, np.array(gamma, np.float64), replica.slope_prior
        pencil = replica.folded(kind.pencil(gamma, replica.full, replica.metric))
        rho = np.array([replica.rho])
        (marginal,) = marginals(pencil, rho, replica.precision, inverse_temperature, prior)
        feedback = replica.target.feedback_term(replica.rho, replica.dynamics, gamma)
        logp = float(log_prior + inverse_temperature * feedback) + marginal
        if power := inverse_temperature * replica.declared.power:
            logp += power * kind.log_det(gamma, replica.rho)
        if self.variance is None or prior.precision.any():
            return _Position(value, logp, gamma)
        # Under flat slopes the marginal is -loss - slopes * log(precision) / 2 + a term in gamma alone, with
        # a loss proportional to the precision. So a Gamma factor of that can be integrated out too.
        slopes = len(prior.shift)
        (doubled,) = marginals(pencil, rho, 2 * replica.precision, inverse_temperature, prior)
        loss = marginal - doubled - slopes * np.log(2) / 2
        shape, rate = self.variance.prior(point)
        shape = shape.item() + replica.precision_power(inverse_temperature) - slopes / 2
        rate = (rate + loss / self.variance.at(point)).item()
        return _Position(value, logp + loss - shape * np.log(rate), gamma, (shape, rate))

    def _adapt(self, value: Array, acceptance: float) -> None:
        tuning, size = self.tuning, self.size
        tuning["history"].append(value)
        seen = len(tuning["history"])
        # The best acceptance rate of a random walk falls from 0.44 in one dimension to about 0.25 in many.
        tuning["length"] *= np.exp(2 * (acceptance - 0.25 - 0.19 / size) / np.sqrt(seen))
        if seen >= 50 and seen % 25 == 0:
            covariance = np.atleast_2d(np.cov(tuning["history"][seen // 2 :], rowvar=False))
            root = np.linalg.cholesky(covariance + np.diag(np.diag(covariance) * size / seen + 1e-12))
            # Keep the volume of a proposal, so that only its shape changes.
            tuning["length"] *= np.exp(np.log(np.diag(tuning["root"]) / np.diag(root)).mean())
            tuning["root"] = root


def _split(value: Array, rng: np.random.Generator) -> tuple[Array, float]:
    """Divide the sum of two shares uniformly, which takes a share away from zero in one move.

    Returns the new log-ratios and the log Hastings ratio; their Jacobian is the product of the shares.
    """
    logs = np.append(value, -value.sum())
    pair, u = rng.permutation(len(logs))[:2], rng.uniform(1e-300, 1)
    old = logs[pair]
    logs[pair] = np.logaddexp(*old) + np.log([u, 1 - u])
    return (logs - logs.mean())[:-1], old.sum() - logs[pair].sum()
