"""The likelihood's mean as a regression on the Gaussian slopes, and their prior."""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pymc_sw._evaluation import Function
from pymc_sw._typing import Array, Point, Tensor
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
        self.periods, self.n = (1, *Function([reading.y], reading.values)(start)[0].shape)[-2:]
        self._means = Function([given.mu, given.lagged_mu], reading.values)
        self._start = start | reading.guesses
        self._gap_names = [value.name for value in reading.regressor_gaps]
        self._guessed_columns = self._columns()

        zeros = {value: pt.zeros(self.shapes[value.name], value.dtype) for value in slopes}
        means = graph_replace([given.mu, given.lagged_mu], zeros, strict=False) if zeros else None
        offsets = means or [given.mu, given.lagged_mu]
        earlier = self.form.previous(reading.y, given) if self.form.dynamic else given.lagged_y
        graphs = [reading.y, *offsets, earlier]
        self.regression = self.reference = Part(reading, graphs + reading.regressor_gaps, self._regression)
        if reading.guesses:
            self.reference = Part(reading, list(map(reading.at_guesses, graphs)), self._regression)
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

    def _series(self, values: Array, lagged: bool = False) -> Array:
        """As (unit, time), less any integrated unit effects. A W that changes takes them from its lags."""
        series = np.empty((self.n, self.periods))
        series.T[:] = values
        return series if lagged and self.form.changes else self._demean(series)

    def _demean(self, series: Array) -> Array:
        """In place."""
        if self.form.demeans:
            series -= series @ np.full((self.periods, 1), 1 / self.periods)
        return series

    def _columns(self, *gaps: Array) -> tuple[Array, Array]:
        """For these values of the missing regressors, or else for their guesses."""
        means, start = self._means, self._start | dict(zip(self._gap_names, gaps, strict=False))
        own, lag = np.zeros((2, self.size, self.n, self.periods))
        mu_at_zero, lagged_mu_at_zero = means(start | self.slopes(np.zeros(self.size)))
        for c in range(1, self.size):
            mu, lagged_mu = means(start | self.slopes(_STEP * (np.arange(self.size) == c)))
            own[c] = self._series((mu_at_zero - mu) / _STEP)
            if lagged_mu is not lagged_mu_at_zero:
                lag[c] = self._series((lagged_mu - lagged_mu_at_zero) / _STEP, lagged=True)
        return own, lag

    def _regression(self, y: Array, mu: Array, lagged_mu: Array, earlier: Array, *gaps: Array) -> Regression:
        form, (own, lag) = self.form, self._columns(*gaps) if gaps else map(np.copy, self._guessed_columns)
        zeros = np.zeros((self.n, self.periods))
        own[0], lag[0] = (
            self._series(y - mu),
            self._series(lagged_mu, lagged=True) if lagged_mu.any() else zeros,
        )
        earlier = zeros if form.simultaneous and not form.dynamic else self._series(earlier)
        if "phi" in form.options:
            own, lag = np.vstack([own, [-earlier]]), np.vstack([lag, [zeros]])
        if "eta" in form.options:
            own, lag = np.vstack([own, [zeros]]), np.vstack([lag, [earlier]])
        free_periods = float(self.periods - form.unit_effects)
        time_effects = free_periods * (form.time_effects and form.integrates)
        source, level = self._series(y, lagged=True) if form.simultaneous else earlier, zeros
        if time_effects:  # they absorb any shift of a period, and this one spares large levels' digits
            means = np.full(self.n, 1 / self.n)
            own -= (means @ own - self._demean(means @ lag))[:, None]
            level = zeros if form.error else zeros + self._demean(means @ source)
        return Regression(
            own,
            lag,
            lagged=np.array(lag.any((1, 2))),
            source=source,
            level=level,
            shocks=zeros,
            error=form.error,
            power=float(form.jacobian_power(self.periods) * form.simultaneous),
            time_effects=time_effects,
        )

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
