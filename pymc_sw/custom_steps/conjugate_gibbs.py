"""Exact draws of the slopes and the error variance."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.custom_steps.base import SpatialStep
from pymc_sw.custom_steps.conditional import Conditional, State, conditional_of
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.kernels.draws import draw_slopes


class ConjugateGibbs(SpatialStep):
    """Draws Gaussian slopes as one block, and then the error variance, from their full conditionals.

    >>> pm.sample(step=sw.ConjugateGibbs([beta, sigma2]))

    Slopes are Normal, MvNormal or Flat variables that enter ``mu`` and ``lagged_mu`` linearly; the variance
    is InverseGamma, or its reciprocal Gamma. Their parameters may be other variables of the model.
    """

    name = "conjugate_gibbs"
    needs = (
        "a Normal, MvNormal or Flat variable that enters the mean of a spatial likelihood linearly, or an "
        "InverseGamma error variance, on which no potential or other variable depends"
    )

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        return [*reading.slopes, *([] if reading.variance is None else [reading.variance]), *reading.noise]

    def choose_conditional(self) -> Conditional:
        return conditional_of(
            self.reading, self.compile_kwargs, any(v in self.vars for v in self.reading.slopes)
        )

    def update(self, point: Point) -> tuple[Point, dict[str, Any]]:
        conditional = self.conditional
        state, coefs = conditional.at(point), conditional.coefs(point)
        error: Array | float = draw_slopes(
            conditional.pencil(state), state.rho, state.scale, state.slopes, coefs, self.rng
        )
        point = conditional.with_coefs(point, coefs)
        variance = self.reading.variance
        if variance is not None and variance in self.vars:
            size = state.like.periods * (len(state.like.weights) - state.like.time_effects)
            if variance.ndim and np.size(point[variance.name]) > 1:
                error, size = self._unit_errors(state, coefs), state.like.periods
            # PyTensor stores a constant such as 1.5 in single precision.
            shape, rate = (np.float64(value) for value in conditional.precision_prior(point))
            precision = self.rng.standard_gamma(shape + size / 2, np.shape(error) or None)
            precision = precision / (rate + error / 2)
            point = conditional.with_precision(point, precision)
        if any(value in self.vars for value in self.reading.noise):
            point = conditional.with_noise(point, self.rng)
        return point, {}

    def _unit_errors(self, state: State, coefs: Array) -> Array:
        like, lag = state.like, self.reading.form.operator.lag
        u = like.own.T @ coefs - lag(state.w, like.lag.T @ coefs)
        return ((u - state.rho * lag(state.w, u if like.error else like.source.T)) ** 2).sum(0)
