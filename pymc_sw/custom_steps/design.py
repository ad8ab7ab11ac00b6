"""The likelihood's mean as a regression on the Gaussian slopes, and their prior."""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pymc_sw._evaluation import Function
from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.custom_steps.centring import centred
from pymc_sw.custom_steps.parts import Part
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.kernels.likelihood import Regression, SlopePrior

#: A slope's column is the change in the means when it goes from 0 to this, beside which offsets round away.
_STEP = 2.0**60


class SlopeDesign:
    """``coefs`` is 1, and then the entries of ``slopes``. Whatever else is in the means is an offset.

    In a dynamic model the regression has further columns, for phi and eta.
    """

    def __init__(self, reading: Reading, slopes: Sequence[Tensor], start: Point) -> None:
        self.form, given = reading.form, reading.inputs
        self.shapes = {value.name: start[value.name].shape for value in slopes}
        self.size = 1 + sum(map(math.prod, self.shapes.values()))
        self._y_shape = Function([reading.y], reading.values)(start)[0].shape
        self.periods, self.n = (1, *self._y_shape)[-2:]
        self._own, self._lag = self._columns(Function([given.mu, given.lagged_mu], reading.values), start)

        zeros = {value: pt.zeros(self.shapes[value.name], value.dtype) for value in slopes}
        means = graph_replace([given.mu, given.lagged_mu], zeros, strict=False) if zeros else None
        offsets = means or [given.mu, given.lagged_mu]
        earlier = self.form.previous(reading.y, given) if self.form.dynamic else given.lagged_y
        self.regression = Part(reading, [reading.y, *offsets, earlier], self._regression)
        parameters = [
            reading.parameters(value) or [pt.constant(0.0), pt.constant(np.inf)] for value in slopes
        ]
        self.slope_prior = Part(reading, [graph for pair in parameters for graph in pair], self._slope_prior)

    def coefs(self, point: Point) -> Array:
        return np.concatenate([[1.0], *[point[name] for name in self.shapes]], axis=None)

    def slopes(self, coefs: Array) -> Point:
        """The variables in ``coefs``, which may have leading axes."""
        found, first = {}, 1
        for name, shape in self.shapes.items():
            stop = first + math.prod(shape)
            found[name], first = coefs[..., first:stop].reshape((*coefs.shape[:-1], *shape)), stop
        return found

    def _series(self, values: Array) -> Array:
        """As (unit, time), with any integrated unit effects removed."""
        values = np.atleast_2d(np.broadcast_to(values, self._y_shape)).T.astype(np.float64, order="C")
        if self.form.unit_effects and self.form.integrates:
            return values - values.mean(1, keepdims=True)
        return values

    def _columns(self, means: Function, start: Point) -> tuple[Array, Array]:
        own, lag = np.zeros((2, self.size, self.n, self.periods))
        mu_at_zero, lagged_mu_at_zero = means(start | self.slopes(np.zeros(self.size)))
        for c in range(1, self.size):
            mu, lagged_mu = means(start | self.slopes(_STEP * (np.arange(self.size) == c)))
            own[c] = self._series((mu_at_zero - mu) / _STEP)
            lag[c] = self._series((lagged_mu - lagged_mu_at_zero) / _STEP)
        return own, lag

    def _regression(self, y: Array, mu: Array, lagged_mu: Array, earlier: Array) -> Regression:
        form, own, lag = self.form, self._own.copy(), self._lag.copy()
        own[0], lag[0] = self._series(y - mu), self._series(lagged_mu)
        earlier, zeros = self._series(earlier), np.zeros((self.n, self.periods))
        if "phi" in form.options:
            own, lag = np.vstack([own, [-earlier]]), np.vstack([lag, [zeros]])
        if "eta" in form.options:
            own, lag = np.vstack([own, [zeros]]), np.vstack([lag, [earlier]])
        free_periods = float(self.periods - form.unit_effects)
        regression = Regression(
            own,
            lag,
            lagged=np.array(lag.any((1, 2))),
            source=self._series(y) if form.simultaneous else earlier,
            level=zeros,
            shocks=zeros,
            error=form.error,
            power=free_periods * form.simultaneous,
            time_effects=free_periods * (form.time_effects and form.integrates),
        )
        if not regression.time_effects:
            return regression
        # Integrated time effects absorb any shift of a period, and this one spares large levels' digits.
        return centred(regression, np.zeros(self.n, int), by_unit=False).regression

    def _slope_prior(self, *parameters: Array) -> SlopePrior:
        """From each variable's mean and its standard deviation, infinite if Flat, or its covariance."""
        size, first = self.size - 1, 0
        precision, means = np.zeros((size, size)), np.zeros(size)
        for (name, shape), mean, spread in zip(
            self.shapes.items(), parameters[::2], parameters[1::2], strict=True
        ):
            block, spread = slice(first, first := first + math.prod(shape)), spread.astype(np.float64)
            joint = spread.ndim == 2 and len(shape) == 1
            if not (np.isfinite(spread).all() if joint else (spread > 0).all()):
                raise ValueError(f"The prior of {name} has a scale that is not positive.")
            variances = None if joint else np.broadcast_to(spread, shape).ravel() ** 2
            precision[block, block] = np.linalg.inv(spread) if variances is None else np.diag(1 / variances)
            means[block] = np.broadcast_to(mean, shape).ravel()
        return SlopePrior(precision, precision @ means)
