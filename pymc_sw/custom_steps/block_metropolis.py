"""The step for the shares of a convex combination of matrices."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pymc.logprob.transforms import SimplexTransform
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state

from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.custom_steps.base import SpatialStep
from pymc_sw.custom_steps.conditional import State
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.kernels.draws import draw_slopes


@dataclass_state
class BlockState(StepMethodState):
    root: Array
    length: float
    history: list[Array]
    tune: bool


class _Position(NamedTuple):
    value: Array
    state: State
    logp: float
    #: The shape and rate of the error precision's conditional, if it is integrated out.
    precision: tuple[float, float] | None


class BlockMetropolis(SpatialStep):
    """Updates all shares ``gamma`` at once, with Gaussian slopes integrated out and then redrawn.

    >>> pm.sample(step=sw.BlockMetropolis([gamma]))

    Under flat slopes an inverse Gamma error variance is integrated out too. Proposals are random walks in
    the log-ratios of the shares, with a covariance learned during tuning only. Between them, two shares
    split their sum afresh, which takes a share away from zero in one move.
    """

    name = "block_metropolis"
    needs = "the one variable behind the gamma of a spatial likelihood with a ConvexW"
    _state_class = BlockState
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"gamma_acceptance": (np.float64, [])}

    def __init__(self, vars: Any = None, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        reading, value = self.reading, self.vars[0]
        self._prior = self.conditional.function([reading.log_prior(value), reading.inputs.w])
        self._simplex = isinstance(reading.transform(value), SimplexTransform)
        self._size = reading.start[value.name].size
        variance = reading.variance
        self._scalar_variance = (
            variance is not None
            and variance.ndim == 0
            and reading.terms[reading.model.values_to_rvs[variance]][1].isdisjoint([value])
        )
        self.start_chain()

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        return [] if reading.gamma is None else [reading.gamma]

    def start_chain(self) -> None:
        super().start_chain()
        self.root, self.length = np.eye(self._size), 0.3
        self.history: list[Array] = []

    def update(self, point: Point) -> tuple[Point, dict[str, Any]]:
        name, rng = self.vars[0].name, self.rng
        here = self._position(point, self.conditional.at(point), np.ravel(point[name]))
        walks, accepted = 2 + self._size, 0.0
        for turn in range(walks + self._simplex * (1 + self._size // 2)):
            if turn < walks:
                value, hastings = here.value + self.length * self.root @ rng.standard_normal(self._size), 0.0
            else:
                value, hastings = self._split(here.value)
            there = self._position(point, here.state, value)
            gain = there.logp - here.logp + hastings
            accepted += np.exp(min(gain, 0.0)) / walks if turn < walks and there.logp > -np.inf else 0.0
            if gain + rng.standard_exponential() > 0:
                here = there
        if self.tune:
            self._adapt(here.value, accepted)

        conditional, state = self.conditional, here.state
        point, coefs = {**point, name: here.value.reshape(np.shape(point[name]))}, conditional.coefs(point)
        scale = state.scale
        if here.precision is not None:
            scale = rng.gamma(here.precision[0]) / here.precision[1]
            point = conditional.with_precision(point, scale)
        draw_slopes(conditional.pencil(state), state.rho, scale, state.slopes, coefs, rng)
        return conditional.with_coefs(point, coefs), {"gamma_acceptance": accepted}

    def _position(self, point: Point, state: State, value: Array) -> _Position:
        conditional, name = self.conditional, self.vars[0].name
        log_prior, gamma = self._prior({**point, name: value.reshape(np.shape(point[name]))})
        if not np.isfinite(log_prior):
            return _Position(value, state, -np.inf, None)
        state, rho = state._replace(w=np.array(gamma)), np.array([state.rho])
        pencil = conditional.pencil(state)
        marginal = conditional.marginal(state, pencil, rho)[0]
        logp = float(log_prior) + marginal + conditional.jacobian(state, rho)[0]
        if not self._scalar_variance or state.slopes.precision.any():
            return _Position(value, state, logp, None)
        # Under flat slopes the marginal is -(scale * error + size * log(scale)) / 2 + a term in gamma.
        size, like = len(state.slopes.shift), state.like
        doubled = conditional.marginal(state._replace(scale=2 * state.scale), pencil, rho)[0]
        half_error = (marginal - doubled - size * np.log(2) / 2) / state.scale
        shape, rate = (float(x) for x in conditional.precision_prior(point))
        shape, rate = (
            shape + (like.periods * (len(like.weights) - like.time_effects) - size) / 2,
            rate + half_error,
        )
        return _Position(value, state, logp + state.scale * half_error - shape * np.log(rate), (shape, rate))

    def _split(self, value: Array) -> tuple[Array, float]:
        """Divide the sum of two shares uniformly. The log-ratios' Jacobian is the product of the shares."""
        logs = np.append(value, -value.sum())
        pair, u = self.rng.permutation(len(logs))[:2], self.rng.uniform(1e-300, 1)
        old = logs[pair]
        logs[pair] = np.logaddexp(*old) + np.log([u, 1 - u])
        return (logs - logs.mean())[:-1], old.sum() - logs[pair].sum()

    def _adapt(self, value: Array, accepted: float) -> None:
        self.history.append(value)
        seen = len(self.history)
        self.length *= np.exp(2 * (accepted - 0.25 - 0.19 / self._size) / np.sqrt(seen))
        if seen >= 50 and seen % 25 == 0:
            covariance = np.atleast_2d(np.cov(self.history[seen // 2 :], rowvar=False))
            covariance += np.diag(np.diag(covariance) * self._size / seen + 1e-12)
            root = np.linalg.cholesky(covariance)
            # Keep the volume of a proposal, so that only its shape changes.
            self.length *= np.exp(np.log(np.diag(self.root) / np.diag(root)).mean())
            self.root = root
