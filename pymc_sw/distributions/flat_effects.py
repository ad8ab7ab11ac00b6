"""The Gaussian conditional of fixed effects under a flat prior, given everything else."""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_sw._typing import Tensor
from pymc_sw.distributions.form import Form, Inputs


class FlatEffects:
    """The effects in ``e[t, i] = unit[i] + loading[i] * time[t] + error[t, i]``, with e the innovations.

    A unit's precision is the same in all periods, so the two kinds are independent once the time effects sum
    to zero, as they do beside unit effects.
    """

    def __init__(self, form: Form, given: Inputs, y: Tensor) -> None:
        self.form, self.given, self.y = form, given, y
        ones, lag = pt.ones(y.shape[-1:]), form.operator.symbolic_lag
        self.e, self.loading = form.residual(y, given, lag), form.loading(ones, given, lag)
        self.precision = ones / given.sigma**2
        self.time_precision = (self.precision * self.loading**2).sum(-1)

    @cached_property
    def _time_means(self) -> Tensor:
        means = (self.e * (self.precision * self.loading)).sum(-1) / self.time_precision
        return means - means.mean(-1, keepdims=True) if self.form.unit_effects else means

    def log_integral(self) -> Tensor:
        """The errors' log density with the effects integrated out, less constants in T and n alone."""
        form, n, free_periods = self.form, self.y.shape[-1], self.y.shape[-2] - int(self.form.unit_effects)
        within = self.e - _average(self.e)[..., None, :] if form.unit_effects else self.e
        logp = free_periods * pt.log(self.precision / (2 * np.pi)).sum(-1)
        logp -= (self.precision * within**2).sum((-2, -1))
        if form.time_effects:
            logp += self.time_precision * (self._time_means**2).sum(-1)
            logp -= free_periods * pt.log(self.time_precision / (2 * np.pi * n))
        return logp / 2

    def time_effects(self, noise: Tensor) -> Tensor:
        """A draw from standard normal noise."""
        noise = noise - noise.mean() if self.form.unit_effects else noise
        return self._time_means + noise / pt.sqrt(self.time_precision)

    def unit_effects(self, noise: Tensor) -> Tensor:
        """A draw from standard normal noise, as it enters the mean of y."""
        form, given = self.form, self.given
        if form.time_effects or form.dynamic or form.changes:  # they have needed e in full
            mean = _average(self.e)
        else:  # W is applied to one period instead of all
            means = {name: _average(getattr(given, name)) for name in ("mu", "lagged_mu", "lagged_y")}
            mean = form.residual(_average(self.y), given._replace(**means), form.operator.symbolic_lag)
        effects = mean + noise / pt.sqrt(self.y.shape[-2] * self.precision)
        # In the error families the effects pass through A like the rest of the mean.
        return form.operator.symbolic_solve(given.rho, given.w, effects) if form.error else effects


def _average(cells: Tensor) -> Tensor:
    """Each unit's mean over time."""
    return pt.constant(cells.data.mean(-2)) if isinstance(cells, Constant) else cells.mean(-2)
